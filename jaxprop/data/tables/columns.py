"""What each column of a measurement table holds, from its name."""

import re
from typing import NamedTuple

from jaxprop.data.files.units import parse_unit
from jaxprop.data.quantities import quantities_mentioned
from jaxprop.errors import unknown_name

AXES = ("energy", "e_low", "e_high", "angle", "angle_low", "angle_high")
ERRORS = tuple(
    f"{kind}{side}" for kind in ("error", "stat", "syst") for side in ("", "_low", "_high")
)
ROLES = (*AXES, "value", *ERRORS, "upper_limit", "limit_value", "experiment", "quantity", "skip")

_LOW = r"lower|low|lo|minus|min|down|dn|neg|left|l|n|m"
_HIGH = r"upper|up|high|hi|plus|max|pos|right|u|p"
_ENERGY = r"(?:kinetic|total)?energy|rigidity|ekin|ekn|etot|ek|e|r|x|t"
_MIDDLE = r"mean|ref|cent(?:re|er|ral)|ctr|mid|avg|median"
_ERROR = r"statistical|systematic|stat|sta|syst|sys|errors?|err|uncertaint(?:y|ies)|unc|sigma"
_LABELS = {
    "upper_limit": r"(?:data)?(?:is)?(?:upperlim(?:it)?|uplim|ul)",
    "limit_value": r"(?:e2)?(?:dnde|flux)(?:ul|upperlimit)",
    "experiment": r"(?:sub)?exp(?:eriment)?(?:name)?|dataset|instrument",
    "quantity": r"(?:data)?(?:quantity|qty)(?:name)?|species|particle",
}


class Column(NamedTuple):
    role: str | None  # None for a name that means nothing here
    name: str = ""
    unit: str | None = None
    weight: float | None = None  # the power of E that the name says the values carry


def split_unit(name: str) -> tuple[str, str | None]:
    """A column's name and the unit written in it, as in "E [TeV] LOW" or "energy_tev"."""
    if square := re.search(r"\[(.*)\](\S*)", name):
        inside = f"({square[1]}){square[2]}" if square[2] else square[1]
        bare = name[: square.start()] + name[square.end() :]
        return bare, inside if inside.strip(" -") else None
    for start in re.finditer(r"\(|(?<=[\s_/])\S", name):
        for end in (len(name), name.rfind(")") + 1):
            unit = name[start.start() : end]
            parsed = parse_unit(unit.replace("_", " "))
            # A lone "m" or "s" after a name is more likely a suffix than a unit.
            if parsed and (parsed.powers.keys() & {"energy", "deg"} or len(parsed.powers) > 1):
                bare = re.sub(r"(?i)[\s_/]+(in\s*)?$", "", name[: start.start()]) + name[end:]
                return bare, unit.replace("_", " ")
    return name, None


def _side(text: str) -> str | None:
    if re.fullmatch(_LOW, text):
        return "_low"
    return "_high" if re.fullmatch(_HIGH, text) else None if text else ""


def _axis_role(compact: str) -> str | None:
    for axis, stem in (("e", _ENERGY), ("angle", r"angle|theta|offset|θ")):
        words = rf"({_LOW}|{_HIGH}|{_MIDDLE})?"
        match = re.fullmatch(
            rf"(?:data)?{words}(?:{stem}|bin|edge)(?:bin)?{words}(?:edge)?", compact
        )
        if match and not (match[1] and (match[2] or len(match[1]) < 2)):
            side = _side(match[1] or match[2] or "") or ""
            if side or "bin" not in compact or match[1] or match[2]:
                return axis + side if side or axis == "angle" else "energy"
    return None


def _error_role(compact: str) -> str | None:
    if re.fullmatch(rf"(?:{_ENERGY}|angle|theta)(?:err(?:or)?|unc)(?:{_LOW}|{_HIGH})?", compact):
        return "skip"
    if not re.search(_ERROR, compact) and not re.fullmatch(r"d(?:elta)?(?:y|flux|phi|j)", compact):
        return None
    stat, syst = re.search("stat|errsta", compact), re.search("sys", compact)
    kind = "error" if bool(stat) == bool(syst) else "stat" if stat else "syst"
    pieces = re.split(rf"{_ERROR}|total|tot", compact)
    head, tail = pieces[0], pieces[-1]
    named = re.search(r"(lower|upper|minus|plus|low|high)$", tail)
    side = _side(tail) or (named and _side(named[1])) or (len(head) > 1 and _side(head))
    return kind + (side or "")


def recognise(header: str) -> Column:
    name, unit = split_unit(header.strip())
    lowered = re.sub(r"[\\${}<>]", "", name.lower().translate(str.maketrans("²³φ", "23j"))).strip()
    weighted = re.search(r"(?<![a-z])[er](?:\^|\*\*)?(\d(?:\.\d+)?)(?!\d)", lowered)
    weighted = weighted or re.search(r"(?<=flux)[x]?e(\d)", lowered)
    weight = float(weighted[1]) if weighted else None
    if weighted:
        lowered = lowered.replace(weighted[0], "")
    signed = re.sub(r"(?<!\be)([+-])$", lambda m: "plus" if m[1] == "+" else "minus", lowered)
    compact = re.sub(r"[\W_]", "", signed)
    role = next((r for r, pattern in _LABELS.items() if re.fullmatch(pattern, compact)), None)
    role = role or _axis_role(compact) or _error_role(compact)
    if role is None and re.search(r"(?:flux|dnde|value)(?:lo|low|hi|high|up|min|max)$", compact):
        role = "ambiguous"
    elif role is None and (
        re.search(r"flux|frac|ratio|dnde|brightness|intensity", compact)
        or re.fullmatch(r"x?(?:y|(?:data|quantity)?val(?:ue)?|j|f|phi)e?", compact)
        or quantities_mentioned(name)
    ):
        role = "value"
    if role in ERRORS and re.search(r"%|percent|(?<![a-z])rel", header.lower()):
        unit = "%" if re.search(r"%|percent", header.lower()) else "relative"
    return Column(role, header, unit, weight)


def declared(name: str) -> Column:
    """A column named by the user: one of `ROLES`, or any name that a header could have."""
    if name.strip().lower() in (*ROLES, "_", "-"):
        role = name.strip().lower()
        return Column(role if role in ROLES else "skip", name)
    column = recognise(name)
    if column.role not in ROLES:
        raise unknown_name("column", name, ROLES)
    return column
