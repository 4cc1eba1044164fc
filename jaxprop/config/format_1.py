"""Stored configs of format 1, which releases up to 0.3.0 wrote, in today's format and back.

Format 1 left out what was at its default then, and a flux of photons with no aperture was the whole
halo's. A summary's power law was a line in log-log. A config that a user wrote is never migrated,
and so gets today's defaults.
"""

import copy

from jaxprop.model.injection import USUAL_E_MAX
from jaxprop.model.model import Source
from jaxprop.model.presets import POWERS
from jaxprop.observables.aperture import WHOLE
from jaxprop.typing import Entries

# What it left out under [model], in groups that it left out together.
_OMITTED: list[Entries] = [
    {"absorption": {"kind": "Transparent"}},
    {"motion": {"kind": "AtRest"}},
    {"galaxy": {"kind": "Unbounded"}},
    {"ra": 98.475625, "dec": 17.77025},
    {"pm_ra": 0.0, "pm_dec": 0.0},
]
_PHOTON_FLUXES = ("gamma-flux", "x-ray-flux", "halo-summary")


def _photon_fluxes(config: Entries) -> list[Entries]:
    return [data for data in config.get("data", []) if data.get("quantity") in _PHOTON_FLUXES]


def from_format_1(config: Entries) -> Entries:
    """A stored config of any version, with the physics that it was computed with spelt out."""
    if config.get("format_version", 1) != 1:
        return config
    config = copy.deepcopy(config) | {"format_version": 2}
    model = config["model"]
    for group in _OMITTED:
        model |= group | model
    for data in _photon_fluxes(config):
        data.setdefault("aperture", WHOLE)
        if "pivot" in data:
            data.update(exposure_index=0.0, weighting="log-log")
    if (
        model["spectrum"].keys() == {"kind", "e_cut"}
        and model["spectrum"]["kind"] == "ExponentialCutoff"
    ):
        model["spectrum"]["sharpness"] = 1.0
        config["fix"] = [*config["fix"], "sharpness"]
    if model["history"]["kind"] != "Burst":
        return config
    # A burst with the paper's energy is a preset, which another history gives its measured power.
    energies = {power.log10_energy: name for name, power in POWERS.items()}
    if name := energies.get(model.get("log10_energy")):
        model["preset"] = name
    population = config.get("population", {})
    own = zip(
        population.get("names", []), population.get("own", {}).get("log10_energy", []), strict=False
    )
    if rows := [row for row, (n, energy) in enumerate(own) if energies.get(energy) == n.lower()]:
        population["preset_powers"] = rows
    return config


def in_format_1(config: Entries, source: Source) -> Entries:
    """The config of an analysis of this `source`, as format 1 had one with the same numbers."""
    config = copy.deepcopy(config) | {"format_version": 1}
    model, shared = config["model"], source.shared
    for group in _OMITTED:
        if all(model[name] == value for name, value in group.items()):
            for name in group:
                del model[name]
    config.get("population", {}).pop("preset_powers", None)
    if model.pop("preset", None) and not source.is_shared("log10_energy"):
        model.pop("log10_edot", None)
        model["log10_energy"] = shared.preset_power.log10_energy
    if not shared.spectrum.has_cutoff:
        model.setdefault("e_max", USUAL_E_MAX)
    for data in _photon_fluxes(config):
        if data.setdefault("aperture", 180.0) == WHOLE:
            del data["aperture"]
        if data.get("weighting") == "log-log":
            del data["weighting"], data["exposure_index"]
    if model["spectrum"].get("sharpness") == 1 and "sharpness" in config["fix"]:
        del model["spectrum"]["sharpness"]
        config["fix"].remove("sharpness")
    return config
