"""Which operators each variable gets, settled before anything is written."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from operanda.plugin import (
    STRING,
    Chain,
    Kind,
    MaxError,
    Operator,
    Stored,
    Summary,
    UsageError,
    build_chain,
    coordinate_names,
    fallback_operator,
    fill_values,
    implied_fill,
)
from operanda_cli._conversion.source import Input
from operanda_cli._options import matches, matching

PLAIN = "plain"


@dataclass
class Plan:
    chain: Chain | None
    fills: list[float]
    """The values that mark missing cells."""
    gathered: bool = False
    """Its values are stored as an array or, if they are strings, under a name for each rank."""
    notes: list[str] = field(default_factory=list)


class Planner:
    """The meaning of `--op`, `--var` and `--portable`."""

    def __init__(
        self, operations: Sequence[str], rules: Sequence[tuple[str, str]], *, portable: bool
    ) -> None:
        self._portable = portable
        self._default = build_chain(operations) if operations else None
        specs: dict[str, list[str]] = {}
        for pattern, spec in rules:
            specs.setdefault(pattern, []).append(spec)
        self._rules = {pattern: self._rule(chain) for pattern, chain in specs.items()}

    def _rule(self, specs: list[str]) -> Chain | None:
        if specs == [PLAIN]:
            return None
        chain = build_chain(specs)
        if chain.conceals or self._default is None:
            return chain
        return Chain([*chain.stages, *(s for s in self._default.stages if s.conceals)])

    def plans(self, source: Input) -> dict[str, Plan]:
        matching(list(source.first), self._rules)
        coordinates = coordinate_names(source.attributes, source.first)
        plans = {}
        for name, stored in source.first.items():
            pattern = next((p for p in self._rules if matches(name, p)), None)
            chain = self._default if pattern is None else self._rules[pattern]
            plan = Plan(chain, fill_values(source.attributes, name, stored.dtype))
            if stored.kind.is_value:
                _fit_value(plan, source, stored)
            elif pattern is None:
                _fit_array(plan, stored, name in coordinates)
            elif chain and (refusal := chain.refuses(stored.dtype, _block_shape(stored))):
                raise UsageError(f"--var {pattern!r} matches {name!r}, but {refusal}")
            if self._portable and plan.chain:
                _check_portable(plan.chain, name)
            _follow_attributes(plan, source, name)
            _keep_fill(plan, source, stored, self._portable)
            if self._portable and plan.chain:
                _check_portable(plan.chain, name)  # Again: it may be a lossless substitute now.
                needs = (stage.reader_needs() for stage in plan.chain.stages)
                plan.notes += (f"ADIOS2 needs {need}" for need in needs if need)
            plans[name] = plan
        return plans


def _block_shape(stored: Stored) -> tuple[int, ...]:
    return stored.block_box(0)[1] if stored.block_count else stored.shape


def _fit_value(plan: Plan, source: Input, stored: Stored) -> None:
    concealing = [stage for stage in plan.chain.stages if stage.conceals] if plan.chain else []
    plan.chain = Chain(concealing) if concealing else None
    if concealing and stored.dtype == STRING:
        raise UsageError(
            f"{stored.name!r} is a string, which cannot be encrypted: "
            f"give --var {stored.name!r} {PLAIN} to store it in the clear"
        )
    if concealing:
        reason = "a single value cannot be encrypted"
    elif stored.kind is Kind.LOCAL_VALUE and any(
        version.shape != (1,) for version in source.versions(stored.name)
    ):
        reason = "one process can write only one local value"
    else:
        return
    plan.gathered = True
    form = f"{stored.name}/0, {stored.name}/1, ..." if stored.dtype == STRING else "an array"
    plan.notes.append(f"stored as {form}, because {reason}")


def _fit_array(plan: Plan, stored: Stored, is_coordinate: bool) -> None:
    if plan.chain is None:
        return
    shape, exact = _block_shape(stored), is_coordinate or stored.dtype.kind in "iu"
    if exact and plan.chain.lossy:
        plan.notes.append(f"kept exact, as {'a coordinate' if is_coordinate else 'integers'}")
    elif refusal := plan.chain.refuses(stored.dtype, shape):
        plan.notes.append(refusal)
    plan.chain = plan.chain.fitted(stored.dtype, shape, lossy=not exact)


def _follow_attributes(plan: Plan, source: Input, name: str) -> None:
    """Mind what readers do to stored values: they scale them, and mask those out of range."""
    if plan.chain is None or not plan.chain.lossy:
        return
    if any(f"{name}/valid_{end}" in source.attributes for end in ("min", "max", "range")):
        plan.notes.append("a value at the edge of its valid range may move past it")
    scale = source.attributes.get(f"{name}/scale_factor")
    if not isinstance(scale, np.ndarray) or scale.size != 1 or not 1 < abs(scale.item()) < math.inf:
        return
    stages = [_tightened(stage, abs(scale.item())) for stage in plan.chain.stages]
    if (chain := Chain(stages)).specs != plan.chain.specs:
        plan.chain = chain
        plan.notes.append(f"the bound is divided by its scale_factor of {scale.item():g}")
    elif not chain.relative:
        plan.notes.append(f"its scale_factor multiplies the error by {abs(scale.item()):g}")


def _tightened(stage: Operator, factor: float) -> Operator:
    keys = (p.name for p in stage.parameters if p.bound == "abs" and p.name in stage.settings.given)
    return stage.replace(**{key: stage.settings[key] / factor for key in keys})


def _keep_fill(plan: Plan, source: Input, stored: Stored, portable: bool) -> None:
    """See that the cells which the attributes call missing stay exact."""
    chain = plan.chain
    if chain is None or not chain.lossy:
        return
    if chain.fill is not None:
        plan.fills = [chain.fill]
        return
    implied = implied_fill(source.attributes, stored.name, stored.dtype)
    plan.fills += [fill for fill in implied if fill not in plan.fills]
    if portable or implied or len(plan.fills) > 1:
        plan.fills = source.occurring(stored.name, plan.fills)
    if not plan.fills:
        return
    values = " and ".join(str(stored.dtype.type(fill)) for fill in plan.fills)
    if len(plan.fills) == 1 and not portable:
        plan.chain = chain.with_fill(plan.fills[0])
        origin = "NetCDF's default" if plan.fills == implied else "from its attributes"
        plan.notes.append(f"fill value {values}, {origin}, is kept exact")
        return
    why = f"{'--portable' if portable else 'one mask'} cannot mask the fill value {values}"
    if _bound_spares(chain, source, stored, plan.fills):
        plan.notes.append(f"{why}: tiles where it would break the bound are lossless")
        return
    kept = [stage for stage in chain.stages if not stage.lossy]
    if all(stage.conceals for stage in kept) and (substitute := fallback_operator()):
        kept.insert(0, substitute)
    plan.chain = Chain(kept) if kept else None
    plan.notes.append(f"{why}, and the bound would let it change: stored losslessly")


def _bound_spares(chain: Chain, source: Input, stored: Stored, fills: Sequence[float]) -> bool:
    """Whether no other number of the type lies within the bound of any fill value."""
    finite = [stored.dtype.type(abs(fill)) for fill in fills if math.isfinite(fill)]
    gap = min((float(value - np.nextafter(value, 0)) for value in finite), default=math.inf)
    summary = Summary()
    if chain.relative:
        summary = sum((source.summary(s, fills) for s in source.versions(stored.name)), summary)
    bounds = [(s.prepare(summary) if s.relative else s).bound() for s in chain.stages if s.lossy]
    return all(isinstance(bound, MaxError) and bound.limit < gap for bound in bounds)


def _check_portable(chain: Chain, name: str) -> None:
    if chain.portable:
        return
    cause = "a chain" if len(chain.stages) > 1 else " + ".join(chain.specs)
    raise UsageError(
        f"{name!r} would go through {cause}, which ADIOS2 cannot read: "
        "choose one of its operators without fill=, or drop --portable"
    )
