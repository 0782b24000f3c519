"""Images as text: a grid, a row for each voxel with its coordinates, or one value a line."""

import math
import re
from pathlib import Path

import numpy as np

from recon.config import ReadOptions
from recon.errors import ReconError, by
from recon.image.formats.raw import fitting_shapes, named_shapes
from recon.image.formats.stored import Stored, choose, from_coordinates
from recon.image.formats.text import Table, counts_places, narrowed, read_table
from recon.image.formats.units import microns, spacing
from recon.progress import log

LONGEST_NARROW_GRID = 64  # A table with few columns and more rows than this is a list, and no picture.
FEW_COLUMNS = 7
AXIS_NAME = re.compile(r"(?:points:|pos_?|coord_?)?([xyzijk])(?:[ _]*[(\[]?(\w?m)[)\]]?)?")


def read(path: Path, options: ReadOptions) -> Stored:
    table = read_table(path)
    grid = table.rows
    is_list = grid.shape[1] <= FEW_COLUMNS and len(grid) > LONGEST_NARROW_GRID
    if grid.shape[1] == 2 and is_list and counts_places(grid[:, 0]):  # Numbered values.
        grid = grid[:, 1:]
    if grid.shape[1] == 1:
        return Stored.of(narrowed(grid).reshape(_shape_of_list(path, len(grid), options)))
    if math.prod(options.shape or [0]) != grid.size and (voxels := _by_coordinates(table, options)):
        return voxels
    if table.words:
        column, (word, *_) = next(iter(table.words.items()))
        raise ReconError(f"Column {column + 1} has words, such as '{word[:30]}', among numbers. Delete it.")
    if is_list and not options.shape:
        raise ReconError(
            f"It has {len(grid):,} rows of {grid.shape[1]} numbers, which are neither a picture nor x, y, z "
            "and a value for every voxel of a grid. List each voxel once, or give read.shape if they are all "
            "values."
        )
    if min(grid.shape) > 8:  # Row and column numbers, as pandas writes them, are no phases.
        grid = grid[1:] if counts_places(grid[0]) and not counts_places(grid[1]) else grid
        grid = grid[:, 1:] if counts_places(grid[:, 0]) and not counts_places(grid[:, 1]) else grid
    return Stored.of(narrowed(grid).reshape(options.shape or grid.shape))


def _shape_of_list(path: Path, count: int, options: ReadOptions) -> tuple[int, ...]:
    stated = options.shape and (options.shape * 3 if len(options.shape) == 1 else options.shape)
    for shape in [stated] if stated else named_shapes(path.stem.lower(), count, [np.dtype("u1")]):
        if math.prod(shape) == count:
            log.info("%s is a list: read as %s (z, y, x). Change that with read.shape.", path.name, by(shape))
            return shape
    raise ReconError(
        f"It lists {count:,} values, one a line, which do not fill {by(stated) if stated else 'a cube'}. "
        f"They fit {' or '.join(fitting_shapes(count)) or 'no likely one'}. Give read.shape=[z,y,x]."
    )


def _by_coordinates(table: Table, options: ReadOptions) -> Stored | None:
    """The image, if some columns go through all the points of a grid. Unnamed ones are x, y and z."""
    header, rows, words = table
    if not 3 <= rows.shape[1] <= (len(header) or FEW_COLUMNS):
        return None
    found = {column: AXIS_NAME.fullmatch(name) for column, name in enumerate(header)}
    named = {name[1].translate(str.maketrans("ijk", "xyz")): at for at, name in found.items() if name}
    first = int(counts_places(rows[:, 0]))  # A column of row numbers.
    choices = [[named[axis] for axis in "zyx" if axis in named]] if len(named) > 1 else []
    for columns in choices or ([first + 2, first + 1, first], [first + 1, first]):
        others = [column for column in range(first, rows.shape[1]) if column not in columns]
        if not others or max(columns) >= rows.shape[1]:
            continue
        places, indices = zip(
            *(np.unique(rows[:, column], return_inverse=True) for column in columns), strict=True
        )
        shape = tuple(map(len, places))
        if math.prod(shape) == len(rows) == len(np.unique(at := np.ravel_multi_index(indices, shape))):
            names = {header[column] if header else str(column): column for column in others}
            chosen = names[choose(list(names), options.variable and options.variable.lower(), "column")]
            values = rows[np.argsort(at), chosen]
            if chosen in words:
                log.info(
                    "The phases are %s.", ", ".join(f"{k} = {word}" for k, word in enumerate(words[chosen]))
                )
            unit = next((name[2] for name in found.values() if name and microns(name[2])), None)
            return Stored.of(narrowed(values).reshape(shape), **spacing(from_coordinates(places), unit))
    if choices:
        raise ReconError(
            "Its coordinates do not go through every point of a grid once. List each voxel once."
        )
    return None
