"""From the attribute index to values."""

from collections.abc import Mapping

from operanda.plugin import AttributeValue
from operanda_bp._legacy import index, typecodes
from operanda_bp._legacy.characteristics import SetParser
from operanda_bp._legacy.cursor import Cursor, text

Scalars = Mapping[tuple[str, int], tuple[int, bytes]]
"""The type and first value of each single-valued variable, by its group and id."""


def parse_attributes(
    section: Cursor, parser: SetParser, scalars: Scalars
) -> dict[str, AttributeValue]:
    """An attribute of ADIOS 1 may point to a variable; it is left out if that is an array."""
    found = {}
    for entry in index.entries(section, parser.dialect):
        fields = parser.attribute(entry.sets, entry.type_code)
        if fields.value is not None:
            found[entry.name] = _value(entry.type_code, fields.value, section.order)
        elif fields.variable_id is not None and (entry.group, fields.variable_id) in scalars:
            found[entry.name] = _value(*scalars[entry.group, fields.variable_id], section.order)
    return found


def _value(type_code: int, raw: bytes, order: str) -> AttributeValue:
    if type_code == typecodes.STRING:
        return text(raw)
    if type_code == typecodes.STRING_ARRAY:
        cursor, strings = Cursor(raw, order), []
        while cursor:
            strings.append(cursor.string())
        return strings
    numbers = typecodes.numbers(raw, type_code, order)
    # These formats do not tell one number from a list of one.
    return numbers.reshape(()) if len(numbers) == 1 else numbers
