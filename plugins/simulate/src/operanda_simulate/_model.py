"""DTLMod's model of data reduction: bytes and flops, from shapes and parameters alone."""

from __future__ import annotations

import hashlib
import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

from operanda.plugin import ParameterError, Shape, UsageError
from operanda_simulate._parameters import COMPRESSION, DECIMATION, parsed

# For each interpolation, its factor on the cost and the axes that it needs.
_INTERPOLATIONS = {"none": (1, 0), "linear": (2, 1), "quadratic": (4, 2), "cubic": (8, 3)}
_VARIATION_LEVELS = 10_000


class Cost(NamedTuple):
    """What one rank moves and computes."""

    nbytes: int
    flops: float


@dataclass(frozen=True)
class Compression:
    """Keeps the shape, and divides the bytes by a ratio."""

    compressor: str = "fixed"
    compression_ratio: float | None = None
    accuracy: float = 1e-3
    data_smoothness: float = 0.5
    sz_formula: str = "current"
    ratio_variability: float = 0.0
    compression_cost_per_element: float = 1.0
    decompression_cost_per_element: float = 1.0

    def __post_init__(self) -> None:
        vars(self).update(parsed(vars(self), COMPRESSION))
        if self.compressor == "fixed" and self.compression_ratio is None:
            raise ParameterError("give a compression_ratio, or compressor=sz or compressor=zfp")

    @property
    def ratio(self) -> float:
        if self.compression_ratio is not None:
            return self.compression_ratio
        if self.compressor == "zfp":
            return max(1.0, 64 / max(1.0, 1 - math.log2(self.accuracy)))
        if self.sz_formula == "older":
            typical = 3.0 * math.pow(max(0.0, -math.log10(self.accuracy)), 0.8)
        else:
            typical = 24.4 * math.pow(self.accuracy, 0.181)
        return max(1.0, typical * (0.5 + self.data_smoothness))

    @property
    def fidelity(self) -> float:
        return min(1.0, max(0.0, -math.log10(self.accuracy) / 6))

    def ratio_in(self, name: str, transaction: int) -> float:
        """The ratio with its variation, which is the same on every machine and in every run."""
        if not self.ratio_variability:
            return self.ratio
        digest = hashlib.sha256(f"{transaction}:{name}".encode(errors="surrogatepass")).digest()
        level = int.from_bytes(digest[:8], "little") % (_VARIATION_LEVELS + 1)
        swing = 2 * level / _VARIATION_LEVELS - 1
        return max(1.0, self.ratio * (1 + self.ratio_variability * swing))


