"""Writing the advice in ADIOS2's two config languages."""

import re
from collections.abc import Mapping
from typing import TypeAlias

from operanda.plugin import UsageError, parse_spec

Choices: TypeAlias = Mapping[str, str]
"""A spec for each variable."""


def as_xml(io_name: str, choices: Choices) -> str:
    from xml.etree import ElementTree

    root = ElementTree.Element("adios-config")
    io = ElementTree.SubElement(root, "io", name=io_name)
    for variable, spec in choices.items():
        operator, pairs = parse_spec(spec)
        entry = ElementTree.SubElement(io, "variable", name=variable)
        operation = ElementTree.SubElement(entry, "operation", type=operator)
        for key, value in pairs.items():
            ElementTree.SubElement(operation, "parameter", key=key, value=value)
    ElementTree.indent(root)
    text = ElementTree.tostring(root, encoding="unicode")
    if found := re.search("[\0-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]", text):
        raise UsageError(f"a name has the character {found[0]!r}, which XML cannot hold: use YAML")
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n'


def as_yaml(io_name: str, choices: Choices) -> str:
    import yaml

    variables = []
    for variable, spec in choices.items():
        operator, pairs = parse_spec(spec)
        variables.append({"Variable": variable, "Operations": [{"Type": operator, **pairs}]})
    return yaml.safe_dump([{"IO": io_name, "Variables": variables}], sort_keys=False)
