"""The table of docs/joint.md: how often the limit from mock upper limits lies above the truth."""

import jax
import numpy as np

import jaxprop as jp
from jaxprop.datasets.statistic import ChiSquare

MODEL = jp.preset("geminga").replace(history=jp.SpinDown(), efficiency=1.0)
Z = 1.6449  # for 95%
EFFICIENCIES = np.linspace(0, 8, 401)


def coverage(points: int, signal: float, seeds: int = 25) -> float:
    """For experiments of `points` limits, on a flux of `signal` standard deviations in each.

    Each seed draws 400 limits, which are dealt out among the experiments.
    """
    energy = np.geomspace(2e3, 5e4, 400)
    noise = np.asarray(jp.gamma_flux(MODEL, energy))  # so the efficiency is the signal in σ
    flags = np.ones(len(energy), bool)
    limits = jp.Measurement(energy, Z * noise, noise, quantity="gamma-flux", upper_limit=flags)
    analysis = jp.Analysis(MODEL.replace(efficiency=signal), limits, upper_limits=0.95)
    covered = []
    for seed in range(seeds):
        (mock,) = jp.simulate(analysis, seed=seed)
        pulls = np.asarray(ChiSquare.of(mock).pulls(EFFICIENCIES[:, None] * noise))
        chi2 = np.sum(pulls.reshape(len(EFFICIENCIES), -1, points) ** 2, axis=-1)
        allowed = chi2 < chi2.min(axis=0) + Z**2
        covered.append(allowed[signal <= EFFICIENCIES].any(axis=0))
    return float(np.mean(covered))


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for points in (1, 4, 10):
        fractions = [f"{coverage(points, signal):.0%}" for signal in (0.5, 1.0, 1.5, 2.0, 3.0)]
        print(f"| {points} | {' | '.join(fractions)} |", flush=True)
