"""Recognises an unfinished run that an earlier release described in other words."""

import copy
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from jaxprop.config.describe import describe_population


def same_settings(stored: Any, current: Any) -> bool:
    """Whether a stored run's settings equal the current ones, in all that decides its numbers.

    Releases differ in the rounding of derived numbers, in the order of the fixed parameters, and in
    the wording of a reader's description.
    """
    if isinstance(stored, dict) and isinstance(current, dict):
        first, second = (
            {k: sorted(v) if k == "fix" else v for k, v in entries.items() if k != "description"}
            for entries in (stored, current)
        )
        return first.keys() == second.keys() and all(
            same_settings(first[k], second[k]) for k in first
        )
    if isinstance(stored, list) and isinstance(current, list):
        return len(stored) == len(current) and all(map(same_settings, stored, current))
    if isinstance(stored, float) and isinstance(current, float):
        return abs(stored - current) <= 1e-10 * abs(current)
    return stored == current


def config_of_0_2(config: dict[str, Any], source: Any, varied: Collection[str]) -> Any:
    """A described analysis as 0.2.0 stored it, if that changes no χ² as `varied` vary.

    It held a catalogue's latitudes and velocities, and not the astrometry that they follow from.
    Other pulsars were at latitude 0.
    """
    names = {name.rpartition(".")[2] for name in varied}
    derived, config = dict(getattr(source, "derived", ())), copy.deepcopy(config)
    is_catalogue = getattr(source, "from_catalogue", False)
    if "transverse_velocity" in derived and ("distance" in names or not is_catalogue):
        return config
    galaxy = config["model"].get("galaxy", {"latitude": None})
    if "latitude" not in galaxy:
        is_unused = is_catalogue and not source.is_shared("latitude")
        if not is_unused and (names & {"distance", "half_height"} or not _is_near_plane(source)):
            return config
        galaxy["latitude"] = 0.0
        config["fix"] = [*config["fix"], *([] if is_unused else ["latitude"])]
    if "population" in config:
        own = describe_population(source, with_derived=is_catalogue)["own"]
        config["population"] = {"names": source.names, "own": own} | source.positions()
    return config


def _is_near_plane(source: Any) -> bool:
    """Whether the latitude changes no flux by half of the solver's error of 10⁻³."""
    model = source.stacked() if hasattr(source, "stacked") else source
    height = model.distance * np.sin(np.radians(model.galaxy.latitude))
    return bool(np.all(np.cos(np.pi / 2 * height / model.galaxy.half_height) > 1 - 5e-4))


def scan_config_of_0_1(config: dict[str, Any], analysis: Any, scanned: Collection[str]) -> Any:
    """A described analysis as 0.1.0 stored it, in ways that change no χ² of this scan.

    `scanned` are the scanned parameters, without their owners.
    """
    config, source = copy.deepcopy(config), analysis.model
    # It held a catalogue's energies instead of its edot: the same, unless what relates them varies.
    is_same = {"age", "tau0", "braking_index", "log10_edot"}.isdisjoint(scanned)
    if is_same and "log10_edot" in getattr(source, "own", {}):
        own = config["population"]["own"]
        del own["log10_edot"]
        own["log10_energy"] = source.columns()["log10_energy"].tolist()
        if not source.shared.history.is_continuous:
            of_burst = config["model"]["history"].keys() - {"kind"}
            config["model"]["history"] = {"kind": config["model"]["history"]["kind"]}
            config["fix"] = [name for name in config["fix"] if name not in of_burst]
    if "electron_cutoff" in config["bounds"] and "electron_cutoff" not in analysis.stated_bounds:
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


def resumed_scan_warnings(header: Mapping[str, Any] | None) -> list[str]:
    """For the header of the scan that is resumed, if one is. 0.1.0 stored no versions in it."""
    if header is None or "versions" in header:
        return []
    return [
        "This scan was begun by an earlier release, which could stop in a local minimum of the "
        "background. Far from the best model, its chunks may hold too high a chi2."
    ]
