import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xda
from tests.builders import letkf, single
from xda.errors import FileError, StateError, XdaWarning
from xda.io.restarts.writing import patch_copy

PACKED = {"dtype": "i2", "scale_factor": np.float32(0.001), "add_offset": np.float32(280)}


def state(number):
    values = np.random.default_rng(number).normal(280, 1, (1, 4, 6))
    values[0, 1, 2] = np.nan
    dims = ("time", "lat", "lon")
    dataset = xr.Dataset(
        {
            "sst": (dims, values, {"units": "K"}),
            "packed": (dims, values),
            "level": (dims[1:], np.full((4, 6), number, "i1")),
            "drag": 0.5 * number,
        },
        {
            "time": [np.datetime64("2020-01-01", "ns")],
            "lat": np.arange(4.0),
            "lon": np.arange(6) * 60.0,
        },
        {"title": f"run {number}"},
    )
    dataset["sst"].encoding = {"_FillValue": -999.0, "dtype": "f4"}
    dataset["packed"].encoding = {**PACKED, "_FillValue": np.int16(-30000)}
    dataset.encoding["unlimited_dims"] = {"time"}
    return dataset


def members(folder, count=2, kind="NETCDF3_CLASSIC", name="member_{}", make=state):
    for number in range(1, count + 1):
        path = folder / "in" / name.format(number)
        path.parent.mkdir(exist_ok=True, parents=True)
        if isinstance(kind, int):
            make(number).to_zarr(path, zarr_format=kind, consolidated=False)
        else:
            make(number).to_netcdf(path, format=kind)
    return folder / "in" / name.format("*")


def read(path, **options):
    zarr = {"engine": "zarr", "consolidated": False} if path.is_dir() else {}
    return xr.load_dataset(path, **zarr, **options)


def contents(path):
    if path.is_file():
        return path.read_bytes()
    return {p.relative_to(path): p.read_bytes() for p in path.rglob("*") if p.is_file()}


def plus(ensemble, **increments):
    with xr.set_options(keep_attrs=True):
        return ensemble.assign({name: ensemble[name] + by for name, by in increments.items()})


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF4", 2, 3])
def test_only_changed_values_change(tmp_path, kind):
    prior = xda.open_ensemble(members(tmp_path, kind=kind), chunks={"lat": 3})
    source = tmp_path / "in/member_2"
    assert contents(xda.write_restarts(prior, tmp_path / "same")[1]) == contents(source)

    changed = plus(prior, packed=0.25 * (prior.lat == 1), level=0.6, drag=1)
    path = xda.write_restarts(changed, tmp_path / "new")[1]
    expected = read(source, decode_cf=False)
    expected["packed"].values[0, 1, [0, 1, 3, 4, 5]] += 250
    expected["level"].values += 1
    expected["drag"].values += 1
    xr.testing.assert_identical(read(path, decode_cf=False), expected)
    if path.is_file():
        with netCDF4.Dataset(path) as file:
            assert (file.data_model, file.dimensions["time"].isunlimited()) == (kind, True)


def test_each_analysis_returns_to_its_own_member(tmp_path):
    prior = xda.open_ensemble(members(tmp_path, 10))
    posterior = xda.analyze(
        prior, single(value=283, lon=60, lat=2), letkf(), variables=["sst"]
    ).posterior
    paths = xda.write_restarts(posterior.isel(member=[9, 1, 0]), tmp_path / "out", variables="sst")
    assert [path.name for path in paths] == ["member_10", "member_2", "member_1"]
    for path, number in zip(paths, [10, 2, 1], strict=True):
        assert read(path).title == f"run {number}"
        np.testing.assert_array_equal(read(path).sst, posterior.sst[number - 1])
        assert read(path).sst[0, 2, 1] != read(tmp_path / "in" / path.name).sst[0, 2, 1]


def test_equal_names_keep_their_folders(tmp_path):
    prior = xda.open_ensemble(members(tmp_path, name="run{}/restart.nc"))
    out = tmp_path / "out"
    assert xda.write_restarts(prior.isel(member=[1]), out) == [out / "run2/restart.nc"]


