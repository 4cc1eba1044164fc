"""The halo's model classes for gammapy. Importing this module lets gammapy read them from YAML."""

import os
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any, ClassVar, NoReturn, Self

import astropy.units as u
import jax.numpy as jnp
import numpy as np
from astropy.coordinates import angular_separation, position_angle
from gammapy.maps import MapAxis, WcsGeom
from gammapy.modeling import Parameter, Parameters, models

from jaxprop.config.config import Config
from jaxprop.config.describe import describe_model, describe_solver
from jaxprop.errors import InputError
from jaxprop.model.model import Model
from jaxprop.observables.aperture import WHOLE, Aperture
from jaxprop.observables.emission import INVERSE_COMPTON
from jaxprop.observables.sky import Pairs, Sky
from jaxprop.parameters.declaration import Range
from jaxprop.runtime.parallel import enable_x64
from jaxprop.runtime.storage import FORMAT_VERSION, as_json
from jaxprop.solvers.select import select_solver
from jaxprop.solvers.solver import Solver
from jaxprop.units import PHOTON_FLUX_UNIT

# The mean of 1/θ over a square is its value at this fraction of the side.
_MEAN_INVERSE_ANGLE = 1 / 3.5
_TYPICAL_ENERGY = 10 * u.TeV


@cache
def _first_process() -> int:
    """The one that first ran JAX here; a forked copy inherits the answer."""
    return os.getpid()


def _limits(within: Range) -> dict[str, float]:
    """gammapy takes NaN for no limit, and may step onto one."""
    low = within.low if within.closed else within.low + 1e-6
    ends = {"min": low, "max": within.high - 1e-6}
    return {key: end if np.isfinite(end) else np.nan for key, end in ends.items()}


class _OfHalo:
    """What the spectral and the spatial model share: a `Model`, and gammapy's `free` parameters."""

    tag: ClassVar[list[str]]

    def __init__(
        self,
        model: Model,
        free: Sequence[str],
        *position: Any,
        aperture: Aperture = None,
        solver: Solver | None = None,
        **options: Any,
    ) -> None:
        self.halo, self.free, self.aperture, self.solver = model, list(free), aperture, solver
        # A worker process starts in JAX's default precision.
        self.is_x64 = jnp.result_type(float) == jnp.float64
        values, declared = model.parameters(), model.declarations()
        own = [Parameter(n, float(values[n]), **_limits(declared[n].within)) for n in free]
        self.default_parameters = Parameters([*position, *own])
        super().__init__(**options)

    def _at(self, values: dict[str, Any]) -> Model:
        if os.getpid() != _first_process():
            raise InputError(
                "JAX hangs in a forked process; for gammapy's n_jobs, first call "
                'multiprocessing.set_start_method("spawn")'
            )
        return self.halo.with_values({name: float(np.squeeze(v)) for name, v in values.items()})

    def _stored(self, data: dict[str, Any], **more: Any) -> dict[str, Any]:
        config = {"format_version": FORMAT_VERSION, "model": describe_model(self.halo)}
        config |= {"solver": describe_solver(self.solver)} if self.solver else {}
        (entry,) = data.values()
        own = {"config": config, "free": self.free, "aperture": self.aperture}
        entry["jaxprop"] = as_json(own | more)
        return data

    @classmethod
    def from_parameters(cls, *_: Any, **__: Any) -> NoReturn:
        raise InputError("a halo needs its whole model; make it with jaxprop.gammapy_model")

    from_position = from_parameters

    @classmethod
    def from_dict(cls, data: dict[str, Any], **_: Any) -> Self:
        entry = data.get("spectral") or data.get("spatial") or data
        options = {"aperture": WHOLE, **entry["jaxprop"]}  # format 1 knew no other
        config = Config(options.pop("config"), is_stored=True)
        options |= {"solver": config.solver()} if "solver" in config.entries else {}
        built = cls(config.source(), **options)  # type: ignore[arg-type]
        stored = {item["name"]: item for item in entry["parameters"]}
        merged = [own.to_dict() | stored.get(own.name, {}) for own in built.default_parameters]
        for parameter in Parameters.from_dict(merged):
            setattr(built, parameter.name, parameter)
        return built


