"""The picture of one variable: a plane, a line, or a single value over the steps."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from operanda.plugin import (
    DIMENSIONS,
    STRING,
    Array,
    AttributeValue,
    Kind,
    Reader,
    Stored,
    UsageError,
    fill_mask,
    fill_values,
    implied_fill,
    printable,
)
from operanda_cli._pictures import new_figure, save_figure
from operanda_cli._selection import Axis, as_range, parse_slice, read_ranges, shape_of

_MOST_PIXELS = 2048


class Drawing:
    """Give it a variable's step with `take`, then `save` the picture."""

    def __init__(self, box: str | None, block: int | None) -> None:
        self._box, self._block = box, block
        self._history: dict[int, Array] = {}
        self._values: Array = np.empty(0)
        self._positions: list[range] = []
        self._labels: list[str] = []
        self._quantity = ""
        self.index = ""
        self.title = ""

    def take(self, reader: Reader, stored: Stored) -> None:
        name, attributes = stored.name, reader.attributes(stored.step)
        if stored.dtype == STRING:
            raise UsageError(f"{name!r} is text, which cannot be drawn: use `operanda dump`")
        block = self._block
        if block is None and stored.kind is Kind.LOCAL_ARRAY:
            block = 0
        axes = _plane(parse_slice(self._box, shape_of(stored, block)))
        free = [at for at, axis in enumerate(axes) if isinstance(axis, range)]
        picks = list(map(as_range, axes))
        if not all(picks):
            raise UsageError(f"this part of {name!r} is empty")
        if len(free) == 2:
            picks = [pick[:: -(-len(pick) // _MOST_PIXELS)] for pick in picks]
        self._positions = [picks[at] for at in free]
        cells = read_ranges(reader, stored, block, picks).reshape(list(map(len, self._positions)))
        variable = attributes, name, stored.dtype
        self._values = _drawable(cells, fill_values(*variable) + implied_fill(*variable))
        if not free:
            self._history[stored.step] = self._values
        dimensions = attributes.get(f"{name}/{DIMENSIONS}")
        if not isinstance(dimensions, list) or len(dimensions) != len(axes):
            dimensions = [f"axis {at}" for at in range(len(axes))]
        self._labels = [f"{printable(dimensions[at])} (index)" for at in free]
        self._quantity = printable(_quantity(stored, attributes))
        self.index = ", ".join(map(_axis_text, axes))
        where = (f"[{self.index}]" if axes else "") + ("" if block is None else f", block {block}")
        self.title = printable(f"{name}{where}, step {stored.step}")

    def save(self, path: Path) -> None:
        with new_figure(8, 5) as figure:
            axes = figure.add_subplot(title=self.title)
            if len(self._positions) == 2:
                (bottom, top), (left, right) = map(_edges, self._positions)
                extent = (left, right, bottom, top)
                image = axes.imshow(self._values, origin="lower", extent=extent, aspect="auto")
                axes.set(facecolor="0.85", ylabel=self._labels[0], xlabel=self._labels[1])
                figure.colorbar(image, label=self._quantity)
            elif self._positions:
                axes.plot(np.array(self._positions[0]), self._values)
                axes.set(xlabel=self._labels[0], ylabel=self._quantity)
            else:
                axes.plot(list(self._history), list(self._history.values()), marker=".")
                axes.set(xlabel="step", ylabel=self._quantity)
            save_figure(figure, path)


def _plane(axes: list[Axis]) -> list[Axis]:
    """`axes` with at most two ranges: those of one cell go first, then the leading ones."""
    spans = [(at, axis) for at, axis in enumerate(axes) if isinstance(axis, range) and axis]
    longest = [at for at, axis in spans if len(axis) > 1][-2:] or [at for at, _ in spans][-1:]
    for at, axis in spans:
        if at not in longest:
            axes[at] = axis[len(axis) // 2]
    return axes


def _drawable(cells: Array, fills: list[float]) -> Array:
    values = np.array(np.abs(cells) if cells.dtype.kind == "c" else cells, np.float64)
    for fill in fills:
        if (mask := fill_mask(cells, fill)) is not None:
            values[mask] = np.nan
    return values


def _quantity(stored: Stored, attributes: Mapping[str, AttributeValue]) -> str:
    name = f"|{stored.name}|" if stored.dtype.kind == "c" else stored.name
    units = attributes.get(f"{stored.name}/units")
    return f"{name} ({units})" if isinstance(units, str) and units.strip() else name


def _axis_text(axis: Axis) -> str:
    if isinstance(axis, int):
        return str(axis)
    stop = axis.stop if axis.stop >= 0 else ""
    return f"{axis.start}:{stop}" + (f":{axis.step}" if axis.step != 1 else "")


def _edges(positions: range) -> tuple[float, float]:
    return positions[0] - positions.step / 2, positions[-1] + positions.step / 2
