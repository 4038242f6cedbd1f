"""SZ3 compression, in ADIOS2's sz3 block."""

from operanda.plugin import Operator, hookimpl
from operanda_sz3._operator import Sz3Operator


@hookimpl
def operanda_operators() -> list[type[Operator]]:
    return [Sz3Operator]
