"""How CPU kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, register_jitable

F = TypeVar("F", bound=Callable[..., Any])
ARITHMETIC: dict[str, Any] = {"error_model": "numpy"}  # Division is not checked.


def kernel(function: F, **options: Any) -> F:
    """Compile `function` to run without the GIL.

    Kernels get their cores from `recon.resources.in_threads`, not from Numba's `parallel=True`,
    whose OpenMP layer changes torch's thread count and kills forked workers.
    """
    options |= {"nogil": True, "no_cfunc_wrapper": True, **ARITHMETIC}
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
    """A helper of kernels that allocates nothing and counts no references, so that calling it costs nothing.

    As a `kernel` it would be compiled again for each constant that it is given, with a wrapper for Python.
    """
    return cast(F, register_jitable(_nrt=False, forceinline=True, **ARITHMETIC)(function))


def lean_call(function: F) -> F:
    """As `lean`, for a function too large to be worth inlining."""
    return cast(F, register_jitable(_nrt=False, **ARITHMETIC)(function))


def lean_kernel(function: F) -> F:
    """A kernel that allocates nothing and counts no references."""
    return kernel(function, _nrt=False)


@intrinsic
def prefetch(context: Any, address: Any) -> Any:
    """In a kernel: start loading the cache line at `address`, an integer."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(arguments[0], pointer), word(0), word(3), word(1)])

    return numba.void(numba.int64), build
