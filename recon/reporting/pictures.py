"""Images as pixels: slices, a shaded 3D view, and fields."""

import io

import numpy as np
from PIL import Image
from scipy import ndimage

INTEREST = (23, 55, 94)
OTHERS = ((233, 226, 212), (217, 130, 59), (110, 168, 140), (166, 124, 181), (200, 80, 80),
          (140, 190, 225), (150, 150, 150), (222, 205, 90))  # fmt: skip
OUTSIDE, OUTLINE = (255, 255, 255), (255, 30, 30)
LONGEST_SLICE = 640
LONGEST_BLOCK = 128


def palette(phases: int, phase: int) -> np.ndarray:
    """A colour for each label. The phase of interest is the dark one."""
    others = np.resize(np.array(OTHERS, np.uint8), (phases, 3))
    return np.insert(others, phase, INTEREST, axis=0)[:phases]


def png(pixels: np.ndarray, colours: np.ndarray | None = None) -> bytes:
    """With `colours` (labels, 3), `pixels` are labels, and take a bit or two each."""
    stream, picture = io.BytesIO(), Image.fromarray(pixels)
    if colours is not None:
        picture.putpalette(colours.tobytes())
    picture.save(stream, "PNG")
    return stream.getvalue()


def middle_slice(image: np.ndarray, axis: int = 0) -> np.ndarray:
    plane = image if image.ndim == 2 else image[(*(slice(None),) * axis, image.shape[axis] // 2)]
    return plane[:LONGEST_SLICE, :LONGEST_SLICE]


def greys(plane: np.ndarray, low: float, high: float) -> np.ndarray:
    return np.clip((plane - float(low)) * (255 / max(float(high) - low, 1e-30)), 0, 255).astype(np.uint8)


def outlined(picture: np.ndarray, labels: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """A grey or colour picture, enlarged if it is small, with a thin line between its phases."""
    from skimage.segmentation import find_boundaries

    low, high = np.quantile(picture[inside], [0.001, 0.999]) if inside.any() else (0, 1)
    pixels = greys(np.nan_to_num(picture), low, high)
    pixels = np.dstack([pixels] * 3) if pixels.ndim == 2 else pixels
    zoom = max(1, LONGEST_SLICE // max(labels.shape))
    pixels, labels, inside = (array.repeat(zoom, 0).repeat(zoom, 1) for array in (pixels, labels, inside))
    pixels[find_boundaries(labels, mode="inner") & ndimage.binary_erosion(inside, border_value=1)] = OUTLINE
    pixels[~inside] = OUTSIDE
    return pixels


def heat(field: np.ndarray) -> np.ndarray:
    """The magnitude of a field, summed through the depth of a volume, from black to yellow."""
    from matplotlib import colormaps

    plane = middle_slice(np.abs(field) if field.ndim == 2 else np.abs(field).sum(axis=1))
    return colormaps["inferno"](greys(plane, 0, np.percentile(plane, 99.7)), bytes=True)[..., :3]


def invasion(saturations: np.ndarray, pores: np.ndarray) -> np.ndarray:
    """Pores from yellow to purple in the order in which they fill, and black if they never do."""
    from matplotlib import colormaps

    pixels = colormaps["viridis_r"](saturations, bytes=True)[..., :3]
    pixels[saturations == 0] = 0
    pixels[~pores] = OTHERS[0]
    return np.asarray(pixels)


def labelled(labels: np.ndarray) -> np.ndarray:
    """A colour at random for each label but 0."""
    colours = np.random.default_rng(0).integers(20, 220, (int(labels.max()) + 1, 3), np.uint8)
    colours[0] = OTHERS[0]
    return np.asarray(colours[labels])


def shaded_view(mask: np.ndarray, zoom: int = 2) -> np.ndarray:
    """A corner block of the phase from above and aside, its surface voxels drawn back to front."""
    block = np.pad(mask[(slice(LONGEST_BLOCK),) * 3], 2)
    towards = np.array([0.5, 0.53, 0.685])
    right = np.cross([1, 0, 0], towards) / np.hypot(*towards[1:])
    view = np.column_stack([np.cross(right, towards), right]) * zoom
    corners = np.argwhere(np.ones((2, 2, 2))) * block.shape @ view
    origin, size = corners.min(axis=0), np.ptp(corners, axis=0).astype(int) + 2 * zoom

    surface = np.nonzero(block & ~ndimage.binary_erosion(block))
    smooth = ndimage.gaussian_filter(block.astype(np.float32), 1.0, truncate=2)
    normals = -np.column_stack([slope[surface] for slope in np.gradient(smooth)])
    light = normals @ [0.75, 0.25, 0.6] / (np.linalg.norm(normals, axis=1) + 1e-6)
    places = np.column_stack(surface)
    buried = (np.array(block.shape) - places).min(axis=1)  # Deep voxels lie in shadow.
    shade = (0.4 + 0.6 * light.clip(0)) * (0.45 + 0.55 * np.exp(-buried / 14))
    order = np.argsort(places @ towards, kind="stable")
    rows, columns = (places[order] @ view - origin).astype(int).T

    nearest = np.full(size, -1)
    for dy, dx in np.ndindex(zoom + 1, zoom + 1):
        np.maximum.at(nearest, (rows + dy, columns + dx), np.arange(len(order)))
    colours = np.vstack([shade[order, None] * (125, 185, 255), (255, 255, 255)])
    return colours.clip(0, 255).astype(np.uint8)[nearest]
