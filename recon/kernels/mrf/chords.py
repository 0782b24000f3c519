"""The chords that a voxel would join along each axis."""

import numpy as np

from recon.kernels.jit import inline, kernel


@kernel
def chord_gains(potentials: np.ndarray, labels: np.ndarray, cells: np.ndarray, wrap: bool) -> np.ndarray:
    """What each of `cells` (ndim, n) gains by being of each phase: (n, phases).

    `potentials` (phases, ndim, longest + 1) are for a chord of each length, and 0 for none. The last is also
    for longer chords, and for those that the border cuts. `labels` is contiguous.
    """
    phases, ndim, lengths = potentials.shape
    flat, gains = labels.reshape(-1), np.zeros((cells.shape[1], phases), np.float32)
    for row in range(cells.shape[1]):
        address = _address(labels, cells, row)
        for axis in range(ndim):
            line = address, cells[axis, row], labels.shape[axis], labels.strides[axis]
            first, before = _run(flat, line, -1, lengths - 1, wrap)
            second, after = _run(flat, line, 1, lengths - 1, wrap)
            for phase in range(phases):
                a, b = before * (first == phase), after * (second == phase)
                joined = min(a + b + 1, lengths - 1) if min(first, second) >= 0 else lengths - 1
                gain = potentials[phase, axis, np.uint64(joined)] - potentials[phase, axis, np.uint64(a)]
                gains[row, phase] += gain - potentials[phase, axis, np.uint64(b)]
    return gains


@kernel
def chord_changes(labels: np.ndarray, cells: np.ndarray, former: np.ndarray, changes: np.ndarray) -> None:
    """Add to `changes` (n, phases, ndim, longest + 1) what each cell did by leaving its `former` phase."""
    flat, longest = labels.reshape(-1), changes.shape[3] - 1
    for row in range(cells.shape[1]):
        address = _address(labels, cells, row)
        for axis in range(len(cells)):
            line = address, cells[axis, row], labels.shape[axis], labels.strides[axis]
            first, before = _run(flat, line, -1, longest, False)
            second, after = _run(flat, line, 1, longest, False)
            for phase, sign in ((flat[address], 1), (former[row], -1)):
                a, b = before * (first == phase), after * (second == phase)
                changes[
                    row, phase, axis, min(a + b + 1, longest) if min(first, second) >= 0 else longest
                ] += sign
                changes[row, phase, axis, a] -= sign
                changes[row, phase, axis, b] -= sign


@inline
def _address(labels: np.ndarray, cells: np.ndarray, row: int) -> int:
    address = 0
    for axis in range(len(cells)):
        address += cells[axis, row] * labels.strides[axis]
    return address


@inline
def _run(flat: np.ndarray, line: tuple[int, ...], step: int, longest: int, wrap: bool) -> tuple[int, int]:
    """The phase next to a cell, or −1 beyond the border, and for how many voxels it goes on."""
    address, index, side, stride = line
    phase, length = -1, 0
    while length < longest:
        index, address = index + step, address + step * stride
        if not 0 <= index < side:
            if not wrap:
                return phase, longest
            index, address = index - step * side, address - step * side * stride
        label = np.int64(flat[np.uint64(address)])
        if length and label != phase:
            break
        phase, length = label, length + 1
    return phase, length
