"""What each column of a measurement table holds, and which quantity a text names."""

import re
from typing import NamedTuple

from jaxprop.datasets.kinds import quantities
from jaxprop.errors import unknown_name
from jaxprop.units import factor_to, looks_like_unit, parse_unit, without_logarithm

_POSITRON, _ELECTRON = r"(?:e\+|positrons?|1e\+)", r"(?:e-|electrons?|1e-)"
_BOTH = rf"(?:{_POSITRON}(?:\+|and|plus)?{_ELECTRON}|{_ELECTRON}(?:\+|and|plus)?{_POSITRON})"
# Most specific first: "positron fraction" also holds "positron".
_PATTERNS = {
    "positron-fraction": rf"{_POSITRON}(?:/{_BOTH}|-?frac(?:tion)?)|posfraction|fraction",
    "all-electrons": rf"{_BOTH}|all-?(?:electron|lepton)s?|e±|e\+-|e\+/-|leptons?",
    "positrons": _POSITRON,
    "electrons": _ELECTRON,
    "surface-brightness": r"(?:surface-?)?brightness",
    "gamma-flux": r"gamma(?:-?rays?)?(?:-?flux)?|photons?",
}
# Words in the names of columns and fractions that are something other than the measurement.
NOT_MEASURED = re.compile(
    r"model|(?<![a-z])(?:mod|(?:best)?fit(?:ted)?|sim|mc|bkg?|bg)(?![a-z])|predict|expect|theor"
    r"|simulat|background|contamin|resid|sensitiv"
)
_OTHER_FRACTION = re.compile(
    r"(?:background|bkg|contamination|proton|hadron|signal|containment|confusion|time)[ -]?frac\w*"
)


def _compact(text: str) -> str:
    return re.sub(r"[\s_()\[\]{}$^]", "", text.lower().replace("⁺", "+").replace("⁻", "-"))


def quantity_named(name: str) -> str | None:
    """The quantity that a whole field names, such as CRDB's "e+/e-+e+"."""
    if name in quantities():
        return name
    # Comments on gamma rays speak of X-rays too, so only a whole field can name them.
    whole = {"x-ray-flux": r"x-?rays?|radio|synchrotron"}
    whole["diffuse-intensity"] = r"diffuse(?:-?(?:intensity|light|emission|gamma(?:-?rays?)?))?"
    for quantity, pattern in (_PATTERNS | whole).items():
        if re.fullmatch(rf"(?:{pattern})(?:-?flux)?", _compact(name)):
            return quantity
    return None


def quantities_mentioned(text: str) -> set[str]:
    """The quantities that free text speaks of. Another ratio gives "ratio"."""
    text = re.sub(r"[()\[\]{}$^]", "", text.lower().replace("⁺", "+").replace("⁻", "-"))
    text = re.sub(r"\s*([+/])\s*(?=e[-+l]|pos)", r"\1", text.replace("_", " "))
    text = _OTHER_FRACTION.sub(" ", text)
    text = re.sub(
        r"(all|positron|surface|gamma)[ -](?=electron|lepton|frac|bright|ray)", r"\1", text
    )
    text = re.sub(r"(?<=ron)s? (and|plus) (?=electron|positron)", "+", text)
    text = re.sub(r"(?<=ron)s?[ -](?=(?:electron|positron)s? (?:flux|spectr))", "+", text)
    found: set[str] = set()
    for quantity, pattern in _PATTERNS.items():
        if quantity == "positrons" and re.search(r"(e[-+]|rons?)/[a-z]|\bratio\b", text):
            return found if "positron-fraction" in found else {"ratio"}
        text, count = re.subn(rf"(?<![a-z0-9.])(?:{pattern})(?![a-z0-9])", " ", text)
        if count:
            found.add(quantity)
    return found


ENERGIES = ("energy", "e_low", "e_high")
ANGLES = ("angle", "angle_low", "angle_high")
OFFSETS = ("e_below", "e_above")  # a bin's edges, as distances from its centre
AXES = (*ENERGIES, *OFFSETS, *ANGLES)
ERRORS = tuple(
    f"{kind}{side}" for kind in ("error", "stat", "syst") for side in ("", "_low", "_high")
)
BOUNDS = ("bound_low", "bound_high")
FLUXES = ("value", "limit_value", *ERRORS, *BOUNDS)
ROLES = (*AXES, *FLUXES, "upper_limit", "scale", "exponent", "experiment", "quantity", "skip")

