"""ADIOS 1's visualisation schema: the attributes that describe a mesh."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from operanda.plugin import AttributeValue, UsageError, number
from operanda_vtk._fields import Field

SCHEMA = "adios_schema"
_LISTS_BY_AXIS = ("dimensions", "origins", "spacings", "maximums", "coords-multi-var")
_GEOMETRY = ("coords-", "points-", "cdata")


def plain_name(name: str) -> str:
    return name.lstrip("/")


def _texts(value: AttributeValue) -> list[str]:
    if isinstance(value, np.ndarray):
        return [str(item) for item in value.reshape(-1).tolist()]
    items = value.split(",") if isinstance(value, str) else value
    return [plain_name(item.strip()) for item in items if item.strip()]


@dataclass
class Mesh:
    """A mesh's keys, with the variables that they may name. `block` picks among local ones."""

    name: str
    keys: dict[str, list[str]]
    variables: Mapping[str, list[Field]] = field(default_factory=dict)
    block: int | None = None

    def error(self, problem: str) -> UsageError:
        return UsageError(f"mesh {self.name!r}: {problem}")

    def word(self, key: str) -> str:
        return "".join(self.keys.get(key, ())).lower()

    @property
    def fortran(self) -> bool:
        return self.word("order") == "fortran"

    def mentioned(self) -> set[str]:
        return {item for items in self.keys.values() for item in items}

    def geometry(self) -> set[str]:
        """The names of the arrays that make up the mesh."""
        keys = (key for key in self.keys if key.startswith(_GEOMETRY) and not key.endswith("-num"))
        return {item for key in keys for item in self.keys[key]}

    def items(self, key: str) -> list[str]:
        """`key`, or `key0`, `key1`…; a list by axis comes slowest axis first."""
        numbered = itertools.takewhile(
            self.keys.__contains__, (f"{key}{n}" for n in itertools.count())
        )
        items = self.keys.get(key) or [item for name in numbered for item in self.keys[name]]
        return items[::-1] if self.fortran and key in _LISTS_BY_AXIS else items

    def blocks(self, name: str) -> list[Field]:
        """The chosen block of a variable or, if none is chosen, all."""
        fields = self.variables.get(name)
        if not fields:
            raise self.error(f"it needs the variable {name!r}, which has not been written")
        if self.block is None or len(fields) == 1:
            return fields
        if self.block >= len(fields):
            raise self.error(f"its data has a block {self.block}, but {name!r} has none")
        return [fields[self.block]]

    def arrays(self, key: str) -> list[Field]:
        return [self.blocks(name)[0] for name in self.items(key)]

    def numbers(self, key: str) -> list[float]:
        found: list[float] = []
        for item in self.items(key):
            try:
                found.append(number(item))
            except ValueError:
                values = self.blocks(item)[0]
                if values.size > 3 or values.dtype.kind not in "iuf":
                    raise self.error(f"{key} names {item!r}, which is not a number") from None
                found += [float(value) for part in values.parts() for value in part]
        return found

    def time(self) -> float | None:
        """None unless `time-steps-var` names a single number that has been written."""
        fields = self.variables.get("".join(self.items("time-steps-var")))
        return self.numbers("time-steps-var")[0] if fields and fields[0].size == 1 else None

    def dimensions(self) -> tuple[int, ...]:
        """The number of points along each axis; empty if that is not known."""
        if not all(item.isdecimal() or item in self.variables for item in self.items("dimensions")):
            return ()
        lengths = self.numbers("dimensions")
        if not all(length >= 0 and length.is_integer() for length in lengths):
            raise self.error(f"its dimensions {lengths} are not all whole numbers")
        return tuple(map(int, lengths))


def meshes_in(attributes: Mapping[str, AttributeValue]) -> dict[str, Mesh]:
    found: dict[str, dict[str, list[str]]] = {}
    for name, value in attributes.items():
        if name.startswith(f"{SCHEMA}/"):
            mesh, _, key = name.removeprefix(f"{SCHEMA}/").rpartition("/")
            found.setdefault(mesh, {})[key] = _texts(value)
    return {name: Mesh(name, keys) for name, keys in found.items() if name and "type" in keys}
