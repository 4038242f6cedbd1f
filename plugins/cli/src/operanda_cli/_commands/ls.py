"""`operanda ls`."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any

import numpy as np
import typer

from operanda.plugin import AttributeValue, Kind, Reader
from operanda_cli._listing import listings
from operanda_cli._options import Json, KeyFile, Patterns, ReaderSpec, Source, matching, open_input
from operanda_cli._terminal import print_json, print_table, ratio_text, say, size_text


def ls(
    source: Source,
    patterns: Patterns = None,
    attributes: Annotated[
        bool, typer.Option("--attributes", "-a", help="List the attributes too.")
    ] = False,
    blocks: Annotated[bool, typer.Option("--blocks", "-b", help="List each block too.")] = False,
    reader_spec: ReaderSpec = None,
    key_file: KeyFile = None,
    as_json: Json = False,
) -> None:
    """List the variables of a data set, from its metadata alone.

    Example: operanda ls ocean.bp 'T*' --attributes
    """
    with open_input(source, reader_spec, key_file) as reader:
        found = listings(reader)
        names = matching(list(found), patterns)
        report: dict[str, Any] = {
            "steps": reader.step_count(),
            "variables": [found[name].report(reader) for name in names],
        }
        if attributes or as_json:
            report["attributes"] = _owned(reader.attributes(-1), names if patterns else None)
        if blocks:
            report["blocks"] = _blocks(reader, set(names))
    (print_json if as_json else _print)(report)


def _owned(
    attributes: Mapping[str, AttributeValue], owners: Collection[str] | None
) -> dict[str, AttributeValue]:
    return {k: v for k, v in attributes.items() if not owners or k.rpartition("/")[0] in owners}


def _blocks(reader: Reader, names: Collection[str]) -> list[dict[str, Any]]:
    found = []
    for step in range(reader.step_count()):
        for name, stored in reader.variables(step).items():
            for block in range(stored.block_count if name in names else 0):
                start, count = stored.block_box(block)
                low, high = stored.extremes(block) or (None, None)
                place = {"name": name, "step": step, "block": block, "start": start, "count": count}
                found.append(place | {"tiles": len(stored.pieces(block)), "min": low, "max": high})
    return found


def _print(report: dict[str, Any]) -> None:
    headings = ["variable", "type", "shape", ">steps", ">min", ">max", "operator"]
    print_table([*headings, ">stored", ">ratio"], map(_row, report["variables"]))
    if report.get("attributes"):
        say()
        rows = ((name, _attribute_text(value)) for name, value in report["attributes"].items())
        print_table(["attribute", "value"], rows)
    if report.get("blocks"):
        say()
        headings = ["variable", ">step", ">block", "start", "count", ">tiles", ">min", ">max"]
        print_table(headings, (list(block.values()) for block in report["blocks"]))


def _row(entry: dict[str, Any]) -> list[object]:
    kind = Kind(entry["kind"])
    if kind is Kind.LOCAL_ARRAY:
        shape = f"{entry['blocks']} local block{'s' * (entry['blocks'] != 1)}"
    else:
        shape = " x ".join(map(str, entry["shape"])) or "value"
        shape += {Kind.LOCAL_VALUE: " local values", Kind.JOINED_ARRAY: " joined"}.get(kind, "")
    return [
        entry["name"],
        entry["type"],
        shape + ", changing" * entry["shape_changes"],
        entry["steps"],
        entry["min"],
        entry["max"],
        ", ".join(entry["operators"]) or None,
        size_text(entry["stored_bytes"]) if entry["type"] != "string" else None,
        ratio_text(entry["ratio"]),
    ]


def _attribute_text(value: AttributeValue) -> str:
    if isinstance(value, np.ndarray):
        return f"[{', '.join(map(str, value))}]" if value.ndim else str(value[()])
    return repr(value)
