"""A step that is being read."""

from collections.abc import Callable
from typing import Any

import numpy as np

from operanda.plugin import STRING, Array, Kind, Reader, StateError, Stored, UsageError, require_mpi
from operanda_groups._handle import Handle
from operanda_groups._layout import in_stored_order, layout_of
from operanda_groups._model import Group, Var
from operanda_groups._transforms import reader_keys


class ReadingHandle(Handle):
    """Scalars that the program writes choose the part to read; the stored ones fill in the rest."""

    def __init__(
        self, group: Group, reader: Reader | None, step: int, comm: Any, release: Callable[[], None]
    ) -> None:
        """`reader` is None for the NULL method, which leaves buffers as they are."""
        super().__init__(group)
        self._reader, self._step, self._release = reader, step, release
        self._use_communicator(comm)
        self._requests: list[tuple[Var, Array, dict[Var, int]]] = []

    def read(self, name: str, buffer: Any = None) -> Any:
        var = self._var(name)
        if buffer is None:
            if self._reader is None:
                raise StateError(f"group {self.group.name!r} has only the NULL method: no data")
            value = self._fetch(self._reader, var, None, self._sizes(var))
            return value if var.dimensions else value[()]
        if not isinstance(buffer, np.ndarray) or not buffer.flags.writeable:
            raise UsageError(f"the buffer for {var.name!r} must be a NumPy array that can change")
        if var.dtype is STRING:
            raise UsageError(f"{var.name!r} is a string: read it with no buffer")
        if buffer.dtype != var.dtype:
            raise UsageError(f"{var.name!r} is {var.dtype}, but its buffer is {buffer.dtype}")
        self._requests.append((var, buffer, self._sizes(var)))
        return buffer

    def _write_array(self, var: Var, array: Array) -> None:
        raise StateError(f"group {self.group.name!r} is open for reading: write only its scalars")

    def _use_communicator(self, comm: Any) -> None:
        require_mpi(comm, "read with a communicator")
        self._rank: int = 0 if comm is None else comm.rank
        self._ranks: int = 1 if comm is None else comm.size

    def _finish(self, cause: BaseException | None) -> None:
        try:
            if cause is None and self._reader is not None:
                for var, buffer, sizes in self._requests:
                    self._fetch(self._reader, var, buffer, self._sizes(var) | sizes)
        finally:
            self._requests.clear()
            self._release()

    def _fetch(
        self, reader: Reader, var: Var, buffer: Array | None, sizes: dict[Var, int]
    ) -> Array:
        stored, fortran = self._find(reader, var), self.group.fortran
        if var.transform:
            reader.variable_secrets[stored.name] = reader_keys(var)
        start = count = block = None
        if not var.dimensions and stored.values is not None:
            value: Array = stored.values[self._own_block(stored) or 0, ...]
            if buffer is not None:
                in_stored_order(var, buffer, (), fortran)[...] = value
            return value.copy()
        if stored.kind is Kind.LOCAL_ARRAY:
            if (block := self._own_block(stored)) is None:
                raise UsageError(f"no block of {var.name!r} is known to be from rank {self._rank}")
            count = stored.block_box(block)[1]
        elif var.global_dimensions:
            count, start = self._selection(reader, var, stored, sizes, buffer)
        else:
            count = stored.shape
        out = None if buffer is None else in_stored_order(var, buffer, count, fortran)
        array = reader.read(stored, start, count, block=block, out=out)
        return array.T if fortran else array

    def _selection(
        self, reader: Reader, var: Var, stored: Stored, sizes: dict[Var, int], buffer: Array | None
    ) -> tuple[tuple[int, ...], tuple[int, ...]]:
        order = -1 if self.group.fortran else 1
        chosen = any(size in sizes for size in (*var.dimensions, *var.offsets))
        block = self._own_block(stored)
        # What the program leaves out is as this rank wrote it; the bounds are always the file's.
        known = list(zip(var.global_dimensions, stored.shape[::order], strict=False))
        if block is not None:
            start, count = stored.block_box(block)
            known += zip(
                (*var.dimensions, *var.offsets), count[::order] + start[::order], strict=False
            )
        elif not chosen and any(isinstance(offset, Var) for offset in var.offsets):
            raise UsageError(
                f"no block of {var.name!r} is known to be from rank {self._rank}: "
                "write its dimensions and offsets, to choose the part to read"
            )
        defaults = {size: value for size, value in known if isinstance(size, Var)}
        given = None if buffer is None else buffer.shape
        layout = layout_of(var, defaults | sizes, given, self.group.fortran)
        return layout.extent, layout.start

    def _find(self, reader: Reader, var: Var) -> Stored:
        variables = reader.variables(self._step)
        # ADIOS 1 itself starts a name with a slash if the var has a path.
        if stored := variables.get(var.name) or variables.get(f"/{var.name}"):
            return stored
        # NetCDF has a variable for each block of a local array, and no record of who wrote it.
        last, beyond = (f"{var.name}_block{n}" in variables for n in (self._ranks - 1, self._ranks))
        one_each = last and not beyond
        return reader.find(self._step, f"{var.name}_block{self._rank}" if one_each else var.name)

    def _own_block(self, stored: Stored) -> int | None:
        if stored.writers is None:
            one_each = stored.block_count == self._ranks
            return self._rank if one_each or self._ranks == 1 else None
        pieces = np.flatnonzero(stored.writers == self._rank)
        return stored.block_of(int(pieces[0])) if len(pieces) else None
