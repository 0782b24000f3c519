"""Counting the 3×3 patterns in the planes of a periodic volume, and Gibbs sweeps under their potentials.

sweeps.cu is the twin, and gives the same integers. A *plane* is 0, 1 or 2: normal to z, y or x. A pattern
has bit 3·j + i set if its phase is at row i and column j, where rows and columns are the plane's two axes in
the order (z, y, x). Two phases have patterns for label 1 alone, and more have them for each label.
"""

import numpy as np

from recon.kernels.jit import inline, kernel, lean, lean_call

FIXED, STARTED_IN = 1, 2  # A voxel's flags: it is known; it started in the anchored phase.
NOISE_BITS = 12  # The table of logistic noise has 2**12 entries.
# A window's columns run along y, along z, or along z at one of the four other offsets in y.
COLUMN_KINDS = 6
GAINS = 9 * 512  # For one phase, plane and spacing.
UNIT = 1024  # Energies are whole multiples of 1 / UNIT, so that their sums do not depend on the order.
# A change that the narrow patterns refuse by more than this is not put to the wider ones. Most changes are.
HOPELESS = 3 * UNIT


@inline
def _wrapped(index: int, side: int) -> int:
    return index + side if index < 0 else index - side if index >= side else index


@kernel
def count_patterns(
    labels: np.ndarray, rows: np.ndarray, width: int, spacings: np.ndarray, counts: np.ndarray
) -> None:
    """Add to `counts` (phases, planes, spacings, 512) the patterns around the first `width` voxels of `rows`.

    `rows` are (z, y) pairs.
    """
    depth, height, side = labels.shape
    # The three bits of the column along y, and of those along z at y, y − s and y + s. They wrap around in x.
    columns, codes = np.empty((4, side + 2 * spacings[-1]), np.uint16), np.empty(width, np.uint16)
    for z, y in rows:
        for slot in range(len(counts)):
            phase = np.uint8(slot + (len(counts) == 1))
            for k, s in enumerate(spacings):
                up, down = _wrapped(y - s, height), _wrapped(y + s, height)
                _three_bits(labels[z, up], labels[z, y], labels[z, down], phase, s, columns[0])
                _tally(columns[0], columns[0, s:], columns[0, 2 * s :], codes, counts[slot, 0, k])
                if depth > 1:
                    below, above = labels[_wrapped(z - s, depth)], labels[_wrapped(z + s, depth)]
                    for kind, at in enumerate((y, up, down)):
                        _three_bits(below[at], labels[z, at], above[at], phase, s, columns[kind + 1])
                    _tally(columns[1], columns[1, s:], columns[1, 2 * s :], codes, counts[slot, 1, k])
                    _tally(columns[2, s:], columns[1, s:], columns[3, s:], codes, counts[slot, 2, k])


@lean_call
def _three_bits(a: np.ndarray, b: np.ndarray, c: np.ndarray, phase: int, halo: int, out: np.ndarray) -> None:
    side, inside = len(a), out[halo:]
    for x in range(side):
        inside[x] = np.uint16((a[x] == phase) + 2 * (b[x] == phase) + 4 * (c[x] == phase))
    for x in range(halo):
        out[x], inside[side + x] = out[side + x], inside[x]


@lean_call
def _tally(
    left: np.ndarray, middle: np.ndarray, right: np.ndarray, codes: np.ndarray, counts: np.ndarray
) -> None:
    for x in range(len(codes)):
        codes[x] = np.uint16(left[x] | middle[x] << 3 | right[x] << 6)
    for x in range(len(codes)):
        counts[codes[x]] += 1


@inline
def _random_bits(key: int, index: int) -> int:
    """SplitMix64. A voxel's numbers depend on the sweep and its place, not on the order of the work."""
    x = np.uint64(key) + np.uint64(index) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ x >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.int64((x ^ x >> np.uint64(31)) >> np.uint64(1))


@inline
def _fill_columns(labels: np.ndarray, z: int, y: int, spacings: np.ndarray, columns: np.ndarray) -> None:
    """For every x of one row, the five bits of each column of its 5×5 windows. These loops vectorise."""
    depth, height, width = labels.shape
    for slot in range(columns.shape[0]):
        phase = np.uint8(slot + (columns.shape[0] == 1))
        for k in range(len(spacings)):
            s = spacings[k]
            for kind in range(COLUMN_KINDS if depth > 1 else 1):
                dz, dy = (0, s) if kind == 0 else (s, 0)
                middle = y if kind < 2 else _wrapped(y + (kind - 4 + (kind > 3)) * s, height)
                z0, y0 = _wrapped(z - 2 * dz, depth), _wrapped(middle - 2 * dy, height)
                z1, y1 = _wrapped(z - dz, depth), _wrapped(middle - dy, height)
                z3, y3 = _wrapped(z + dz, depth), _wrapped(middle + dy, height)
                z4, y4 = _wrapped(z + 2 * dz, depth), _wrapped(middle + 2 * dy, height)
                a, b, c, d, e = (
                    labels[z0, y0],
                    labels[z1, y1],
                    labels[z, middle],
                    labels[z3, y3],
                    labels[z4, y4],
                )
                out = columns[slot, k, kind]
                for x in range(width):
                    out[x] = np.uint8(
                        (a[x] == phase)
                        + 2 * (b[x] == phase)
                        + 4 * (c[x] == phase)
                        + 8 * (d[x] == phase)
                        + 16 * (e[x] == phase)
                    )


