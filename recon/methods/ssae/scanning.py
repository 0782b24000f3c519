"""Reconstruction: a raster scan over the blocks, drawn wavefront by wavefront."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from recon.methods.mrf import fronts
from recon.methods.mrf.engine import Engine
from recon.methods.mrf.lattice import Lattice
from recon.methods.ssae.classifiers import Draw
from recon.methods.ssae.template import Template

PADDINGS = {"periodic": "wrap", "reflected": "symmetric"}


@dataclass(frozen=True)
class Scanner:
    template: Template
    draw: Draw
    engine: Engine

    def reconstruct(
        self,
        shape: tuple[int, ...],
        above: np.ndarray | None,
        fractions: np.ndarray,
        boundary: str,
        passes: int,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Labels of `shape`, a whole number of blocks, under the coarser level `above`.

        The first pass starts inside a frame of white noise, or of the coarser level enlarged.
        Each later one starts inside a frame that continues the pass before it.
        """
        template, size = self.template, self.template.phases - 1
        lattice = Lattice(shape, template.channels, template.reach)
        if above is None:
            noise = rng.random(lattice.values.shape[:-1], np.float32)
            lattice.values[...] = template.one_hot[np.digitize(noise, fractions.cumsum()[:-1])]
        else:
            for corner in template.centre:
                cells = lattice.interior[tuple(slice(c, None, 2) for c in corner)]
                cells[..., :size] = cells[..., size:] = template.one_hot[above]
            lattice.fill_halo(PADDINGS[boundary])
        lattice.values = self.engine.put(lattice.values)
        for done in range(passes):
            if done:
                lattice.fill_halo(PADDINGS[boundary])
            self.scan(lattice, rng)
        channels, labels = self.engine.fetch(lattice.interior), np.zeros(shape, np.uint8)
        for phase in range(1, template.phases):
            labels[channels[..., phase - 1] > 0] = phase
        return labels

    def scan(self, lattice: Lattice, rng: np.random.Generator) -> None:
        """One pass. Block k of the raster uses random number k, as a plain scan would."""
        template, put = self.template, self.engine.put
        blocks = np.ix_(*(np.arange(side // template.block) for side in lattice.shape))
        times = fronts.wavefront_times(blocks, np.unique(template.neighbours // template.block, axis=0))
        order, schedule = fronts.split(times.ravel())
        addresses = put(lattice.addresses([index * template.block for index in blocks]).ravel()[order])
        uniforms = put(rng.random(len(order), np.float32)[order])
        seen, block = map(put, template.offsets(lattice))
        shown = put(template.one_hot[template.patterns].reshape(len(template.patterns), -1))

        def draw(rows: slice) -> None:
            where: Any = addresses[rows]
            lattice.write(where, block, shown[self.draw(lattice.read(where, seen), uniforms[rows])])

        for front in schedule:
            self.engine.run(draw, front)
