"""Labels are checked against the data, and what all members share passes through."""

import numpy as np
import pytest
import xarray as xr

import xda
from tests.builders import ensemble

LETKF = xda.LETKF(xda.GaspariCohn("2000 km"))


def coast(name="sst"):
    """Land, stored as 0, fills the first two columns."""
    state = ensemble().rename(sst=name)
    wet = state.lon > state.lon[1]
    lon, lat = float(state.lon[1:3].mean()), float(state.lat[2])
    obs = xda.observations(quantity=name, value=25.0, error=0.5, lon=lon, lat=lat)
    return (25 + state - state.mean()) * wet, wet, obs


@pytest.mark.parametrize("chunks", [None, {"lon": 3}])
def test_zeros_in_every_member_are_suspected_of_being_land(chunks):
    state, _, obs = coast()
    state = state.chunk(chunks) if chunks else state
    with pytest.warns(xda.XdaWarning, match="probably land"):
        assert xda.observe(state, obs).mean() < 14
    advised = {"sst": (state["sst"] != 0).any("member")}
    assert xda.observe(state, obs, mask=advised).mean() > 22
    assert xda.observe(state, obs, mask=False).mean() < 14


def test_what_merely_runs_out_is_not_land():
    for name, units in (("aice", ""), ("H2OSNO", ""), ("prate", ""), ("burden", "kg m-2")):
        state, _, obs = coast(name)
        state[name].attrs["units"] = units
        assert xda.observe(state, obs).mean() < 14
    patchy, _, obs = coast("dye")
    assert xda.observe(patchy * np.exp(patchy.member - 1.0).clip(max=9), obs).min() < 14
    tracer, _, obs = coast("dye")
    tracer.dye[0, :, 2] = 0
    assert xda.observe(tracer, obs).mean() < 14


@pytest.mark.parametrize("at_coast", [True, False])
@pytest.mark.filterwarnings("ignore:.*No observation is used")
@pytest.mark.filterwarnings("ignore:.*times further from the prior")
def test_an_inverted_mask_is_noticed(at_coast):
    state, wet, obs = coast()
    obs = obs if at_coast else obs.assign_coords(lon=("obs", [float(state.lon[4])]))
    land = 1 - (wet * xr.ones_like(state.lat)).astype(int)
    with pytest.warns(xda.XdaWarning, match="seems inverted"):
        xda.analyze(state.assign(mask=land), obs, LETKF)
    assert xda.analyze(state.assign(mask=1 - land), obs, LETKF).observations.status == 0


@pytest.mark.parametrize("chunks", [None, {"lon": 3}])
def test_what_all_members_share_passes_through(chunks):
    state, wet, obs = coast()
    state, ones = state.where(wet), xr.ones_like(state.member, float)
    random = np.random.default_rng(0)
    shared = {
        "table": ones * xr.DataArray(random.normal(size=(20, 30)), dims=("category", "band")),
        "map_factor": ones
        * xr.DataArray(random.normal(size=state.sst.shape[1:]), dims=("lat", "lon")),
        "gravity": ones * 9.81,
    }
    whole = state.assign(shared).chunk(chunks) if chunks else state.assign(shared)
    method = xda.LETKF(LETKF.localization, xda.MultiplicativeInflation(1.1), rotate=True)
    posterior = xda.analyze(whole, obs, method).posterior
    xr.testing.assert_identical(posterior[list(shared)], whole[list(shared)])
    xr.testing.assert_allclose(posterior.sst, xda.analyze(state, obs, method).posterior.sst)
    with pytest.raises(xda.XdaError, match="'table' has dimensions"):
        xda.analyze(whole.assign(table=whole.table + whole.member), obs, method)
