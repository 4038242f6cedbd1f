"""From bytes and flops to seconds, for any number of ranks."""

import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

from operanda.plugin import Shape
from operanda_simulate._model import Decimation, Variable
from operanda_simulate._parameters import MACHINE, parsed


class Load(NamedTuple):
    """What all ranks move, and what the busiest of them computes."""

    raw_bytes: int = 0
    nbytes: int = 0
    flops: float = 0.0


def total(loads: Iterable[Load]) -> Load:
    """The loads of several variables, whose largest blocks are taken to be on one rank."""
    return Load(*map(sum, zip(*loads, strict=True)))


class StepCost(NamedTuple):
    raw_bytes: int
    stored_bytes: int
    reduce_seconds: float
    write_seconds: float
    plain_seconds: float
    """To write `raw_bytes`, with no reduction."""
    read_bytes: int
    read_seconds: float
    restore_seconds: float
    """The subscriber's decompression or decimation."""

    @property
    def ratio(self) -> float | None:
        return self.raw_bytes / self.stored_bytes if self.stored_bytes else None

    @property
    def seconds(self) -> float:
        """What the publishers wait."""
        return self.reduce_seconds + self.write_seconds

    @property
    def break_even(self) -> float:
        """The bandwidth, in bytes a second, above which plain output is quicker."""
        saved = self.raw_bytes - self.stored_bytes
        if saved <= 0:
            return 0.0
        return saved / self.reduce_seconds if self.reduce_seconds else math.inf

    def report(self) -> dict[str, Any]:
        """For JSON. `break_even` is None if reduction always pays."""
        limit = self.break_even if self.break_even < math.inf else None
        return self._asdict() | {"ratio": self.ratio, "seconds": self.seconds, "break_even": limit}


def total_cost(steps: Sequence[StepCost]) -> StepCost:
    return StepCost._make(sum(step[at] for step in steps) for at in range(len(StepCost._fields)))


@dataclass(frozen=True)
class Machine:
    """Ranks that compute side by side at `speed` flops a second, and then share `bandwidth`."""

    bandwidth: float | str = 2**30
    speed: float = 1e9
    ranks: int = 1
    subscribers: int | None = None

    def __post_init__(self) -> None:
        vars(self).update({k.lower(): v for k, v in parsed(vars(self), MACHINE).items()})

    def step(self, variables: Sequence[Variable], transaction: int = 1) -> StepCost:
        """The cost of one transaction, with each variable divided evenly among the ranks."""
        readers = self.subscribers or self.ranks
        return self.cost(
            total(divided(v, self.ranks, transaction) for v in variables),
            total(divided(v, readers, transaction, reading=True) for v in variables),
        )

    def cost(self, put: Load, get: Load) -> StepCost:
        bandwidth = float(self.bandwidth)
        return StepCost(
            raw_bytes=put.raw_bytes,
            stored_bytes=put.nbytes,
            reduce_seconds=put.flops / self.speed,
            write_seconds=put.nbytes / bandwidth,
            plain_seconds=put.raw_bytes / bandwidth,
            read_bytes=get.nbytes,
            read_seconds=get.nbytes / bandwidth,
            restore_seconds=get.flops / self.speed,
        )


def divided(variable: Variable, ranks: int, transaction: int, *, reading: bool = False) -> Load:
    """The load of `variable` in one block for each rank."""
    method = variable.published or variable.subscribed
    strides = method.stride if isinstance(method, Decimation) else (1,) * len(variable.shape)
    axes = map(_kinds_of_block, variable.shape, grid(variable.shape, ranks), strides)
    nbytes, flops = 0, 0.0
    for kind in itertools.product(*axes):
        start, count, copies = ([axis[column] for axis in kind] for column in range(3))
        cost = (variable.get if reading else variable.put)(start, count, transaction=transaction)
        nbytes, flops = nbytes + cost.nbytes * math.prod(copies), max(flops, cost.flops)
    return Load(math.prod(variable.shape) * variable.itemsize, nbytes, flops)


@lru_cache(1024)
def grid(shape: Shape, ranks: int) -> Shape:
    """The blocks along each axis. Ranks are left idle if that makes the largest block smaller."""

    def largest(parts: Shape) -> int:
        return math.prod(-(-length // n) for length, n in zip(shape, parts, strict=True))

    if not shape or 0 in shape:
        return (1,) * len(shape)
    # A large prime factor would put all cuts on one axis, so slightly fewer ranks are tried too.
    return min((_factored(shape, n) for n in range(ranks, max(0, ranks - 16), -1)), key=largest)


def _factored(shape: Shape, ranks: int) -> Shape:
    factors, factor = [], 2
    while factor * factor <= ranks:
        if ranks % factor:
            factor += 1
        else:
            factors.append(factor)
            ranks //= factor
    parts = [1] * len(shape)
    for factor in reversed([*factors, ranks]):
        axis = max(range(len(shape)), key=lambda axis: shape[axis] / parts[axis])
        parts[axis] = min(parts[axis] * factor, shape[axis])
    return tuple(parts)


@lru_cache(1024)
def _kinds_of_block(length: int, parts: int, stride: int) -> list[tuple[int, int, int]]:
    """A start, the count and the number of each kind of block that costs the same, on one axis."""
    least, longer = divmod(length, parts)
    starts, copies, start = {}, Counter[tuple[int, int]](), 0
    for part in range(parts):
        count = least + (part < longer)
        kind = count, len(range(-start % stride, count, stride))
        starts[kind], start = start, start + count
        copies[kind] += 1
    return [(starts[kind], kind[0], number) for kind, number in copies.items()]
