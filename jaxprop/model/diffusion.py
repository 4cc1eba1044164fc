"""Diffusion profiles D(E, r). The solvers see every profile as spherical shells of constant D."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprop.constants import CM_PER_PC, SECONDS_PER_YEAR
from jaxprop.diagnostics import Diagnostic
from jaxprop.errors import InputError, require_name
from jaxprop.model.values import ModelValues
from jaxprop.numerics.quadrature import gauss_rule
from jaxprop.parameters.declaration import LENGTH, Range, as_number, parameter
from jaxprop.parameters.part import Condition, Part, setting
from jaxprop.typing import Number

INNER_PIVOT = 1e5  # GeV
OUTER_PIVOT = 1.0  # GeV
LOG10_D = Range(20, 36, "log10 of cm²/s")
DELTA = Range(-1, 2)
DIFFUSION_PARAMETERS = ("r_star", "log10_d_inner", "delta_inner", "log10_d_outer", "delta_outer")
JUST_BEYOND = 1 + 1e-6  # a profile's last node, which may lie on a jump
LOG10_PC2_PER_YEAR = math.log10(CM_PER_PC**2 / SECONDS_PER_YEAR)


def _power_law(log10_d: Number, delta: Number, pivot: float, energy: Array) -> Array:
    log_d = math.log(10) * (log10_d - LOG10_PC2_PER_YEAR)
    return jnp.exp(log_d + delta * (jnp.log(energy) - math.log(pivot)))


def inner_coefficient(model: ModelValues, energy: Array) -> Array:
    """D₁(E) in pc²/yr."""
    return _power_law(model.log10_d_inner, model.delta_inner, INNER_PIVOT, energy)


def outer_coefficient(model: ModelValues, energy: Array) -> Array:
    """D₂(E) in pc²/yr."""
    return _power_law(model.log10_d_outer, model.delta_outer, OUTER_PIVOT, energy)


class Anisotropy(NamedTuple):
    """The geometry of anisotropic diffusion. Vectors are in the frame of `Motion`."""

    ratio: Number  # of the diffusion lengths across the axis and along it
    axis: Array  # (3,)
    sky_direction: Array  # (3,): the axis, projected on the sky and normalised


class Diffusion(Part):
    """The base class of diffusion profiles. A piecewise constant one defines `shells`."""

    # Whether D is the same at every radius, so that a burst spreads as a Gaussian.
    is_uniform: ClassVar[bool] = False
    # Whether the part brings its own Green's function; see `Transport`.
    has_own_kernel: ClassVar[bool] = False
    # Whether no particle is faster than light.
    is_causal: ClassVar[bool] = False
    # Whether diffusion is slower across an axis than along it.
    is_anisotropic: ClassVar[bool] = False
    # Whether D changes with time, so that `shells` are only today's; see `EvolvingDiffusion`.
    is_evolving: ClassVar[bool] = False
    # Whether the pairs change D, so that `shells` are only those at birth; see `SelfGenerated`.
    is_self_generated: ClassVar[bool] = False

    def halo_warnings(self, model: ModelValues) -> Iterator[Diagnostic]:
        """Where this profile makes the halo's shape unreliable."""
        yield from ()

    def anisotropy(self) -> Anisotropy:
        """For a diffusion that `is_anisotropic`."""
        raise NotImplementedError

    @property
    def unused_parameters(self) -> tuple[str, ...]:
        """Those of the model's `DIFFUSION_PARAMETERS` that this profile ignores."""
        return ()

    def shells(self, model: ModelValues, energy: Array, refinement: int = 1) -> tuple[Array, Array]:
        """The profile as shells of constant D.

        Args:
            model: gives `r_star` and the two power laws.
            energy: GeV, of any shape.
            refinement: a smooth profile makes this many times as many shells.

        Returns:
            The rising boundaries in pc, shape (n,); and D in pc²/yr, `(n + 1, *energy.shape)`.
        """
        raise NotImplementedError

    def for_earth(self) -> Diffusion:
        """The same profile, with shells that suit the density at `model.distance` alone."""
        return self

    def interface_count(self, model: ModelValues, refinement: int = 1) -> int:
        """How many boundaries `shells` gives."""
        return len(jax.eval_shape(lambda: self.shells(model, jnp.ones(1), refinement)[0]))

    def at(self, model: ModelValues, energy: Array, radius: Number, refinement: int) -> Array:
        """D in pc²/yr as the solvers see it, at one `radius`; a boundary counts as outside."""
        boundaries, coefficients = self.shells(model, energy, refinement)
        return coefficients[jnp.sum(boundaries <= radius)]

    def today(self, model: ModelValues, energy: Array, radius: Number) -> Array:
        """`at`, but a smooth profile gives its own value, and not that of a shell."""
        return self.at(model, energy, radius, 1)

    def model_constraints(self, model: ModelValues) -> Iterator[Condition]:
        """Conditions on this part and the model together, in the form of `constraints`."""
        yield from ()

    def fingerprint(self, model: ModelValues) -> list[str]:
        """What distinguishes this profile from another with equal fields, for resumed runs."""
        return []