@inline
def _window_gain(gains: np.ndarray, at: int, c0: int, c1: int, c2: int, c3: int, c4: int) -> int:
    """The sum over the nine patterns that hold the middle of a 5×5 window, from the window's columns."""
    total = 0
    for i in range(3):
        code = (
            (c0 >> i & 7) | (c1 >> i & 7) << 3 | (c2 >> i & 7) << 6 | (c3 >> i & 7) << 9 | (c4 >> i & 7) << 12
        )
        for j in range(3):
            total += gains[np.uint64(at + (8 - 3 * j - i) * 512 + (code >> 3 * j & 511))]
    return total


@lean
def _gain(columns: np.ndarray, gains: np.ndarray, slot: int, k: int, s: int, x: int, planes: int) -> int:
    """The energy at spacing number k, which is s, with voxel x in the slot's phase, less that without."""
    c, count, width, here, total = columns[slot, k], columns.shape[1], columns.shape[3], np.uint64(x), 0
    x0, x1 = np.uint64(_wrapped(x - 2 * s, width)), np.uint64(_wrapped(x - s, width))
    x3, x4 = np.uint64(_wrapped(x + s, width)), np.uint64(_wrapped(x + 2 * s, width))
    for plane in range(min(planes, 2)):
        at = ((slot * planes + plane) * count + k) * GAINS
        total += _window_gain(
            gains, at, c[plane, x0], c[plane, x1], c[plane, here], c[plane, x3], c[plane, x4]
        )
    if planes == 3:
        at = ((slot * planes + 2) * count + k) * GAINS
        total += _window_gain(gains, at, c[2, here], c[3, here], c[1, here], c[4, here], c[5, here])
    return total


@kernel
def sweep_layer(
    labels: np.ndarray,
    flags: np.ndarray,
    z: int,
    ys: np.ndarray,
    xs: np.ndarray,
    spacings: np.ndarray,
    gains: np.ndarray,
    noise: np.ndarray,
    key: int,
    anchored: int,
    anchoring: int,
) -> None:
    """Offer each voxel of layer `z` that lies on an interface the phase of a neighbour across it.

    Rows go in the order `ys`, and their voxels in the order `xs`. `gains` (phases, planes, spacings, 9, 512)
    has what a pattern's potential gains by each of its bits. A voxel adds `anchoring` to the energy while
    it differs from its start as to being in the phase `anchored`.
    """
    depth, height, width = labels.shape
    slots, planes, flat = len(gains), gains.shape[1], gains.ravel()
    columns = np.zeros((slots, len(spacings), COLUMN_KINDS, width), np.uint8)
    for y in ys:
        row, is_filled = labels[z, y], False
        below, above = labels[_wrapped(z - 1, depth), y], labels[_wrapped(z + 1, depth), y]
        before, after = labels[z, _wrapped(y - 1, height)], labels[z, _wrapped(y + 1, height)]
        for x in xs:
            at = np.uint64(x)
            left, right = row[np.uint64(_wrapped(x - 1, width))], row[np.uint64(_wrapped(x + 1, width))]
            centre, around = row[at], (below[at], above[at], before[at], after[at], left, right)
            if not (
                centre ^ around[0]
                | centre ^ around[1]
                | centre ^ around[2]
                | centre ^ around[3]
                | centre ^ left
                | centre ^ right
            ):
                continue
            if flags[z, y, x] & FIXED:
                continue
            bits = _random_bits(key, (z * height + y) * width + x)
            other = centre ^ 1
            if slots > 1:
                face = (bits >> NOISE_BITS & 0xFFFF) * 6 >> 16
                while around[face] == centre:
                    face = face + 1 if face < 5 else 0
                other = around[face]
            if not is_filled:
                _fill_columns(labels, z, y, spacings, columns)
                is_filled = True
            cost = anchoring if flags[z, y, x] & STARTED_IN else -anchoring
            # The voxel turns if this ends up below zero.
            excess = cost * (np.int64(centre == anchored) - np.int64(other == anchored))
            excess -= noise[bits & (1 << NOISE_BITS) - 1]
            for k in range(len(spacings)):
                if slots == 1:
                    excess += _gain(columns, flat, 0, k, spacings[k], x, planes) * (1 if other else -1)
                else:
                    excess += _gain(columns, flat, other, k, spacings[k], x, planes)
                    excess -= _gain(columns, flat, centre, k, spacings[k], x, planes)
                if excess > HOPELESS:
                    break
            if excess < 0:
                row[at] = other
                for slot in range(slots):
                    if slots == 1 or (slot == centre) != (slot == other):
                        for k in range(len(spacings)):
                            columns[slot, k, 0, at] ^= 4
                            columns[slot, k, 1, at] ^= 4
