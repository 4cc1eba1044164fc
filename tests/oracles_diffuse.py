"""The light of all halos, by a quasi-Monte Carlo sum over sightlines and the pairs' sources."""

import numpy as np
from scipy.stats import qmc

import jaxprop as jp
from jaxprop.observables.emission import INVERSE_COMPTON
from jaxprop.solvers.panels import GradedPanel


def births(x, y, z, min_distance, scale_height):
    """Per pc³ and yr; x points from the Sun to the Galactic centre."""
    scaled = np.hypot(x - 8500, y) / 8500
    in_plane = 20e-12 * scaled**1.9 * np.exp(-5 * (scaled - 1)) * (np.hypot(x, y) > min_distance)
    return in_plane * np.exp(-np.abs(z) / scale_height) / (2 * scale_height)


def emission_within(model, energy, radius):
    """The light of a steady source inside each radius, which is on a logarithmic grid."""
    panel = GradedPanel(energy, model.e_max, 64, model.spectrum)
    density = jp.Characteristics().steady_profile(model, panel.energies()).at(radius[:, None])
    emissivity = np.asarray(
        density @ INVERSE_COMPTON.matrix(model, panel, np.array([energy]))[0, 0]
    )
    shells = 4 * np.pi * radius**3 * emissivity * np.log(radius[1] / radius[0])
    return np.cumsum(shells) - shells / 2


def summed_light(model, energy, longitude, latitude, min_distance, scale_height, samples=2**19):
    u = qmc.Sobol(6, seed=0).random(samples).T
    lon = np.radians(longitude[0] + (longitude[1] - longitude[0]) * u[0])
    low, high = np.sin(np.radians(latitude))
    sine = low + (high - low) * u[1]
    scale, span = 200.0, np.arcsinh(6e4 / 200.0)
    path, step = scale * np.sinh(span * u[2]), scale * span * np.cosh(span * u[2])

    radius = np.geomspace(1e-3, 1e5, 2000)
    within = emission_within(model, energy, radius)
    offset, up = np.interp(u[3] * within[-1], within, radius), 2 * u[4] - 1
    across, around = offset * np.sqrt(1 - up**2), 2 * np.pi * u[5]
    x = path * np.sqrt(1 - sine**2) * np.cos(lon) + across * np.cos(around)
    y = path * np.sqrt(1 - sine**2) * np.sin(lon) + across * np.sin(around)
    rate = births(x, y, path * sine + offset * up, min_distance, scale_height)
    per_pc = float(model.absorption.optical_depth(model, energy)) / model.distance
    return within[-1] * np.mean(rate * np.exp(-per_pc * path) * step) / (4 * np.pi)
