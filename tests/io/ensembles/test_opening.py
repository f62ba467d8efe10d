import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

from xda.errors import FileError, SettingsError, StateError, XdaWarning
from xda.grid.conventions import register_convention, unregister_convention
from xda.grid.conventions.base import Convention
from xda.io import netcdf
from xda.io.ensembles.opening import open_ensemble
from xda.io.files import open_file
from xda.io.output import write_datasets

PATTERN = np.arange(24.0).reshape(4, 6)


def state(number):
    return xr.Dataset(
        {"sst": (("lat", "lon"), PATTERN + 100 * number, {"units": "K"})},
        {
            "lat": np.arange(4.0),
            "lon": 300.1 + np.arange(6) / 3,
            "time": np.datetime64("2020-01-01", "ns"),
        },
    )


def save(folder, states, suffix=".nc"):
    for number, dataset in enumerate(states):
        path = folder / f"m_{number}{suffix}"
        dataset.to_netcdf(path) if suffix == ".nc" else dataset.to_zarr(path, zarr_format=2)
    return folder / f"m_*{suffix}"


def expected(count):
    return PATTERN + 100 * np.arange(count)[:, None, None]


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_one_file_per_member(tmp_path, suffix):
    ensemble = open_ensemble(save(tmp_path, map(state, range(11)), suffix), chunks={"lat": 3})
    assert ensemble.sst.chunks == ((11,), (3, 1), (6,))
    assert ensemble.sst.data.name.startswith("xda-read-")
    assert len(ensemble.sst.data.dask) <= 3
    assert ensemble.member.values.tolist() == list(range(11))
    assert ensemble.source_file[10] == str(tmp_path / f"m_10{suffix}")
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(ensemble)).sst, expected(11))
    for key in [(2, 1), (slice(None, None, -2), 0, slice(1, 4)), ([3, 1],)]:
        np.testing.assert_array_equal(ensemble.sst[key], expected(11)[key])


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_one_file_with_a_member_dimension(tmp_path, suffix):
    whole = xr.concat(map(state, range(3)), "number").assign_coords(number=[1, 2, 7])
    whole["depth_of_sea"] = whole.sst[0].drop_vars("number")
    ensemble = open_ensemble(save(tmp_path, [whole.transpose("lat", "number", "lon")], suffix))
    assert ensemble.sst.dims == ("lat", "member", "lon")
    assert ensemble.sst.data.name.startswith("xda-read-")
    xr.testing.assert_equal(ensemble.transpose("member", ...), whole.rename(number="member"))


@pytest.mark.parametrize("split", [[slice(4)], [slice(3), slice(3, 4)], [0, 1, 2, 3]])
def test_a_history_is_an_ensemble(tmp_path, split):
    times = xr.date_range("2000-02-28", periods=4, calendar="360_day", use_cftime=True)
    history = xr.concat(map(state, range(4)), "time").assign_coords(time=times)
    pattern = save(tmp_path, [history.isel(time=part) for part in split])
    ensemble = open_ensemble(pattern, member_dim="time")
    np.testing.assert_array_equal(ensemble.sst, expected(4))
    assert ensemble.time.dims == ("member",)
    assert list(ensemble.time.values) == list(times)
    write_datasets([(ensemble, tmp_path / "again.nc")])
    xr.testing.assert_equal(open_ensemble(tmp_path / "again.nc"), ensemble)


def test_the_member_dimension_must_be_found(tmp_path):
    pattern = save(tmp_path, [state(0)])
    with pytest.raises(StateError, match=r"m_0\.nc has no member dimension.*member_dim="):
        open_ensemble(pattern)
    with pytest.raises(SettingsError, match="no dimension 'run'"):
        open_ensemble(pattern, member_dim="run")


@pytest.mark.parametrize(("stored", "labels"), [([5, 3], [5, 3]), ([1, 1], [0, 1])])
def test_labels_and_lagged_starts(tmp_path, stored, labels):
    start = {"standard_name": "forecast_reference_time"}
    states = [
        state(n).assign_coords(realization=label, start=((), np.datetime64(n, "D"), start))
        for n, label in enumerate(stored)
    ]
    ensemble = open_ensemble(save(tmp_path, states))
    assert ensemble.member.values.tolist() == labels
    assert (ensemble.start.dims, ensemble.time.dims) == (("member",), ())


