"""From a `<method>` to an engine, its parameters and its path."""

import os
import re
from typing import Any, NamedTuple

import operanda
from operanda.plugin import ASYNC_WRITE, Engine, Error, ParameterError
from operanda_groups._model import Group, Method

_SHARED_FILE = "bp", {"numsubfiles": "1", "mpiio": "independent"}
_AGGREGATED = "bp", {"aggregatorratio": "16"}
_ENGINES: dict[str, tuple[str, dict[str, str]]] = {
    **dict.fromkeys(("posix", "posix1"), ("bp", {"aggregatorratio": "1"})),
    **dict.fromkeys(("mpi", "mpi_lustre", "mpi_stripe", "mpi_stripe2"), _SHARED_FILE),
    **dict.fromkeys(("mpi_stagger", "mpi_aio", "mpi_bgq", "adaptive"), _SHARED_FILE),
    **dict.fromkeys(("mpi_aggregate", "mpi_amr", "mpi_amr1", "var_merge"), _AGGREGATED),
    "mpi_cio": ("bp", {"numsubfiles": "1", "mpiio": "collective"}),
    "phdf5": ("hdf5", {}),
    "nc4": ("netcdf", {}),
    "datatap": ("staging", {"asyncwrite": "true"}),
}
_RENAMED = {"num_aggregators": "numaggregators"}
# ADIOS 1's keys for logging and file system tuning.
_IDLE = {
    *("verbose", "quiet", "logfile", "stripe_count", "stripe_size", "block_size", "num_ost"),
    *("merging_pgs", "have_metadata_file", "threading", "local-fs", "color", "random_offset"),
    *("striping", "aggregation_type"),
}
# A comma ends a value only before another key, as in an operator's spec.
_PAIR = re.compile(
    r"""[\s;,]*+([A-Za-z_][\w.-]*+)[ \t]*+(?:=[ \t]*+(?:"([^"]*+)"|'([^']*+)'|(.*?)))?"""
    r"""[ \t]*+(?=[;\n]|,\s*+(?:[\w.-]++\s*+=|\Z)|\Z)"""
)


class Route(NamedTuple):
    """One method, ready to open."""

    method: Method
    engine: type[Engine]
    engine_name: str
    parameters: dict[str, Any]
    path: str
    asynchronous: bool

    def __repr__(self) -> str:
        return f"<{self.method.name} to {self.path}>"

    @property
    def place(self) -> str:
        return f"{self.method.where}: method {self.method.name}"

    @property
    def is_trigger(self) -> bool:
        return self.engine.name == "trigger"

    @property
    def makes_file(self) -> bool:
        return self.engine.name not in ("null", "staging", "trigger")

    def takes(self, key: str) -> bool:
        return any(key in parameter.keys for parameter in self.engine.parameters)

    def without_mpi_io(self) -> "Route":
        """For a thread: MPI-IO holds one lock across its collective calls, and would deadlock."""
        return self._replace(parameters={k: v for k, v in self.parameters.items() if k != "mpiio"})

    def with_default(self, key: str, value: object) -> "Route":
        return self._replace(parameters={key: value} | self.parameters) if self.takes(key) else self


def routes_of(group: Group, path: str) -> list[Route]:
    if not group.methods:
        raise ParameterError(
            f'{group.where}: group {group.name!r} has no method: add <method group="{group.name}" '
            'method="POSIX"/>, or method="NULL" to write nothing'
        )
    routes: list[Route] = []
    files: dict[str, Route] = {}
    for method in group.methods:
        try:
            route = _route(method, path)
        except Error as error:
            raise error.within(f"{method.where}: method {method.name}") from None
        if not group.statistics:
            route = route.with_default("statslevel", 0)
        if route.is_trigger and files and not method.base_path:
            route = route._replace(path=next(reversed(files)))
        if route.makes_file and (rival := files.setdefault(route.path, route)) is not route:
            raise ParameterError(
                f"{route.place} and {rival.place} would both write {route.path}: "
                "give one of them a base-path"
            )
        routes.append(route)
    return routes


def _route(method: Method, path: str) -> Route:
    name, defaults = _ENGINES.get(method.name.lower(), (method.name, {}))
    engine = operanda.engines()[name]
    parameters = defaults | _pairs(method.parameters)
    try:
        asynchronous = ASYNC_WRITE.parse(parameters.pop("asyncwrite", False))
    except ValueError:
        raise ParameterError("AsyncWrite must be true or false") from None
    if method.base_path:
        path = os.path.join(method.base_path, path.lstrip(os.sep))
    route = Route(method, engine, name, parameters, _with_suffix(path, engine), asynchronous)
    for key in _IDLE & parameters.keys():
        if not route.takes(key):
            del parameters[key]
    return route


def _with_suffix(path: str, engine: type[Engine]) -> str:
    """`path`, as an absolute one, with another format's suffix replaced by this engine's."""
    path = os.path.abspath(path)
    stem, suffix = os.path.splitext(path)
    if not engine.suffixes or suffix.lower() in engine.suffixes:
        return path
    if any(suffix.lower() in other.suffixes for other in operanda.engines().values()):
        return stem + engine.suffixes[0]
    return path if engine.name == "bp" else path + engine.suffixes[0]


def _pairs(text: str) -> dict[str, str]:
    pairs: dict[str, str] = {}
    position, end = 0, len(text.rstrip(" \t\n;,"))
    while position < end:
        match = _PAIR.match(text, position)
        if match is None:
            raise ParameterError(f"parameter {len(pairs) + 1} is not key=value; part them with ;")
        key = match[1].lower()
        value = next((value for value in match.group(2, 3, 4) if value is not None), "true")
        pairs[_RENAMED.get(key, key)] = value
        position = match.end()
    return pairs