@dataclass(frozen=True)
class Decimation:
    """Keeps the elements whose global indices the strides divide."""

    stride: Shape = ()
    interpolation: str = "none"
    cost_per_element: float = 1.0

    def __post_init__(self) -> None:
        if self.stride == ():
            raise ParameterError("decimation needs a stride for each axis, as in stride=2,2")
        vars(self).update(parsed(vars(self), DECIMATION))
        if len(self.stride) < (axes := _INTERPOLATIONS[self.interpolation][1]):
            raise ParameterError(f"{self.interpolation} interpolation needs {axes} axes or more")

    @property
    def flops_per_element(self) -> float:
        return _INTERPOLATIONS[self.interpolation][0] * self.cost_per_element

    def box(self, start: Sequence[int], count: Sequence[int]) -> tuple[Shape, Shape]:
        """The start and count of a block once it is decimated. It may be empty."""
        axes = list(zip(start, count, self.stride, strict=True))
        first = tuple(-(-at // stride) for at, _, stride in axes)
        ends = (-(-(at + length) // stride) for at, length, stride in axes)
        return first, tuple(map(operator.sub, ends, first))


Reduction = Compression | Decimation


def is_decimation(values: Mapping[str, Any]) -> bool:
    """Whether parsed `values` are decimation's. They may not be of both methods."""
    own = [p.name for p in DECIMATION if p.name in values]
    if own and (other := [key for key in values if key not in own]):
        raise ParameterError(f"{own[0]} is for decimation and {other[0]} for compression: drop one")
    return bool(own)


class Variable:
    """An array that publishers put and subscribers get, one transaction after another."""

    def __init__(self, name: str, shape: Iterable[int], itemsize: int = 8) -> None:
        self.name, self.itemsize = name, operator.index(itemsize)
        self.shape: Shape = tuple(map(operator.index, shape))
        if self.itemsize < 1 or min(self.shape, default=0) < 0:
            raise UsageError(f"{name!r}: a shape cannot be negative, nor an element empty")
        self.published: Reduction | None = None
        self.subscribed: Decimation | None = None

    def reduce(self, **pairs: object) -> None:
        """Set the publisher's reduction, or change the keys given. A refusal changes nothing."""
        values = parsed(pairs)
        if self.subscribed:
            raise ParameterError(f"{self.name!r} is already reduced by its subscriber")
        if is_decimation(values):
            self.published = self._decimation(self.published, values)
        elif isinstance(self.published, Compression):
            self.published = replace(self.published, **values)
        elif values or self.published is None:
            self.published = Compression(**values)

    def reduce_on_read(self, **pairs: object) -> None:
        """The same for the subscriber, which can only decimate what is not yet reduced."""
        values = parsed(pairs)
        if values and not is_decimation(values):
            raise ParameterError("only a publisher can compress; a subscriber can decimate")
        if self.published:
            raise ParameterError(f"{self.name!r} is already reduced by its publisher")
        self.subscribed = self._decimation(self.subscribed, values)

    @property
    def reduced_shape(self) -> Shape:
        """The shape that a subscriber gets."""
        method = self.published or self.subscribed
        if not isinstance(method, Decimation):
            return self.shape
        return method.box((0,) * len(self.shape), self.shape)[1]

    @property
    def fidelity(self) -> float:
        if isinstance(self.published, Compression):
            return self.published.fidelity
        return math.prod(self.reduced_shape) / cells if (cells := math.prod(self.shape)) else 1.0

    def put(
        self,
        start: Sequence[int] | None = None,
        count: Sequence[int] | None = None,
        *,
        transaction: int = 1,
    ) -> Cost:
        """What a publisher stores and computes for one block; by default for the whole array."""
        start, count = self._box(start, count)
        method, per_element = self.published, 0.0
        if isinstance(method, Compression):
            per_element = method.compression_cost_per_element
        elif method:
            per_element = method.flops_per_element
        return Cost(self._bytes(method, start, count, transaction), per_element * math.prod(count))

    def get(
        self,
        start: Sequence[int] | None = None,
        count: Sequence[int] | None = None,
        *,
        transaction: int = 1,
        transactions: int = 1,
    ) -> Cost:
        """What a subscriber reads and computes for a box of the original shape."""
        start, count = self._box(start, count)
        method, per_element = self.published or self.subscribed, 0.0
        if isinstance(method, Compression):
            per_element = method.decompression_cost_per_element
        elif self.subscribed:
            per_element = self.subscribed.flops_per_element
        chosen = range(transaction, transaction + transactions)
        nbytes = sum(self._bytes(method, start, count, number) for number in chosen)
        return Cost(nbytes, per_element * math.prod(count) * transactions)

    def _decimation(self, current: Reduction | None, values: Mapping[str, Any]) -> Decimation:
        method = replace(current, **values) if isinstance(current, Decimation) else None
        method = method or Decimation(**values)
        if len(method.stride) != len(self.shape):
            raise ParameterError(
                f"{self.name!r} has {len(self.shape)} axes, and needs as many strides, "
                f"not {len(method.stride)}"
            )
        return method

    def _box(self, start: Sequence[int] | None, count: Sequence[int] | None) -> tuple[Shape, Shape]:
        first = (0,) * len(self.shape) if start is None else tuple(start)
        lengths = tuple(map(operator.sub, self.shape, first) if count is None else count)
        if not len(first) == len(lengths) == len(self.shape) or min(first + lengths, default=0) < 0:
            raise UsageError(
                f"{self.name!r}: start {first} and count {lengths} are not a box of it"
            )
        return first, lengths

    def _bytes(self, method: Reduction | None, start: Shape, count: Shape, transaction: int) -> int:
        if isinstance(method, Decimation):
            count = method.box(start, count)[1]
        nbytes = self.itemsize * math.prod(count)
        if isinstance(method, Compression):
            # As the decimal that the user wrote, or 33 bytes at a ratio of 3.3 would round to 11.
            return math.ceil(nbytes / Fraction(str(method.ratio_in(self.name, transaction))))
        return nbytes
