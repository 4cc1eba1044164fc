"""The halo on a square of sky around the pulsar, in an equal-area projection (ZEA).

Offsets are in degrees, towards rising longitude and latitude in the map's `Frame`.
"""

import threading
from collections.abc import Callable, Iterable
from functools import cached_property, partial
from itertools import starmap
from typing import Any, NamedTuple, Self

import numpy as np
import scipy

from jaxprop.errors import require_name
from jaxprop.model.astrometry import galactic_north_angle, to_galactic
from jaxprop.model.model import Model
from jaxprop.observables import checks, photons
from jaxprop.observables.aperture import Aperture, is_whole
from jaxprop.observables.emission import INVERSE_COMPTON, SYNCHROTRON, Process, emission_matrix
from jaxprop.observables.halo import Halo, halo_of, in_bands
from jaxprop.observables.halo_pairs import solve_pairs
from jaxprop.runtime.blocks import equal_blocks
from jaxprop.runtime.compilation import HostFunction, on_host
from jaxprop.solvers.select import select_solver
from jaxprop.solvers.solver import Solver
from jaxprop.typing import Number

_RINGS = 300
_POSITION_ANGLES = 720  # around a ring of a halo that is not circular
_ENERGIES_AT_ONCE, _PHOTONS_AT_ONCE, _ANGLES_AT_ONCE = 100, 16, 4
_SUBPIXELS = 4  # along each side; they average over the central cusp
FRAMES = ("icrs", "galactic")
BROADBAND = np.geomspace(1e-16, 1e6, 177)  # GeV; from 24 MHz to 1 PeV
_WIDEST = 90.0  # degrees, of a map whose width was not given


class Frame(NamedTuple):
    """The coordinates of a map. Its centre is today's pulsar; all angles are in degrees."""

    is_galactic: bool
    longitude: float
    latitude: float
    north: float  # the position angle of the map's vertical axis

    @classmethod
    def at(cls, name: str, ra: float, dec: float) -> Self:
        require_name("frame", name := str(name).lower(), FRAMES)
        if name == "icrs":
            return cls(False, ra % 360, dec, 0.0)
        glon, glat = map(float, to_galactic(ra, dec))
        return cls(True, glon, glat, float(galactic_north_angle(ra, dec)))


