import netCDF4
import numpy as np
import pytest
import xarray as xr

import xda
from xda.io.netcdf import NETCDF_LOCK

VALUES = np.arange(72.0).reshape(3, 4, 6)


@pytest.fixture
def paths(tmp_path):
    paths = [tmp_path / f"member_{number}.nc" for number in range(len(VALUES))]
    for path, values in zip(paths, VALUES, strict=True):
        coords = {"lat": np.arange(4.0), "lon": np.arange(6.0)}
        xr.Dataset({"sst": (("lat", "lon"), values)}, coords).to_netcdf(path)
    return paths


def assert_closed(paths):
    with NETCDF_LOCK:  # after a failure, dask's other threads may still be reading
        for path in paths:
            netCDF4.Dataset(path, "r+").close()  # HDF5 refuses this while the file is open


def test_a_computation_opens_each_member_once(paths, monkeypatch):
    sst, opened, real = xda.open_ensemble(paths, chunks=2).sst, [], netCDF4.Dataset
    with monkeypatch.context() as patch:
        patch.setattr(netCDF4, "Dataset", lambda path: opened.append(path) or real(path))
        np.testing.assert_array_equal((2 * sst).values, 2 * VALUES)
    assert sorted(opened) == paths
    assert_closed(paths)


def test_a_failed_computation_leaves_no_file_open(paths):
    sst = xda.open_ensemble(paths, chunks=2).sst.data
    with pytest.raises(ZeroDivisionError):
        sst.map_blocks(lambda block: 1 / 0, meta=sst._meta).compute()
    assert_closed(paths)
