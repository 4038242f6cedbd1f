"""`operanda plugins`."""

import inspect
from typing import Annotated, Any

import typer

import operanda
from operanda.plugin import NUMBERS, Engine, Operator, Parameter
from operanda_cli._options import Json
from operanda_cli._terminal import print_json, print_table, say, tell


def plugins(
    name: Annotated[
        str | None, typer.Argument(metavar="NAME", help="An operator or engine to describe.")
    ] = None,
    as_json: Json = False,
) -> None:
    """List the installed operators and engines, or every parameter of one.

    Example: operanda plugins zfp
    """
    operators, engines = operanda.operators(), operanda.engines()
    if name is not None and name not in operators and name not in engines:
        raise _absence(name)
    wanted = [list(c) if name is None else [name] * (name in c) for c in (operators, engines)]
    report: dict[str, Any] = {
        "operators": [_operator(operators[key], operators.package(key)) for key in wanted[0]],
        "engines": [_engine(engines[key], engines.package(key)) for key in wanted[1]],
        "problems": list(dict.fromkeys(operators.problems() + engines.problems())),
    }
    if as_json:
        print_json(report)
        return
    (_print_all if name is None else _print_each)(report)
    for problem in report["problems"]:
        tell(f"warning: {problem}")


def _absence(name: str) -> operanda.Error:
    reasons = []
    for catalogue in (operanda.operators(), operanda.engines()):
        try:
            catalogue[name]
        except operanda.PluginError as error:
            reasons.append(str(error))
    # Where one catalogue knows what to install, the other's list of all its names only distracts.
    specific = [reason for reason in reasons if "; installed: " not in reason]
    return operanda.PluginError("; ".join(specific[:1] or reasons))


def _common(plugin: type[Operator] | type[Engine], package: str) -> dict[str, Any]:
    summary = " ".join(inspect.cleandoc(plugin.__doc__ or "").partition("\n\n")[0].split())
    return {"name": plugin.name, "aliases": plugin.aliases, "package": package, "summary": summary}


def _operator(operator: type[Operator], package: str) -> dict[str, Any]:
    kind = "encrypts" if operator.conceals else "lossy" if operator.lossy else "lossless"
    return _common(operator, package) | {
        "kind": kind,
        "types": [dtype.name for dtype in NUMBERS if dtype in operator.dtypes],
        "dimensions": None if operator.ranks is None else sorted(operator.ranks),
        "adios2_reads": operator.block_id is not None or operator.plugin_library is not None,
        "parameters": list(map(_parameter, operator.declared())),
    }


def _engine(engine: type[Engine], package: str) -> dict[str, Any]:
    can = {"read": engine.reader is not Engine.reader, "write": engine.writer is not Engine.writer}
    return _common(engine, package) | {
        "can": [action for action, able in can.items() if able],
        "suffixes": engine.suffixes,
        "parameters": list(map(_parameter, engine.parameters)),
    }


def _parameter(parameter: Parameter) -> dict[str, Any]:
    default = None if parameter.secret else parameter.default
    return {
        "name": parameter.name,
        "aliases": parameter.aliases,
        "values": parameter.allowed,
        "default": default if isinstance(default, int | float | tuple | None) else str(default),
        "required": parameter.required,
        "secret": parameter.secret,
        "help": parameter.help,
    }


def _print_all(report: dict[str, Any]) -> None:
    print_table(
        ["operator", "kind", "package", "what it does"],
        ((e["name"], e["kind"], e["package"], e["summary"]) for e in report["operators"]),
    )
    say()
    print_table(
        ["engine", "can", "package", "what it does"],
        ((e["name"], ", ".join(e["can"]), e["package"], e["summary"]) for e in report["engines"]),
    )


def _print_each(report: dict[str, Any]) -> None:
    entries = [(kind, entry) for kind in ("operator", "engine") for entry in report[f"{kind}s"]]
    for number, (kind, entry) in enumerate(entries):
        if number:
            say()
        say(f"{kind} {entry['name']}, from {entry['package']}: {entry['summary']}")
        for key in ("aliases", "types", "dimensions", "can", "suffixes"):
            if entry.get(key):
                say(f"  {key}: {', '.join(map(str, entry[key]))}")
        for parameter in entry["parameters"]:
            facts = [parameter["values"]]
            facts += [word for word in ("required", "secret") if parameter[word]]
            if parameter["default"] is not None:
                facts.append(f"default {parameter['default']}")
            say()
            say(f"  {', '.join([parameter['name'], *parameter['aliases']])} ({'; '.join(facts)})")
            say(f"      {parameter['help']}")
