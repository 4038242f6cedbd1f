"""What the XML file declares. Every `where` is `file:line`."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

from operanda.plugin import AttributeValue, DType, NotFoundError, UsageError, suggestion

Dimension: TypeAlias = "int | Var"


@dataclass(eq=False)
class Var:
    name: str
    """With its path, as it is stored."""
    dtype: DType
    where: str
    stored: bool = True
    copied: bool = False
    transform: str = field(default="", repr=False)
    dimensions: tuple[Dimension, ...] = ()
    """Of one rank's part, in the order of the XML; none for a scalar."""
    global_dimensions: tuple[Dimension, ...] = ()
    offsets: tuple[Dimension, ...] = ()

    @property
    def sizing(self) -> list[Var]:
        """The scalars that give its size and place."""
        every = (*self.dimensions, *self.global_dimensions, *self.offsets)
        return [dimension for dimension in every if isinstance(dimension, Var)]


class Method(NamedTuple):
    name: str
    parameters: str
    base_path: str
    priority: int
    iterations: int | None
    where: str

    def __repr__(self) -> str:
        return f"<method {self.name}>"  # The parameters may hold keys.


@dataclass(eq=False)
class Group:
    """Variables that are written together, and the methods that take them."""

    name: str
    where: str
    fortran: bool
    communicator: str = ""
    """The name of the var through which the program may pass a communicator."""
    statistics: bool = True
    vars: dict[str, Var] = field(default_factory=dict, repr=False)
    attributes: dict[str, AttributeValue | Var] = field(default_factory=dict, repr=False)
    """A `Var` stands for the value that this scalar has in each step."""
    methods: list[Method] = field(default_factory=list)
    _by_short_name: dict[str, list[Var]] = field(default_factory=dict, repr=False)

    def add(self, short_name: str, var: Var) -> None:
        self.vars[var.name] = var
        self._by_short_name.setdefault(short_name, []).append(var)

    def matches(self, name: str) -> list[Var]:
        """The var with that path and name, or else those that have that name under any path."""
        var = self.vars.get(name) or self.vars.get(joined(name))
        return [var] if var else self._by_short_name.get(name, [])

    def var(self, name: str) -> Var:
        found = self.matches(str(name))
        if not found:
            hint = suggestion(str(name), [*self._by_short_name, *self.vars])
            raise NotFoundError(f"{self.where}: group {self.name!r} has no var {name!r}{hint}")
        if len(found) > 1:
            names = " or ".join(repr(var.name) for var in found)
            raise UsageError(f"group {self.name!r} has several vars {name!r}: write {names}")
        return found[0]


class Buffer(NamedTuple):
    nbytes: int | None = None
    free_share: float | None = None
    on_call: bool = False


class Config(NamedTuple):
    groups: dict[str, Group]
    buffer: Buffer


def joined(*parts: str) -> str:
    """A stored name: its parts with one slash between them, and none around."""
    return "/".join(filter(None, "/".join(parts).split("/")))
