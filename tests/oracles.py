"""Independent solutions in NumPy and SciPy, in cgs units. They share no code with jaxprop."""

import numpy as np
from scipy import integrate, optimize, special

PC, YEAR, LIGHT, GEV_PER_ERG = 3.0856775814913673e18, 3.15576e7, 2.99792458e10, 624.1509074460763
MASS, THOMSON, BOLTZMANN = 0.51099895e-3, 6.6524587321e-25, 8.617333262e-14
FLUX_PER_DENSITY = LIGHT / (8 * np.pi) * 1e4
NODES, WEIGHTS = special.roots_sh_legendre(96)


def flux_error(flux, truth, energy):
    """The project's error measure: relative, with a floor under 1% of what AMS-02 measures."""
    return np.abs(np.asarray(flux) - truth) / np.maximum(truth, 0.1 / np.asarray(energy) ** 3)


def loss_rate(m, energy):
    """Schlickeiser-Ruppel losses in GeV/s."""
    density = (m.b_field * 1e-6) ** 2 / (8 * np.pi) * GEV_PER_ERG
    for kelvin, ev in zip(m.photon_temperature, m.photon_density, strict=True):
        knee = 3 * np.sqrt(5) / (8 * np.pi) * MASS**2 / (BOLTZMANN * kelvin)
        density = density + ev * 1e-9 / (1 + (energy / knee) ** 2)
    return 4 / 3 * THOMSON * LIGHT * density * (energy / MASS) ** 2


def d_inner(m, energy):
    return 10**m.log10_d_inner * (energy / 1e5) ** m.delta_inner


def d_outer(m, energy):
    return 10**m.log10_d_outer * energy**m.delta_outer


def over_track(m, function, low, high):
    """∫ function(E) dt while cooling from high to low."""
    span = np.log(high / low)
    energy = low * np.exp(span * NODES)
    return span * np.sum(WEIGHTS * function(energy) * energy / loss_rate(m, energy))


def birth_energy(m, energy):
    """None past the cooling edge."""

    def surplus(log_first):
        return over_track(m, np.ones_like, energy, np.exp(log_first)) / YEAR - m.age

    if surplus(np.log(m.e_max)) < 0:
        return None
    return np.exp(optimize.brentq(surplus, np.log(energy), np.log(m.e_max), xtol=1e-14))


def injected(m, energy, shape=None, breaks=None):
    """Pairs per GeV."""
    shape = shape or (lambda e: e**-m.spectral_index)
    content = integrate.quad(
        lambda x: np.exp(2 * x) * shape(np.exp(x)),
        np.log(m.e_min),
        np.log(m.e_max),
        points=None if breaks is None else np.log(breaks),
        epsabs=0,
    )[0]
    total = m.efficiency * 10**m.log10_energy * GEV_PER_ERG
    return total * shape(energy) / content * (energy >= m.e_min)


def two_zone_kernel(radius, r_star, inner, outer):
    """The density of one particle after ∫ D dt = inner and outer, by Laplace inversion."""
    reach = min(radius, r_star) / np.sqrt(inner) + max(radius - r_star, 0) / np.sqrt(outer)
    if reach > 50:
        return 0.0
    # A parabola through the saddle point keeps the relative accuracy in the far tail.
    step = 0.1
    root = max(reach / 2, 1.5) + 1j * step * (np.arange(80) + 0.5)
    k1, k2 = root / np.sqrt(inner), root / np.sqrt(outer)

    def sinh_ratio(length):
        return np.exp(k1 * (length - r_star)) * np.expm1(-2 * k1 * length) / rim

    rim = np.expm1(-2 * k1 * r_star)
    stiffness = inner * (-k1 * (2 + rim) / rim - 1 / r_star) + outer * (k2 + 1 / r_star)
    edge = -2 * k1 * np.exp(-k1 * r_star) / rim / stiffness
    if radius >= r_star:
        u = edge * np.exp(-k2 * (radius - r_star))
    else:
        u = sinh_ratio(r_star - radius) / inner + edge * sinh_ratio(radius)
    return 2 * step / np.pi * np.sum(u * root * np.exp(root**2)).real / (4 * np.pi * radius)


def two_zone_kernel_in_slab(radius, latitude, half_height, r_star, inner, outer, orders=12):
    """`two_zone_kernel` between absorbing planes, for an observer outside the zone.

    In the Laplace domain, the field is a sum of multipoles on each side of the zone's surface,
    matched there. So pairs that return from a plane are scattered by the zone, as they must be.
    """
    ell = np.arange(orders)[:, None]
    height, across = radius * np.sin(latitude), radius * np.cos(latitude)
    cosine = special.roots_legendre(orders)[0]
    sine = np.sqrt(1 - cosine**2)

    def outgoing(k, rho, z):
        """Multipoles about the pulsar that vanish on both planes; shape (orders, points)."""
        total = 0
        for n in range(-40, 41):
            offset = (-1) ** n * (z - 2 * n * half_height) - height
            r = np.hypot(rho, offset)
            radial = special.kve(ell + 0.5, k * r) * np.exp(-k * (r - r_star)) * np.sqrt(r_star / r)
            total = total + (-1) ** n * radial * special.eval_legendre(ell, offset / r)
        return total / special.kve(ell + 0.5, k * r_star)

    def transform(root):
        k1, k2, step = root / np.sqrt(inner), root / np.sqrt(outer), 1e-4 * r_star
        below, above = (
            outgoing(k2, r * sine, height + r * cosine) for r in (r_star - step, r_star + step)
        )
        # The logarithmic derivative of each regular solution, and the source's own current.
        growth = k1 * special.ive(ell + 1.5, k1 * r_star) / special.ive(ell + 0.5, k1 * r_star)
        legendre = special.eval_legendre(ell, cosine).T
        inside = inner * (legendre * (growth + ell / r_star).T) @ np.linalg.inv(legendre)
        source = 2 * k1 * np.exp(-k1 * r_star) / -np.expm1(-2 * k1 * r_star) / (4 * np.pi * r_star)
        matrix = inside @ (above + below).T / 2 - outer * (above - below).T / (2 * step)
        return np.linalg.solve(matrix, np.full(orders, source)) @ outgoing(k2, across, 0.0)[:, 0]

    reach = r_star / np.sqrt(inner) + (radius - r_star) / np.sqrt(outer)
    roots = max(reach / 2, 1.5) + 0.2j * (np.arange(30) + 0.5)
    return 0.4 / np.pi * sum(transform(z) * z * np.exp(z**2) for z in roots).real


