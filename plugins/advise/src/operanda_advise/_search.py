"""Which operators are tried on which variables, and how they are ranked."""

import math
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from typing import Literal, TypeAlias

import operanda
from operanda.plugin import (
    Chain,
    Error,
    NotFoundError,
    Operator,
    Reader,
    Stored,
    UsageError,
    coordinate_names,
    fill_values,
    implied_fill,
    open_reader,
)
from operanda_advise._advice import Advice, Point
from operanda_advise._sampling import Variable
from operanda_advise._trials import distortion, predict

Promise: TypeAlias = Literal["abs", "rel", "lossless"]

_SHARE_SAMPLED = 0.025
_LEAST_SAMPLED, _MOST_SAMPLED = 24 * 2**20, 256 * 2**20
_CURVE_BYTES = 2**20
_CURVE_FACTORS = (0.01, 0.1, 1, 10, 100)


def advise(
    source: str | os.PathLike[str] | Reader,
    *,
    abs: float | None = None,
    rel: float | None = None,
    lossless: bool = False,
    bandwidth: float | None = None,
    variables: Sequence[str] | None = None,
    sample: float | None = None,
    curves: bool = False,
    progress: Callable[[float], None] | None = None,
) -> Advice:
    """Try every installed operator that can keep the bound on samples of each array of `source`.

    Give one of `abs`, `rel` (a share of the range) and `lossless`. Trials are ranked by size or,
    with a `bandwidth` in bytes a second, by the time to compress and write. `sample` is the share
    of each variable to try. `curves` also measures the lossy operators at other bounds.
    """
    promise, limit = _promise(abs, rel, lossless)
    if bandwidth is not None and not 0 < bandwidth < math.inf:
        raise UsageError(f"the bandwidth must be above 0, not {bandwidth}")
    if sample is not None and not 0 < sample <= 1:
        raise UsageError(f"the share to sample must be above 0 and at most 1, not {sample}")
    advice = Advice(bandwidth)
    with nullcontext(source) if isinstance(source, Reader) else open_reader(source) as reader:
        arrays = _arrays(reader, variables)
        total = sum(variable.nbytes for variable in arrays)
        share = sample or min(max(_SHARE_SAMPLED, _LEAST_SAMPLED / total), _MOST_SAMPLED / total)
        operators, done = list(operanda.operators().values()), 0.0
        for variable in arrays:
            trials = advice.trials[variable.name] = []
            for operator in operators:
                try:
                    for at, chain in enumerate(_candidates(operator, variable, promise, limit)):
                        trial = predict(variable, chain, share * variable.nbytes, bandwidth)
                        trials.append(trial)
                        if curves and chain.lossy:
                            curve = list(_curve(operator, at, variable, promise, limit))
                            advice.curves.setdefault(variable.name, {})[trial.spec] = curve
                except Error as error:
                    if error is variable.read_error:
                        raise
                    advice.failures.append(f"{operator.name} on {variable.name!r}: {error}")
                done += variable.nbytes / total / len(operators)
                if progress:
                    progress(done)
            variable.release()
            trials.sort(key=lambda trial: (trial.total_seconds or 0, trial.stored_bytes))
    return advice


def _promise(
    absolute: float | None, relative: float | None, lossless: bool
) -> tuple[Promise, float]:
    if (absolute is not None) + (relative is not None) + lossless != 1:
        raise UsageError("say what may be lost: give exactly one of abs, rel and lossless")
    limit = relative if absolute is None else absolute
    if limit is None:
        return "lossless", 0.0
    if not 0 < limit < math.inf:
        raise UsageError(f"a bound must be above 0, not {limit}; for no error, ask for lossless")
    return "rel" if absolute is None else "abs", limit


def _arrays(reader: Reader, names: Sequence[str] | None) -> list[Variable]:
    versions: dict[str, list[Stored]] = {}
    for step in range(reader.step_count()):
        for name, stored in reader.variables(step).items():
            versions.setdefault(name, []).append(stored)
    attributes = reader.attributes(-1)
    if names is None:
        coordinates = coordinate_names(attributes, versions)
        names = [name for name in versions if name not in coordinates]
    arrays = []
    for name in names:
        if name not in versions:
            raise NotFoundError(f"the data set has no variable {name!r}")
        first = versions[name][0]
        if not first.kind.is_value:
            fills = fill_values(attributes, name, first.dtype)
            arrays.append(Variable(reader, versions[name], fills[0] if fills else None))
            if not fills:
                arrays[-1].look_for_fill(implied_fill(attributes, name, first.dtype))
    if not (filled := [variable for variable in arrays if variable.nbytes]):
        raise UsageError("there is no array to try: single values and empty arrays are left out")
    return filled


def _candidates(
    operator: type[Operator], variable: Variable, promise: Promise, limit: float
) -> Iterator[Chain]:
    if variable.dtype not in operator.dtypes or (operator.lossy and variable.dtype.kind in "iu"):
        return
    for pairs in operator.promising(promise, limit):
        chain = operanda.get_operator(operator.name, **pairs)
        if not chain.refuses(variable.dtype, variable.block_shape):
            yield chain if variable.fill is None else chain.with_fill(variable.fill)


def _curve(
    operator: type[Operator], candidate: int, variable: Variable, promise: Promise, limit: float
) -> Iterator[Point]:
    bounds = (limit * factor for factor in _CURVE_FACTORS)
    for bound in (bound for bound in bounds if promise == "abs" or bound < 1):
        for chain in list(_candidates(operator, variable, promise, bound))[candidate:][:1]:
            yield distortion(variable, chain, _CURVE_BYTES, bound)
