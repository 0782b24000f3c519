"""The curves that a material is to have: learning them, storing them, and looking them up."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from recon import descriptors
from recon.data.material import Material
from recon.data.training_set import ISOTROPIC, Curve, Curves, TrainingSet
from recon.errors import warn
from recon.methods.anneal.targets import TARGETS, Frame
from recon.methods.core.arrays import Arrays

DISAGREEMENT = 0.2  # Of the mean fraction.
NETWORK_SIDE, NETWORK_SHARE = 256, 0.8  # Of the corner that is looked at, and of its phase in one cluster.


def tracked_phases(material: Material) -> list[int]:
    """Of two phases, one says nearly all about the other."""
    return (
        [material.phase]
        if material.phases == 2 and material.is_phase_chosen
        else list(range(material.phases))
    )


def rescaled(name: str, values: np.ndarray, current: float, wanted: float) -> np.ndarray:
    """A curve of a phase of fraction `current`, as it would be at the nearby fraction `wanted`."""
    if not 0 < current < 1:
        return values
    if name.startswith("s2"):
        return wanted**2 + (values - current**2) * wanted * (1 - wanted) / (current * (1 - current))
    return values * wanted / current


def measure(data: TrainingSet, names: Sequence[str], lags: int, pore_radius: int = 1) -> Curves:
    """The mean curves of the images. With `normals`, directions are named as in the volume."""
    material, lags = data.material, min(lags, data.shortest_side // 2)
    found = defaultdict(list)
    for image, normal in zip(data.images, material.normals or [""] * len(data.images), strict=True):
        frame = Frame(image.shape, lags, has_diagonals=True, pore_radius=pore_radius)
        renaming = str.maketrans("yx", "zyx".replace(normal, "") if normal else "yx")
        for phase in tracked_phases(material):
            mask, wanted = image == phase, material.fractions[phase]
            for name in names:
                counts = TARGETS[name].measure(mask, frame)
                for direction, curve in zip(counts.names, counts.found / counts.places, strict=True):
                    values = np.append(wanted, rescaled(name, curve, mask.mean(), wanted))
                    found[name.removesuffix("_radial"), phase, direction.translate(renaming)].append(values)
    return {key: (np.arange(len(each[0]), dtype=float), np.mean(each, axis=0)) for key, each in found.items()}


def is_network(data: TrainingSet) -> bool:
    """Whether nearly all of the phase of interest hangs together in a volume."""
    if not data.images or data.material.ndim != 3:
        return False
    mask = data.images[0][(slice(NETWORK_SIDE),) * 3] == data.material.phase
    return (descriptors.connected_fraction(mask) or 0) > NETWORK_SHARE


def warn_of_disagreement(data: TrainingSet) -> None:
    phase, mean = data.material.phase, data.material.fractions[data.material.phase]
    fractions = [float(np.mean(image == phase)) for image in data.images]
    # Slices with normals get a test of their own, whatever the method.
    if fractions and not data.material.normals and np.ptp(fractions) > DISAGREEMENT * mean:
        span = f"from {min(fractions):.3f} to {max(fractions):.3f}"
        warn(f"The images' fractions disagree, {span}. The samples get their mean, {mean:.3f}.")


def to_arrays(curves: Curves) -> Arrays:
    return {f"curve/{name}/{phase}/{way}": np.array(curve) for (name, phase, way), curve in curves.items()}


def from_arrays(arrays: Arrays) -> Curves:
    keys = (key.split("/") for key in arrays if key.startswith("curve/"))
    return {(n, int(p), way): tuple(arrays[f"curve/{n}/{p}/{way}"]) for _, n, p, way in keys}


@dataclass(frozen=True)
class TargetCurves:
    material: Material
    curves: Curves

    def has(self, name: str) -> bool:
        return all(
            any(key[:2] == (name, phase) for key in self.curves) for phase in tracked_phases(self.material)
        )

    def reach(self, name: str, direction: str = "x") -> int:
        """The longest lag that is known."""
        curves = self._candidates(name, self.material.phase, direction, 2)
        return int(min(lags[-1] for lags, _ in curves) + 1e-9)

    def at(self, name: str, phase: int, direction: str, ndim: int, lags: np.ndarray) -> np.ndarray:
        """The values along `direction` of a sample of `ndim`. A curve is held at its last value."""
        return np.mean(
            [np.interp(lags, *curve) for curve in self._candidates(name, phase, direction, ndim)], axis=0
        )

    def _candidates(self, name: str, phase: int, direction: str, ndim: int) -> list[Curve]:
        """The curve of that direction if it was seen. If not, all the curves of its kind."""
        known = {way: curve for (n, p, way), curve in self.curves.items() if (n, p) == (name, phase)}
        is_isotropic = ndim > self.material.ndim and not self.material.normals
        if direction in known and (not is_isotropic or direction == ISOTROPIC):
            return [known[direction]]
        if alike := [curve for way, curve in known.items() if len(way) == len(direction)]:
            return alike
        stretch = 2**0.5 if len(direction) == 3 else 1.0
        plain = [curve for way, curve in known.items() if way == ISOTROPIC or len(way) == 1]
        return [(lags / stretch, values) for lags, values in plain]