def _equal_delta_kernel(m, energy, first, radius):
    inner = over_track(m, lambda e: d_inner(m, e), energy, first)
    outer = over_track(m, lambda e: d_outer(m, e), energy, first)
    return two_zone_kernel(radius * PC, m.r_star * PC, inner, outer)


def burst_density(m, energy, radius, kernel=_equal_delta_kernel):
    """Exact for equal deltas with the default kernel."""
    first = birth_energy(m, energy)
    if first is None:
        return 0.0
    amount = injected(m, first) * loss_rate(m, first) / loss_rate(m, energy)
    return amount * kernel(m, energy, first, radius)


def gaussian_kernel(law):
    def kernel(m, energy, first, radius):
        square = 4 * over_track(m, lambda e: law(m, e), energy, first)
        return np.exp(-((radius * PC) ** 2) / square) / (np.pi * square) ** 1.5

    return kernel


def spin_down_density(m, energy, radius, shape=None, breaks=(), kernel=_equal_delta_kernel):
    """A sum of bursts, by adaptive quadrature over the energy at injection."""
    tau0, n = m.history.tau0, m.history.braking_index
    power = (n + 1) / (n - 1)
    total = tau0 * ((1 + m.age / tau0) ** (1 - power) - 1) / (1 - power) * YEAR
    shape = shape or (lambda e: e**-m.spectral_index)
    scale = injected(m, m.e_max, shape, breaks or None) / shape(m.e_max)

    def integrand(depth):
        first = energy * np.exp(depth)
        time = m.age - over_track(m, np.ones_like, energy, first) / YEAR
        rate = (1 + time / tau0) ** -power / total * shape(first) * (first >= m.e_min)
        return rate * first * kernel(m, energy, first, radius)

    deepest = np.log((birth_energy(m, energy) or m.e_max) / energy)
    marks = [np.log(e / energy) for e in (*breaks, m.e_min)]
    marks += list(deepest * np.array([1e-5, 1e-4, 1e-3, 1e-2, 0.1, 0.9, 0.99, 0.999]))
    points = [mark for mark in marks if 0 < mark < deepest]
    value = integrate.quad(integrand, 0, deepest, points=points, epsabs=0, epsrel=1e-8, limit=200)
    return scale * value[0] / loss_rate(m, energy)


def brute_force_kernel(diffusion):
    """Any D(E, r in pc), by the method of lines on two fine meshes and extrapolation."""

    def on_mesh(m, energy, first, radius, count):
        length = 2 * np.sqrt(over_track(m, lambda e: diffusion(e, 1e5), energy, first)) / PC
        low, high = sorted([m.r_star, radius])
        middle = np.geomspace(low, high, count + 1)[1:]
        outside = np.geomspace(high, high + 4 * length, count + 1)[1:]
        r = np.concatenate([np.linspace(0, low, count + 1), middle, outside])
        faces = (r[1:] + r[:-1]) / 2
        volume = 4 / 3 * np.pi * np.diff(np.concatenate([[0], faces, r[-1:]]) ** 3)

        conductance = 4 * np.pi * faces**2 / np.diff(r) / PC**2

        def change(density, depth):
            e = first * np.exp(-depth)
            inflow = conductance * diffusion(e, faces) * e / loss_rate(m, e) * np.diff(density)
            return np.diff(inflow, prepend=0.0, append=0.0) / volume

        start = np.eye(1, len(r))[0] / volume[0]
        options = {"ml": 1, "mu": 1, "rtol": 1e-8, "atol": 1e-20, "mxstep": 100_000}
        today = integrate.odeint(change, start, [0, np.log(first / energy)], **options)[-1]
        return np.interp(radius, r, today) / PC**3

    def kernel(*arguments):
        return (4 * on_mesh(*arguments, 400) - on_mesh(*arguments, 200)) / 3

    return kernel


def random_parameters(seed, count, *, equal_deltas, old_and_far=False):
    """Cases across the range for which the accuracy is stated."""
    rng = np.random.default_rng(seed)

    def log_uniform(low, high):
        return np.exp(rng.uniform(np.log(low), np.log(high), count))

    values = {
        "r_star": log_uniform(10, 150),
        "distance": log_uniform(100, 3000 if old_and_far else 1500),
        "age": log_uniform(1e6, 1e7) if old_and_far else log_uniform(3e4, 3e6),
        "log10_d_inner": np.log10(log_uniform(1e27, 3e28)),
        "delta_inner": rng.uniform(0.2, 0.6, count),
        "delta_outer": rng.uniform(0.2, 0.6, count),
        "b_field": rng.uniform(2, 6, count),
        "spectral_index": rng.uniform(1.6, 2.4, count),
    }
    # Earth near or inside the zone is the hardest case, so every fourth one is.
    values["r_star"][::4] = rng.uniform(80, 150, count)[::4]
    values["distance"][::4] = rng.uniform(100, 160, count)[::4]
    if equal_deltas:
        values["delta_outer"] = values["delta_inner"]
    return values
