"""Which of HDF5's registered filters stands for each operator."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

from operanda.plugin import (
    Array,
    Block,
    MaxError,
    Operator,
    RmsError,
    UnsupportedError,
)

_BLOSC_SHUFFLES = {"noshuffle": 0, "shuffle": 1, "bitshuffle": 2}


class Filter(NamedTuple):
    name: str
    """The name of hdf5plugin's class."""
    options: dict[str, Any]


class Plan(NamedTuple):
    """How a block is to be stored."""

    lossy: Filter | None = None
    lossless: tuple[Filter, ...] = ()
    limit: float = 0.0
    """The largest error allowed in any cell."""
    fills: tuple[float, ...] = ()
    """Cells with these values stay exact."""


def plan_of(block: Block, data: Array) -> Plan:
    chain = block.operator
    if chain is None:
        return Plan()
    for stage in chain.stages:
        if stage.name not in ("zfp", "sz3", "blosc", "bzip2", "null"):
            raise UnsupportedError(
                f"{block.name!r}: HDF5 and NetCDF have no filter for {stage.name}: "
                "choose zfp, sz3, blosc or bzip2, or write with the bp engine"
            )
    if not data.size:
        return Plan()
    (tile,) = chain.split(data, tile_bytes=0, summary=block.summary)
    plan = Plan(fills=() if chain.fill is None else (chain.fill,))
    for stage in tile.stages:
        if stage.lossy:
            limit = _limit(block.name, stage)
            plan = plan._replace(lossy=_lossy(stage, limit), limit=limit)
        elif stage.name != "null":
            plan = plan._replace(lossless=(*plan.lossless, _lossless(stage)))
    return plan


def strictest(plans: Iterable[Plan]) -> Plan:
    """One plan for all the blocks of a data set, which keeps the bound of each."""
    plans = list(plans)
    fills = {str(fill): fill for plan in plans for fill in plan.fills}  # By text: NaN is one.
    chosen = min(plans, key=lambda plan: plan.limit, default=Plan())
    return chosen._replace(fills=tuple(fills.values()))


def _limit(name: str, stage: Operator) -> float:
    bound = stage.bound()
    if bound is None:
        return math.inf
    # Chunks cut across blocks. A mean error is kept in each block if it is kept in each cell.
    if not isinstance(bound, MaxError | RmsError):
        raise UnsupportedError(f"{name!r}: the HDF5 filter for {stage.name} has no such bound")
    return bound.limit


def _lossy(stage: Operator, limit: float) -> Filter:
    if stage.name == "sz3":
        return Filter("SZ3", {"absolute": limit})
    if math.isfinite(limit):
        return Filter("Zfp", {"accuracy": limit})
    return Filter("Zfp", {key: stage.settings[key] for key in ("rate", "precision")})


def _lossless(stage: Operator) -> Filter:
    settings = stage.settings
    if stage.name == "bzip2":
        return Filter("BZip2", {"blocksize": settings["blockSize100k"]})
    shuffle = _BLOSC_SHUFFLES[settings["doshuffle"].lower().removeprefix("blosc_")]
    options = {"cname": settings["compressor"], "clevel": settings["clevel"], "shuffle": shuffle}
    return Filter("Blosc", options)
