"""What can be measured, and the many ways in which files spell it."""

import re

CHARGED = ("positrons", "electrons", "all-electrons", "positron-fraction")
PHOTON_FLUXES = ("gamma-flux", "x-ray-flux")
QUANTITIES = (*CHARGED, *PHOTON_FLUXES, "surface-brightness")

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


def _compact(text: str) -> str:
    return re.sub(r"[\s_(){}$^]", "", text.lower().replace("⁺", "+").replace("⁻", "-"))


def quantity_named(name: str) -> str | None:
    """The quantity that a whole field names, such as CRDB's "e+/e-+e+"."""
    # Comments on gamma rays speak of X-rays too, so only a whole field can name them.
    for quantity, pattern in (_PATTERNS | {"x-ray-flux": r"x-?rays?|radio|synchrotron"}).items():
        if re.fullmatch(rf"(?:{pattern})(?:-?flux)?", _compact(name)):
            return quantity
    return None


def quantities_mentioned(text: str) -> set[str]:
    """The quantities that free text speaks of. Another ratio gives "ratio"."""
    text = re.sub(r"[(){}$^]", "", text.lower().replace("⁺", "+").replace("⁻", "-"))
    text = re.sub(r"\s*([+/])\s*(?=e[-+l]|pos)", r"\1", text.replace("_", " "))
    text = re.sub(
        r"(all|positron|surface|gamma)[ -](?=electron|lepton|frac|bright|ray)", r"\1", text
    )
    text = re.sub(r"(?<=ron)s? (and|plus) (?=electron|positron)", "+", text)
    found: set[str] = set()
    for quantity, pattern in _PATTERNS.items():
        if quantity == "positrons" and re.search(r"(e[-+]|rons?)/[a-z]|\bratio\b", text):
            return found if "positron-fraction" in found else {"ratio"}
        text, count = re.subn(rf"(?<![a-z0-9.])(?:{pattern})(?![a-z0-9])", " ", text)
        if count:
            found.add(quantity)
    return found
