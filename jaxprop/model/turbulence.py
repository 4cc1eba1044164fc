"""Alfvén waves that streaming pairs excite, and that slow their own diffusion.

The equations are those of Evoli, Linden & Morlino (2018, arXiv:1807.09263), with the damping of
their present code. F is the waves' energy for each ln k at k = 1/r_L, in units of B²/8π:

    D = c r_L / 3F,    ∂F/∂t = v_A E² |∇N| / 6U_B − 0.052 (v_A / r_L) (F^1.5 − F₀^1.5)
"""

import math
from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from jaxprop import constants
from jaxprop.constants import CM_PER_PC, GEV_PER_ERG, LIGHT_SPEED_PC_PER_YEAR, SECONDS_PER_YEAR
from jaxprop.errors import require_name
from jaxprop.model.diffusion import Diffusion, outer_coefficient
from jaxprop.model.values import ModelValues
from jaxprop.parameters.declaration import LENGTH, Range, parameter
from jaxprop.parameters.part import Condition, setting
from jaxprop.typing import Number

_KOLMOGOROV = 0.052  # (2 C_K)^−3/2 with C_K = 3.6, of the nonlinear damping
# In a field of 1 µG: r_L in pc at 1 GeV, U_B in GeV/cm³, and v_A in pc/yr for 1 proton in a cm³.
_LARMOR_RADIUS = 1e9 / (constants.LIGHT_SPEED * 1e-14) / CM_PER_PC
_FIELD_DENSITY = 1e-12 / (8 * math.pi) * GEV_PER_ERG
_ALFVEN_SPEED = 1e-6 / math.sqrt(4e-3 * math.pi * constants.PROTON_MASS_IN_MG)
_ALFVEN_SPEED *= SECONDS_PER_YEAR / CM_PER_PC
_SOURCES_IN_TUBE = 5.0


class SelfGenerated(Diffusion):
    """D is D₂ at birth, and then falls where the pairs excite waves. `r_star` and D₁ play no part.

    The flux is not proportional to the efficiency. A tube gives only `density` and
    `diffusion_coefficient`, whose radius is then the distance along it.

    Args:
        geometry: "sphere" for an infinite medium, or "tube" for a flux tube along the field.
        source_size: σ of the Gaussian source, pc.
        ion_density: of protons, cm⁻³. With `b_field`, it sets the Alfvén speed.
        tube_radius: pc.
        tube_length: from the pulsar to either end, where the pairs leave; pc.
    """

    is_self_generated = True

    geometry: str = setting("sphere")
    source_size: Number = parameter(1.0, within=LENGTH, bounds=10, symbol=r"\sigma_\mathrm{s}")
    ion_density: Number = parameter(1.0, within=Range(0, unit="cm-3"), symbol="n_i")
    tube_radius: Number = parameter(1.0, within=LENGTH, bounds=10, symbol=r"R_\mathrm{tube}")
    tube_length: Number = parameter(500.0, within=LENGTH, bounds=10, symbol=r"L_\mathrm{tube}")

    def __post_init__(self) -> None:
        require_name("geometry", self.geometry, ("sphere", "tube"))
        super().__post_init__()

    @property
    def is_tube(self) -> bool:
        return self.geometry == "tube"

    @property
    def unused_parameters(self) -> tuple[str, ...]:
        of_tube = () if self.is_tube else ("tube_radius", "tube_length")
        return ("r_star", "log10_d_inner", "delta_inner", *of_tube)

    def constraints(self) -> Iterator[Condition]:
        if self.is_tube:
            yield Condition(
                f"the tube must hold the source, so tube_length must be at least "
                f"{_SOURCES_IN_TUBE:g} times source_size",
                self.tube_length >= _SOURCES_IN_TUBE * self.source_size,
                ("tube_length", "source_size"),
            )

    def model_constraints(self, model: ModelValues) -> Iterator[Condition]:
        yield Condition("Alfvén waves need a b_field above 0", model.b_field > 0, ("b_field",))

    def shells(self, model: ModelValues, energy: Array, refinement: int = 1) -> tuple[Array, Array]:
        return jnp.zeros(0), outer_coefficient(model, energy)[None]

    def wave_rates(self, model: ModelValues, energy: Array) -> tuple[Array, Array]:
        """g and Γ in ∂f/∂t = g |∇N| − Γ (f^1.5 − 1), for f = F / F₀ = D₂ / D.

        `energy` is in GeV. Γ is in yr⁻¹, and so is g |∇N| for N in GeV⁻¹ cm⁻³ and lengths in pc.
        """
        larmor = _LARMOR_RADIUS * energy / model.b_field
        speed = _ALFVEN_SPEED * model.b_field / jnp.sqrt(self.ion_density)
        background = LIGHT_SPEED_PC_PER_YEAR * larmor / (3 * outer_coefficient(model, energy))
        growth = speed / (6 * _FIELD_DENSITY) * (energy / model.b_field) ** 2 / background
        return growth, _KOLMOGOROV * speed / larmor * jnp.sqrt(background)
