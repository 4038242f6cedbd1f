"""The entry point that `xarray.open_dataset` calls."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from xarray import Dataset
from xarray.backends import BackendEntrypoint, StoreBackendEntrypoint

from operanda.plugin import UsageError
from operanda_xarray._source import Source
from operanda_xarray._store import Store


class OperandaBackend(BackendEntrypoint):
    description = "Open BP files, and whatever else an Operanda engine reads"

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        path = Path(filename_or_obj)
        return path.suffix.lower() in (".bp", ".bp3", ".bp4", ".bp5") or os.path.isfile(
            path / "md.idx"
        )

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        mask_and_scale: Any = True,
        decode_times: Any = True,
        decode_timedelta: Any = None,
        decode_coords: Any = True,
        concat_characters: Any = True,
        use_cftime: Any = None,
        group: str | None = None,
        step: int | None = None,
        dimensions: Mapping[str, Sequence[str]] | None = None,
        reader: str | None = None,
        parameters: Mapping[str, object] | None = None,
    ) -> Dataset:
        if not isinstance(filename_or_obj, str | os.PathLike):
            raise UsageError(f"Operanda opens a path, not {type(filename_or_obj).__name__}")
        dropped = {drop_variables} if isinstance(drop_variables, str) else set(drop_variables or ())
        source = Source(filename_or_obj, reader, parameters or {})
        try:
            return StoreBackendEntrypoint().open_dataset(
                Store(source, group or "", step, dimensions or {}, dropped),
                drop_variables=dropped,
                mask_and_scale=mask_and_scale,
                decode_times=decode_times,
                decode_timedelta=decode_timedelta,
                decode_coords=decode_coords,
                concat_characters=concat_characters,
                use_cftime=use_cftime,
            )
        except BaseException:
            source.close()
            raise
