"""A volume saved as one file for each slice."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from recon.errors import ReconError, by
from recon.image import blocks
from recon.image.formats.series import Series
from recon.image.formats.stored import Stored

PAIRS, COMPARED_SIDE, COMPARED_SHARE = 8, 384, 0.6  # The middle has no data bar, and no edge of a field.
# Neighbours of a volume correlate by more than this. Images for which chance could give as much tell nothing.
LEAST_CORRELATION = 0.15


def are_slices(layers: Sequence[Stored]) -> bool:
    """Whether neighbours correlate, as far as that can be told. Unrelated pictures do not."""
    if len(_sides(layers[0])) > 2:
        return False
    found = []
    for at in np.unique(np.linspace(0, len(layers) - 2, PAIRS).astype(int)):
        pair = layers[at : at + 2]
        if len(_sides(pair[0])) != 2 or _sides(pair[0]) != _sides(pair[1]):
            found.append((0.0, 0.0))
        elif correlation := _correlation(*map(_middle, pair)):
            found.append(correlation)
    if not found:
        return True
    correlations, variances = np.transpose(found)
    error = np.sqrt(variances.mean() / len(found))
    return bool(error > LEAST_CORRELATION or correlations.mean() > max(LEAST_CORRELATION, 3 * error))


def _correlation(first: np.ndarray, second: np.ndarray) -> tuple[float, float] | None:
    """With its variance for unrelated pictures (Bartlett, 1935). None if either has no structure.

    Noise is taken out, and so is uneven light, which pictures from one microscope share.
    """
    if not all(plane.std() and np.mean(np.diff(plane) ** 2) < 1.6 * plane.var() for plane in (first, second)):
        return None
    spectra = [
        np.fft.fft2(
            ndimage.gaussian_filter(plane, 1) - ndimage.gaussian_filter(plane, max(*plane.shape, 32) / 8)
        )
        for plane in (first, second)
    ]
    a, b = (spectrum / np.linalg.norm(spectrum) for spectrum in spectra)
    return float(np.vdot(a, b).real), float(np.sum(np.abs(a * b) ** 2))


def _middle(layer: Stored) -> np.ndarray:
    grey = _pixels(layer, True).mean(axis=-1, dtype=np.float32)
    sides = np.minimum(np.ceil(COMPARED_SHARE * np.array(grey.shape)), COMPARED_SIDE).astype(int)
    return np.nan_to_num(grey[blocks.middle(grey.shape, sides.tolist())])


def stack(series: Series, layers: Sequence[Stored]) -> Stored:
    """Slices may differ in their palettes, their channels and their bit depth."""
    first, sides = layers[0], _sides(layers[0])
    if len(sides) > 2:
        raise ReconError(f"{series.files[0].name} is a volume, not a slice. Name one file.")
    for path, layer in zip(series.files, layers, strict=True):
        if _sides(layer) != sides:
            raise ReconError(
                f"Its slices differ in size: {series.files[0].name} is {by(sides)} and {path.name} is "
                f"{by(_sides(layer))}. Remove or crop the odd ones."
            )
    kinds = {(_channels(layer), layer.palette is not None and layer.palette.tobytes()) for layer in layers}
    in_colours = len(kinds) > 1
    shape = (len(layers), *sides, 3 if in_colours else _channels(first))
    layers = _at_one_depth(series, layers)

    def load_window(window: tuple[slice, ...] = (slice(None),)) -> np.ndarray:
        return np.stack([_pixels(layer, in_colours)[window[1:]].copy() for layer in layers[window[0]]])

    size = first.voxel_size and [
        size for size, side in zip(first.voxel_size, first.shape, strict=False) if side > 1
    ]
    if size:
        depth = series.unit and series.unit * float(np.median(np.diff(series.positions)))
        size = [depth or (first.voxel_size or size)[0], *size[-len(sides) :]]
    return replace(
        layers[0],
        shape=shape,
        load=load_window,
        load_window=load_window,
        channel_axis=len(shape) - 1,
        is_colour=in_colours or first.is_colour,
        order=None,
        frame_axis=None,
        chunk=None,
        voxel_size=size,
    )


def _at_one_depth(series: Series, layers: Sequence[Stored]) -> Sequence[Stored]:
    """Narrower types are put on the widest one's scale. Labels keep their values, and shades do not."""
    kinds: dict[np.dtype, list[int]] = {}
    for at, layer in enumerate(layers):
        kinds.setdefault(layer.dtype.newbyteorder("="), []).append(at)
    if len(kinds) == 1:
        return layers
    widest, factors = np.result_type(*kinds), {}
    tops = {
        kind: max(float(np.nanmax(layers[at].load())) for at in members[:: -(-len(members) // PAIRS)])
        for kind, members in kinds.items()
    }
    model = max(kinds, key=lambda kind: (kind.itemsize, kind.kind != "b"))
    for kind, top in tops.items():
        choices = np.array([1, 257, 256, 16, 1 / 255, 1 / 65535] if kind.kind != "b" else [tops[model] or 1])
        misfits = np.abs(np.log(choices * top / tops[model])) if top and tops[model] else 0 * choices
        # Two phases must meet exactly, and the brightest voxels of grey slices roughly.
        factors[kind] = choices[misfits.argmin() if misfits.min() < 1e-6 else (misfits > 0.7).argmin()]
        if misfits.min() > 0.7:
            names = (series.files[kinds[which][0]].name for which in (kind, model))
            raise ReconError(
                f"Its slices differ in type: {next(names)} is {kind} up to {top:g}, and {next(names)} is "
                f"{model} up to {tops[model]:g}. Save them alike."
            )
    return [
        layer.mapped(partial(_scaled, factors[layer.dtype.newbyteorder("=")], widest)) for layer in layers
    ]


def _scaled(factor: float, dtype: np.dtype, data: np.ndarray) -> np.ndarray:
    return (data * factor).astype(dtype)


def _sides(layer: Stored) -> list[int]:
    return [side for at, side in enumerate(layer.shape) if at != layer.channel_axis and side > 1]


def _channels(layer: Stored) -> int:
    return 1 if layer.channel_axis is None else layer.shape[layer.channel_axis]


def _pixels(layer: Stored, in_colours: bool) -> np.ndarray:
    """(y, x, channels). `in_colours` gives red, green and blue, however they are stored."""
    data = layer.load() if layer.channel_axis is None else np.moveaxis(layer.load(), layer.channel_axis, -1)
    data = data.reshape(*_sides(layer), -1)
    if not in_colours:
        return data
    if layer.palette is not None:
        return layer.palette[data[..., 0]]
    return data[..., :3] if data.shape[-1] > 2 else data[..., [0, 0, 0]]