@pytest.mark.parametrize("preprocess", [None, lambda ds: ds.isel(number=[2, 0])])
def test_one_file_that_holds_all_members(tmp_path, preprocess):
    whole = xr.concat([state(n)[["sst"]] for n in range(3)], "number").assign_coords(
        number=[7, 1, 4]
    )
    whole.transpose("time", "lat", "number", "lon").to_netcdf(tmp_path / "all.nc", group="ocean")
    prior = xda.open_ensemble(tmp_path / "all.nc", group="ocean", preprocess=preprocess)
    (path,) = xda.write_restarts(plus(prior, sst=prior.member).sel(member=[4, 7]), tmp_path / "out")
    change = read(path, group="ocean").sst - whole.sst
    np.testing.assert_allclose(change.mean(["time", "lat", "lon"]), [7, 0, 4], atol=1e-4)
    with pytest.raises(StateError, match="which files"):
        xda.write_restarts(prior.assign_coords(member=prior.member.values + 1), tmp_path / "other")


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("packed", 313.0, "beyond what its int16 can hold, 247.232 to 312.767"),
        ("packed", 250.0, "fill value"),
        ("sst", -999.0, "fill value"),
        ("sst", 1e39, "float32"),
        ("sst", np.inf, "float32"),
        ("level", 127.6, "int8"),
    ],
)
def test_what_cannot_be_stored_is_refused_and_nothing_appears(tmp_path, name, value, message):
    prior = xda.open_ensemble(members(tmp_path))
    prior[name] = prior[name].astype(float).where(prior.member == 0, value)
    with pytest.raises(StateError, match=f"'{name}' of .*member_2.*{message}"):
        xda.write_restarts(prior, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_unsigned_bytes_and_valid_ranges(tmp_path):
    attrs = {"_Unsigned": "true", "scale_factor": 0.5}
    stored = {"ice": ("x", np.int8([1, -2]), attrs), "salt": ("x", [1.0, 2], {"valid_max": 40.0})}
    xr.Dataset(stored).to_netcdf(tmp_path / "in.nc")
    patch_copy(tmp_path / "in.nc", tmp_path / "a.nc", xr.Dataset({"ice": ("x", [100.0, 127])}))
    assert read(tmp_path / "a.nc").ice.values.tolist() == [100, 127]
    for name, value, message in [("ice", -1.0, "uint8"), ("salt", 41.0, "valid range")]:
        with pytest.raises(StateError, match=message):
            patch_copy(tmp_path / "in.nc", tmp_path / "b.nc", xr.Dataset({name: ("x", [value, 1])}))


def test_a_cut_and_resorted_grid_is_put_back(tmp_path):
    prior = xda.open_ensemble(members(tmp_path), chunks={"lon": 2})
    part = prior.assign_coords(lon=(prior.lon + 180) % 360 - 180).sel(lon=[-60, 0, 120], lat=[3, 1])
    part = plus(part, sst=part.lon / 60 + 10 * part.lat).isel(time=0).transpose("lon", ...)
    path = xda.write_restarts(part, tmp_path / "out", variables=["sst"])[0]
    expected = state(1).sst.values
    expected[0][np.ix_([3, 1], [5, 0, 2])] += [[29, 30, 32], [9, 10, 12]]
    np.testing.assert_allclose(read(path).sst, expected, atol=1e-4)


def curvilinear(number):
    lon = np.arange(12.0).reshape(3, 4)
    return xr.Dataset({"sst": (("j", "i"), lon + number), "nav_lon": (("j", "i"), lon)})


@pytest.mark.parametrize(
    ("make", "change", "message"),
    [
        (curvilinear, lambda ds: ds.isel(i=slice(1, None)), "no coordinate says which"),
        (curvilinear, lambda ds: ds.isel(j=slice(None, None, -1)), "'nav_lon' differs"),
        (state, lambda ds: ds.assign_coords(lat=ds.lat + 0.5), "matches no one point"),
        (state, lambda ds: ds.assign_coords(time=ds.time + np.timedelta64(1, "h")), "'time'"),
        (state, lambda ds: ds.isel(lat=[0, 0]), "repeats"),
        (state, lambda ds: ds.isel(member=[0, 0]), "same place"),
        (state, lambda ds: ds.rename(sst="tos"), "no variable 'tos'"),
        (state, lambda ds: ds.assign(sst=ds.sst.assign_attrs(units="degC")), "Convert it back"),
    ],
)
def test_what_has_no_place_is_refused(tmp_path, make, change, message):
    prior = xda.open_ensemble(members(tmp_path, make=make))
    with pytest.raises(StateError, match=message):
        xda.write_restarts(change(prior), tmp_path / "out")


def test_each_block_is_computed_once(tmp_path):
    prior, calls = xda.open_ensemble(members(tmp_path, 3), chunks={"lat": 2}), []

    def work(block):
        calls.append(block.shape)
        return block + 1

    shared = prior.sst.copy(data=prior.sst.data.map_blocks(work, meta=np.empty((0,) * 4, "f4")))
    xda.write_restarts(prior.assign(sst=shared, packed=shared), tmp_path / "out")
    assert calls == [(3, 1, 2, 6)] * 2


def test_inputs_and_earlier_output_are_kept(tmp_path):
    prior = xda.open_ensemble(members(tmp_path))
    with pytest.raises(FileError, match="same file as the input"):
        xda.write_restarts(prior, tmp_path / "in", overwrite=True)
    xda.write_restarts(prior, tmp_path / "out")
    with pytest.raises(FileError, match="already exists"):
        xda.write_restarts(prior, tmp_path / "out")


def test_nan_leaves_the_stored_value(tmp_path):
    prior = xda.open_ensemble(members(tmp_path))
    one = prior[["sst"]].isel(member=1).compute()
    with pytest.warns(XdaWarning, match="'sst' is NaN at 6 points"):
        path = patch_copy(one.source_file.item(), tmp_path / "copy", one.where(one.lat > 0) + 1)
    change = (read(path).sst - state(2).sst).mean(["time", "lon"])
    np.testing.assert_allclose(change, [0, 1, 1, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "mesh", "own", "shared"),
    [
        ("roms/Nordic_subset.nc", None, "temp zeta", "h hc Cs_r s_rho mask_rho mask_u lon_u angle"),
        ("wrf/ci_test_file.nc", None, "T PH P", "XLAT XLONG_U HGT"),
        ("unstructured/temp.fesom.1948.nc", "unstructured/fesom.mesh.diag.nc", "temp", "lon lat"),
    ],
)
def test_what_real_members_own_and_share(sample_data, tmp_path, name, mesh, own, shared):
    for number in (1, 2):
        shutil.copyfile(sample_data / name, tmp_path / f"m{number}.nc")
    prior = xda.open_ensemble(tmp_path / "m*.nc", mesh=mesh and sample_data / mesh)
    names = f"{own} {shared}".split()
    assert [name for name in names if "member" in prior[name].dims] == own.split()
    path = xda.write_restarts(prior.isel(member=[1]), tmp_path / "out", variables=own.split())[0]
    assert contents(path) == contents(sample_data / name)
