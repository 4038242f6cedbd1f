"""What the readers of BP3 and BP4 share: finding a block's bytes and turning them into numbers."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path

from operanda.plugin import (
    Array,
    CorruptError,
    Error,
    OpenOptions,
    Reader,
    Shape,
    StorageError,
    Stored,
    block_operators,
    box_index,
    read_box,
)
from operanda_bp._files import File

from . import operators, typecodes
from .characteristics import Characteristics, SetParser
from .cursor import Cursor
from .headers import Dialect
from .variables import Blocks, describe

_LONGEST_BLOCK_HEADER = 2**16


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put `place` before the message of an error in the metadata."""
    try:
        yield
    except StorageError:
        raise
    except Error as error:
        raise error.within(str(place)) from None


class StepVariables(Mapping[str, Stored]):
    """A step's variables, each described when first asked for; so a damaged one spoils no other."""

    def __init__(
        self, blocks: Mapping[str, Callable[[], Blocks]], step: int, dialect: Dialect, source: Path
    ) -> None:
        self._blocks = blocks
        self._step = step
        self._dialect = dialect
        self._source = source
        self._described: dict[str, Stored] = {}

    def __getitem__(self, name: str) -> Stored:
        if name not in self._described:
            blocks = self._blocks[name]
            with naming(f"{self._source}: variable {name!r}, step {self._step}"):
                self._described[name] = describe(name, self._step, blocks(), self._dialect)
        return self._described[name]

    def __contains__(self, name: object) -> bool:
        return name in self._blocks

    def __iter__(self) -> Iterator[str]:
        return iter(self._blocks)

    def __len__(self) -> int:
        return len(self._blocks)


class LegacyReader(Reader):
    thread_safe = True
    opens_whole = True

    def __init__(self, options: OpenOptions, dialect: Dialect) -> None:
        super().__init__(options)
        self._dialect = dialect
        self._parser = SetParser(dialect)

    @abstractmethod
    def _subfile(self, number: int) -> Path:
        """The file that holds the blocks of a subfile."""

    def read_piece(self, stored: Stored, piece: int, start: Shape, out: Array) -> None:
        blocks: Blocks = stored.handle
        block, dialect = blocks.sets[piece], self._dialect
        shape = tuple(stored.counts[piece].tolist())
        dtype = typecodes.stored_dtype(blocks.type_code, dialect.order)
        # Opened for each piece: a data set may have more subfiles than a process may hold.
        with closing(File(self._subfile(block.subfile))) as file:
            if not block.operator or stored.sizes is None:
                size, *strides = (
                    math.prod(shape[axis:]) * dtype.itemsize for axis in range(len(shape) + 1)
                )
                first = self._offset(file, block, size)
                file.require(first, size)
                read_box(lambda at, part: file.fill(first + at, [part]), strides, dtype, start, out)
                return
            size = int(stored.sizes[piece])
            data = file.read(self._offset(file, block, size), size)
        operators.check_byte_order(block, data, dialect)
        if operators.describes_itself(dialect):
            whole = self.decode(stored, piece, data)
        else:
            whole = operators.decode_old(block, data, shape, stored.dtype, dialect)
        out[...] = whole.view(dtype)[box_index(start, out.shape)]

    def operators_of(self, stored: Stored, piece: int) -> tuple[str, ...]:
        if stored.sizes is None:
            return ()
        block: Characteristics = stored.handle.sets[piece]
        # The index calls every plugin "plugin"; the block says which.
        if block.operator == "plugin" and operators.describes_itself(self._dialect):
            size = int(stored.sizes[piece])
            with closing(File(self._subfile(block.subfile))) as file:
                offset = self._offset(file, block, size)
                return block_operators(file.read(offset, min(size, _LONGEST_BLOCK_HEADER)))
        return (block.operator,) if block.operator else ()

    def verify(self) -> list[str]:
        return [f"not checked: BP{self._dialect.version} has no checksums"]

    def _offset(self, file: File, block: Characteristics, size: int) -> int:
        """Where the `size` bytes of a block start."""
        if block.offset:
            return block.offset
        if block.record is None or not self._dialect.adios1:
            raise CorruptError("the index does not say where the block is")
        # The first releases give only the record, which starts with its length.
        length = Cursor(file.read(block.record, 8), self._dialect.order).number("Q")
        if length < size:
            raise CorruptError(f"a record of {length} bytes cannot hold a block of {size}")
        return block.record + length - size
