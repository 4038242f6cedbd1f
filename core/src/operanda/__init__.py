"""Operanda: ADIOS's operators and engines for Python."""

from operanda import bindings
from operanda._adios2.constants import (
    Accuracy,
    DerivedVarType,
    JoinedDim,
    LocalValueDim,
    Mode,
    ShapeID,
    StepMode,
    StepStatus,
    is_built_with_mpi,
)
from operanda._dataset import open
from operanda._errors import (
    ConfigError,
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
from operanda.adios import Adios
from operanda.attribute import Attribute
from operanda.derived_variable import DerivedVariable
from operanda.engine import Engine
from operanda.file_reader import FileReader
from operanda.io import IO
from operanda.operator import Operator
from operanda.stream import Stream, string_to_mode, type_adios_to_numpy
from operanda.variable import Variable

__version__ = "0.1.0"

__all__ = [
    "IO",
    "Accuracy",
    "Adios",
    "Attribute",
    "ConfigError",
    "CorruptError",
    "DerivedVarType",
    "DerivedVariable",
    "Engine",
    "Error",
    "FileReader",
    "JoinedDim",
    "LimitError",
    "LocalValueDim",
    "Mode",
    "NotFoundError",
    "OperandaWarning",
    "Operator",
    "OperatorError",
    "ParameterError",
    "PluginError",
    "SecretError",
    "SelectionError",
    "ShapeID",
    "StateError",
    "StepMode",
    "StepStatus",
    "StorageError",
    "Stream",
    "UnsupportedError",
    "UsageError",
    "Variable",
    "bindings",
    "decode",
    "engines",
    "get_operator",
    "is_built_with_mpi",
    "open",
    "operators",
    "string_to_mode",
    "type_adios_to_numpy",
]
