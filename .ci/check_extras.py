"""Checks the extras, given the folder of a small `jaxprop sample`."""

import sys
from pathlib import Path

import arviz
from astropy.io import fits

import jaxprop as jp

folder = Path(sys.argv[1])
radius = arviz.from_netcdf(folder / "chains.nc").posterior["r_star"].values
assert radius.shape == (2, 20)
assert abs(radius.mean() - 63.7) < 5, radius

halo = jp.preset("geminga").replace(history=jp.SpinDown())
jp.write_template(halo, folder / "halo.fits", [1e3, 1e4], ra=98.5, dec=17.8, width=4, pixel=0.5)
assert fits.getdata(folder / "halo.fits").min() > 0

for figure in (jp.plot_spectrum(folder), jp.plot_sky(halo, 1e4, frame="galactic")):
    figure.savefig(folder / "figure.png")
assert "Posterior median" in jp.compare(folder).to_latex()
explorer = jp.explore(jp.load_result(folder))
explorer.sliders["r_star"].value = 80.0
assert explorer.chi2 > 50
assert abs(explorer.fit().chi2 - 27.00) < 0.3
