"""The compiled calls that are timed. They run on the last release too.

Run as a program, this reads the name of a case from each line, and answers with its seconds.
"""

import os
import sys
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import jax
import numpy as np
from timing import best_time

import jaxprop as jp

# The losses are named, since the release has another default.
MODEL = jp.preset("geminga").replace(losses=jp.KleinNishina())
ENERGY = np.geomspace(10, 1000, 50)
POINT = {"r_star": 50.0, "efficiency": 0.75, "spectral_index": 2.2}
Call = Callable[[], object]


def random_models(count: int) -> dict[str, np.ndarray]:
    rng = np.random.default_rng(0)
    ranges = {"r_star": (10, 150), "distance": (100, 1500), "age": (3e4, 3e6)}
    models = {name: np.exp(rng.uniform(*np.log(ends), count)) for name, ends in ranges.items()}
    return models | {"log10_d_inner": rng.uniform(27, 28.5, count)}


def population(count: int) -> jp.Population:
    return jp.Population.of(MODEL, [str(row) for row in range(count)], **random_models(count))


def flux_at(values: dict[str, float]) -> jax.Array:
    return jp.positron_flux(MODEL.replace(**values), ENERGY)


def spectrum(solver: object = None, **changes: object) -> Call:
    model = MODEL.replace(**changes)
    return lambda: jp.positron_flux(model, ENERGY, solver=solver)


def vmapped(count: int) -> Call:
    spectra, models = jax.jit(jax.vmap(flux_at)), random_models(count)
    return lambda: spectra(models)


def threaded(count: int) -> Call:
    """The line of docs/jax.md."""
    spectra, cores = jax.jit(jax.vmap(flux_at)), os.cpu_count()
    columns = {name: values.reshape(cores, -1) for name, values in random_models(count).items()}
    pieces = [{name: rows[core] for name, rows in columns.items()} for core in range(cores)]
    return lambda: np.concatenate(list(ThreadPoolExecutor().map(spectra, pieces)))


def scanned(count: int) -> Call:
    models = random_models(count)
    return lambda: jp.scan(MODEL, table=models, energy=ENERGY).flux


def summed(count: int) -> Call:
    pulsars = population(count)
    return lambda: jp.positron_flux(pulsars, ENERGY)


def moving(history: object, zone: str) -> Call:
    return spectrum(history=history, motion=jp.Moving(205.0, zone=zone))


def gradient() -> Call:
    both = jax.jit(jax.value_and_grad(lambda values: flux_at(values).sum()))
    return lambda: both(POINT)


def likelihood() -> Call:
    analysis = jp.Analysis(MODEL)
    both, point = jax.jit(jax.value_and_grad(analysis.log_likelihood)), analysis.start
    return lambda: both(point)


def halo_at(values: dict[str, float]) -> jax.Array:
    model = MODEL.replace(history=jp.SpinDown(), edot=3.25e34, absorption=jp.PairProduction())
    photons, angles = np.geomspace(1e3, 1e5, 10), np.linspace(0.5, 10, 20)
    return jax.numpy.log(jp.surface_brightness(model.replace(**values), photons, angles)).sum()


def halo(transform: Callable = lambda function: function) -> Call:
    compiled, point = jax.jit(transform(halo_at)), POINT | {"log10_d_inner": 27.65}
    return lambda: compiled(point)


CASES: dict[str, Callable[[], Call]] = {
    "spectrum": spectrum,
    "gradient": gradient,
    "vmap": lambda: vmapped(1024),
    "likelihood": likelihood,
    "precise": lambda: spectrum(jp.Characteristics.precise()),
    "spin-down": lambda: spectrum(history=jp.SpinDown()),
    "approximate": lambda: spectrum(losses=jp.SchlickeiserRuppel()),
    "smooth": lambda: spectrum(diffusion=jp.SmoothTransition(10.0)),
    "splitting": lambda: spectrum(jp.OperatorSplitting(), losses=jp.SchlickeiserRuppel()),
    "halo": halo,
    "halo gradient": lambda: halo(jax.value_and_grad),
    "threads": lambda: threaded(1024),
    "scan": lambda: scanned(8192),
    "discrete": lambda: spectrum(losses=jp.DiscreteCompton()),
    "comoving": lambda: moving(jp.SpinDown(), "comoving"),
}


@cache
def _call(name: str) -> Call:
    return CASES[name]()


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", "--float32" not in sys.argv)
    jax.config.update("jax_enable_compilation_cache", False)
    for line in sys.stdin:
        print(best_time(_call(line.strip())), flush=True)
