"""Checks the extras, given the folder of a small `jaxprop sample`."""

import sys
from pathlib import Path

import arviz
from astropy.io import fits

import jaxprop as jp

folder = Path(sys.argv[1])
radius = arviz.from_netcdf(folder / "chains.nc").posterior["r_star"].values
assert radius.shape == (2, 20)
assert abs(radius.mean() - 64.4) < 5, radius

halo = jp.preset("geminga").replace(history=jp.SpinDown())
jp.write_template(halo, folder / "halo.fits", [1e3, 1e4], ra=98.5, dec=17.8, width=4, pixel=0.5)
assert fits.getdata(folder / "halo.fits").min() > 0
