"""A model's halo as a gammapy `SkyModel`, whose parameters gammapy can fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxprop.errors import InputError, import_extra, require_name
from jaxprop.model.model import Model
from jaxprop.model.part import Range
from jaxprop.model.spellings import PLAIN_SPELLINGS
from jaxprop.observables.gamma import gamma_flux
from jaxprop.observables.inputs import checked_source
from jaxprop.observables.photons import OPENING
from jaxprop.observables.sky import SkyTable
from jaxprop.solvers.solver import Solver
from jaxprop.units import PHOTON_FLUX_UNIT

# The mean of 1/θ over a square is its value at this share of the side.
_CUSP = 1 / 3.5


def _limits(within: Range) -> dict[str, float]:
    """gammapy takes NaN for no limit, and may step onto one."""
    low = within.low if within.closed else within.low + 1e-6
    ends = {"min": low, "max": within.high - 1e-6}
    return {key: end if np.isfinite(end) else np.nan for key, end in ends.items()}


def _at(model: Model, values: dict[str, Any]) -> Model:
    return model.with_values({name: float(np.squeeze(value)) for name, value in values.items()})


def _spectral_members(model: Model) -> dict[str, Any]:
    import astropy.units as u

    def evaluate(energy: Any, **values: Any) -> Any:
        flux = gamma_flux(_at(model, values), energy.to_value("GeV"))
        return np.asarray(flux, float) * u.Unit(PHOTON_FLUX_UNIT)

    return {"evaluate": staticmethod(evaluate), "tag": ["JaxpropSpectralModel"]}


def _spatial_members(model: Model, radius: float, resolution: float, solver: Any) -> dict[str, Any]:
    import astropy.units as u
    from astropy.coordinates import angular_separation, position_angle

    def evaluate(lon: Any, lat: Any, energy: Any, lon_0: Any, lat_0: Any, **values: Any) -> Any:
        """The brightness over the whole halo's flux, which the spectral model gives."""
        moved, in_gev = _at(model, values), energy.to_value("GeV")
        distinct, plane = np.unique(in_gev, return_inverse=True)
        table = SkyTable.of(moved, distinct, _CUSP * resolution, radius, solver=solver)
        whole = np.asarray(gamma_flux(moved, distinct), float)
        plane = plane.reshape(np.shape(in_gev))
        angle = angular_separation(lon_0, lat_0, lon, lat).to_value("deg")
        turn = position_angle(lon_0, lat_0, lon, lat).deg
        share = table.at(angle, turn, plane) / np.where(whole == 0, np.inf, whole)[plane]
        return np.where(angle <= radius, share, 0.0) / u.sr

    return {
        "evaluate": staticmethod(evaluate),
        "evaluation_radius": radius * u.deg,
        "evaluation_bin_size_min": resolution * u.deg,
        "tag": ["JaxpropSpatialModel"],
    }


def gammapy_model(
    model: Model,
    free: Sequence[str] = ("log10_d_inner", "spectral_index", "efficiency"),
    *,
    radius: float = 30.0,
    resolution: float = 0.1,
    name: str = "halo",
    solver: Solver | None = None,
) -> Any:
    """The inverse-Compton halo as a `SkyModel` at the model's `ra` and `dec`. It needs gammapy.

    Args:
        free: the parameters that gammapy gets, as plain numbers in jaxprop's units. Its spectral
            and spatial models share them.
        radius: degrees; the model is 0 beyond.
        resolution: degrees; gammapy samples larger pixels this finely.
    """
    models = import_extra("gammapy.modeling.models", "gammapy")
    parameter = import_extra("gammapy.modeling", "gammapy").Parameter
    model = checked_source(model)
    radius = OPENING.checked("radius", radius)
    resolution = OPENING.checked("resolution", resolution)
    if resolution >= radius:
        raise InputError("the resolution must be finer than the radius", about="resolution")
    values, ranges = model.parameters(), model.ranges()
    names = [PLAIN_SPELLINGS.get(n, n) for n in ([free] if isinstance(free, str) else free)]
    for own in names:
        require_name("parameter", own, values)
    shared = {n: parameter(n, float(values[n]), **_limits(ranges[n])) for n in names}
    # The shape does not depend on the efficiency, so gammapy can keep it while that changes.
    of_shape = {n: item for n, item in shared.items() if n != "efficiency"}
    place = {
        "lon_0": parameter("lon_0", model.ra, "deg", frozen=True),
        "lat_0": parameter("lat_0", model.dec, "deg", min=-90, max=90, frozen=True),
    }
    # gammapy finds a model's parameters in its class, so each choice of them needs its own.
    spectral = type(
        "JaxpropSpectralModel", (models.SpectralModel,), shared | _spectral_members(model)
    )
    members = _spatial_members(model.with_values({"efficiency": 1.0}), radius, resolution, solver)
    spatial = type("JaxpropSpatialModel", (models.SpatialModel,), place | of_shape | members)
    return models.SkyModel(spectral(**shared), spatial(**of_shape, frame="icrs"), name=name)
