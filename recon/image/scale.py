"""Images of one scale: voxel sizes that agree, and pixels that are square."""

from collections.abc import Sequence

import numpy as np

from recon.errors import ReconError, by
from recon.image.microstructure import Microstructure
from recon.progress import log

TOLERANCE = 0.02


def agree(
    first: Sequence[float] | None, second: Sequence[float] | None, tolerance: float = TOLERANCE
) -> bool:
    """A size that is not known agrees with any."""
    return not (first and second) or np.allclose(first, second, tolerance, 0)


def in_words(size: Sequence[float] | None) -> str:
    return f"{by(f'{side:.4g}' for side in size or ())} µm"


def require_one_scale(
    first: Microstructure, second: Microstructure, size: Sequence[float] | None = None
) -> None:
    """`size` stands for that of `second`, where only some of its axes count."""
    if not agree(first.voxel_size, size or second.voxel_size):
        raise ReconError(
            f"{first.name} has voxels of {in_words(first.voxel_size)} and {second.name} of "
            f"{in_words(second.voxel_size)}. Resample them to one size or, if a file is wrong, state the "
            "size with read.voxel_size."
        )


def with_square_pixels(
    slices: Sequence[Microstructure], normals: Sequence[str] | None
) -> list[Microstructure]:
    """Slices for a volume. An orientation that is missing is taken to be like another, pixel for pixel.

    That holds for square pixels alone. The finer axis is thinned out, which invents no detail.
    """
    sizes = [side for image in slices for side in image.voxel_size or ()]
    if len(set(normals or ())) == 3 or all(
        agree(image.voxel_size, image.voxel_size and image.voxel_size[::-1]) for image in slices
    ):
        return list(slices)
    log.info("The slices' pixels are not square, so they are resampled to %.4g µm a side.", max(sizes))
    return [_resampled(image, max(sizes)) if image.voxel_size else image for image in slices]


def _resampled(image: Microstructure, size: float) -> Microstructure:
    steps = size / np.array(image.voxel_size)
    index = np.ix_(
        *(np.arange(step / 2, side, step).astype(int) for step, side in zip(steps, image.shape, strict=True))
    )
    result = Microstructure(
        np.asarray(image)[index], size, image.name, None if image.inside is None else image.inside[index]
    )
    result.provenance = image.provenance.apart()
    return result
