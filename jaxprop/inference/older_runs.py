"""Recognises an unfinished run that an earlier release described in other words."""

import copy
from collections.abc import Collection, Iterator
from typing import cast

import numpy as np

from jaxprop.analysis.analysis import Analysis
from jaxprop.config.describe import describe_population
from jaxprop.diagnostics import Diagnostic
from jaxprop.model.model import Source
from jaxprop.model.population import Population
from jaxprop.parameters.naming import with_field
from jaxprop.typing import Entries, Json


def same_settings(stored: Json, current: Json) -> bool:
    """Whether a stored run's settings equal the current ones, in all that decides its numbers.

    Releases differ in the rounding of derived numbers, in the order of the fixed parameters, and in
    the wording of a reader's description.
    """
    if isinstance(stored, dict) and isinstance(current, dict):
        first, second = (
            {k: sorted(v) if k == "fix" else v for k, v in entries.items() if k != "description"}
            for entries in (stored, current)
        )
        has_same_keys = first.keys() == second.keys()
        return has_same_keys and all(same_settings(first[key], second[key]) for key in first)
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(same_settings, stored, current))
    if isinstance(stored, float) and isinstance(current, float):
        return abs(stored - current) <= 1e-10 * abs(current)
    return stored == current


def config_of_0_2(config: Entries, source: Source, varied: Collection[str]) -> Entries:
    """A described analysis as 0.2.0 stored it, if that changes no χ² as `varied` vary.

    It held a catalogue's latitudes and velocities, and not the astrometry that they follow from.
    Other pulsars were at latitude 0.
    """
    derived, config = dict(getattr(source, "derived", ())), copy.deepcopy(config)
    is_catalogue, moves_distance = source.from_catalogue, with_field(varied, "distance")
    if "transverse_velocity" in derived and (moves_distance or not is_catalogue):
        return config
    galaxy = config["model"].get("galaxy", {"latitude": None})
    if "latitude" not in galaxy:
        is_unused = is_catalogue and not source.is_shared("latitude")
        is_varied = with_field(varied, "distance", "half_height")
        if not is_unused and (is_varied or not _is_near_plane(source)):
            return config
        galaxy["latitude"] = 0.0
        config["fix"] = [*config["fix"], *([] if is_unused else ["latitude"])]
    if "population" in config:
        population = cast(Population, source)
        described = describe_population(population, with_derived=is_catalogue)
        config["population"] = {k: described[k] for k in ("names", "own")} | population.positions()
    return config


def _is_near_plane(source: Source) -> bool:
    """Whether the latitude changes no flux by half of the solver's error of 10⁻³."""
    values = source.stacked().parameters()
    height = values["distance"] * np.sin(np.radians(values["latitude"]))
    return bool(np.all(np.cos(np.pi / 2 * height / values["half_height"]) > 1 - 5e-4))


def scan_config_of_0_1(config: Entries, analysis: Analysis, scanned: Collection[str]) -> Entries:
    """A described analysis as 0.1.0 stored it, in ways that change no χ² of this scan."""
    config, source = copy.deepcopy(config), analysis.model
    # It held a catalogue's energies instead of its edot: the same, unless what relates them varies.
    is_same = not with_field(scanned, "age", "tau0", "braking_index", "log10_edot")
    if is_same and "log10_edot" in (own := config.get("population", {}).get("own", {})):
        del own["log10_edot"]
        own["log10_energy"] = source.stacked().log10_energy.tolist()
        if not source.shared.history.is_continuous:
            of_burst = config["model"]["history"].keys() - {"kind"}
            config["model"]["history"] = {"kind": config["model"]["history"]["kind"]}
            config["fix"] = [name for name in config["fix"] if name not in of_burst]
    if "electron_cutoff" in config["bounds"].keys() - analysis.table.given("bounds"):
        ends = config["bounds"]["electron_cutoff"]
        ends[0] = max(ends[0], 1e-3 * config["model"]["electron_cutoff"])
    for name in ("ra", "dec"):
        config["model"].pop(name, None)
    for data in config["data"]:
        if "population" not in config:
            data.pop("pulsar", None)
        if not data.get("fit_limits"):
            data.pop("confidence_level", None)
    return config


def resumed_scan_warnings(header: Entries | None) -> Iterator[Diagnostic]:
    """For the header of the scan that is resumed, if one is. 0.1.0 stored no versions in it."""
    if header is not None and "versions" not in header:
        wording = (
            "This scan was begun by an earlier release, which could stop in a local minimum of the "
            "background. Far from the best model, its chunks may hold too high a chi2."
        )
        yield Diagnostic("older-scan", wording)
