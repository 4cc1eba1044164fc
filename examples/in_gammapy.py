"""
Fitting a counts map in gammapy
===============================

gammapy can use a halo as one of its own models. This simulates a counts map, and recovers the
diffusion coefficient, the spectral index and the efficiency from it.
"""

import astropy.units as u
import jax
import matplotlib.pyplot as plt
from astropy.coordinates import SkyCoord
from gammapy.datasets import MapDataset
from gammapy.irf import PSFMap
from gammapy.maps import MapAxis, WcsGeom
from gammapy.modeling import Fit

import jaxprop as jp

jax.config.update("jax_enable_x64", True)
truth = jp.preset("geminga").replace(history=jp.SpinDown())

# An invented instrument, with an even exposure and background and a Gaussian PSF.
energy = MapAxis.from_energy_bounds("3 TeV", "100 TeV", nbin=4)
centre = SkyCoord(truth.ra, truth.dec, unit="deg")
dataset = MapDataset.create(WcsGeom.create(skydir=centre, width=14, binsz=0.5, axes=[energy]))
dataset.exposure.data += 3e11  # m² s
dataset.background.data += 2.0
dataset.mask_safe.data[:] = True
dataset.psf = PSFMap.from_gauss(energy.copy(name="energy_true"), sigma=0.3 * u.deg)
dataset.models = jp.gammapy_model(truth, resolution=0.25)
dataset.fake(random_state=0)

halo = jp.gammapy_model(
    truth.replace(d_inner=8e27, spectral_index=2.3, efficiency=1.0), resolution=0.25
)
dataset.models = halo
result = Fit().run(dataset)
print(f"{dataset.counts.data.sum():.0f} counts; {result.optimize_result.message}")
for parameter in halo.spectral_model.parameters:
    true = truth.parameters()[parameter.name]
    print(f"{parameter.name} = {parameter.value:.3f} ± {parameter.error:.3f}; true {true:.3f}")
    if not (result.success and abs(parameter.value - true) < 3 * parameter.error):
        raise SystemExit("The fit did not recover the truth.")

dataset.counts.sum_over_axes().plot(add_cbar=True, stretch="sqrt").set_title("Simulated counts")
plt.savefig("in_gammapy.png", dpi=150)