class TwoZone(Diffusion):
    """The default `diffusion`: D₁ inside `r_star` and D₂ outside, as in Fang et al. (2018)."""

    def shells(self, model: ModelValues, energy: Array, refinement: int = 1) -> tuple[Array, Array]:
        laws = [inner_coefficient(model, energy), outer_coefficient(model, energy)]
        return jnp.reshape(model.r_star, 1), jnp.stack(laws)


class UniformDiffusion(Diffusion):
    """One of the model's two laws everywhere. A subclass declares the setting `law`."""

    is_uniform = True

    _is_listed = False

    if TYPE_CHECKING:

        @property
        def law(self) -> str: ...

    def __post_init__(self) -> None:
        require_name("diffusion law", self.law, ("inner", "outer"))
        super().__post_init__()

    @property
    def unused_parameters(self) -> tuple[str, ...]:
        other = "outer" if self.law == "inner" else "inner"
        return ("r_star", f"log10_d_{other}", f"delta_{other}")

    def shells(self, model: ModelValues, energy: Array, refinement: int = 1) -> tuple[Array, Array]:
        law = inner_coefficient if self.law == "inner" else outer_coefficient
        return jnp.zeros(0), law(model, energy)[None]


class OneZone(UniformDiffusion):
    """One diffusion coefficient everywhere. `r_star` then has no effect.

    Args:
        law: "inner" for the model's D₁(E), or "outer" for its D₂(E).
    """

    law: str = setting("outer")


class MultiZone(Diffusion):
    """Further shells between the slow zone, with D₁, and the interstellar medium, with D₂.

    Args:
        radii: the outer radius of each shell in pc, rising from `r_star`.
        log10_d, delta: D = d (E / 100 TeV)^δ in each shell, with d in cm²/s.
    """

    radii: tuple[Number, ...] = parameter(within=LENGTH, many=True, bounds=10, symbol="r")
    log10_d: tuple[Number, ...] = parameter(within=LOG10_D, many=True, symbol=r"\log_{10} D")
    delta: tuple[Number, ...] = parameter(
        within=DELTA, many=True, bounds=(0.0, 1.0), symbol=r"\delta"
    )

    def constraints(self) -> Iterator[Condition]:
        is_complete = len(self.radii) == len(self.log10_d) == len(self.delta) > 0
        message = "radii, log10_d and delta need one value for each shell"
        yield Condition(message, is_complete, ("radii",))

    def model_constraints(self, model: ModelValues) -> Iterator[Condition]:
        for inner, outer in pairwise((model.r_star, *self.radii)):
            message = "the shells' radii must rise, starting from r_star"
            yield Condition(message, inner <= outer, ("radii", "r_star"))

    def shells(self, model: ModelValues, energy: Array, refinement: int = 1) -> tuple[Array, Array]:
        between = [
            _power_law(log10_d, delta, INNER_PIVOT, energy)
            for log10_d, delta in zip(self.log10_d, self.delta, strict=True)
        ]
        laws = [inner_coefficient(model, energy), *between, outer_coefficient(model, energy)]
        return jnp.array([model.r_star, *self.radii]), jnp.stack(laws)


