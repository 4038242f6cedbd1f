"""How far one variable is from another, added up slab by slab."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from operanda.plugin import Array, DType, Summary, fill_mask, real_parts, slabs

_RUN_BYTES = 2**20


@dataclass
class Difference:
    """Fill, NaN and Inf cells stay out of the figures, and must be the same on both sides."""

    fills: Sequence[float] = ()
    values: Summary = field(default_factory=Summary)
    errors: Summary = field(default_factory=Summary)
    fill_cells: int = 0
    mismatches: int = 0
    """Strings that differ, and cells that are fill, NaN or Inf on one side but not the other."""

    @property
    def max_error(self) -> float | None:
        return self.errors.high if self.errors.count else None

    @property
    def rmse(self) -> float | None:
        return self.errors.rms if self.errors.count else None

    @property
    def psnr(self) -> float | None:
        """In dB, against the range of the original."""
        if not self.errors.rms:
            return math.inf if self.errors.count else None
        span = self.values.range
        return 20 * (math.log10(span) - math.log10(self.errors.rms)) if span else None

    def add(self, original: Array, copy: Array) -> None:
        if original.dtype == object:
            self.mismatches += int(np.count_nonzero(original != copy))
            return
        wanted, found = (real_parts(array.reshape(-1)).reshape(-1) for array in (original, copy))
        with np.errstate(all="ignore"):
            for run in slabs(wanted.shape, wanted.itemsize, _RUN_BYTES):
                self._add_run(wanted[run], found[run])

    def _add_run(self, wanted: Array, found: Array) -> None:
        missing, missing_too = (self._missing(cells, wanted.dtype) for cells in (wanted, found))
        if (special := missing | missing_too).any():
            a, b = wanted[special], found[special]
            same = (a == b.astype(a.dtype)) | ((a != a) & (b != b))
            self.mismatches += int(np.count_nonzero(~(same & (missing == missing_too)[special])))
            self.fill_cells += int(np.count_nonzero(missing))
            wanted, found = wanted[~special], found[~special]
        common = np.result_type(wanted, found)
        if common.kind in "iu":  # Floats would round large integers, and a plain difference wraps.
            errors = (np.maximum(wanted, found) - np.minimum(wanted, found)).view(
                f"u{common.itemsize}"
            )
        else:
            errors = np.abs(np.subtract(wanted, found, dtype=np.promote_types(common, np.float64)))
            errors = np.minimum(errors, np.finfo(np.float64).max)
        self.values += Summary.of(wanted)
        self.errors += Summary.of(errors)

    def _missing(self, cells: Array, original: DType) -> Array:
        missing: Array = ~np.isfinite(cells)
        for fill in self.fills:
            as_stored = original.type(fill) if original.kind == "f" else fill
            if (mask := fill_mask(cells, as_stored)) is not None:
                missing |= mask
        return missing
