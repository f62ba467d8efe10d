"""Salinity near 35 goes by many labels, and none of them may bring in a factor of a thousand."""

import numpy as np
import pytest
import xarray as xr

import xda

STATES = dict.fromkeys(["psu", "1", "0.001", "1e-3", "g/kg", "g.kg-1", "gram/kilogram", "ppt"], 35)
STATES |= dict.fromkeys(["kg/kg", "gram/gram", "msu (g/g)"], 0.035)


def observed(name, value, units, wanted):
    state = xr.Dataset({name: ("x", np.full(2, float(value)), {"units": units})}, {"x": [0, 1]})
    obs = xda.observations(quantity=name, value=1.0, error=1.0, x=0.5, units=wanted)
    return xda.observe(state, obs).values


@pytest.mark.parametrize(("units", "value"), STATES.items())
@pytest.mark.parametrize("name", ["so", "SALT", "vosaline"])
def test_every_label_is_on_one_scale(name, units, value):
    found = observed(name, value, units, ["psu", "1", "0.001", "g kg-1", "kg kg-1"])
    np.testing.assert_allclose(found, [35, 35, 35, 35, 0.035])


def test_other_ratios_keep_their_factor():
    np.testing.assert_allclose(observed("q", 0.01, "1", ["g/kg", "%"]), [10, 1])
