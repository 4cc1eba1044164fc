"""Independent solutions for a moving pulsar, in cgs units. They share no code with jaxprop."""

import numpy as np
import oracles
from oracles import PC, YEAR, d_inner, d_outer, over_track
from scipy import special


def speed(m):
    return 1e5 * np.hypot(m.motion.transverse_velocity, m.motion.radial_velocity)


def earth(m):
    """Along and across the motion, from today's pulsar, in pc."""
    towards_earth = np.array([-m.motion.radial_velocity, m.motion.transverse_velocity])
    return tuple(m.distance * towards_earth * 1e5 / speed(m))


def density(m, energy, place, kernel):
    """At `place`, as `earth` gives one. `kernel` is one particle's density."""
    solution = oracles.spin_down_density if m.history.is_continuous else oracles.burst_density
    return solution(m, energy, np.multiply(place, PC), kernel=kernel)


def flux(m, energies, kernel):
    return oracles.FLUX_PER_DENSITY * np.array([density(m, e, earth(m), kernel) for e in energies])


def gaussian_kernel(law):
    """One zone: a Gaussian about the place of injection."""

    def kernel(m, energy, first, place):
        square = 4 * over_track(m, lambda e: law(m, e), energy, first)
        behind = speed(m) * over_track(m, np.ones_like, energy, first)
        distance = np.hypot(place[0] + behind, place[1])
        return np.exp(-(distance**2) / square) / (np.pi * square) ** 1.5

    return kernel


def _inverted(transform, saddle):
    """At t = 1, along the parabola s = root²."""
    step = 0.15
    root = saddle + 1j * step * (np.arange(60) + 0.5)
    return 2 * step / np.pi * np.sum(transform(root**2) * root * np.exp(root**2)).real


def _growing(order, x):
    """exp(-x) i_l(x), and the logarithmic derivative of i_l."""
    value = special.ive(order + 0.5, x)
    derivative = special.ive(order + 1.5, x) / value + order / x
    return np.sqrt(np.pi / (2 * x)) * value * np.exp(-1j * x.imag), derivative


def _falling(order, x):
    """exp(x) k_l(x), with k_0 = exp(-x) / x, and the logarithmic derivative of k_l."""
    value = special.kve(order + 0.5, x)
    return np.sqrt(2 / (np.pi * x)) * value, order / x - special.kve(order + 1.5, x) / value


def birthplace_kernel(m, energy, first, place, modes=30):
    """Exact multipoles in the Laplace domain, for equal deltas and a place outside the zone."""
    inner = over_track(m, lambda e: d_inner(m, e), energy, first)
    outer = over_track(m, lambda e: d_outer(m, e), energy, first)
    source = speed(m) * max(m.age * YEAR - over_track(m, np.ones_like, energy, first), 1.0)
    along, rim = place[0] + speed(m) * m.age * YEAR, m.r_star * PC
    radius = np.hypot(along, place[1])
    order = np.arange(modes)[:, None]
    angular = (2 * order + 1) / (4 * np.pi) * special.eval_legendre(order, along / radius)
    reach = abs(rim - source) / np.sqrt(inner if source < rim else outer)
    reach += (radius - rim) / np.sqrt(outer)

    def transform(s):
        k1, k2 = np.sqrt(s / inner), np.sqrt(s / outer)
        (i1, derivative1), (k_rim, derivative2) = (
            _growing(order, k1 * rim),
            _falling(order, k2 * rim),
        )
        onward = _falling(order, k2 * radius)[0] / k_rim * np.exp(-k2 * (radius - rim))
        # What a source on the rim gives there.
        on_rim = 1 / (rim**2 * (inner * k1 * derivative1 - outer * k2 * derivative2))
        if source < rim:
            at_source = _growing(order, k1 * source)[0] / i1 * np.exp(k1 * (source - rim))
        else:
            at_source = _falling(order, k2 * source)[0] / k_rim * np.exp(k2 * (rim - source))
            on_rim -= k2 / outer * _growing(order, k2 * rim)[0] * k_rim
        return np.sum(angular * at_source * on_rim * onward, axis=0)

    direct = 0.0 if source < rim else gaussian_kernel(d_outer)(m, energy, first, place)
    return direct + (_inverted(transform, max(reach / 2, 1.5)) if reach < 30 else 0.0)