_LOW = r"lower|low|lo|minus|min|down|dn|neg|left|inf|l|n|m"
_HIGH = r"upper|up|high|hi|plus|max|pos|right|sup|u|p"
_ENERGY = r"(?:kinetic|total)?energy|rigidity|ekin|tkin|ekn|etot|ek|e|r|x|t"
_FREQUENCY = r"frequency|freq|nu|ν|wavelength|lambda|λ"
_MIDDLE = r"mean|ref|cent(?:re|er|ral)|ctr|mid|avg|aver(?:age)?|median"
_ERROR = (
    r"statistical|systematic(?:al|s(?!ta))?|stat|sta|syst(?!ot)|sys|error(?:s(?!ta|ys|up))?|err"
    r"|uncertaint(?:y|ies)|unc|sigma"
)
_TOTAL = r"total|tot|combined|overall|(?<![a-z])(?:sum|full|quad(?:rature)?)(?![a-z])"
# A short form counts only at the end of a word: "distance" and "status" are no errors.
_NAMES_AN_ERROR = re.compile(
    r"err|sigma|uncert|statistical|systematic"
    rf"|(?:stat?|syst?|(?<![fr])unc)(?:{_LOW}|{_HIGH}|sta|sys|tot|unc|total)*(?![a-z])"
)
# What else may have an error, besides the flux; and words that only mean the flux.
_NOT_THE_FLUX = re.compile(
    rf"(?:on|of|in)?(?:{_MIDDLE})?(?:{_ENERGY}|{_FREQUENCY}|angle|theta|time|index|excess|acceptance|exposure"
    rf"|(?:n|nb|num|number(?:of)?)?(?:events?|evts?|ev|counts?|signal)|n|number)(?:{_MIDDLE})?"
)
_THE_FLUX = re.compile(
    r"positrons?|electrons?|lepton|(?:energy|^e)?flux|frac(?:tion)?|ratio|dnde|value|brightness|intensity|norm$"
    r"|relative|rel|percent|abs(?:olute)?|^(?:data|d(?:elta)?)?(?:y|j|f|phi)?$|^(?:on|of|in)|\d"
)
_LABELS = {
    "upper_limit": r"(?:data)?(?:is)?(?:upperlim(?:it)?|uplim|ul)",
    "limit_value": r"(?:e2?|energy)?(?:dnde|flux|norm)(?:ul|upperlim(?:it)?)(?:\d\d)?",
    "experiment": r"(?:sub)?exp(?:eriment)?(?:name)?|dataset|instrument",
    "quantity": r"(?:data)?(?:quantity|qty)(?:name)?|species|particle",
}
# An exact name of the value is made of these words alone.
_EXACT_WORD = re.compile(
    r"[xyjfe]|s|phi|nu|[ex]?(?:flux|dnde|dn|de|norm|value|val|data|measured|observed|intensity|energy"
    r"|surface|brightness|differential|density|frac(?:tion)?|(?:posi|elec)trons?|leptons?|photons?"
    r"|gamma|rays?|all|and|plus)+[ex]?"
)
_LOGARITHM = re.compile(r"(?i)(?:log_?\{?10\}?|log|lg)(?!like)[\s_]*(?:\(([^()]*)\)$|(.+))")
_POWER_OF_TEN = re.compile(r"(?:10(?:\^|\*\*)\(?|10(?=-)|(?<![a-wyz\d.])1e)([-+]?\d\d?)(?!\d)")
_SUPERSCRIPTS = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻φ·", "0123456789-j*")
# How a name says that its values carry a power of E; the power is the first group, or as given.
_WEIGHTS = {
    r"(?<![a-z])(?:[er](?:\^|\*\*)?|(?:e_?k(?:in)?|e_?gamma|t)\^)\(?(\d(?:\.\d+)?)(?!\d)": None,
    r"(?<=flux)x?e\^?(\d(?:\.\d+)?)": None,
    r"(?<![a-z])(?:nu|ν|v)[\s_*]*(?=f_?(?:nu|ν|v)\b)": 2.0,
    r"(?<![a-z/])e(?:\s*[*×]\s*|[\s_]x[\s_]|[\s_]*(?=dn/?de))(?=flux|dn|j|phi)": 1.0,
    r"(?<=flux|dnde|n/de)(?:\s*[*×]\s*|[\s_]x[\s_])e(?![\w^*+-])": 1.0,
    r"(?<=dn/d)\s*ln\s*(?=e)": 1.0,
}


