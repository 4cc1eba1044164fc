"""The table "Six sets of assumptions" of docs/galaxy.md. It takes a few minutes.

python docs/figures/assumptions.py psrcat.db
"""

import argparse
from pathlib import Path
from typing import Any

import jax

import jaxprop as jp
from jaxprop.inference.result import FitResult

GEMINGA = jp.preset("geminga").replace(galaxy=jp.Slab(half_height=5000))
HALO = {"history": jp.SpinDown(tau0=1.2e4)}
SECONDARIES = {"background_norm": (1, 0.3)}
HAWC = jp.read_data("hawc-geminga")


def with_disc(model: Any, data: Any = "ams02-2021", **choices: Any) -> jp.Analysis:
    components = [jp.ComputedSecondaries(), jp.Disc(min_distance=1000)]
    return jp.Analysis(model, data, components=components, **{"priors": SECONDARIES} | choices)


def analyses(catalogue: Path) -> dict[str, jp.Analysis]:
    moving = GEMINGA.replace(motion=jp.Moving(205.0, position_angle=54.9))
    nearby = jp.read_catalogue(catalogue, max_distance=1000, overrides={"Geminga.distance": 250})
    population = nearby.population(GEMINGA.replace(efficiency=0.02))
    of_hawc = SECONDARIES | {"d_inner": (4.5e27, 1.2e27)}
    return {
        "Geminga alone": jp.Analysis(
            GEMINGA, components=[jp.ComputedSecondaries()], priors=SECONDARIES
        ),
        "With the disc": with_disc(GEMINGA),
        "Geminga moving": with_disc(moving),
        "With the nearby pulsars": with_disc(population, free=["Geminga.efficiency"]),
        "With HAWC's halo": with_disc(
            GEMINGA.replace(**HALO), ["ams02-2021", HAWC], priors=of_hawc
        ),
        "No Geminga": with_disc(GEMINGA, fix={"efficiency": 0}, priors={}),
    }


def row(result: FitResult) -> list[str]:
    values = result.values
    efficiency = values.get("Geminga.efficiency", values["efficiency"])
    disc = values.get("disc.efficiency")
    dipole = result.analysis.with_data([*result.data, "ams02-dipole"]).predict(result.best)[-1][0]
    injection = {name: values[name] for name in ("spectral_index", "e_max")}
    halo = jp.preset("geminga").replace(**HALO, **injection, efficiency=efficiency or disc)
    return [
        f"{result.chi2:.1f}",
        f"{values['r_star']:.0f} ± {result.errors['r_star']:.0f}",
        f"{values['spectral_index']:.2f}",
        f"{efficiency:.2f}",
        f"{disc:.2g}" if disc else "",
        f"{values['background_norm']:.2f}",
        f"{dipole:.3f}",
        f"{jp.gamma_flux(halo, HAWC.pivot) / HAWC.flux[0]:.2g}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("catalogue", type=Path, help="psrcat.db of the ATNF catalogue")
    jax.config.update("jax_enable_x64", True)
    fits = {name: jp.fit(each) for name, each in analyses(parser.parse_args().catalogue).items()}
    for name, result in fits.items():
        print(f"{name}\n{result}\n")
    for name, result in fits.items():
        print(f"| {name} | {' | '.join(row(result))} |", flush=True)
