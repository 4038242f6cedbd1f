"""Everything that a plugin needs. docs/writing-a-plugin.md is the guide."""

from operanda._config.markup import XmlElement, read_xml
from operanda._dataset import Dataset
from operanda._devices import as_array, dtype_of, namespace_of
from operanda._engines.agreement import finishes, mpi_has_ended, require_mpi, shared_failure
from operanda._engines.background import ASYNC_WRITE, BackgroundWriter
from operanda._engines.collected import CollectedStep
from operanda._engines.collecting import CollectingWriter
from operanda._engines.contract import Engine, OpenOptions, Writer
from operanda._engines.conventions import coordinate_names, fill_values, implied_fill
from operanda._engines.forking import disown_after_fork
from operanda._engines.model import (
    DIMENSIONS,
    JOINED,
    STEP_DIMENSION,
    Block,
    Kind,
    Stored,
    check_name,
    make_block,
    stack_joined,
)
from operanda._engines.opening import open_reader, open_writer
from operanda._engines.outline import Outline
from operanda._engines.reader import Arrival, Reader
from operanda._engines.scheduler import Scheduler
from operanda._engines.strided import read_box, read_strided
from operanda._errors import (
    ConfigError,
    CorruptError,
    Error,
    LimitError,
    NotFoundError,
    OperatorError,
    ParameterError,
    PluginError,
    SecretError,
    SelectionError,
    StateError,
    StorageError,
    UnsupportedError,
    UsageError,
    printable,
    warn,
)
from operanda._hooks import hookimpl
from operanda._limits import MAX_ARRAY_BYTES, MAX_DIMENSIONS, MAX_NAME_BYTES
from operanda._operators.bounds import Bound, MaxError, PointwiseError, RmsError
from operanda._operators.chain import Chain, FallbackWarnings, Tile, build_chain
from operanda._operators.contract import Declined, Operator
from operanda._operators.cursor import Cursor, fold, pack_dims, pack_dtype, pack_pairs
from operanda._operators.decoding import block_is_portable, block_operators
from operanda._operators.encoding import Encoded
from operanda._operators.fill import fill_mask, smooth_stand_in
from operanda._operators.lookup import fallback_operator
from operanda._operators.summary import Summary, extremes
from operanda._operators.tiles import box_index, slabs, tile_shape
from operanda._parallel import parallel_map, submit, worker_count
from operanda._parameters import Parameter, Settings, integers, number, size, suggestion
from operanda._registry import plugin_manager, registered
from operanda._spec import format_spec, parse_spec
from operanda._types import (
    COMPLEX,
    DTYPE_OF_CODE,
    FLOATS,
    INTEGERS,
    NUMBERS,
    STRING,
    Array,
    AttributeValue,
    Bytes,
    DType,
    Shape,
    as_attribute,
    byte_view,
    element_type,
    real_parts,
    type_code,
)
from operanda._workers import WorkerError, run_in_worker

__all__ = [
    "ASYNC_WRITE",
    "COMPLEX",
    "DIMENSIONS",
    "DTYPE_OF_CODE",
    "FLOATS",
    "INTEGERS",
    "JOINED",
    "MAX_ARRAY_BYTES",
    "MAX_DIMENSIONS",
    "MAX_NAME_BYTES",
    "NUMBERS",
    "STEP_DIMENSION",
    "STRING",
    "Array",
    "Arrival",
    "AttributeValue",
    "BackgroundWriter",
    "Block",
    "Bound",
    "Bytes",
    "Chain",
    "CollectedStep",
    "CollectingWriter",
    "ConfigError",
    "CorruptError",
    "Cursor",
    "DType",
    "Dataset",
    "Declined",
    "Encoded",
    "Engine",
    "Error",
    "FallbackWarnings",
    "Kind",
    "LimitError",
    "MaxError",
    "NotFoundError",
    "OpenOptions",
    "Operator",
    "OperatorError",
    "Outline",
    "Parameter",
    "ParameterError",
    "PluginError",
    "PointwiseError",
    "Reader",
    "RmsError",
    "Scheduler",
    "SecretError",
    "SelectionError",
    "Settings",
    "Shape",
    "StateError",
    "StorageError",
    "Stored",
    "Summary",
    "Tile",
    "UnsupportedError",
    "UsageError",
    "WorkerError",
    "Writer",
    "XmlElement",
    "as_array",
    "as_attribute",
    "block_is_portable",
    "block_operators",
    "box_index",
    "build_chain",
    "byte_view",
    "check_name",
    "coordinate_names",
    "disown_after_fork",
    "dtype_of",
    "element_type",
    "extremes",
    "fallback_operator",
    "fill_mask",
    "fill_values",
    "finishes",
    "fold",
    "format_spec",
    "hookimpl",
    "implied_fill",
    "integers",
    "make_block",
    "mpi_has_ended",
    "namespace_of",
    "number",
    "open_reader",
    "open_writer",
    "pack_dims",
    "pack_dtype",
    "pack_pairs",
    "parallel_map",
    "parse_spec",
    "plugin_manager",
    "printable",
    "read_box",
    "read_strided",
    "read_xml",
    "real_parts",
    "registered",
    "require_mpi",
    "run_in_worker",
    "shared_failure",
    "size",
    "slabs",
    "smooth_stand_in",
    "stack_joined",
    "submit",
    "suggestion",
    "tile_shape",
    "type_code",
    "warn",
    "worker_count",
]
