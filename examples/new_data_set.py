"""
A kind of data of your own
==========================

A new kind of data is one subclass of ``Dataset``. Here it forecasts what a measured spectrum of the
positron dipole would add to the fit.
"""

import jax
import numpy as np

import jaxprop as jp
from jaxprop.parts import Dataset, PlotAxes


class DipoleSpectrum(Dataset):
    """The amplitude of the positrons' dipole at each energy, with isotropic backgrounds."""

    quantity = "dipole-spectrum"
    species = ("positrons",)

    def solve(self, source: jp.Model, detector: object, solver: object) -> tuple[jax.Array, ...]:
        energy, _ = detector.to_interstellar(self.energy)
        flux = jp.positron_flux(source, energy, solver=solver)
        return flux, jp.anisotropy(source, energy, solver=solver)

    def predict(self, flux_model: object, detector: object, solved: tuple) -> dict[str, jax.Array]:
        (flux, amplitude), (energy, _) = solved, detector.to_interstellar(self.energy)
        background = sum(flux_model.background_fluxes("positrons", energy).values())
        return {"total": amplitude * flux / (flux + background)}

    def axes(self) -> PlotAxes:
        return PlotAxes(r"Dipole amplitude $\delta$", y_scale="linear")


if __name__ == "__main__":
    # No experiment has measured this dipole, so the points are drawn around the best fit.
    energy, error = np.geomspace(20, 600, 6), np.full(6, 3e-4)
    planned = jp.Measurement(energy, 0 * energy, error, quantity="dipole-spectrum", name="Forecast")
    truth = {"r_star": 64.4, "efficiency": 0.68}
    (mock,) = jp.simulate(jp.Analysis(data=planned), truth, seed=1)

    result = jp.fit(jp.Analysis(data=["ams02-2021", mock], fix=["spectral_index"]))
    print(result)
    jp.plot_fit(result).savefig("new_data_set.png")
    assert result.converged
