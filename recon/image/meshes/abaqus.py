"""Voxels as the hexahedra of an Abaqus input file, which CalculiX reads too.

meshio writes these as C3D8RH, which CalculiX lacks, and needs the whole mesh in memory. So the tables are
written by NumPy, a layer at a time.
"""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import TextIO

import numpy as np
from scipy import ndimage

from recon.errors import ReconError, by
from recon.image.microstructure import number

# (z, y, x) of an element's nodes, in Abaqus's order: each of two faces anticlockwise, the lower one first.
CORNERS = np.array([(z, y, x) for z in (0, 1) for y, x in ((0, 0), (0, 1), (1, 1), (1, 0))])
LAST_NODE = 999_999_999  # Abaqus's limit.
A_LINE = 16  # Entries at most.


def file_size(shape: tuple[int, ...]) -> int:
    """In bytes, at most."""
    nodes = math.prod(side + 1 for side in shape)
    if nodes > LAST_NODE:
        raise ReconError(f"{by(shape)} voxels have more nodes than Abaqus can number. Export a smaller part.")
    return 1000 + nodes * (11 * (len(str(nodes)) + 1) + 3 * 12)


def write_inp(
    path: Path, labels: np.ndarray, values: np.ndarray, inside: np.ndarray, spacing: np.ndarray, unit: str
) -> None:
    """`labels` (z, y, x) are places in `values`. Nodes and elements are numbered along x, then y, then z."""
    is_node = ndimage.maximum_filter(np.pad(inside, (0, 1)), 2, mode="constant")
    corners = np.ravel_multi_index(tuple(CORNERS.T), is_node.shape)
    with path.open("w", encoding="ascii", newline="\n") as file:
        file.write(f"** Voxels as hexahedra, written by recon. Lengths are in {unit}.\n*NODE, NSET=NALL\n")
        for z, layer in enumerate(is_node):
            places = _in_layer(z, layer)
            table = np.column_stack([_numbers(places, is_node.shape), (places * spacing)[:, ::-1]])
            np.savetxt(file, table, "%d,%.9g,%.9g,%.9g")
        file.write("*ELEMENT, TYPE=C3D8, ELSET=EALL\n")
        for z, layer in enumerate(inside):
            places = _in_layer(z, layer)
            nodes = _numbers(places, is_node.shape)[:, None] + corners
            _write_rows(file, np.column_stack([_numbers(places, labels.shape), nodes]))
        for label, value in enumerate(values):
            name = str(number(value)).replace("-", "MINUS").replace("+", "").replace(".", "_").upper()
            members = (np.flatnonzero((labels[z] == label) & inside[z]) for z in range(len(labels)))
            _write_set(
                file, f"ELSET=PHASE_{name}", (1 + z * labels[0].size + m for z, m in enumerate(members))
            )
        for axis, letter in enumerate("ZYX"):
            occupied = np.flatnonzero(is_node.any(axis=tuple({0, 1, 2} - {axis})))
            for end, at in (("MIN", occupied[0]), ("MAX", occupied[-1])):
                places = np.insert(np.argwhere(is_node.take(at, axis)), axis, at, axis=1)
                _write_set(file, f"NSET={letter}{end}", [_numbers(places, is_node.shape)])


def _in_layer(z: int, layer: np.ndarray) -> np.ndarray:
    return np.insert(np.argwhere(layer), 0, z, axis=1)


def _numbers(places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.asarray(np.ravel_multi_index(tuple(places.T), shape) + 1)


def _write_set(file: TextIO, name: str, parts: Iterable[np.ndarray]) -> None:
    file.write(f"*{name.partition('=')[0]}, {name}\n")
    for members in parts:
        full, rest = np.split(members, [len(members) // A_LINE * A_LINE])
        _write_rows(file, full.reshape(-1, A_LINE))
        _write_rows(file, rest[None])


def _write_rows(file: TextIO, rows: np.ndarray) -> None:
    """One format for all of them is three times as fast as `savetxt`."""
    if rows.size:
        file.write((",".join(["%d"] * rows.shape[1]) + "\n") * len(rows) % tuple(rows.ravel().tolist()))
