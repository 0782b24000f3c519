"""Add a method: a patchwork of random blocks of the image. It is a baseline that any method should beat."""

import numpy as np
from numpy.typing import NDArray
from pydantic import PositiveInt

import recon
from recon.methods import Arrays, Capability, FitContext, Model, SampleSpec, Settings, TrainingSet


class PatchworkSettings(Settings):
    block: PositiveInt = 16


class Patchwork(Model[PatchworkSettings]):
    Settings = PatchworkSettings
    capabilities = frozenset({Capability.MANY_PHASES})
    holds_of_image = "the whole image"

    @classmethod
    def learn(cls, data: TrainingSet, settings: PatchworkSettings, context: FitContext) -> Arrays:
        data.require_side(2 * settings.block)
        return {"image": data.images[0]}

    def draw(self, spec: SampleSpec, index: int) -> NDArray[np.uint8]:
        image, block, rng = self.arrays["image"], self.settings.block, spec.rng(index)
        labels = np.empty(spec.shape, np.uint8)
        for cell in np.ndindex(*(-(-side // block) for side in spec.shape)):
            target = labels[tuple(slice(k * block, (k + 1) * block) for k in cell)]
            corner = rng.integers(np.array(image.shape) - block + 1)
            target[...] = image[tuple(map(slice, corner, corner + target.shape))]
        return labels


def main() -> None:
    recon.register_method("patchwork", Patchwork)
    image = recon.read("example:section")
    recon.fit(image, "patchwork", block=24).save("patchwork.safetensors")
    print(recon.compare(image, recon.sample("patchwork.safetensors", n=4)))


if __name__ == "__main__":
    main()
