import math

import pytest
import xarray as xr

from xda.errors import SettingsError
from xda.io.ensembles.chunking import StoredShape, choose_chunks

SIZES = {"member": 40, "lat": 600, "lon": 1200, "depth": 10}
GRID = xr.Dataset(coords={dim: range(size) for dim, size in SIZES.items()})


def chunks(requested=None, **stored):
    return choose_chunks([StoredShape(SIZES, 8, stored)], GRID, requested, 40)


def megabytes(edges):
    return math.prod((SIZES | edges).values()) * 8 / 2**20


def test_default_blocks_are_compact_whole_columns():
    edges = chunks()
    assert set(edges) == {"lat", "lon"}
    assert 16 < megabytes(edges) <= 32
    assert 0.7 < edges["lat"] / edges["lon"] < 1.4


def test_blocks_follow_stored_chunks_within_a_memory_limit():
    edges = chunks(lat=45, lon=70)
    assert edges["lat"] % 45 == edges["lon"] % 70 == 0
    assert chunks(lat=150, lon=150) == {"lat": 150, "lon": 150}
    assert 64 < megabytes(chunks(lat=600, lon=1200)) <= 128


def test_requests_are_honoured_or_refused():
    assert chunks({"lat": 60}) == {"lat": 60, "lon": -1}
    assert chunks(50) == {"lat": 50, "lon": 50}
    assert megabytes(chunks({"lat": 60, "lon": "auto"})) <= 32
    with pytest.raises(SettingsError, match="Did you mean 'lat'"):
        chunks({"latitude": 60})
    for size in (0, 2.5, "big", (1, 2)):
        with pytest.raises(SettingsError, match="invalid"):
            chunks({"lat": size})
