"""The data that ship with the package. Each table names its source and credit in its header."""

import dataclasses
import math
from pathlib import Path

from jaxprop.datasets.summary import HaloSummary

_SPECTRA = ("ams02-2021", "ams02-2014", "ams02-electrons-2021", "dampe-2017", "calet-2023")
TABLES = {
    name: Path(__file__).with_name(f"{name}.csv")
    for name in (*_SPECTRA, "ams02-dipole", "ams02-electrons-dipole")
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
    )


# The first two leave the halo's size to HAWC's D(100 TeV), as a prior on d_inner.
SUMMARIES = {
    "hawc-geminga": _hawc("Geminga", flux=(13.6e-18, 1.8e-18), index=(2.34, 0.06)),
    "hawc-monogem": _hawc("Monogem", flux=(5.65e-18, 2.0e-18), index=(2.15, 0.23)),
}
SUMMARIES["hawc-geminga-theta"] = dataclasses.replace(
    SUMMARIES["hawc-geminga"],
    theta_d=(5.4, 0.6),
    source=f"{SUMMARIES['hawc-geminga'].source}; theta_d from its refit in threeML/hawc_hal",
)
SUMMARIES["lhaaso-j0621"] = HaloSummary(
    pivot=4e4,
    band=(2.5e4, 1.6e5),  # our choice
    flux=(3.11e-19, math.hypot(0.38e-19, 0.22e-19)),  # statistical and systematic
    index=(2.92, 0.17),
    name="LHAASO J0621+3755 (2021)",
    source="The LHAASO Collaboration 2021, as listed by TeVCat",
    pulsar="J0622+3749",
)
