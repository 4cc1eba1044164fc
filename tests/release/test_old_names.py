"""Renamed members answer to their released names, also where a user's subclass overrides one."""

import numpy as np
import pytest
from approx import approx

import jaxprop as jp
from jaxprop.parts import Diffusion, Range


def test_old_names_give_the_same(geminga):
    model = geminga.with_own({"history": jp.SpinDown(), "motion": jp.Moving(100.0)})
    assert (model.is_round, model.history.gives_power, model.doubts()) == (False, True, [])
    assert model.ranges()["tau0"] == Range(0, unit="yr")
    assert next(model.history.own_parameters()) == ("tau0", 1.2e4, Range(0, unit="yr"))
    assert (model.diffusion.jumps(model), Range(0).holds(1)) == (1, True)
    np.testing.assert_allclose(jp.Anisotropic().flattening().heading, model.motion.heading())
    density = jp.Anisotropic().kernel(spread=1.0, elapsed=1.0, radius=0.0)
    assert density == approx((4 * np.pi) ** -1.5)
    assert (jp.Characteristics().follows_motion, jp.OperatorSplitting().follows_motion) == (
        True,
        False,
    )
    assert jp.OperatorSplitting().covering(geminga.replace(age=2e6), 10.0, 250.0).max_steps == 2048


def test_an_override_under_an_old_name_is_obeyed(geminga):
    class Wide(jp.TwoZone):
        def ties(self, model):
            yield from super().ties(model)
            yield "r_star must be above 60", model.r_star > 60

    class Doubled(jp.Superdiffusion):
        def kernel(self, spread, elapsed, radius):
            return 2 * super().kernel(spread, elapsed, radius)

    assert issubclass(Wide, Diffusion)
    with pytest.raises(jp.InputError, match="above 60"):
        geminga.replace(diffusion=Wide())
    doubled, plain = (
        jp.positron_flux(geminga.replace(diffusion=part()), 100.0)
        for part in (Doubled, jp.Superdiffusion)
    )
    assert doubled == approx(2 * plain, rel=1e-12)
