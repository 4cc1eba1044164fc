"""The numbers that test the paper's claims, all from the default solver."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxprop.data.tables.read import read_data
from jaxprop.inference.fitting.fit import fit
from jaxprop.likelihood.analysis import Analysis
from jaxprop.model.diffusion import OneZone, outer_law
from jaxprop.model.presets import preset
from jaxprop.observables.pairs import positron_flux
from jaxprop.paper import curves
from jaxprop.solvers.characteristics.solver import Characteristics
from jaxprop.solvers.cooling.track import cooling_time


def _of_spectra() -> dict[str, float]:
    model, data = preset("geminga"), read_data("ams02-2014")
    numbers: dict[str, Any] = {}
    energy = np.array([30.0, 300.0, 500.0])
    fast = positron_flux(model.replace(diffusion=OneZone("outer")), energy)
    for radius in curves.RADII:
        flux = positron_flux(model.replace(r_star=radius), energy)
        numbers[f"index from 30 to 300 GeV, r_star = {radius}"] = np.log10(flux[0] / flux[1])
        numbers[f"flux over one fast zone at 500 GeV, r_star = {radius}"] = flux[2] / fast[2]
    slow = positron_flux(model.replace(diffusion=OneZone("inner"), efficiency=1), data.energy)
    numbers["largest share of AMS-02's flux from one slow zone"] = np.max(slow / data.value)
    return numbers


def _of_scales() -> dict[str, float]:
    model, region = preset("geminga"), curves.hawc_region(Characteristics())
    ratio = region["r_star_50"] / region["one_zone_slow"]
    energy = jnp.array(1e5)
    return {
        "two zones over one slow zone at 30 pc": np.interp(30, region["radius_pc"], ratio),
        "two zones over one slow zone at 40 pc": np.interp(40, region["radius_pc"], ratio),
        "2 sqrt(D2 t) at 1 TeV, pc": 2 * np.sqrt(outer_law(model, jnp.array(1e3)) * model.age),
        "E / b at 100 TeV, yr": energy / model.loss_rate(energy),
        "time to cool from 500 to 100 TeV, yr": cooling_time(model, energy, jnp.log(5.0)),
    }


def _of_fits() -> dict[str, float]:
    numbers = {}
    for index in (2.0, 2.2, 2.4):
        result = fit(Analysis(data="ams02-2014", fix={"spectral_index": index}), starts=2)
        for name, value in (("chi2", result.chi2), ("r_star", result.values["r_star"])):
            numbers[f"Geminga's best {name}, index {index}"] = value
    physical = {"efficiency": (1e-4, 1.0)}
    for year in (2014, 2021):
        monogem = Analysis(
            preset("monogem"), f"ams02-{year}", fix=["spectral_index"], bounds=physical
        )
        numbers[f"Monogem's best chi2, {year} data, index 2.0, efficiency up to 1"] = fit(
            monogem
        ).chi2
    return numbers


def claims() -> dict[str, float]:
    """Each number under a description of it. Geminga's fits are to the 2014 data."""
    return {
        name: float(value) for name, value in (_of_spectra() | _of_scales() | _of_fits()).items()
    }