def test_single_and_double_precision_are_one_grid(tmp_path):
    single = state(0).assign_coords(lon=state(0).lon.astype("f4"))
    ensemble = open_ensemble(save(tmp_path, [single, state(1).transpose()]))
    np.testing.assert_array_equal(ensemble.lon, state(1).lon)
    np.testing.assert_array_equal(ensemble.sst, expected(2))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.assign_coords(lon=ds.lon + 1e-3), "different grid"),
        (lambda ds: ds.isel(lat=slice(None, None, -1)), "different grid"),
        (lambda ds: ds.isel(lon=slice(5)), "different grid"),
        (lambda ds: ds.drop_vars("sst"), "lacks the variable 'sst'"),
        (lambda ds: ds.assign(salt=ds.sst), "lacks the variable 'salt'"),
        (lambda ds: ds.assign(sst=ds.sst.assign_attrs(units="degC")), "units 'degC'"),
        (lambda ds: ds.assign_coords(time=ds.time + np.timedelta64(1, "s")), "another time"),
    ],
)
def test_a_member_that_disagrees_is_named(tmp_path, change, message):
    with pytest.raises(StateError, match=message) as caught:
        open_ensemble(save(tmp_path, [state(0), state(1), change(state(2))]))
    assert "m_2.nc" in str(caught.value)


def ocean(number):
    plane, values = ("eta", "xi"), PATTERN + number
    links = {"grid_mapping": "crs", "coordinates": "lon_rho"}
    terms = {"formula_terms": "s: s C: stretch eta: zeta depth: bottom", "bounds": "edges"}
    return xr.Dataset(
        {
            "temp": (("s", *plane), [values, values], links),
            "zeta": (plane, 0 * values),
            "z": (plane, values),
            "category": (plane, values.astype("i4")),
            "age": (plane, values, {"units": "days"}),
            "drag": float(number),
            **dict.fromkeys(["lon_rho", "nav_lat", "bottom", "mask_rho"], (plane, PATTERN)),
            "stretch": ("s", [-1.0, 0.0]),
            "edges": (("s", "two"), [[-1, -0.5], [-0.5, 0]]),
            "crs": ((), number, {"grid_mapping_name": "latitude_longitude"}),
            "mesh": ((), 0, {"cf_role": "mesh_topology", "face_node_connectivity": "corners"}),
            "corners": (("face", "three"), [[0, 1, 2]]),
            "title": "ocean",
        },
        {"s": ("s", [-0.75, -0.25], terms)},
    )


def test_grid_description_gains_no_member_dimension(tmp_path):
    pattern = save(tmp_path, map(ocean, range(3)))
    ensemble = open_ensemble(pattern)
    own = {"temp", "zeta", "z", "category", "age", "drag"}
    assert {name for name in ensemble if "member" in ensemble[name].dims} == own
    assert {name for name, v in ensemble.variables.items() if v.chunks is not None} == own
    assert (ensemble.category.dtype, ensemble.age.dtype) == ("i4", "f8")
    assert ensemble.drag.values.tolist() == [0, 1, 2]
    assert ensemble.temp.attrs["grid_mapping"] == "crs"
    assert ensemble.temp.encoding["coordinates"] == "lon_rho"
    chosen = open_ensemble(pattern, variables="temp")
    assert set(ensemble) - set(chosen) == own - {"temp", "zeta"}
    with pytest.raises(StateError, match="Did you mean 'temp'"):
        open_ensemble(pattern, variables=["tmp"])
    xr.concat(map(ocean, range(3)), "ens", data_vars="all").to_netcdf(tmp_path / "all.nc")
    joined = open_ensemble(tmp_path / "all.nc")
    assert {name for name in joined.variables if "member" in joined[name].dims} == own | {"member"}


def test_differing_masks_are_refused_and_differing_text_is_reported(tmp_path):
    with pytest.raises(StateError, match=r"m_1\.nc is on a different grid: its 'mask_rho'"):
        open_ensemble(save(tmp_path, [ocean(0), ocean(1).assign(mask_rho=ocean(1).z)]))
    with pytest.warns(XdaWarning, match="'title' differs"):
        open_ensemble(save(tmp_path, [ocean(0), ocean(1).assign(title="other")]))


@pytest.mark.parametrize("offset", [0, 273])
def test_opening_reads_no_field(tmp_path, monkeypatch, offset):
    pattern, read, original = save(tmp_path, map(state, range(3))), [], netcdf.raw_variable
    monkeypatch.setattr(netcdf, "raw_variable", lambda g, n: read.append(n) or original(g, n))
    preprocess = (lambda ds: (ds - offset).rename(lat="y")) if offset else None
    ensemble = open_ensemble(pattern, preprocess=preprocess, chunks={"y" if offset else "lat": 2})
    assert "sst" not in read
    assert ensemble.sst.chunks == ((3,), (2, 2), (6,))
    np.testing.assert_array_equal(ensemble.sst, expected(3) - offset)
    assert "sst" in read


