"""The data that ship with the package. Each table names its source and credit in its header."""

import math
from collections.abc import Mapping
from pathlib import Path

from jaxprop.datasets.summary import HaloSummary
from jaxprop.typing import Entries

_SPECTRA = ("ams02-2021", "ams02-2014", "ams02-electrons-2021", "dampe-2017", "calet-2023")
_DIFFUSE = ("lhaaso-diffuse-inner", "lhaaso-diffuse-outer")
TABLES = {
    name: Path(__file__).with_name(f"{name}.csv")
    for name in (*_SPECTRA, "ams02-dipole", "ams02-electrons-dipole", *_DIFFUSE)
}


def _hawc(pulsar: str, flux: tuple[float, float], index: tuple[float, float]) -> HaloSummary:
    return HaloSummary(
        pivot=2e4,
        band=(8e3, 4e4),
        flux=flux,
        index=index,
        name=f"HAWC {pulsar} (2017)",
        source="The HAWC Collaboration: Abeysekara et al. 2017, Science 358, 911",
        pulsar=pulsar,
        template="hawc",
        exposure_index=2.0,  # our choice, which centres the counts on the pivot
    )


# Our model of LHAASO's two arrays; docs/catalogues.md#lhaaso.
LHAASO: dict[str, Entries] = {
    "WCDA": {"pivot": 3e3, "band": (1e3, 2.5e4), "psf": 0.3, "exposure_index": 2.0},
    "KM2A": {"pivot": 5e4, "band": (2.5e4, 1e6), "psf": 0.3, "exposure_index": 1.25},
}
LHAASO_SYSTEMATICS = {"flux": 0.1, "index": 0.1, "sigma": 0.05}
FIRST_LHAASO_CATALOGUE = "The LHAASO Collaboration: Cao et al. 2024, ApJS 271, 25"


def with_systematics(values: Entries, systematics: Mapping[str, float]) -> Entries:
    """Each (value, error), with its systematic error in quadrature. That of a flux is relative."""
    return {
        name: (value, math.hypot(error, systematics[name] * (value if name == "flux" else 1)))
        for name, (value, error) in values.items()
    }


def _lhaaso(pulsar: str, *rows: tuple[tuple[float, float], ...]) -> tuple[HaloSummary, ...]:
    """`rows` hold each array's flux, index and σ, with their statistical errors."""
    return tuple(
        HaloSummary(
            **response,
            **with_systematics(dict(zip(LHAASO_SYSTEMATICS, row, strict=True)), LHAASO_SYSTEMATICS),
            name=f"LHAASO {array} {pulsar} (2024)",
            source=FIRST_LHAASO_CATALOGUE,
            pulsar=pulsar,
        )
        for (array, response), row in zip(LHAASO.items(), rows, strict=True)
    )


_GEMINGA = _hawc("Geminga", flux=(13.6e-18, 1.8e-18), index=(2.34, 0.06))
SUMMARIES: dict[str, HaloSummary | tuple[HaloSummary, ...]] = {
    "hawc-geminga": _GEMINGA,
    "hawc-monogem": _hawc("Monogem", flux=(5.65e-18, 2.0e-18), index=(2.15, 0.23)),
    "hawc-geminga-theta": _GEMINGA.replace(
        theta_d=(5.4, 0.6), source=f"{_GEMINGA.source}; theta_d from its refit in threeML/hawc_hal"
    ),
    "lhaaso-j0621": HaloSummary(
        pivot=4e4,
        band=(2.5e4, 1.6e5),  # our choice
        psf=LHAASO["KM2A"]["psf"],
        exposure_index=LHAASO["KM2A"]["exposure_index"],
        flux=(3.11e-19, math.hypot(0.38e-19, 0.22e-19)),  # statistical and systematic
        index=(2.92, 0.17),
        template="gaussian",
        name="LHAASO J0621+3755 (2021)",
        source="The LHAASO Collaboration 2021, as listed by TeVCat",
        pulsar="J0622+3749",
    ),
    "lhaaso-geminga": _lhaaso(
        "Geminga",
        ((1.53e-16, 0.65e-16), (1.65, 0.15), (1.16, 0.17)),
        ((4.42e-19, 0.15e-19), (3.69, 0.06), (0.89, 0.04)),
    ),
    "lhaaso-monogem": _lhaaso(
        "Monogem",
        ((2.27e-16, 0.74e-16), (1.98, 0.12), (1.30, 0.21)),
        ((6.30e-19, 0.23e-19), (3.98, 0.08), (1.88, 0.09)),
    ),
    "lhaaso-j0622": _lhaaso(
        "J0622+3749",
        ((3.9e-17, 1.7e-17), (1.82, 0.22), (0.50, 0.09)),
        ((1.42e-19, 0.07e-19), (3.68, 0.10), (0.46, 0.03)),
    ),
}