class Column(NamedTuple):
    role: str | None  # None for a name that means nothing here
    name: str = ""
    unit: str | None = None
    weight: float | None = None  # the power of E that the name says the values carry
    part: str = ""  # of an error: which contribution it is, such as "unfolding"
    is_summed: bool = False  # the name says that the values are sums over a band
    is_log: bool = False  # the numbers are decimal logarithms; of an error, in dex
    factor: int = 0  # n, for a 10^n in the name, which may multiply or divide the numbers

    @property
    def key(self) -> str:
        """The name without its unit, in lower case."""
        return split_unit(self.name)[0].strip().lower()

    @property
    def is_total(self) -> bool:
        return re.search(_TOTAL, self.key) is not None

    @property
    def words(self) -> set[str]:
        return set(re.findall(r"[a-z]+", self.key))

    @property
    def is_exact(self) -> bool:
        """Whether the name says only that this is the value, unlike "flux_model"."""
        return all(map(_EXACT_WORD.fullmatch, self.words))

    @property
    def is_frequency(self) -> bool:
        """Or a wavelength."""
        return any(re.fullmatch(_FREQUENCY, word) for word in re.split(r"[\W_]+", self.key))


def _is_more_than_a_suffix(unit: str) -> bool:
    """A lone "m" or "s" after a name is more likely a suffix than a unit."""
    parsed = parse_unit(unit)
    kinds = ("GeV", "deg", "Hz", "Jy")
    return len(parsed.bases) > 1 or any(base.is_equivalent(kinds) for base in parsed.bases)


def split_unit(name: str) -> tuple[str, str | None]:
    """A column's name and the unit written in it, as in "E [TeV] LOW" or "energy_tev"."""
    if square := re.search(r"\[(.*)\](\S*)", name):
        inside = f"({square[1]}){square[2]}" if square[2] else square[1]
        bare = name[: square.start()] + name[square.end() :]
        return bare, inside if inside.strip(" -") else None
    for start in re.finditer(r"\(|(?<=[\s_/])\S", name):
        for end in (len(name), name.rfind(")") + 1):
            unit = name[start.start() : end].replace("_", " ")
            if looks_like_unit(unit) and _is_more_than_a_suffix(unit):
                bare = re.sub(r"(?i)[\s_/]+(in\s*)?$", "", name[: start.start()]) + name[end:]
                return bare, unit
    return name, None


def _side(text: str) -> str | None:
    if re.fullmatch(_LOW, text):
        return "_low"
    return "_high" if re.fullmatch(_HIGH, text) else None if text else ""


def _axis_role(compact: str, unit: str | None) -> str | None:
    angle = "angle|theta|offset|θ"
    if unit and factor_to(unit, "deg"):
        # Then x and r are no energy or rigidity.
        angle += "|x|r|radius|sep(?:aration)?|distance|psi"
        compact = re.sub(r"(?:inner|(?<!m)in)$", "low", re.sub(r"out(?:er)?$", "high", compact))
    for axis, stem in (("angle", angle), ("e", f"{_ENERGY}|{_FREQUENCY}")):
        stem += "|bin|edge" if axis == "e" or "psi" in stem else ""
        words = rf"({_LOW}|{_HIGH}|{_MIDDLE})?"
        match = re.fullmatch(rf"(?:data)?{words}(?:{stem})(?:bin|edge)?{words}(?:edge)?", compact)
        if match and not (match[1] and (match[2] or len(match[1]) < 2)):
            side = _side(match[1] or match[2] or "") or ""
            if side or "bin" not in compact or match[1] or match[2]:
                return axis + side if side or axis == "angle" else "energy"
    return None


def _as_error(name: str) -> tuple[str | None, str]:
    """An error's role, and what its name says besides: whose it is, or which part."""
    compact = compact_name(name)
    if not _NAMES_AN_ERROR.search(name):
        return "error" if re.fullmatch(r"d(?:elta)?(?:y|flux|phi|j)", compact) else None, ""
    stat, syst = re.search("stat|errsta", compact), re.search("sys", compact)
    kind = "error" if bool(stat) == bool(syst) else "stat" if stat else "syst"
    head, *middle, tail = re.split(rf"{_ERROR}|total|tot", compact)
    side = ""
    if ending := re.search(rf"^(?:{_LOW}|{_HIGH})$|(?:lower|upper|minus|plus|low|high)$", tail):
        side, tail = str(_side(ending[0])), tail[: ending.start()]
    elif len(head) > 1 and _side(head):
        side, head = str(_side(head)), ""
    return kind + side, "".join([head, *middle, tail])


