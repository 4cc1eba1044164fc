"""A source of gammapy's 1LHAASO or HGPS catalogue, as summary values. gammapy reads the files."""

import math
import re

import numpy as np

from jaxprop.datasets import bundled
from jaxprop.datasets.summary import HaloSummary
from jaxprop.errors import InputError, import_extra, require_name
from jaxprop.model.pulsar_names import COMMON_NAMES, without_prefix
from jaxprop.observables.templates import count_slope
from jaxprop.typing import Entries, Given
from jaxprop.units import PHOTON_FLUX_UNIT, in_unit

_SOURCE_NAME = re.compile(r"(1LHAASO|HESS) J\d{4}[-+]\d{3,4}u?\*?")
_CATALOGUES = {"1LHAASO": "SourceCatalog1LHAASO", "HESS": "SourceCatalogHGPS"}
# Our model of the HGPS; docs/catalogues.md#any-source-of-a-catalogue.
_HGPS_PSF, _HGPS_SYSTEMATICS = 0.053, {"flux": 0.3, "index": 0.2, "sigma": 0.03}


def is_catalogue_source(source: Given) -> bool:
    """Whether it is such a source, or the name of one."""
    if isinstance(source, str):
        return bool(_SOURCE_NAME.fullmatch(source))
    return any(kind.__name__ == "SourceCatalogObject" for kind in type(source).__mro__)


def _looked_up(name: str) -> Given:
    catalogues = import_extra("gammapy.catalog", "gammapy")
    try:
        catalogue = getattr(catalogues, _CATALOGUES[name.split()[0]])()
    except OSError as error:
        advice = "set GAMMAPY_DATA to a folder of gammapy's data"
        raise InputError(f"cannot open the catalogue of {name} ({error}); {advice}") from None
    require_name("source", name, [str(each).strip() for each in catalogue.table["Source_Name"]])
    return catalogue[name]


def _number(row: Given, key: str, unit: str = "") -> float | None:
    """None for an empty cell, which gammapy gives as masked, NaN or 0."""
    value = math.nan if np.ma.is_masked(row[key]) else float(in_unit(key, row[key], unit))
    return value if 0 < value < math.inf else None


def _values(row: Given, columns: dict[str, tuple[str, ...]], systematics: Entries) -> Entries:
    """`columns` gives the names of each value, its error and its limit, if it may have one."""
    values, limits = {}, {}
    for name, keys in columns.items():
        unit = {"flux": PHOTON_FLUX_UNIT, "index": "", "sigma": "deg"}[name]
        value, error, *limit = (_number(row, key, unit) for key in keys)
        if value and error:
            values[name] = value, error
        elif any(limit):
            limits[f"{name}_limit"] = limit[0]
    return bundled.with_systematics(values, systematics) | limits


def _pulsar(associated: Given) -> str | None:
    name = str(associated).strip()
    return without_prefix(name) if name.startswith("PSR") or name in COMMON_NAMES.values() else None


def _of_1lhaaso(source: Given) -> tuple[HaloSummary, ...]:
    row, found = source.data, {}
    for tag, array in (("", row["Model_a"]), ("_b", row["Model_b"])):
        columns = {"flux": ("N0", "N0_err", "N0_ul"), "index": ("gamma", "gamma_err")}
        columns["sigma"] = ("r39", "r39_err", "r39_ul")
        columns = {name: tuple(key + tag for key in keys) for name, keys in columns.items()}
        found[str(array).strip(" *")] = _values(row, columns, bundled.LHAASO_SYSTEMATICS)
    # An array that did not detect the source sets its limit for the other's template.
    detected = [values for values in found.values() if "flux" in values]
    is_extended = {a: "sigma" in (v if "flux" in v else detected[0]) for a, v in found.items()}
    return tuple(
        HaloSummary(
            **response,
            **found[array],
            template="gaussian" if is_extended[array] else "point",
            name=f"LHAASO {array} {source.name.split()[-1]}",
            source=bundled.FIRST_LHAASO_CATALOGUE,
            pulsar=_pulsar(row["ASSO_Name"]),
        )
        for array, response in bundled.LHAASO.items()
        if found.get(array)
    )


def _of_hgps(source: Given) -> HaloSummary:
    row, shape = source.data, str(source.data["Spatial_Model"]).strip()
    columns: dict[str, tuple[str, ...]] = {"index": ("Index_Spec_PL", "Index_Spec_PL_Err")}
    columns["flux"] = ("Flux_Spec_PL_Diff_Pivot", "Flux_Spec_PL_Diff_Pivot_Err")
    if is_simple := shape in ("Gaussian", "Point-Like"):
        columns["sigma"] = ("Size", "Size_Err", "Size_UL")
    values = _values(row, columns, _HGPS_SYSTEMATICS)
    keys = ("Energy_Range_Spec_Min", "Energy_Spec_PL_Pivot", "Energy_Range_Spec_Max")
    low, pivot, high = (_number(row, key, "GeV") for key in keys)
    radius, inside = _number(row, "RSpec", "deg"), _number(row, "Containment_RSpec")
    if shape == "Shell":
        raise InputError(f"{source.name} is a shell, and no halo")
    if not (low and pivot and high and low < pivot < high and values.keys() >= {"flux", "index"}):
        problem = f"the HGPS has no power law with a band for {source.name}"
        raise InputError(f"{problem}; read its flux_points")
    if is_simple:
        values |= {"template": "gaussian" if shape == "Gaussian" else "point", "psf": _HGPS_PSF}
    elif radius and inside:
        # Its spectrum was measured within that radius, and then scaled up to the whole source.
        values |= {"flux": tuple(inside * each for each in values["flux"]), "aperture": radius}
    else:
        raise InputError(f"the HGPS gives no radius for the spectrum of {source.name}")
    # The pivot decorrelates the flux and the index, so it is the mean ln E of the counts.
    span = math.log(high / low)
    exposure_index = count_slope(math.log(pivot / low) / span) / span + values["index"][0] - 1
    return HaloSummary(
        pivot=pivot,
        band=(low, high),
        exposure_index=exposure_index,
        **values,
        name=source.name,
        source="The H.E.S.S. Collaboration 2018, A&A 612, A1",
        pulsar=_pulsar(row["Identified_Object"]),
    )


_READERS: Entries = {"SourceCatalogObject1LHAASO": _of_1lhaaso, "SourceCatalogObjectHGPS": _of_hgps}


def catalogue_summaries(source: Given) -> HaloSummary | tuple[HaloSummary, ...]:
    source = _looked_up(source) if isinstance(source, str) else source
    if (read := _READERS.get(type(source).__name__)) is None:
        advice = "read its flux_points, or give its values to HaloSummary"
        raise InputError(f"{source.name} is from neither 1LHAASO nor the HGPS; {advice}")
    return read(source)
