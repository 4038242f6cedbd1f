"""How every kernel is compiled and cached."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

_Function = TypeVar("_Function", bound=Callable[..., Any])


def kernel(function: _Function) -> _Function:
    """Compile on first use, for the argument types of that use, and release the GIL.

    There is no fast-math: the encoder relies on rounding exactly as MGARD-X's decoder does.
    numba notices a change only in a kernel's own file, so kernels never call across files.
    """
    compiled = numba.njit(function, nogil=True, error_model="numpy")
    # numba takes the user's cache folder where the package's is read-only, and raises if both are.
    with suppress(RuntimeError):
        compiled._cache = _Cache(function)
    return cast(_Function, compiled)


class _Cache(FunctionCache):  # type: ignore[misc]
    """What `cache=True` sets up, but quicker to start, and never the cause of a failed write."""

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # numba would first import its whole compiler and SciPy, which doubles the start-up time.
        rtsys.initialize(target_context)
        try:
            found = self._load_overload(sig, target_context)
        except Exception:  # a damaged file can raise anything: start the cache afresh
            with suppress(OSError):
                self.flush()
            return None
        # Two ranks that save other types at the same moment can overwrite each other's file.
        return found if found is not None and found.signature.args == tuple(sig) else None

    def save_overload(self, sig: Any, data: Any) -> None:
        with suppress(OSError):  # a full disk or quota
            super().save_overload(sig, data)
