"""Turns `<mesh>` into the attributes of ADIOS 1's visualization schema."""

from operanda.plugin import AttributeValue, XmlElement, number, suggestion
from operanda_groups._model import Group, Var

_TYPES = ("uniform", "rectilinear", "structured", "unstructured")
# The attribute that each element of a mesh becomes.
_LISTS = {
    "dimensions": "dimensions",
    "origin": "origins",
    "spacing": "spacings",
    "maximum": "maximums",
    "coordinates-multi-var": "coords-multi-var",
    "points-multi-var": "points-multi-var",
}
_SINGLES = {
    "nspace": "nspace",
    "number-of-points": "npoints",
    "coordinates-single-var": "coords-single-var",
    "points-single-var": "points-single-var",
}


def placement_attributes(var: Var, element: XmlElement) -> dict[str, AttributeValue]:
    """What says on which mesh a var lives, and whether on its points or its cells."""
    if not (mesh := element.get("mesh")):
        return {}
    centering = element.get("center", "centering").lower() or "point"
    if centering not in ("point", "cell"):
        raise element.error(f"center={centering[:40]!r} is not valid: choose point or cell")
    return {f"{var.name}/adios_schema": mesh, f"{var.name}/adios_schema/centering": centering}


def mesh_attributes(mesh: XmlElement, group: Group) -> dict[str, AttributeValue | Var]:
    kind = mesh.require("type").lower()
    if kind not in _TYPES:
        raise mesh.error(f"type={kind[:40]!r} is not valid: choose one of {', '.join(_TYPES)}")
    mesh.expect(*_LISTS, *_SINGLES, "uniform-cells", "mixed-cells")
    found: dict[str, AttributeValue | Var] = {
        "type": kind,
        "time-varying": mesh.get("time-varying").lower() or "no",
    }
    if group.fortran:
        found["order"] = "fortran"
    if (times := mesh.get("time-steps")) and group.matches(times):
        found["time-steps-var"] = _item(mesh, times, group)
    for element in mesh.all(*_SINGLES):
        found[_SINGLES[element.tag]] = _item(element, element.require("value"), group)
    for element in mesh.all(*_LISTS):
        key, words = _LISTS[element.tag], _words(element, "value")
        found |= {f"{key}{at}": _item(element, word, group) for at, word in enumerate(words)}
        found[f"{key}-num"] = str(len(words))
    for element in mesh.all("uniform-cells", "mixed-cells"):
        found |= _cells(element, group)
    prefix = f"/adios_schema/{mesh.get('name') or 'mesh'}/"
    return {prefix + key: value for key, value in found.items()}


def _cells(element: XmlElement, group: Group) -> dict[str, AttributeValue | Var]:
    counts, data, types = (_words(element, key) for key in ("count", "data", "type"))
    if not len(counts) == len(data) == len(types):
        raise element.error("count, data and type must list the same number of cell sets")
    found: dict[str, AttributeValue | Var] = {"ncsets": str(len(types))}
    for at, kind in enumerate(types):
        suffix = at if element.tag == "mixed-cells" else ""
        found[f"ccount{suffix}"] = _item(element, counts[at], group)
        found[f"cdata{suffix}"] = _item(element, data[at], group)
        found[f"ctype{suffix}"] = kind.lower()
    return found


def _words(element: XmlElement, key: str) -> list[str]:
    return [word.strip() for word in element.require(key).split(",")]


def _item(element: XmlElement, word: str, group: Group) -> str | Var:
    """A number or a stored name. A scalar that is not stored gives its value instead."""
    if found := group.matches(word):
        return found[0].name if found[0].stored else found[0]
    try:
        value = number(word)
    except ValueError:
        hint = suggestion(word[:40], group.vars)
        raise element.error(f"{word[:40]!r} is neither a number nor a var{hint}") from None
    return word if word.isdecimal() else repr(value)
