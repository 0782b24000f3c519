"""How CPU kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F, **options: Any) -> F:
    """Compile `function` to run without the GIL.

    Kernels get their cores from `recon.resources.in_threads`, not from Numba's `parallel=True`,
    whose OpenMP layer changes torch's thread count and kills forked workers.
    """
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable, so compile in every process.
        return cast(F, numba.njit(**options)(function))


def float_kernel(function: F) -> F:
    """A kernel whose sums may be reordered, so that they vectorise."""
    return kernel(function, fastmath={"reassoc", "contract", "nsz", "arcp"})


def inline(function: F) -> F:
    """A helper that is pasted into its callers, which spares counting references to its arrays."""
    return kernel(function, inline="always")


def lean(function: F) -> F:
    """A kernel that allocates nothing and counts no references, so that calling it costs nothing."""
    return kernel(function, _nrt=False, forceinline=True)


def lean_call(function: F) -> F:
    """As `lean`, for a function too large to be worth inlining."""
    return kernel(function, _nrt=False)
