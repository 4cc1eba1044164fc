"""Names, messages and units as LaTeX."""

import re
from collections.abc import Callable

from jaxprop.runtime.console import one_line

# The table of pylatexenc lacks the stars and the Sun, and leaves a bar to be set as a dash.
_KNOWN_SHAPES = str.maketrans("★☆☉|", "⋆⋆⊙∣")


def in_latex(text: str) -> str:
    """One line of ASCII that LaTeX takes literally. An unknown character shows its code point."""
    from pylatexenc.latexencode import unicode_to_latex

    plain = one_line(text).translate(_KNOWN_SHAPES)
    latex = unicode_to_latex(plain, unknown_char_policy="unihex", unknown_char_warning=False)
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
