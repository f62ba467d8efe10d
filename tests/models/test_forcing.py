"""Increments on trees."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import xda
from tests.builders import ring
from xda.errors import SettingsError, StateError
from xda.models.forcing import require_forcing, with_forcing

HALVING = xda.FunctionModel(
    lambda state, start, end: state / 2,
    forced=lambda state, increment, start, end: state / 2 + increment,
)
STILL = xda.FunctionModel(lambda state, start, end: state)


def tree():
    return xr.DataTree.from_dict({"ocean": ring(4), "air": ring(12, seed=1)})


def test_a_function_gets_a_child_for_every_component():
    def forced(state, increment, start, end):
        assert not increment["air"].data_vars
        state["ocean/u"] += increment["ocean/u"]
        return state

    state, increment = tree(), ring(4, seed=2)
    model = with_forcing(replace(STILL, forced=forced), {"ocean": increment}, 4.0)
    result = model.forecast(state, 0.0, 1.0)
    np.testing.assert_allclose(result["ocean/u"], ring(4).u + increment.u / 4)
    assert state.identical(tree())


@pytest.mark.parametrize("noisy", [False, True])
def test_each_coupling_step_gets_its_share(noisy):
    ocean = xda.AdditiveNoise(HALVING, xda.RandomField(1.0)) if noisy else HALVING
    model = xda.CoupledModel({"ocean": ocean, "air": STILL}, every=0.5)
    increment = ring(4, seed=2)
    forced = with_forcing(model, {"ocean": increment}, 1.0).forecast(tree(), 0.0, 1.0)
    change = forced - model.forecast(tree(), 0.0, 1.0)
    np.testing.assert_allclose(change["ocean/u"], (0.5 / 2 + 0.5) * increment.u)
    assert not change["air/u"].any()


def test_only_the_forced_components_need_a_model_that_can_be():
    model = xda.CoupledModel({"ocean": HALVING, "air": STILL})
    require_forcing(model, ["ocean"])
    with pytest.raises(SettingsError, match="In 'air': IAU needs a model"):
        require_forcing(xda.AdditiveNoise(model, xda.RandomField(1.0)), ["ocean", "air"])
    with pytest.raises(SettingsError, match="In 'air': IAU needs a model"):
        model.forced(tree(), tree(), 0, 1)
    with pytest.raises(StateError, match="component 'sea'"):
        model.forced(tree(), xr.DataTree.from_dict({"sea": ring(4)}), 0, 1)


def test_the_two_scale_model_takes_an_increment_as_a_constant_forcing():
    """A uniform increment of the slow ring is a larger F, to second order in the step."""
    state = xda.TwoScaleLorenz96(size=4, ratio=3).initial_state(2)
    state["slow"] = state["slow"].to_dataset().transpose()
    increment = {"slow": xr.full_like(state["slow"].to_dataset(), 0.06)}
    errors = []
    for dt in (1e-3, 5e-4):
        model = xda.TwoScaleLorenz96(size=4, ratio=3, dt=dt)
        forced = with_forcing(model, increment, 0.02).forecast(state, 0, 0.02)
        exact = replace(model, forcing=13.0).forecast(state, 0, 0.02)
        errors.append(float(abs(forced["slow/u"] - exact["slow/u"]).max()))
    assert errors[0] < 1e-4
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.2)
