"""SZ2 and SPERR, through the HDF5 filters that hdf5plugin ships."""

from operanda.plugin import Operator, hookimpl
from operanda_filters._sperr import SperrOperator
from operanda_filters._sz import SzOperator


@hookimpl
def operanda_operators() -> list[type[Operator]]:
    return [SzOperator, SperrOperator]
