"""The light of all halos: against a reference table, and a sum over sources."""

import csv

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from approx import approx
from oracles_diffuse import summed_light
from paths import DATA

import jaxprop as jp

slow = pytest.mark.slow(optimise=False)
INNER = (15.0, 125.0), (-5.0, 5.0)
PULSAR = jp.Model(r_star=68.0, e_max=5e6)


@slow
def test_the_reference_table():
    for row in csv.DictReader((DATA / "diffuse.csv").read_text("utf-8").splitlines()):
        row = {name: float(row[name]) for name in row.keys() - {"case", "losses", "tau0"}}
        values = {name: row[name] for name in row.keys() & {*PULSAR.settable_names()}}
        model = PULSAR.replace(**values, absorption=jp.Transparent())
        box = (row["l_low"], row["l_high"]), (row["b_low"], row["b_high"])
        place = row["min_distance"], row["scale_height"]
        found = jp.diffuse_intensity(model, row["energy"], *box, 20.0, *place)
        assert found == approx(row["intensity"], rel=1e-3)


@slow
@pytest.mark.parametrize(
    ("r_star", "energy", "box", "place"),
    [
        (68.0, 1e6, INNER, (1000.0, 100.0)),  # over half is absorbed
        (8.0, 10.0, ((-1, 1), (-0.1, 0.1)), (1000.0, 100.0)),
        (250.0, 2e4, ((0, 360), (-90, 90)), (0.0, 100.0)),
        (8.0, 2e4, ((170, 200), (-40, -20)), (1000.0, 100.0)),
        (68.0, 300.0, ((20, 30), (1, 2)), (3000.0, 30.0)),
        (68.0, 2e4, ((0, 360), (70, 90)), (200.0, 400.0)),
    ],
)
def test_any_box_against_a_sum_over_sources(r_star, energy, box, place):
    model = PULSAR.replace(r_star=r_star)
    found = jp.diffuse_intensity(model, energy, *box, 20.0, *place)
    assert found == approx(summed_light(model, energy, *box, *place), rel=0.01)


@slow
def test_derivatives_against_finite_differences():
    @jax.jit
    def logs(x):
        model = PULSAR.replace(r_star=x[0], spectral_index=x[1])
        box = (x[2], 125.0), (-5.0, x[3])
        return jnp.log(jp.diffuse_intensity(model, np.array([1e2, 3e5]), *box, *x[4:]))

    point = np.array([68.0, 2.0, 15.0, 3.0, 20.0, 1000.0, 100.0])
    differences = np.array([logs(point + s) - logs(point - s) for s in np.diag(1e-3 * point)]).T
    np.testing.assert_allclose(jax.jacfwd(logs)(point) * point, differences / 2e-3, atol=1e-3)


@pytest.mark.parametrize(
    "bad",
    [
        {"longitude": (350, 10)},
        {"longitude": (0, 400)},
        {"latitude": (-5, 95)},
        {"latitude": 5},
        {"scale_height": 0},
        {"energy": -1},
    ],
)
def test_bad_input_is_named(bad):
    given = {"energy": 1e4, "longitude": INNER[0], "latitude": INNER[1]} | bad
    with pytest.raises(jp.InputError, match=next(iter(bad))):
        jp.diffuse_intensity(PULSAR, **given)
