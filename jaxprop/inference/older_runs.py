"""Recognises an unfinished run that an earlier release described in other words."""

import copy
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import cast

import numpy as np

from jaxprop.analysis.analysis import Analysis, with_source
from jaxprop.config.describe import describe_analysis, describe_population
from jaxprop.config.format_1 import in_format_1
from jaxprop.datasets.photons import HARD_SPECTRA
from jaxprop.diagnostics import Diagnostic, warn
from jaxprop.errors import InputError
from jaxprop.model.injection import USUAL_E_MAX
from jaxprop.model.model import Source
from jaxprop.model.population import Population
from jaxprop.model.presets import POWERS
from jaxprop.parameters.naming import join_name, with_field
from jaxprop.runtime.folders import UNFINISHED_SCAN
from jaxprop.runtime.storage import as_json, read_json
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


def older_configs(config: Entries, analysis: Analysis, varied: Collection[str]) -> list[Entries]:
    """Each way in which 0.3.0 and 0.2.0 stored this analysis, the oldest last."""
    configs = [in_format_1(config, analysis.model)]
    if all(dataset.species for dataset in analysis.likelihood.problem.datasets):
        configs.append(copy.deepcopy(configs[0]))
        configs[-1]["model"].pop("absorption", None)  # charged particles do not feel it
    return [*configs, config_of_0_2(configs[-1], analysis.model, varied)]


def older_scan_configs(
    config: Entries, analysis: Analysis, scanned: Collection[str]
) -> list[Entries]:
    config = copy.deepcopy(config)
    # No scan minimises over a pulsar's indices, so their bounds change none of its numbers.
    problem = analysis.likelihood.problem
    for name in with_field(config["bounds"].keys() - analysis.table.given("bounds"), *HARD_SPECTRA):
        value = float(problem.parameters()[name])
        config["bounds"][name] = list(problem.declarations()[name].default_bounds(value))
    configs = older_configs(config, analysis, scanned)
    return [*configs, scan_config_of_0_1(configs[-1], analysis, scanned)]


def as_begun(analysis: Analysis, folder: Path, scanned: Collection[str]) -> Analysis:
    """With the former energy, `e_max` and weighting, if `folder` has a scan begun with them."""
    former = _former_defaults(analysis.model)
    changes = [f"{name} = {value:.6g}" for name, value in former.items()]
    is_stale = [getattr(data, "weighting", None) == "counts" for data in analysis.data]
    changes += ["weighting = log-log"] * any(is_stale)
    for header in (folder / UNFINISHED_SCAN / "scan.json", folder / "scan.json") if changes else ():
        with suppress(InputError), read_json(header, "scan") as stored:
            if stored["format_version"] == 1 and not stored["finished"]:
                pairs = zip(analysis.data, is_stale, strict=True)
                data = [d.replace(weighting="log-log") if stale else d for d, stale in pairs]
                begun = with_source(analysis, analysis.model.with_values(former), data)
                configs = older_scan_configs(describe_analysis(begun), begun, scanned)
                if any(same_settings(stored["config"], as_json(each)) for each in configs):
                    values = ", ".join(changes)
                    warn(f"This scan goes on with the defaults that it was begun with: {values}.")
                    return begun
    return analysis


def _former_defaults(source: Source) -> dict[str, float]:
    """Where they differ from today's for this source's positrons, apart from the losses."""
    shared, values = source.shared, {}
    if shared.history.is_continuous:
        for name in (source.names[row] for row in getattr(source, "presets", ())):
            values[join_name(name, "log10_energy")] = POWERS[name.lower()].log10_energy
        if shared.preset_power.is_known and source.is_shared("log10_energy"):
            values["log10_energy"] = shared.preset_power.log10_energy
    if shared.spectrum.has_cutoff and not shared.has_own_e_max and source.is_shared("e_max"):
        values["e_max"] = USUAL_E_MAX
    return values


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
