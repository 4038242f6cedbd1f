"""xarray's Variable, which takes type arguments only in the releases for Python 3.12 and later."""

import sys
from typing import TYPE_CHECKING, Any, TypeAlias

import xarray

if TYPE_CHECKING and sys.version_info >= (3, 12):
    Variable: TypeAlias = xarray.Variable[Any, Any, Any]
else:
    Variable: TypeAlias = xarray.Variable