class SkyTable(NamedTuple):
    """The brightness on rings and position angles, from which maps are interpolated."""

    angle: np.ndarray  # (rings,), degrees
    planes: np.ndarray  # (energies, rings, position angles from 0 to 360°)

    def _corners(self, angle: np.ndarray, position_angle: np.ndarray) -> tuple[Any, Any]:
        """The four nodes of a flattened plane around each place, and their weights."""
        log_angle = np.log(np.maximum(angle, self.angle[0]))
        rings = np.interp(log_angle, np.log(self.angle), range(_RINGS))
        ring, outward = _between(rings, _RINGS - 1)
        columns = self.planes.shape[-1]
        azimuth, onward = _between(position_angle / 360 % 1 * (columns - 1), columns - 1)
        weights = [a * b for a in (1 - outward, outward) for b in (1 - onward, onward)]
        first = ring * columns + azimuth
        return first[..., None] + [0, 1, columns, columns + 1], np.stack(weights, axis=-1)

    def at(self, angle: np.ndarray, position_angle: np.ndarray, plane: np.ndarray) -> np.ndarray:
        """Both in degrees. `plane` gives each place its own energy, by its index."""
        nodes, weights = self._corners(angle, position_angle)
        flat = self.planes.reshape(len(self.planes), -1)
        return np.sum(weights * flat[np.asarray(plane)[..., None], nodes], axis=-1)

    def mean(self, samples: Iterable[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        """Over sets of angles and position angles, for every energy: (energies, *their shape)."""
        by_node = np.ascontiguousarray(self.planes.reshape(len(self.planes), -1).T)
        total, count = 0.0, 0
        for nodes, weights in starmap(self._corners, samples):
            rows = np.arange(0, nodes.size + 1, 4)
            matrix = scipy.sparse.csr_array(
                (weights.ravel(), nodes.ravel(), rows), (len(rows) - 1, len(by_node))
            )
            total, count = total + matrix @ by_node, count + 1
        return np.transpose(total).reshape(-1, *nodes.shape[:-1]) / count


def _in_blocks(values: np.ndarray, size: int) -> np.ndarray:
    """In rows of this `size`. The first values fill the last row."""
    return np.resize(values, (-(-np.size(values) // size), size))


def _compiled(function: Callable[..., Any]) -> dict[bool, HostFunction]:
    """By whether it takes far less time to run than to compile."""
    return {True: HostFunction(function, "least"), False: HostFunction(function, "moderate")}


_solve_pairs, _count_pairs = _compiled(solve_pairs), _compiled(photons.count_pairs)
_emission_matrix, _halo_of = _compiled(emission_matrix), _compiled(halo_of)
_whole_sky_flux = _compiled(photons.whole_sky_flux)
_brightness = HostFunction(photons.brightness_of, "moderate")
_flux_of_number = HostFunction(photons.flux_of_number, "least")
_enclosed_flux = HostFunction(photons.enclosed_flux, "moderate")


class Pairs:
    """One pulsar's pairs. They are solved when first needed, and once for all of its photons."""

    def __init__(
        self, model: Model, solver: Solver | None = None, energy: Number = (), many: bool = False
    ) -> None:
        """The solver's grid, if it has one, is extended down to `energy` (GeV).

        `many` says that others like these will follow, so that a longer compilation pays.
        """
        self.model = checks.checked_source(model)
        self.solver = select_solver(solver, model, energy)
        self.is_brief = model.is_spherical and not (many or self.solver.traits.solves_all_energies)
        self._density, self._solving = None, threading.Lock()

    def prepare(self, process: Process) -> None:
        """Start to compile the solve and this process's emission, side by side."""
        for part in process.parts:
            static = {"process": part, "solver": self.solver}
            _emission_matrix[self.is_brief].prepare(self.model, np.ones(_PHOTONS_AT_ONCE), **static)
        _solve_pairs[self.is_brief].prepare(self.model, solver=self.solver)

    @property
    def density(self) -> Any:
        with self._solving:  # two threads may ask at once
            if self._density is None:
                self._density = _solve_pairs[self.is_brief](self.model, solver=self.solver)
        return self._density

    @cached_property
    def number(self) -> Any:
        return _count_pairs[not self.solver.traits.counts_pairs](self.model, solver=self.solver)

    def emission(self, process: Process, energy: np.ndarray) -> np.ndarray:
        """`emission_matrix`, in blocks of one size, so that each process is compiled once."""
        blocks = _in_blocks(energy, _PHOTONS_AT_ONCE)
        compiled = partial(_emission_matrix[self.is_brief], self.model, solver=self.solver)
        first, *rest = (
            np.concatenate([compiled(block, process=part)[1] for block in blocks], axis=1)
            for part in process.parts
        )
        return sum(rest, first)[:, : len(energy)]

    def flux(self, energy: np.ndarray, process: Process, aperture: Aperture = None) -> np.ndarray:
        """As `gamma_flux`, at each 1-D `energy`."""
        model = self.model
        _, energy, _ = photons.checked_arguments(
            process, model, energy, None, not is_whole(aperture)
        )
        if is_whole(aperture):
            return on_host(_flux_of_number(model, self.number, self.emission(process, energy)))
        if aperture is not None or model.diffusion.is_anisotropic:
            return Sky(self, energy, process).flux(float(aperture or 180.0))
        flux = _whole_sky_flux[self.is_brief](model, self.density, self.emission(process, energy))
        return on_host(checks.warn_if_unresolved(model, flux))

    def broadband(self, energy: np.ndarray, aperture: Aperture) -> dict[str, np.ndarray]:
        """The flux of each process, and their "total"."""
        fluxes = {p.name: self.flux(energy, p, aperture) for p in (SYNCHROTRON, INVERSE_COMPTON)}
        return fluxes | {"total": np.sum([*fluxes.values()], axis=0)}


class Sky:
    """The light of `Pairs` at each 1-D photon `energy` (GeV), or in bands from there to `up_to`.

    Angles are in degrees. Each result has the energies as its first axis.
    """

    def __init__(
        self, pairs: Pairs, energy: Number, process: Process = INVERSE_COMPTON, up_to: Number = None
    ) -> None:
        self.pairs, self.model, self.process = pairs, pairs.model, process
        _, self.energy, _ = photons.checked_arguments(process, self.model, energy, None)
        self.up_to = photons.checked_band(self.energy, up_to)

    @cached_property
    def halos(self) -> list[Halo]:
        """In blocks of energies, which bound the memory and share a compilation."""
        matrix = in_bands(partial(self.pairs.emission, self.process), self.energy, self.up_to)
        return [
            _halo_of[self.pairs.is_brief](self.model, self.pairs.density, matrix[:, rows])
            for rows in equal_blocks(len(self.energy), _ENERGIES_AT_ONCE)
        ]

    def _joined(self, blocks: list[Any]) -> np.ndarray:
        values = np.concatenate(blocks, dtype=float)[: len(self.energy)]
        return np.asarray(checks.warn_if_unresolved(self.model, values))  # type: ignore[arg-type]

    def flux(self, aperture: float) -> np.ndarray:
        return self._joined([_enclosed_flux(halo, float(aperture)) for halo in self.halos])

    def brightness(self, angle: np.ndarray, position_angle: Number, psf: Number) -> np.ndarray:
        """As `surface_brightness`; `position_angle` is None, or has the shape of `angle`."""
        psf = photons.checked_opening("psf", psf)

        def of_halo(halo: Halo) -> Any:
            if psf is None or not self.model.is_spherical:
                return _brightness(self.model, halo, angle, position_angle, psf)
            # Few angles at a time stay in the cache, and any number of them share a compilation.
            blocks = _in_blocks(angle, _ANGLES_AT_ONCE)
            values = np.hstack([_brightness(self.model, halo, each, None, psf) for each in blocks])
            return values[:, : np.size(angle)].reshape(-1, *np.shape(angle))

        return self._joined(list(map(of_halo, self.halos)))

    def table(self, nearest: float, farthest: float, psf: Number = None) -> SkyTable:
        angle = np.geomspace(nearest, min(farthest, 180), _RINGS)
        if self.model.is_spherical:
            return SkyTable(
                angle, np.repeat(self.brightness(angle[:, None], None, psf), 2, axis=-1)
            )
        rings, around = np.broadcast_arrays(
            angle[:, None], np.linspace(0, 360, _POSITION_ANGLES + 1)
        )
        return SkyTable(angle, self.brightness(rings, around, psf))

    def suitable_width(self, psf: Number = None) -> float:
        """The width of a map that holds the largest of the halos, to two digits.

        A halo ends where it is a hundred times fainter than anywhere beyond a thirtieth of that
        angle. That leaves out the central cusp, whose height depends on the resolution.
        """
        angle, planes = self.table(1e-4, _WIDEST / 2)
        profiles = planes.max(axis=-1)
        peaks = np.maximum.accumulate(profiles[:, ::-1], axis=1)[:, ::-1]
        ends = []
        for profile, peak in zip(profiles, peaks, strict=True):
            beyond_peak = angle > angle[np.argmax(profile)]
            faint = beyond_peak & (profile < np.interp(angle / 30, angle, peak) / 100)
            if peak[0] > 0:
                ends.append(angle[np.argmax(faint)] if faint.any() else _WIDEST)
        # A Gaussian falls a hundredfold in 3σ. Convolving would take as long as the map itself.
        radius = np.hypot(
            max(ends, default=_WIDEST), 3 * (photons.checked_opening("psf", psf) or 0)
        )
        return float(f"{min(2.3 * radius, _WIDEST):.2g}")

    def map(self, side: int, pixel: float, psf: Number = None, up: float = 0.0) -> np.ndarray:
        """Each pixel's mean brightness, shape (energies, side, side).

        As in FITS, rows run towards the position angle `up`, and columns to the right of that.
        """

        def place(west: np.ndarray, north: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            angle = np.degrees(2 * np.arcsin(np.radians(np.hypot(west, north)) / 2))
            return angle, up + np.degrees(np.arctan2(-west, north))

        table = self.table(pixel / 20, side * pixel, psf)
        return table.mean(starmap(place, pixel_offsets(side, pixel)))


def pixel_offsets(side: int, pixel: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Several samples of every pixel, as offsets along the rows and along the columns."""
    centres = (np.arange(side) - (side - 1) / 2) * pixel
    shifts = (np.arange(_SUBPIXELS) - (_SUBPIXELS - 1) / 2) / _SUBPIXELS * pixel
    return [(centres + dx, centres[:, None] + dy) for dx in shifts for dy in shifts]


def _between(position: np.ndarray, intervals: int) -> tuple[np.ndarray, np.ndarray]:
    index = np.minimum(position.astype(int), intervals - 1)
    return index, position - index


def sky_track(model: Model, time: np.ndarray, up: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The pulsar's offsets to the left and upwards, at each `time` in yr before today."""
    east, north, away = -np.asarray(model.motion.velocity(), float)[:, None] * time
    across = np.hypot(east, north)
    angle = np.arctan2(across, model.distance + away)
    scale = np.degrees(2 * np.sin(angle / 2)) / np.where(across > 0, across, 1.0)
    turned = scale * (north + 1j * east) * np.exp(-1j * np.radians(up))
    return turned.imag, turned.real
