"""A fine training image and its coarse twin."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from recon.config import Degradation
from recon.data.training_set import TrainingSet
from recon.errors import ReconError, by, warn
from recon.image import Microstructure
from recon.image.resampling import block_means
from recon.progress import log

LEAST_CORRELATION = 0.5
BULK = 0.02  # Leaving out this share at each end of the histogram ignores a few very dense grains.
LEAST_CELLS = 8  # Coarse voxels along each side.
MAX_SIDE = {2: 4096, 3: 512}


def grey_limits(image: np.ndarray, tail: float = 0.001) -> np.ndarray:
    """The levels of the darkest and of the brightest material, which do not depend on the porosity."""
    return np.quantile(image.ravel()[:: 1 + image.size // 2_000_000].astype(float), [tail, 1 - tail])


@dataclass(frozen=True)
class Pair:
    data: TrainingSet  # The fine image, cut to whole coarse voxels.
    low: np.ndarray  # The coarse one, scaled so that its grey_limits are 0 and 1.
    factor: int
    scale: np.ndarray  # Its grey_limits before that.

    @property
    def bulk(self) -> np.ndarray:
        """The levels between which nearly all of the coarse image lay before it was scaled."""
        return np.asarray(self.scale[0] + np.ptp(self.scale) * grey_limits(self.low, BULK))

    @classmethod
    def of(
        cls,
        data: TrainingSet,
        low: Microstructure | None,
        factor: int,
        degradation: Degradation,
        like: Microstructure | None,
        seed: int,
    ) -> "Pair":
        """With no `low`, one is made. It is segmented if `like`, the scan to be enlarged, is."""
        labels, values = data.images[0], data.material.values.astype(np.float32)
        if low is not None and tuple(side * factor for side in low.shape) != labels.shape:
            raise ReconError(
                f"The training images are {by(labels.shape)} and {by(low.shape)}, which do not differ by "
                f"factor={factor}. Crop them to the same region, or correct the factor."
            )
        data.require_side(LEAST_CELLS * factor)
        cells = [min(side, MAX_SIDE[labels.ndim]) // factor for side in labels.shape]
        labels = np.ascontiguousarray(labels[tuple(slice(count * factor) for count in cells)])
        if data.material.is_grey:
            parts = [block_means(values[labels], factor)]
        else:
            parts = [block_means(labels == phase, factor) for phase in range(len(values))]
        if low is not None:
            coarse = np.asarray(low, np.float32)[tuple(map(slice, cells))]
            _check_registered(parts, coarse)
        elif like is not None and not data.material.is_grey and len(like.values) <= len(values):
            log.info(
                "The coarse training image takes the commonest phase of each block, as the scan is segmented."
            )
            if degradation.blur or degradation.noise:
                warn("degradation has no effect, since the scan is segmented.")
            coarse = values[np.argmax(parts, axis=0)]
        else:
            coarse = _degraded(
                parts[0] if data.material.is_grey else np.tensordot(values, parts, 1), degradation, seed
            )
        scale = grey_limits(coarse)
        if scale[0] == scale[1]:
            raise ReconError(
                f"At factor={factor} the coarse training image is uniform. Use a smaller factor."
            )
        return cls(
            TrainingSet(data.material, [labels]),
            ((coarse - scale[0]) / np.ptp(scale)).astype(np.float32),
            factor,
            scale,
        )


def _degraded(means: np.ndarray, degradation: Degradation, seed: int) -> np.ndarray:
    log.info(
        "The coarse training image is made of block averages, with degradation.blur=%g and "
        "degradation.noise=%g.",
        degradation.blur, degradation.noise,
    )  # fmt: skip
    noise = (
        np.random.default_rng(seed).standard_normal(means.shape)
        * degradation.noise
        * np.ptp(grey_limits(means))
    )
    return ndimage.gaussian_filter(means, degradation.blur) + noise


def _check_registered(parts: list[np.ndarray], coarse: np.ndarray) -> None:
    """The coarse image must correlate with the fine one's block averages, and no better if shifted."""
    inner = tuple(slice(1, min(side, 66) - 1) for side in coarse.shape)
    design = np.column_stack([*(part[inner].ravel() for part in parts), np.ones(coarse[inner].size)])
    found = {}
    for shift in itertools.product((-1, 0, 1), repeat=coarse.ndim):
        moved = coarse[
            tuple(slice(s.start + d, s.stop + d) for s, d in zip(inner, shift, strict=True))
        ].ravel()
        unexplained = np.var(moved - design @ np.linalg.lstsq(design, moved)[0])
        found[shift] = max(1 - unexplained / max(np.var(moved), 1e-30), 0) ** 0.5
    here, best = found[(0,) * coarse.ndim], max(found, key=found.__getitem__)
    if here < LEAST_CORRELATION or found[best] > here + 0.05:
        aside = (
            f", and {found[best]:.2f} at a shift of {list(best)} coarse voxels"
            if found[best] > here + 0.05
            else ""
        )
        raise ReconError(
            f"The training images are not registered: their correlation is {here:.2f}{aside}. "
            "Align them, or leave the coarse one out."
        )


def on_training_scale(
    low: Microstructure, scale: np.ndarray, bulk: np.ndarray | None, match: bool | None
) -> np.ndarray:
    """`low` as `Pair.low` is scaled. Unless `match` says, it is shifted only if it plainly differs.

    `bulk` is `Pair.bulk`, if the model has it.
    """
    limits = grey_limits(np.asarray(low))
    gaps = np.sort(np.abs(limits - scale)) / np.ptp(scale)
    is_alike = gaps[1] < 0.1 or (gaps[0] < 0.01 and gaps[1] < 0.3)
    if bulk is not None:
        is_alike |= np.abs(grey_limits(np.asarray(low), BULK) - bulk).max() < 0.1 * np.ptp(bulk)
    if limits[0] < limits[1] and (not is_alike if match is None else match):
        log.info(
            "The scan's grey levels %g to %g are matched to the training pair's %g to %g (match_grey).",
            *limits,
            *scale,
        )
        scale = limits
    return (np.asarray(low, np.float32) - np.float32(scale[0])) / np.float32(np.ptp(scale))
