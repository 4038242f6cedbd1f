"""How every kernel is compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use, for the argument types of that use, and release the GIL.

    There is no fast-math: the encoder relies on rounding exactly as MGARD-X's decoder does.
    numba notices a change only in a kernel's own file, so kernels never call across files.
    """
    jit: Any = numba.njit
    try:
        # numba takes the user's cache folder where the package's is read-only.
        compiled = jit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # neither folder can be written
        compiled = jit(function, nogil=True, error_model="numpy")
    return cast(_Function, compiled)