def comoving_kernel(m, energy, first, place, modes=36):
    """Exact in the Laplace domain, for deltas of 0 and a place outside the zone.

    In each zone, N exp(v z / 2D) is a sum of Bessel functions. They are matched on the rim.
    """
    time = over_track(m, np.ones_like, energy, first)
    inner, outer = d_inner(m, energy) * time, d_outer(m, energy) * time
    tilt1, tilt2 = speed(m) * time / (2 * inner), speed(m) * time / (2 * outer)
    rim, radius, order = m.r_star * PC, np.hypot(*place), np.arange(modes)
    mu = special.roots_legendre(modes)[0][:, None]
    legendre = special.eval_legendre(order, mu)
    # The inner solution's weight on the rim over the outer one's, scaled to be at most 1.
    contrast = np.exp(-(tilt1 - tilt2) * rim * (mu + 1))

    def one(s):
        k1, k2 = np.sqrt(s / inner + tilt1**2), np.sqrt(s / outer + tilt2**2)
        direct = np.exp((tilt1 - tilt2 - k1) * rim) / (4 * np.pi * inner * rim) * contrast
        k_rim, derivative2 = _falling(order, k2 * rim)
        flux1 = inner / outer * rim * (k1 * _growing(order, k1 * rim)[1] - tilt1 * mu)
        flux2 = rim * (k2 * derivative2 - tilt2 * mu)
        direct_flux = -inner / outer * (k1 * rim + 1 + tilt1 * rim * mu) * direct
        inside = contrast * legendre
        matrix = np.block([[-inside, legendre], [-flux1 * inside, flux2 * legendre]])
        outside = np.linalg.solve(matrix, np.concatenate([direct, direct_flux]))[modes:, 0]
        onward = _falling(order, k2 * radius)[0] / k_rim * np.exp(-k2 * (radius - rim))
        angular = special.eval_legendre(order, place[0] / radius)
        return np.exp(-tilt2 * place[0]) * np.sum(outside * onward * angular)

    return _inverted(np.vectorize(one), 3.0)


def _injections(m, energy):
    """The energy at injection, and the pairs per GeV that each brings today."""
    first = oracles.birth_energy(m, energy)
    if not m.history.is_continuous:
        squeeze = oracles.loss_rate(m, first) / oracles.loss_rate(m, energy)
        return [first], [oracles.injected(m, first) * squeeze]
    # Nodes crowd towards today, for the cusp, and towards birth, for the spin-down.
    share = np.sin(np.pi / 2 * oracles.NODES) ** 4
    derivative = (
        2 * np.pi * np.sin(np.pi / 2 * oracles.NODES) ** 3 * np.cos(np.pi / 2 * oracles.NODES)
    )
    depth = np.log((first or m.e_max) / energy)
    firsts = energy * np.exp(depth * share)
    time = m.age - np.array([over_track(m, np.ones_like, energy, e) for e in firsts]) / YEAR
    tau0 = m.history.tau0  # with a braking index of 3
    rate = (1 + time / tau0) ** -2 * (1 / tau0 + 1 / m.age) / YEAR
    drops = firsts * depth * derivative * oracles.WEIGHTS
    return firsts, rate * oracles.injected(m, firsts) * drops / oracles.loss_rate(m, energy)


def sightline_density(m, energy, angle, position_angle, law):
    """∫ N ds in one zone, in GeV⁻¹ cm⁻³ pc, summed over Gaussians in the sky's own axes."""
    theta, phi = np.radians([angle, position_angle])
    sight = np.array([np.sin(theta) * np.sin(phi), np.sin(theta) * np.cos(phi), np.cos(theta)])
    heading, across = np.radians(m.motion.position_angle), m.motion.transverse_velocity
    velocity = 1e5 * np.array(
        [across * np.sin(heading), across * np.cos(heading), m.motion.radial_velocity]
    )
    total = 0.0
    for first, pairs in zip(*_injections(m, energy), strict=True):
        square = 4 * over_track(m, lambda e: law(m, e), energy, first) + 1.0
        source = [0, 0, m.distance * PC] - velocity * over_track(m, np.ones_like, energy, first)
        depth = source @ sight
        in_front = special.erfc(-depth / np.sqrt(square)) / 2
        total += pairs * in_front * np.exp((depth**2 - source @ source) / square) / (np.pi * square)
    return total / PC
