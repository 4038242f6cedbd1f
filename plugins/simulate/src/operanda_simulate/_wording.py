"""Costs in words, for the engine and the command."""

import math

from operanda_simulate._machine import StepCost

_UNITS = ("B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB")


def bytes_text(nbytes: float) -> str:
    power = min(int(math.log2(max(nbytes, 1))) // 10, len(_UNITS) - 1)
    return f"{nbytes / 1024**power:.{1 if power else 0}f} {_UNITS[power]}"


def step_line(cost: StepCost) -> str:
    return (
        f"{bytes_text(cost.raw_bytes)} as {bytes_text(cost.stored_bytes)}, "
        f"{cost.reduce_seconds:.3g} s to reduce and {cost.write_seconds:.3g} s to write "
        f"({cost.plain_seconds:.3g} s plain)"
    )


def verdict(cost: StepCost) -> str:
    if not cost.break_even:
        return "no bytes are saved, so reduction never pays"
    if math.isinf(cost.break_even):
        return "reduction costs nothing, so it pays at any bandwidth"
    return f"reduction stops paying above {bytes_text(cost.break_even)}/s"
