"""Counting pairs of voxels at given displacements, 64 voxels to a word."""

from typing import Any

import numpy as np
from numba.extending import intrinsic

from recon.kernels import cuda
from recon.kernels.jit import kernel
from recon.resources import over_range

WORDS_PER_BLOCK = 1 << 15  # Of each image: what stays in a core's cache between displacements.


def pair_counts(first: Any, second: Any, shifts: np.ndarray) -> Any:
    """For each shift (dz, dy, dx), how many p have both `first[p]` and `second[p + shift]`."""
    if cuda.on_device(first):
        return _pair_counts_cuda(first, second, shifts)
    a = pack(first)
    b = a if second is first else pack(second)
    order = np.argsort(shifts[:, 2], kind="stable")
    grain = WORDS_PER_BLOCK // a[0].size
    parts = over_range(lambda z0, z1: _count(a, b, shifts, order, z0, z1), len(a), grain)
    return np.sum(parts, axis=0)


def pack(mask: np.ndarray) -> np.ndarray:
    """(z, y, x) booleans as (z, y, words), voxel x in bit x % 64."""
    packed = np.zeros((*mask.shape[:2], -(-mask.shape[2] // 64) * 8), np.uint8)
    packed[..., : -(-mask.shape[2] // 8)] = np.packbits(mask, axis=2, bitorder="little")
    return packed.view("<u8")


@intrinsic
def _popcount(context: Any, word: Any) -> Any:
    return word(word), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


@kernel
def _count(
    a: np.ndarray, b: np.ndarray, shifts: np.ndarray, order: np.ndarray, z0: int, z1: int
) -> np.ndarray:
    depth, height, words = a.shape
    counts = np.zeros(len(shifts), np.int64)
    moved = np.empty(height * words, np.uint64)
    for z in range(z0, z1):
        plane, moved_by = b[z].ravel(), 1 << 62
        for s in order:
            dz, dy, dx = shifts[s, 0], shifts[s, 1], shifts[s, 2]
            if not 0 <= z - dz < depth or abs(dy) >= height:
                continue
            if dx != moved_by:
                _slide(plane, words, dx, moved)
                moved_by = dx
            length = (height - abs(dy)) * words
            left, right = a[z - dz].ravel()[max(-dy, 0) * words :], moved[max(dy, 0) * words :]
            total = np.uint64(0)
            for word in range(length):
                total += _popcount(left[word] & right[word])  # type: ignore[call-arg]
            counts[s] += np.int64(total)
    return counts


@kernel
def _slide(plane: np.ndarray, words: int, dx: int, out: np.ndarray) -> None:
    """Bit x of each row of `out` becomes bit x + dx of that row of `plane`, or zero."""
    skip, bits = dx // 64, np.uint64(dx % 64)
    for word in range(words):
        has_low = 0 <= word + skip < words
        has_high = bits > 0 and 0 <= word + skip + 1 < words
        for at in range(word, len(plane), words):
            low = plane[at + skip] >> bits if has_low else np.uint64(0)
            high = plane[at + skip + 1] << (np.uint64(64) - bits) if has_high else np.uint64(0)
            out[at] = low | high


def _pair_counts_cuda(first: Any, second: Any, shifts: np.ndarray) -> Any:
    xp = cuda.cupy()
    depth, height, width = first.shape
    words = -(-width // 64)
    packed = [xp.empty((depth, height, words), xp.uint64) for _ in range(2)]
    for mask, bits in zip((first, second), packed, strict=True):
        rows = xp.ascontiguousarray(mask)
        cuda.launch(
            "descriptors/pairs.cu", "pack", cuda.blocks_for(bits.size), rows, depth * height, width, bits
        )
    counts, shares = xp.zeros(len(shifts), xp.int64), cuda.blocks_for(packed[0].size, 64)
    sizes = (depth, height, words, shares)
    moves = xp.asarray(np.ascontiguousarray(shifts, np.int64))
    cuda.launch("descriptors/pairs.cu", "count_pairs", len(shifts) * shares, *packed, moves, *sizes, counts)
    return counts
