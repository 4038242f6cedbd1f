"""`operanda convert`."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

import operanda
from operanda.plugin import UsageError, Writer, open_writer, parse_spec
from operanda_cli._conversion.copy import copy_steps
from operanda_cli._conversion.plan import Planner
from operanda_cli._conversion.source import Input
from operanda_cli._options import Force, Json, KeyFile, ReaderSpec, open_input
from operanda_cli._outputs import check_output, new_output
from operanda_cli._terminal import print_json, print_table, progress, say, size_text, tell


class Command(TyperCommand):
    """Lets `--var` take two values and be repeated, which Typer's types cannot say."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words: list[str] = []
        rest = iter(args)
        for word in rest:
            words.append(word)
            if word == "--":
                words += rest
            elif word == "--var" or word.startswith("--var="):
                words += [next(rest, "")] if word == "--var" else []
                spec = next(rest, "-")
                if spec.startswith("-"):
                    raise UsageError("--var takes two values, as in --var 'T*' zfp:accuracy=0.01")
                words += ["--var", spec]
        return super().parse_args(ctx, words)


def convert(
    source: Annotated[str, typer.Argument(metavar="IN", help="The data set to read.")],
    target: Annotated[str, typer.Argument(metavar="OUT", help="The data set to write.")],
    operations: Annotated[
        list[str] | None,
        typer.Option(
            "--op",
            metavar="SPEC",
            help="An operator for every array that it takes; several are a chain. "
            "Coordinates and integers skip a lossy one.",
        ),
    ] = None,
    rules: Annotated[
        list[str] | None,
        typer.Option(
            "--var",
            metavar="PATTERN SPEC",
            help="An operator, in the place of --op, for the names that match. Encryption from "
            "--op stays, unless SPEC is 'plain'.",
        ),
    ] = None,
    portable: Annotated[
        bool, typer.Option("--portable", help="Write only blocks that ADIOS2 can read.")
    ] = False,
    salvage: Annotated[
        bool, typer.Option("--salvage", help="Copy what is whole, and list what is damaged.")
    ] = False,
    engine: Annotated[
        str | None,
        typer.Option(
            "--engine",
            metavar="SPEC",
            help="The engine that writes OUT, with its parameters. By default, by the suffix.",
        ),
    ] = None,
    reader_spec: ReaderSpec = None,
    key_file: KeyFile = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Copy a data set to another format, or through operators. It may be larger than memory.

    Example: operanda convert ocean.nc ocean.bp --op zfp:accuracy=0.01 --var 'SALT*' blosc
    """
    words = rules or []
    pairs = list(zip(words[::2], words[1::2], strict=True))
    check_output(target, force=force, inputs=[source, key_file])
    if engine is None:
        _check_suffix(target)
    planner = Planner(operations or [], pairs, portable=portable)
    with open_input(source, reader_spec, key_file) as reader, progress("converting") as advance:
        data = Input(reader, salvage=salvage)
        plans = planner.plans(data)
        write = partial(copy_steps, data, plans, advance=advance)
        stored_bytes = _store(write, target, engine, force, [source, key_file])
    nbytes = sum(data.nbytes.values())
    report: dict[str, Any] = {
        "output": target,
        "steps": len(data.steps),
        "bytes": nbytes,
        "stored_bytes": stored_bytes,
        "ratio": nbytes / stored_bytes if stored_bytes else None,
        "variables": [
            {"name": name, "operators": plan.chain.specs if plan.chain else [], "notes": plan.notes}
            for name, plan in plans.items()
        ],
        "losses": data.losses,
    }
    (print_json if as_json else _print)(report)


def _store(
    write: Callable[[Writer], None],
    target: str,
    engine: str | None,
    force: bool,
    inputs: list[str | None],
) -> int:
    """The bytes of all the files that the engine made."""
    if engine and not operanda.engines()[parse_spec(engine)[0]].suffixes:
        # It stores no file, so there is no draft: a stream's readers look for this very name.
        with open_writer(target, engine) as writer:
            write(writer)
        return 0
    with new_output(target, force=force, inputs=inputs) as draft:
        with open_writer(draft, engine) as writer:
            write(writer)
        if force and draft.is_dir() and os.path.isdir(target):
            open_writer(target, engine).close()  # Only the engine knows which old files are its.
        return sum(file.stat().st_size for file in draft.parent.rglob("*") if file.is_file())


def _check_suffix(target: str) -> None:
    """An unknown suffix means BP, but nobody who writes this one wants that."""
    claimed = (".zarr" in kind.suffixes for kind in operanda.engines().values())
    if Path(target).suffix.lower() == ".zarr" and not any(claimed):
        raise UsageError(
            "no installed engine writes Zarr: use xarray's `to_zarr` with operanda-zarr's codec"
        )


def _print(report: dict[str, Any]) -> None:
    rows = [
        (entry["name"], " + ".join(entry["operators"]) or None, "; ".join(entry["notes"]))
        for entry in report["variables"]
        if entry["operators"] or entry["notes"]
    ]
    if rows:
        print_table(["variable", "operator", "note"], rows)
    for loss in report["losses"]:
        tell(f"lost: {loss}")
    steps = f"{report['steps']} step{'s' * (report['steps'] != 1)}"
    line = f"{report['output']}: {size_text(report['bytes'])} in {steps}"
    if report["ratio"] is not None:
        line += f", stored in {size_text(report['stored_bytes'])} (ratio {report['ratio']:.2f})"
    say(line)