def whose_error(column: Column) -> str:
    """An error's compact name without its own words: "x_err_up percent" gives "xpercent"."""
    own_words = rf"(?<=[\W_])(?:(?:{_ERROR}|{_TOTAL}|{_LOW}|{_HIGH})(?:[\W_]+|$))+"
    return compact_name(re.sub(own_words, "", column.key))


def compact_name(name: str) -> str:
    return re.sub(r"[\W_]", "", name)


def _described(header: str, unit: str | None) -> tuple[Column, str, str]:
    """What a name says of its numbers; the name without its unit; and what is left of that."""
    logarithm = _LOGARITHM.match(header.strip())
    name, written_unit = split_unit(logarithm[1] or logarithm[2] if logarithm else header.strip())
    unit, in_dex = without_logarithm(unit or written_unit)
    rest = re.sub(r"[\\#]times", "*", re.sub(r"10(?=[⁰¹²³⁴⁵⁶⁷⁸⁹])", "10^", name.lower()))
    rest = re.sub(r"[\\${}<>]", "", rest.translate(_SUPERSCRIPTS)).strip()
    factor, weight = _POWER_OF_TEN.search(rest), None
    rest = _POWER_OF_TEN.sub("", rest)
    for pattern, power in _WEIGHTS.items():
        if weight is None and (found := re.search(pattern, rest)):
            weight, rest = power or float(found[1]), rest.replace(found[0], "", 1)
    is_summed = re.search(r"^eflux|energy[\s_-]*flux|integra|band", rest) is not None
    column = Column(None, header, unit, weight, "", is_summed, bool(logarithm or in_dex))
    return column._replace(factor=int(factor[1]) if factor else 0), name, rest


def recognise(header: str, unit: str | None = None) -> Column:
    """`unit` is one that the format states apart from the name."""
    column, name, lowered = _described(header, unit)
    signed = re.sub(r"^([+-])\s*([^\W\d].*)", r"\2 \1", lowered)
    signed = re.sub(r"(?<!\be)([+-])$", lambda m: "plus" if m[1] == "+" else "minus", signed)
    compact = compact_name(signed)
    role = next((r for r, pattern in _LABELS.items() if re.fullmatch(pattern, compact)), None)
    if role == "upper_limit" and column.unit and re.search("(?i)cm|m.?-?2|jy", column.unit):
        role = "limit_value"  # a flag has no unit
    if role := role or _axis_role(compact, column.unit):
        return column._replace(role=role)
    role, rest = _as_error(signed)
    if role:
        return _error_column(column._replace(role=role), rest, compact)
    if bound := re.search(r"(?:flux|dnde|value)(lo|low|hi|high|up|min|max)$", compact):
        # Either the ends of an interval, or the two sides of an error.
        return column._replace(
            role=f"bound{_side(bound[1])}" if bound[1][0] == "m" else "ambiguous"
        )
    if _OTHER_FRACTION.search(lowered.replace("_", " ")):
        return column
    is_value = (
        re.search(r"flux|frac|ratio|dnde|brightness|intensity|dipole|anisotropy", compact)
        or re.fullmatch(r"x?(?:y|(?:data|quantity)?val(?:ue)?|j|f|phi|[fs](?:nu|ν|v))e?", compact)
        or quantities_mentioned(name)
    )
    return column._replace(role="value" if is_value else None)


def _error_column(column: Column, rest: str, compact: str) -> Column:
    # "syst_acceptance" is a part of the flux's error, but "acceptance_syst" is not the flux's.
    is_part = re.match("sys", compact) and not re.fullmatch(_ENERGY, rest)
    if column.unit and any(factor_to(column.unit, unit) for unit in ("GeV", "Hz", "deg")):
        return column._replace(role="skip")
    starts_as_anothers = re.match(r"energy|rigidity|event|count|number", compact)
    if (_NOT_THE_FLUX.fullmatch(rest) and not is_part) or (
        starts_as_anothers and "flux" not in rest
    ):
        return column._replace(role=None)  # so that it is listed as ignored
    if re.search(r"%|percent", column.name.lower()):
        column = column._replace(unit="%")
    elif re.search(r"(?<![a-z])rel", column.name.lower()):
        column = column._replace(unit="relative")
    return column._replace(part=_THE_FLUX.sub("", _THE_FLUX.sub("", rest)))


def declared(name: str) -> Column:
    """A column named by the user: one of `ROLES`, or any name that a header could have."""
    if name.strip().lower() in (*ROLES, "_", "-"):
        role = name.strip().lower()
        return Column(role if role in ROLES else "skip", name)
    column = recognise(name)
    if column.role not in ROLES:
        raise unknown_name("column", name, ROLES)
    return column
