"""Operanda: ADIOS's operators and engines for Python."""

from operanda._dataset import open
from operanda._errors import (
    CorruptError,
    Error,
    LimitError,
    NotFoundError,
    OperandaWarning,
    OperatorError,
    ParameterError,
    PluginError,
    SecretError,
    SelectionError,
    StateError,
    StorageError,
    UnsupportedError,
    UsageError,
)
from operanda._operators.chain import get_operator
from operanda._operators.decoding import decode
from operanda._registry import engines, operators

__version__ = "0.1.0"

__all__ = [
    "CorruptError",
    "Error",
    "LimitError",
    "NotFoundError",
    "OperandaWarning",
    "OperatorError",
    "ParameterError",
    "PluginError",
    "SecretError",
    "SelectionError",
    "StateError",
    "StorageError",
    "UnsupportedError",
    "UsageError",
    "decode",
    "engines",
    "get_operator",
    "open",
    "operators",
]
