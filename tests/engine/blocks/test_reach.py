import numpy as np
import pytest
import xarray as xr

import xda
from tests.builders import ensemble, letkf, ring, scattered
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
