"""`available_variables` of a reader, which programs call in every step."""

from collections.abc import Iterable, Mapping

from operanda._adios2.descriptions import Description, describe_variable, type_name
from operanda._adios2.found import Cursor, FoundVariable
from operanda._engines.model import Kind
from operanda._engines.outline import Outline


def list_variables(cursor: Cursor, selected: Mapping[str, FoundVariable]) -> dict[str, Description]:
    """A variable's shape is that of its first step, or of the one that has been `selected`."""
    reader = cursor.reader
    seen: dict[str, list[Outline]] = {}
    # Step by step, because readers keep only a few steps parsed.
    for step in cursor.steps():
        for name, outline in reader.outlines(step).items():
            seen.setdefault(name, []).append(outline)
    listing = {}
    for name, steps in sorted(seen.items()):
        position = selected[name]._step_range[0] if name in selected else 0
        kind, dtype, is_char, shape, _ = steps[position if position < len(steps) else 0]
        single, extremes = kind is Kind.GLOBAL_VALUE, widest(steps)
        listing[name] = describe_variable(
            type_name(dtype, is_char), shape, len(steps), single, extremes
        )
    return listing


def widest(steps: Iterable[Outline]) -> tuple[float, float] | None:
    """The least and greatest of the recorded extremes; None if there are none."""
    found = [step.extremes for step in steps if step.extremes]
    if len(found) < 2:
        return found[0] if found else None
    lows, highs = zip(
        *([pair for pair in found if pair[0] <= pair[1]] or found), strict=True
    )  # NaN
    return min(lows), max(highs)