def test_each_member_is_unpacked_with_its_own_scale(tmp_path):
    states = [state(n).where(PATTERN > 0) for n in range(2)]
    for dataset, scale in zip(states, (0.001, 0.5), strict=True):
        dataset.sst.encoding = {"dtype": "i2", "scale_factor": scale, "_FillValue": -99}
    ensemble = open_ensemble(save(tmp_path, states))
    np.testing.assert_allclose(ensemble.sst, np.where(PATTERN > 0, expected(2), np.nan))
    ensemble.to_netcdf(tmp_path / "out.nc")  # the first member's packing would overflow
    xr.testing.assert_equal(open_file(tmp_path / "out.nc").sst, ensemble.sst)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_stored_chunks_do_not_hinder_xarray_writing_zarr(tmp_path):
    whole = xr.concat(map(state, range(3)), "member").chunk(lon=5)
    ensemble = open_ensemble(save(tmp_path, [whole], ".zarr"), chunks={"lon": 3})
    ensemble.to_zarr(tmp_path / "out.zarr")
    np.testing.assert_array_equal(open_file(tmp_path / "out.zarr").sst, expected(3))


def test_no_file_is_left_open(tmp_path):
    states = [state(0), state(1)]
    for dataset in states:
        dataset.sst.encoding = {"zlib": True, "chunksizes": (2, 2)}
    write_datasets([(open_ensemble(save(tmp_path, states)), tmp_path / "out.nc")])
    np.testing.assert_array_equal(open_file(tmp_path / "out.nc").sst, expected(2))
    # HDF5 refuses to overwrite a file that is open.
    with pytest.raises(StateError):
        open_ensemble(save(tmp_path, [state(0), state(1).isel(lat=[0])]))
    np.testing.assert_array_equal(open_ensemble(save(tmp_path, states)).sst, expected(2))


def test_changed_files_are_noticed(tmp_path):
    pattern = save(tmp_path, map(state, range(2)))
    before = open_ensemble(pattern)
    assert open_ensemble(pattern).sst.data.name == before.sst.data.name
    state(5).to_netcdf(tmp_path / "m_1.nc")
    assert open_ensemble(pattern).sst.data.name != before.sst.data.name
    with pytest.raises(FileError, match=r"m_1\.nc has changed"):
        before.compute()
    stores = open_ensemble(save(tmp_path, map(state, range(2)), ".zarr"))
    shutil.rmtree(tmp_path / "m_1.zarr")
    with pytest.raises(FileError, match=r"m_1\.zarr"):
        stores.compute()


def test_threads_open_read_and_write_at_once(tmp_path):
    pattern = save(tmp_path, map(state, range(20)))

    def work(index):
        path = tmp_path / f"out_{index}.nc"
        write_datasets([(open_ensemble(pattern, chunks={"lat": 2}), path)])
        return open_file(path).sst.values

    with ThreadPoolExecutor(8) as pool:
        for values in pool.map(work, range(16)):
            np.testing.assert_array_equal(values, expected(20))


def test_xarray_can_write_a_lazy_result(tmp_path):
    ensemble = open_ensemble(save(tmp_path, map(state, range(5))), chunks={"lat": 1, "lon": 2})
    (ensemble + 1).to_netcdf(tmp_path / "out.nc")
    np.testing.assert_array_equal(open_file(tmp_path / "out.nc").sst, expected(5) + 1)


@pytest.mark.end_to_end
def test_worker_processes_read_and_write(tmp_path):
    distributed = pytest.importorskip("distributed")
    ensemble = open_ensemble(save(tmp_path, map(state, range(3))), chunks={"lat": 1, "lon": 3})
    paths = [tmp_path / "out.nc", tmp_path / "out.zarr"]
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with distributed.LocalCluster(n_workers=2, **options) as cluster, distributed.Client(cluster):
        write_datasets([(ensemble, path) for path in paths])
    for path in paths:
        np.testing.assert_array_equal(open_file(path).sst, expected(3))


def test_real_files(sample_data, tmp_path):
    seasonal = open_ensemble(sample_data / "ensemble/glosea4.nc")
    assert seasonal.member.values.tolist() == [*range(6), *range(7, 14)]
    for name, field, grid in [
        ("roms/Nordic_subset.nc", "zeta", ["lon_rho", "mask_rho", "h", "Cs_r", "hc"]),
        ("wrf/ci_test_file.nc", "T", ["XLAT", "XLONG_U", "Times"]),
    ]:
        copies = [shutil.copy(sample_data / name, tmp_path / f"{field}{n}.nc") for n in range(2)]
        ensemble = open_ensemble(copies)
        assert ensemble[field].dims[0] == "member"
        assert not any("member" in ensemble[variable].dims for variable in grid)


def test_positions_and_times_that_a_registered_family_names_are_shared(tmp_path):
    for member in range(2):
        state = {"east": ("cell", [1.0, 2.0]), "clock": 5.0, "lat_hf": ("cell", [member, 0.0])}
        xr.Dataset(state).to_netcdf(tmp_path / f"m{member}.nc")
    register_convention(Convention("Lagoon", names={"longitude": "east", "time": "clock"}))
    try:
        ensemble = open_ensemble(tmp_path / "m*.nc")
    finally:
        unregister_convention("Lagoon")
    assert [name for name in ensemble if "member" in ensemble[name].dims] == ["lat_hf"]
