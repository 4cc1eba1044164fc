"""Compton scatterings by Monte Carlo, from the Klein–Nishina cross section in the rest frame."""

import numpy as np
from oracles import BOLTZMANN, GEV_PER_ERG, LIGHT, MASS, PC, THOMSON, YEAR, d_outer

SWEPT_VOLUME = THOMSON * LIGHT * YEAR  # cm³/yr


def synchrotron_coefficient(b_field):
    """b / E² in GeV⁻¹ yr⁻¹."""
    return 4 / 3 * SWEPT_VOLUME * (1e-6 * b_field) ** 2 / (8 * np.pi) * GEV_PER_ERG / MASS**2


def collision_rates(m):
    """Per yr and photon field, with the Thomson cross section."""
    mean_energy = 2.701178 * BOLTZMANN * np.array(m.photon_temperature)
    return SWEPT_VOLUME * 1e-9 * np.array(m.photon_density) / mean_energy


def after_collision(rng, m, energy):
    """Collisions that the Klein–Nishina cross section rejects leave the energy as it is."""
    rates, size = collision_rates(m), len(energy)
    temperature = rng.choice(m.photon_temperature, size, p=rates / rates.sum())
    orders = np.arange(1.0, 200)
    planck = rng.gamma(3.0, size=size) / rng.choice(orders, size, p=orders**-3 / np.sum(orders**-3))
    # In the rest frame, the photon comes from straight ahead; its energy is in units of mc².
    head_on = 2 * np.sqrt(rng.random(size))
    seen = energy / MASS**2 * BOLTZMANN * temperature * planck * head_on
    cosine = rng.uniform(-1, 1, size)
    ratio = 1 / (1 + seen * (1 - cosine))
    over_thomson = 3 / 8 * ratio**2 * (ratio + 1 / ratio - 1 + cosine**2) * 2
    return np.where(1.5 * rng.random(size) < over_thomson, energy * ratio, energy)


def followed(rng, m, energy):
    """Today's energies of particles born with these; and ∫ D₂ dt of each, in pc²."""
    energy, left, d_integral = energy.copy(), np.full(len(energy), m.age), np.zeros(len(energy))
    rate, coefficient = 1.5 * collision_rates(m).sum(), synchrotron_coefficient(m.b_field)
    while (rows := np.flatnonzero(left > 0)).size:
        wait = np.minimum(rng.exponential(1 / rate, len(rows)), left[rows])
        first = energy[rows]
        last = 1 / (1 / first + coefficient * wait)
        power = m.delta_outer - 1
        d_integral[rows] += d_outer(m, 1.0) * (first**power - last**power) / (power * coefficient)
        left[rows] -= wait
        energy[rows] = np.where(left[rows] > 0, after_collision(rng, m, last), last)
    return energy, d_integral * YEAR / PC**2
