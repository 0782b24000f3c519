"""Running a kernel over rows, wherever its arrays are."""

from collections.abc import Callable
from typing import Any

from recon.kernels import cuda
from recon.resources import over_range

GRAIN = 12_000  # Rows that are worth a thread.


def over_rows(kernel: Callable[..., None], rows: range, *arguments: Any, grain: int = GRAIN) -> None:
    """`kernel(*arguments, lo, hi)` on all cores, or on a GPU its namesake in the `.cu` file beside it.

    That takes the items of a tuple one by one.
    """
    flat = [item for each in arguments for item in (each if isinstance(each, tuple) else [each])]
    if cuda.on_device(flat[0]):
        file = f"transport/{kernel.__module__.rpartition('.')[2]}.cu"
        cuda.launch(file, kernel.__name__, cuda.blocks_for(len(rows)), *flat, rows.start, rows.stop)
    else:
        over_range(lambda lo, hi: kernel(*arguments, rows.start + lo, rows.start + hi), len(rows), grain)
