import numpy as np
import pytest
import xarray as xr

import xda
from tests.builders import ensemble, letkf, ring, scattered, single, statuses
from xda.engine.blocks import reach

ON_RING = xda.observations(quantity="u", value=1.0, error=0.5, x=np.arange(0.3, 12))


@pytest.mark.parametrize(
    ("prior", "obs", "method"),
    [(ensemble(), scattered(60), letkf()), (ring(), ON_RING, letkf(2.5))],
    ids=["sphere", "periodic"],
)
def test_searching_for_pieces_misses_none(prior, obs, method, monkeypatch):
    expected = xda.analyze(prior, obs, method).posterior
    monkeypatch.setattr(reach, "_COMPARED_PIECES", 0)
    chunked = prior.chunk({dim: 3 for dim in prior.dims if dim != "member"})
    found = xda.analyze(chunked, obs, method).posterior.compute()
    xr.testing.assert_allclose(found, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", [xda.LETKF, xda.EAKF])
def test_supplied_hx_beyond_every_column_is_out_of_reach(kind):
    prior, method = ensemble(lon=[0.0, 10], lat=[0.0, 10]), kind(xda.GaspariCohn("1000 km"))
    obs = single(lon=[18.0, 20], lat=0)  # the second could still change the first's H(x)
    hx = prior.sst.isel(lon=1, lat=0, drop=True).expand_dims(obs=2)
    both = xda.analyze(prior, obs, method, hx=hx)
    assert statuses(both) == ["USED", "OUT_OF_REACH"]
    first = xda.analyze(prior, obs.isel(obs=[0]), method, hx=hx.isel(obs=[0]))
    assert both.posterior.equals(first.posterior)
