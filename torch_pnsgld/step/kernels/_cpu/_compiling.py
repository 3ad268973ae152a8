"""The ways in which Numba compiles a kernel's functions."""

from typing import Any

import numba
from numba.extending import intrinsic

Pointer = Any

_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
compiled: Any = numba.njit(forceinline=False, **_OPTIONS)  # else it inherits that from an inlined caller
inlined: Any = numba.njit(forceinline=True, **_OPTIONS)
summing: Any = numba.njit(fastmath={"reassoc", "contract"}, **_OPTIONS)


def _never_inline(_: Any) -> Any:
    """Keep the calling function in one piece. Copies of a large one only make the first run slow."""
    return numba.types.none(), lambda _, builder, __, ___: builder.function.attributes.add("noinline")


never_inline: Any = intrinsic(_never_inline)
