"""`method=grf`: a Gaussian random field, cut at the level that gives the fraction and so that S2 matches."""

import numpy as np
from scipy import fft, special

from recon import descriptors
from recon.data.material import Material
from recon.data.training_set import TrainingSet
from recon.errors import ReconError
from recon.image.microstructure import axis_names
from recon.methods.anneal import goals
from recon.methods.anneal.settings import FieldSettings
from recon.methods.core.arrays import Arrays, under
from recon.methods.core.capabilities import Capability
from recon.methods.core.fractions import match_fractions, whole_counts
from recon.methods.core.model import Model
from recon.methods.core.sample_spec import SampleSpec
from recon.resources import cores
from recon.training.context import FitContext

LEAST_SIDE = 8
MAX_SIDE = {2: 4096, 3: 400}


class GaussianField(Model[FieldSettings]):
    Settings = FieldSettings
    trains_networks = False
    capabilities = frozenset(Capability) - {
        Capability.CONDITIONS,
        Capability.GREY,
        Capability.KNOWN,
        Capability.TARGETS,
        Capability.PROFILES,
    }
    bytes_per_voxel = 28

    @classmethod
    def learn(cls, data: TrainingSet, settings: FieldSettings, context: FitContext) -> Arrays:
        if data.images:
            data.require_side(LEAST_SIDE)
            goals.warn_of_disagreement(data)
        return learn_filters(data, settings.lags)

    def fitted(self) -> set[str]:
        return {"fraction", "s2", "surface"}

    def draw(self, spec: SampleSpec, index: int) -> np.ndarray:
        return draw_field(self.arrays, self.material, spec, spec.rng(index))


def cutting_order(material: Material) -> list[int]:
    """Each phase is cut from what the earlier ones left, by a field of its own. The last needs none."""
    return sorted(range(material.phases), key=lambda phase: phase != material.phase)


def learn_filters(data: TrainingSet, lags: int) -> Arrays:
    """For each rank that can be drawn, the filters that turn white noise into each field."""
    material = data.material
    known = goals.TargetCurves(material, data.curves or goals.measure(data, ["s2"], lags))
    if not known.has("s2"):
        raise ReconError(
            "A Gaussian field is made from S2, which is not given. Add it, or use method.start=noise."
        )
    lags, arrays = min(lags, known.reach("s2")), {}
    for ndim in range(material.ndim, 4):
        left, left_s2 = 1.0, np.ones(1)
        for phase in cutting_order(material)[:-1]:
            share = material.fractions[phase] / left
            relative = _s2_map(data, known, phase, ndim, lags) / left_s2
            arrays[f"filter_{ndim}d/{phase}"] = _filter(_field_correlation(relative, share))
            left, left_s2 = left * (1 - share), left_s2 * np.maximum(1 - 2 * share + relative, 1e-3)
    return arrays


def _s2_map(data: TrainingSet, known: goals.TargetCurves, phase: int, ndim: int, lags: int) -> np.ndarray:
    """From the images if they have this rank. If not, blended between the axes' curves."""
    if data.images and ndim == data.material.ndim:
        masks = [image[(slice(MAX_SIDE[ndim]),) * ndim] == phase for image in data.images]
        wanted = data.material.fractions[phase]
        return np.mean(
            [goals.rescaled("s2", descriptors.s2_map(m, lags), m.mean(), wanted) for m in masks], axis=0
        )
    squares = [axis**2 + 1e-12 for axis in np.ogrid[(slice(-lags, lags + 1),) * ndim]]
    distance = np.sqrt(sum(squares))
    curves = (known.at("s2", phase, axis, ndim, distance) for axis in axis_names(ndim))
    return np.asarray(
        sum(square / distance**2 * curve for square, curve in zip(squares, curves, strict=True))
    )


def _field_correlation(s2: np.ndarray, fraction: float) -> np.ndarray:
    """Inverts S2 = φ − 2·T(level, √((1 − g) / (1 + g))), where T is Owen's function."""
    g = np.sin(np.linspace(-np.pi / 2 + 1e-3, np.pi / 2, 2001))
    return np.interp(
        s2, fraction - 2 * special.owens_t(special.ndtri(fraction), np.sqrt((1 - g) / (1 + g))), g
    )


def _filter(correlation: np.ndarray) -> np.ndarray:
    """The square root of the nearest valid spectrum, back in real space.

    Merely zeroing the negative part would turn the measurement's noise into white noise and
    specks. So a floor is taken off as well, until neighbours correlate as they should.
    """
    lags, ndim = len(correlation) // 2, correlation.ndim
    radius = np.sqrt(sum(axis**2 for axis in np.ogrid[(slice(-lags, lags + 1),) * ndim])) / (lags + 1)
    taper = np.sin(np.pi / 2 * np.clip((1 - radius) / 0.3, 0, 1)) ** 2
    spectrum = fft.fftn(fft.ifftshift(correlation * taper)).real
    waves = np.ix_(*[np.cos(2 * np.pi * fft.fftfreq(len(spectrum)))] * ndim)
    roughness = 1 - sum(waves) / ndim
    wanted, low, high = np.mean(spectrum * roughness), 0.0, 1.0
    for _ in range(20):
        floor = (low + high) / 2
        kept = np.maximum(spectrum - spectrum.max() * floor**4 * roughness, 0)
        low, high = (floor, high) if np.sum(kept * roughness) > wanted * kept.sum() else (low, floor)
    return fft.fftshift(fft.ifftn(np.sqrt(kept)).real).astype(np.float32)


def draw_field(arrays: Arrays, material: Material, spec: SampleSpec, rng: np.random.Generator) -> np.ndarray:
    fractions = material.fractions if spec.fractions is None else spec.fractions
    *cut, last = cutting_order(material)
    labels = np.full(spec.shape, last, np.uint8)
    counts, filters = whole_counts(fractions, labels.size), under(f"filter_{labels.ndim}d/", arrays)
    for phase in cut:
        field = _filtered_noise(filters[str(phase)], spec.shape, spec.periodic, rng)
        field[labels != last] = np.inf
        if counts[phase]:
            labels[field <= np.partition(field, counts[phase] - 1, axis=None)[counts[phase] - 1]] = phase
    match_fractions(labels, fractions, rng, spec.periodic)  # Ties, if there are any.
    return labels


def _filtered_noise(
    kernel: np.ndarray, shape: tuple[int, ...], periodic: bool, rng: np.random.Generator
) -> np.ndarray:
    size = [side if periodic else fft.next_fast_len(side + len(kernel) // 2, True) for side in shape]
    folded = np.zeros(size, np.float32)
    np.add.at(folded, np.ix_(*(np.arange(len(kernel)) % side for side in size)), kernel)
    spectrum = fft.rfftn(rng.standard_normal(size, np.float32), workers=cores())
    spectrum *= fft.rfftn(folded, workers=cores())
    return fft.irfftn(spectrum, size, workers=cores(), overwrite_x=True)[tuple(map(slice, shape))]