def shells_of_profile(
    profile: Callable[[Array], Array], nodes: Array, refinement: int
) -> tuple[Array, Array]:
    """`Diffusion.shells` for D as a function of one radius, which is smooth between the `nodes`.

    Two shells per interval match the mean and the first moment of 1/D, which makes the piecewise
    constant profile accurate to fourth order.
    """
    starts = jnp.concatenate([jnp.zeros(1), nodes[:-1]])

    def subdivided(fractions: np.ndarray) -> Array:
        return (starts[:, None] + (nodes - starts)[:, None] * fractions).ravel()

    radii = jnp.append(subdivided(gauss_rule(2, refinement)[0]), nodes[-1] * JUST_BEYOND)
    sampled = jax.vmap(profile)(radii)
    near, far = 1 / sampled[:-1:2], 1 / sampled[1:-1:2]
    mean, tilt = (near + far) / 2, (far - near) / math.sqrt(3)
    resolved = (near > 0) & (far > 0) & (near < 3 * far) & (far < 3 * near)
    halves = jnp.where(resolved[:, None], jnp.stack([mean - tilt, mean + tilt], 1), jnp.nan)
    coefficients = jnp.concatenate([1 / halves.reshape(-1, *sampled.shape[1:]), sampled[-1:]])
    return subdivided(np.arange(1, 2 * refinement + 1) / (2 * refinement)), coefficients


class ContinuousDiffusion(Diffusion):
    """The base class of smooth diffusion profiles. A subclass defines `coefficient` and `nodes`."""

    _is_listed = False

    def coefficient(self, model: ModelValues, energy: Array, radius: Array) -> Array:
        """The diffusion coefficient.

        Args:
            model: gives the parameters.
            energy: GeV, of any shape.
            radius: one distance from the pulsar, pc.

        Returns:
            D in pc²/yr, with the shape of `energy`.
        """
        raise NotImplementedError

    def nodes(self, model: ModelValues) -> Array:
        """Rising radii in pc between which D is smooth. Beyond the last, D stays constant."""
        raise NotImplementedError

    def shells(self, model: ModelValues, energy: Array, refinement: int = 1) -> tuple[Array, Array]:
        profile = partial(self.coefficient, model, energy)
        return shells_of_profile(profile, self.nodes(model), refinement)

    def today(self, model: ModelValues, energy: Array, radius: Number) -> Array:
        end = self.nodes(model)[-1] * JUST_BEYOND
        return self.coefficient(model, energy, jnp.minimum(radius, end))


class SmoothTransition(ContinuousDiffusion):
    """ln D goes from ln D₁ to ln D₂ as [1 + tanh((r − `r_star`) / `width`)] / 2.

    Args:
        width: of the transition, pc.
    """

    width: Number = parameter(within=LENGTH, symbol=r"\Delta r")

    def coefficient(self, model: ModelValues, energy: Array, radius: Array) -> Array:
        fraction = jax.nn.sigmoid(2 * (radius - model.r_star) / self.width)
        inner, outer = inner_coefficient(model, energy), outer_coefficient(model, energy)
        return jnp.exp((1 - fraction) * jnp.log(inner) + fraction * jnp.log(outer))

    def nodes(self, model: ModelValues) -> Array:
        # Uniform in asinh, so dense where ln D is steep. A wide transition starts at the centre.
        first = jnp.arcsinh(-jnp.minimum(model.r_star / self.width, 7.0))
        steps = first + (math.asinh(7.0) - first) * np.arange(65) / 64
        return jnp.maximum(model.r_star + self.width * jnp.sinh(steps), 1e-3 * model.r_star)

    def for_earth(self) -> Diffusion:
        # A subclass may have changed the profile.
        return _TransitionAtEarth(self.width) if type(self) is SmoothTransition else self


