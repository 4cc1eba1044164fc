"""The several names by which a pulsar is known."""

import re
from collections.abc import Sequence

COMMON_NAMES = {"J0633+1746": "Geminga", "J0659+1414": "Monogem", "J0835-4510": "Vela"}
COMMON_NAMES |= {"J0534+2200": "Crab"}
B_NAMES = {"B0656+14": "J0659+1414", "B0833-45": "J0835-4510", "B0531+21": "J0534+2200"}
# Other pulsars share a right ascension, as J0633+0632 does, so a declination must match too.
_PRESET_PULSARS = {
    "Geminga": r"geminga|j0633(?![-−m]\d|[+p](?!17)\d|[_ ]?0\d)",
    "Monogem": r"monogem|(?:b0656|j0659)(?![-−m]\d|[+p](?!14)\d|[_ ]?0\d)",
}


def known_pulsar(text: str) -> str | None:
    """The one pulsar with a preset that `text` speaks of, under any of its names."""
    found = [name for name, pattern in _PRESET_PULSARS.items() if re.search(pattern, text.lower())]
    return found[0] if len(found) == 1 else None


def without_prefix(name: str) -> str:
    """A pulsar's name without "PSR", and with the J that some tables leave out."""
    bare = re.sub(r"(?i)^PSR[\s_]*", "", name).replace("−", "-")
    return f"J{bare}" if re.fullmatch(r"\d{4}[-+]\d{4}", bare) else bare


def _standard_name(name: str) -> str:
    bare = without_prefix(name.strip()).upper()
    bare = B_NAMES.get(bare, bare)
    return COMMON_NAMES.get(bare, bare).upper()


def matching_pulsar(name: str, names: Sequence[str]) -> str | None:
    """The one of a population's `names` that a user means. An exact match comes first."""
    for simplified in (str, str.lower, _standard_name, known_pulsar):
        if wanted := simplified(name):
            for own in names:
                if simplified(own) == wanted:
                    return own
    return None