class JaxpropSpectralModel(_OfHalo, models.SpectralModel):
    """The halo's inverse-Compton flux in the `aperture`."""

    tag: ClassVar = ["JaxpropSpectralModel"]
    reference: ClassVar = _TYPICAL_ENERGY  # around which gammapy seeks the pivot energy

    def evaluate(self, energy: Any, *in_order: Any, **values: Any) -> Any:
        """The values broadcast against the energy: gammapy propagates errors by arrays of draws."""
        values = dict(zip(self.free, in_order, strict=False)) | values
        columns = {name: u.Quantity(value, "").value for name, value in values.items()}
        factor = 1.0
        if "efficiency" in columns and select_solver(self.solver, self.halo).traits.is_linear:
            factor, columns["efficiency"] = columns["efficiency"], np.ones(())
        draws = np.stack(np.broadcast_arrays(*columns.values(), 0.0), axis=-1)  # never empty
        rows, draw = np.unique(draws.reshape(-1, draws.shape[-1]), axis=0, return_inverse=True)
        distinct, plane = np.unique(energy.to_value("GeV"), return_inverse=True)
        flux = np.full((len(rows), len(distinct)), np.nan)
        for spectrum, row in zip(flux, rows, strict=True):
            # gammapy leaves out the NaN of a draw that is unphysical.
            with suppress(*[InputError] * (len(rows) > 1)), enable_x64(self.is_x64):
                pairs = Pairs(
                    self._at(dict(zip(columns, row, strict=False))),
                    self.solver,
                    distinct,
                    many=True,
                )
                spectrum[:] = pairs.flux(distinct, INVERSE_COMPTON, self.aperture)
        chosen = flux[draw.reshape(draws.shape[:-1]), plane.reshape(np.shape(energy))]
        return factor * chosen * u.Unit(PHOTON_FLUX_UNIT)

    def to_dict(self, full_output: bool = False) -> dict[str, Any]:
        return self._stored(super().to_dict(full_output))


class JaxpropSpatialModel(_OfHalo, models.SpatialModel):
    """The brightness over the flux in the `aperture`, out to `radius`; angles are in degrees."""

    tag: ClassVar = ["JaxpropSpatialModel"]

    def __init__(
        self,
        model: Model,
        free: Sequence[str],
        radius: float,
        resolution: float,
        solver: Solver | None = None,
        aperture: Aperture = None,
    ) -> None:
        self.radius, self.resolution = radius, resolution
        longitude = Parameter("lon_0", model.ra, "deg", frozen=True)
        latitude = Parameter("lat_0", model.dec, "deg", min=-90, max=90, frozen=True)
        # Where the shape does not depend on the efficiency, gammapy keeps it while that changes.
        if select_solver(solver, model).traits.is_linear:
            free = [name for name in free if name != "efficiency"]
            model = model.with_values({"efficiency": 1.0})
        super().__init__(
            model, free, longitude, latitude, aperture=aperture, solver=solver, frame="icrs"
        )

    @property
    def evaluation_radius(self) -> Any:
        return self.radius * u.deg

    @property
    def evaluation_bin_size_min(self) -> Any:
        return self.resolution * u.deg

    def plot(self, ax: Any = None, geom: Any = None, **options: Any) -> Any:
        """With no `geom`, the halo at 10 TeV."""
        if geom is None:
            axis = MapAxis.from_energy_edges([0.5, 2] * _TYPICAL_ENERGY, name="energy_true")
            geom = WcsGeom.create(200, self.radius / 100, skydir=self.position, axes=[axis])
        return super().plot(ax, geom, **options)

    def evaluate(
        self, lon: Any, lat: Any, energy: Any, lon_0: Any, lat_0: Any, **values: Any
    ) -> Any:
        moved, in_gev = self._at(values), energy.to_value("GeV")
        distinct, plane = np.unique(in_gev, return_inverse=True)
        nearest = _MEAN_INVERSE_ANGLE * self.resolution
        with enable_x64(self.is_x64):
            pairs = Pairs(moved, self.solver, distinct, many=True)
            table = Sky(pairs, distinct).table(nearest, self.radius)
            whole = pairs.flux(distinct, INVERSE_COMPTON, self.aperture)
        plane = plane.reshape(np.shape(in_gev))
        angle = angular_separation(lon_0, lat_0, lon, lat).to_value("deg")
        azimuth = position_angle(lon_0, lat_0, lon, lat).deg
        fraction = table.at(angle, azimuth, plane) / np.where(whole == 0, np.inf, whole)[plane]
        return np.where(angle <= self.radius, fraction, 0.0) / u.sr

    def to_dict(self, full_output: bool = False) -> dict[str, Any]:
        view = {"radius": self.radius, "resolution": self.resolution}
        return self._stored(super().to_dict(full_output), **view)


class JaxpropSkyModel(models.SkyModel):
    """A `SkyModel` whose two parts share their parameters; gammapy's copies would separate them."""

    def __init__(
        self, spectral_model: Any, spatial_model: Any = None, *args: Any, **kwargs: Any
    ) -> None:
        if isinstance(spectral_model, _OfHalo) and isinstance(spatial_model, _OfHalo):
            for name in set(spectral_model.free) & set(spatial_model.free):
                setattr(spatial_model, name, getattr(spectral_model, name))
        super().__init__(spectral_model, spatial_model, *args, **kwargs)

    def to_dict(self, full_output: bool = False) -> dict[str, Any]:
        return super().to_dict(full_output) | {"type": _SkyModelEntry.tag}


class _SkyModelEntry:
    """For gammapy's registry. The model itself keeps the tag by which gammapy knows a SkyModel."""

    tag = "JaxpropSkyModel"
    from_dict = JaxpropSkyModel.from_dict


models.SPECTRAL_MODEL_REGISTRY.append(JaxpropSpectralModel)
models.SPATIAL_MODEL_REGISTRY.append(JaxpropSpatialModel)
models.MODEL_REGISTRY.append(_SkyModelEntry)