class _TransitionAtEarth(SmoothTransition):
    """The shells are most accurate at their nodes. With a node at Earth, half as many suffice."""

    def nodes(self, model: ModelValues) -> Array:
        nodes = super().nodes(model)[::2]
        # Clipping to each gap in turn inserts Earth's radius, and keeps the order.
        return jnp.clip(model.distance, jnp.append(0.0, nodes), jnp.append(nodes, nodes[-1]))

    def at(self, model: ModelValues, energy: Array, radius: Number, refinement: int) -> Array:
        # The node moves with Earth, so the density gradient there is that of the smooth profile.
        return self.coefficient(model, energy, jnp.asarray(radius))


class CustomDiffusion(ContinuousDiffusion):
    """Your own D(E, r).

    Args:
        function: `function(energy, radius, *values)` takes an array in GeV and one radius in pc,
            uses `jax.numpy`, and returns D in cm²/s.
        values: its parameters, which can be fitted as values_0, values_1, ...
        radii: pc, rising. D is sampled between them, and is constant beyond the last. Put one on
            each jump of D, and several across each steep change.
    """

    function: Callable[..., Any] = setting()
    values: tuple[Number, ...] = parameter((), within=Range(), many=True, symbol="p")
    radii: tuple[float, ...] = setting(tuple(np.geomspace(1, 1e4, 129).tolist()))

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["radii"] = tuple(np.ravel(as_number("radii", self.radii, "pc")).tolist())
        if not callable(self.function):
            raise InputError(
                "function must be callable, as function(energy, radius, *values)", about="function"
            )
        if not self.radii or not np.all(np.diff((0.0, *self.radii)) > 0):
            raise InputError("radii must be positive and rising", about="radii")

    def model_constraints(self, model: ModelValues) -> Iterator[Condition]:
        if np.ndim(model.r_star) == 0 and not any(np.ndim(value) for value in self.values):
            _, coefficients = self.shells(model, jnp.array([10.0, 1e3, 1e5]))
            yield Condition(
                "the diffusion function is not positive, or changes too fast between its radii; "
                "pass radii that lie on each jump and are closer across each steep change",
                jnp.all(jnp.isfinite(coefficients)) & self._jumps_lie_on_radii(model),
                ("function",),
            )

    @property
    def unused_parameters(self) -> tuple[str, ...]:
        return DIFFUSION_PARAMETERS

    def fingerprint(self, model: ModelValues) -> list[str]:
        # Two functions may share a name, so take samples of D itself.
        _, coefficients = self.shells(model, jnp.array([10.0, 1e4]))
        return [f"{value:.5g}" for value in np.ravel(coefficients[::4])]

    def _jumps_lie_on_radii(self, model: ModelValues) -> Array:
        ends = np.array((1e-2 * self.radii[0], *self.radii))
        inside = ends[:-1, None] + np.diff(ends)[:, None] * np.linspace(1e-3, 1 - 1e-3, 9)
        energy = jnp.array([10.0, 1e3, 1e5])
        sample = jax.vmap(jax.vmap(lambda radius: self.coefficient(model, energy, radius)))
        curvature = jnp.diff(jnp.log(sample(jnp.asarray(inside[1:]))), n=2, axis=1)
        return jnp.all(jnp.abs(curvature) < 0.05)

    def coefficient(self, model: ModelValues, energy: Array, radius: Array) -> Array:
        in_cgs = jnp.asarray(self.function(energy, radius, *self.values))
        return jnp.broadcast_to(in_cgs * 10**-LOG10_PC2_PER_YEAR, energy.shape)

    def nodes(self, model: ModelValues) -> Array:
        return jnp.array(self.radii)
