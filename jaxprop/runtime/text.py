"""Names and messages as text that a console can print, and that LaTeX takes literally."""

import codecs
import re
import sys
import unicodedata
from collections.abc import Callable
from functools import wraps
from typing import Any

_SPELLED = {"★": "*", "⊕": "(+)", "−": "-", "⁻": "-", "±": "+-", "×": "x", "°": " deg", "µ": "u"}


def one_line(text: str) -> str:
    """With a space in place of each line break or other control character."""
    return "".join(character if character.isprintable() else " " for character in text)


def _greek_name(character: str) -> str | None:
    match unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split():
        case ["GREEK", "SMALL", "LETTER", *_, name]:
            return name.lower()
        case ["GREEK", "CAPITAL", "LETTER", name]:
            return name.capitalize()
    return None


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    def spelled(character: str) -> str:
        plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
        return _SPELLED.get(character) or plain or _greek_name(character) or "?"

    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(spelled, error.object[error.start : error.end])), error.end


# An `errors` handler for text streams: χ² becomes chi2 where the encoding has neither.
SPELL_OUT = "jaxprop-spell-out"
codecs.register_error(SPELL_OUT, _spelled_out)


def printable(method: Callable[[Any], str]) -> Callable[[Any], str]:
    """For a `__repr__` or `__str__`, which `print` would refuse in a legacy code page."""

    @wraps(method)
    def encodable(self: Any) -> str:
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        return method(self).encode(encoding, SPELL_OUT).decode(encoding)

    return encodable


_IN_LATEX = {c: f"\\{c}" for c in "&%$#_{}"} | {c: f"${c}$" for c in "<>|"}
_IN_LATEX |= {"`": "{`}", '"': "''", "–": "--", "—": "---", "’": "'"}
_IN_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_IN_LATEX |= {"ß": r"\ss{}", "ø": r"\o{}", "Ø": r"\O{}", "ł": r"\l{}", "Ł": r"\L{}"}
_IN_MATH = {"★": r"\star", "☆": r"\star", "⋆": r"\star", "±": r"\pm", "×": r"\times", "−": "-"}
_IN_MATH |= {"µ": r"\mu", "°": r"^\circ", "⊕": r"\oplus", "⊙": r"\odot", "☉": r"\odot"}
_IN_MATH |= {"≤": r"\le", "≥": r"\ge", "≈": r"\approx", "∞": r"\infty", "→": r"\to", "′": "'"}
_IN_MATH |= {c: f"^{plain}" for c, plain in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-", strict=True)}
_IN_MATH |= {c: f"_{digit}" for digit, c in enumerate("₀₁₂₃₄₅₆₇₈₉")}
# LaTeX has no commands for the Greek letters that look like Latin ones.
_IN_LATEX |= dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True))
_ACCENTS = dict(
    zip("\u0300\u0301\u0302\u0303\u0304\u0307\u0308\u030a\u030c\u0327", "`'^~=.\"rvc", strict=True)
)


def _in_latex(character: str) -> str:
    if character in _IN_LATEX or character.isascii():
        return _IN_LATEX.get(character, character)
    if character in _IN_MATH:
        return f"${_IN_MATH[character]}$"
    if "Α" <= character <= "Ω" or "α" <= character <= "ω":
        return f"$\\{_greek_name(character)}$"
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if letter.isascii() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{letter}}}"
    return f"(U+{ord(character):04X})"


def in_latex(text: str) -> str:
    """One line of ASCII that needs no package. A character that it lacks shows its code point."""
    latex = "".join(map(_in_latex, unicodedata.normalize("NFC", one_line(text))))
    # The \\ that ends the row before would take these as its options.
    return "{}" + latex if latex.lstrip().startswith(("[", "*")) else latex


_PLAIN_POWERS = str.maketrans("⁻¹²³µ", "-123μ")
_FACTOR = re.compile(r"(/?)\s*([A-Za-zμ]+)\^?(-?\d+)?\s*")


def unit_in_latex(unit: str, escape: Callable[[str], str] = in_latex) -> str:
    """A unit such as "cm²/s" or "m-2 s-1" with raised powers, for LaTeX or matplotlib.

    Any other text goes through `escape`.
    """
    plain = unit.replace("degrees", "deg").translate(_PLAIN_POWERS)
    plain = re.sub("^1 ?/", "/", plain)
    if _FACTOR.sub("", plain):
        return escape(unit)
    factors, sign = [], 1
    for slash, word, digits in _FACTOR.findall(plain):
        sign = -1 if slash else sign
        power = sign * int(digits or 1)
        factors.append(word.replace("μ", r"$\mu$") + ("" if power == 1 else f"$^{{{power}}}$"))
    return " ".join(factors)
