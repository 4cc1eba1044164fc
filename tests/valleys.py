"""Likelihoods of two parameters whose posteriors can be integrated on a grid."""

from types import SimpleNamespace

import numpy as np

from jaxprop.analysis.likelihood import Evaluation, Likelihood
from jaxprop.analysis.space import ParameterSpace
from jaxprop.inference.chains import run_chains


class ThreeValleys:
    """Its curved valleys differ in width and depth, with high ridges between."""

    free, problem = ("x", "y"), SimpleNamespace(priors=())
    space = ParameterSpace(np.array([-3.0, -9.0]), np.array([3.0, 9.0]), np.zeros(2, bool))
    in_cube = Likelihood.in_cube

    def residuals(self, x, y):
        return [4 * (x + 2) * (x - 0.5) * (x - 2), (y - x**2) * (2 + x / 2), 0.6 * (x + 2)]

    def evaluate(self, point):
        slopes = [np.imag(self.residuals(*(point + 1e-20j * e))) * 1e20 for e in np.eye(2)]
        return Evaluation(point, np.array(self.residuals(*point)), np.transpose(slopes), [])

    def values_at(self, point):
        return point

    def log_likelihood(self, point):
        return -sum(each**2 for each in self.residuals(*point)) / 2

    def log_prior(self, point):
        return 0.0

    def shares(self, edges):
        """Of the posterior, between these values of x."""
        x, y = np.linspace(-2.999, 2.999, 3000), np.linspace(-9, 9, 901)[:, None]
        mass = np.exp(self.log_likelihood((x, y))).sum(axis=0)
        return np.histogram(x, edges, weights=mass / mass.sum())[0]


class Plateau(ThreeValleys):
    """Data that only bound x from above."""

    free = ("r_star", "y")  # so that a valley's map runs along x

    def __init__(self, wall):
        self.wall = wall

    def residuals(self, x, y):
        return [40 * (x - self.wall) * (x.real > self.wall), y - 1]


def drawn_shares(toy, sampler, edges, draws=1500):
    """As `shares`, for two chains of the sampler."""
    store = SimpleNamespace(read=lambda _: None, is_due=lambda _: False, write=lambda *_: None)
    units, _ = run_chains(sampler, store, False, chains=2, draws=draws, warmup=200, seed=0)
    return np.histogram(toy.space.point(units)[..., 0], edges)[0] / (2 * draws)
