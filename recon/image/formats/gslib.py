"""GSLIB grids, as GSLIB and SGeMS write them: a title, the variables' names, then a row a voxel."""

import math
import re
from pathlib import Path

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError, by
from recon.image.formats.stored import Stored, choose, require_room
from recon.image.formats.text import lines_of, narrowed, number_in
from recon.image.formats.units import spacing


def read(path: Path, options: ReadOptions) -> Stored:
    title, *rest = lines_of(path)
    lines = [line for line in rest if line.strip()]
    if not lines[0].split()[0].isdigit() or number_in(lines[1]) is not None:
        title, *lines = lines  # An empty line or a second title came first.
    count = int(lines[0].split()[0])
    names = [line.strip() for line in lines[1 : 1 + count]]
    shape, sizes = _grid(title, lines[0].split()[1:], path.stem)
    shape = options.shape or shape
    require_room(shape, np.dtype(float))
    rows = np.array(" ".join(lines[1 + count :]).replace(",", ".").split(), float)
    columns = dict(zip(names, rows.reshape(-1, count).T, strict=True))
    places = {name.lower(): columns[name] for name in names if name.lower() in ("x", "y", "z")}
    values = columns[choose([n for n in names if n.lower() not in places], options.variable)]
    if len(places) > 1:
        ordered = [places[axis] for axis in sorted(places)]
        values = values[np.lexsort(ordered)]
        shape = shape or tuple(len(np.unique(place)) for place in ordered[::-1])
    if math.prod(shape) != len(values):
        stated = f"a grid of {by(shape)}" if shape else "a title with no grid size"
        raise ReconError(f"It has {len(values):,} values and {stated}. Give read.shape=[z,y,x].")
    return Stored.of(narrowed(values).reshape(shape), **{} if options.shape else spacing(sizes))


def _grid(title: str, after_count: list[str], name: str) -> tuple[tuple[int, ...], list[float]]:
    """The shape and the spacing, from wherever this dialect keeps them."""
    words = title.split()
    if len(words) >= 3 and all(word.isdigit() for word in words[:3]):
        numbers = [number_in(word) or 0.0 for word in words[3:6]]
        return tuple(int(word) for word in words[2::-1]), numbers[::-1] if len(numbers) == 3 else []
    if len(after_count) >= 3:
        return tuple(int(word) for word in after_count[2::-1]), []
    found = re.search(r"(\d+) *x *(\d+)(?: *x *(\d+))?", f"{title} {name}", re.IGNORECASE)
    return tuple(int(side) for side in found.groups()[::-1] if side) if found else (), []
