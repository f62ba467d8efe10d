"""Cubed spheres, in one file and in a file for each tile."""

import shutil

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xda
from xda.cli.commands.inspect import inspect_files
from xda.errors import FileError, ModelError, SettingsError, XdaError, XdaWarning
from xda.grid.horizontal.cells import east_north, lon_lat
from xda.grid.horizontal.space import Sphere

N = 8
LETKF = xda.LETKF(localization=xda.GaspariCohn("3000 km"))


def supergrid(n=N):
    """Unit vectors (6, 2n + 1, 2n + 1, 3) of an equiangular cube."""
    u, v = np.meshgrid(*[np.tan(np.linspace(-1, 1, 2 * n + 1) * np.pi / 4)] * 2)
    face = np.stack([np.ones_like(u), u, v], axis=-1)
    points = np.array(
        [sign * np.roll(face, turn, axis=-1) for sign in (1, -1) for turn in range(3)]
    )
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def smooth(points):
    return points @ [0.6, -0.48, 0.64]


def cube(members=3):
    centres, dims = supergrid()[:, 1::2, 1::2], ("tile", "y", "x")
    values = smooth(centres) + np.linspace(-1, 1, members)[:, None, None, None]
    lon, lat = lon_lat(centres)
    return xr.Dataset({"T": (("member", *dims), values)}, {"lon": (dims, lon), "lat": (dims, lat)})


def test_interpolation_covers_edges_corners_and_poles():
    points = np.random.default_rng(0).normal(size=(2000, 3))
    points = np.concatenate([points, supergrid()[:, [0, N, -1]].reshape(-1, 3)])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    lon, lat = lon_lat(points)
    obs = xda.observations(quantity="T", value=0.0, error=1.0, lon=lon, lat=lat)
    found = xda.observe(cube().isel(member=1).transpose("y", "tile", "x"), obs)
    # Linear interpolation errs by about h²/8 along each axis.
    np.testing.assert_allclose(found, smooth(points), atol=(np.pi / 2 / N) ** 2 / 2)


@pytest.fixture
def restarts(tmp_path):
    lon, lat = lon_lat(supergrid())
    for tile in range(6):
        grid = xr.Dataset({"x": (("nyp", "nxp"), lon[tile]), "y": (("nyp", "nxp"), lat[tile])})
        grid.to_netcdf(tmp_path / f"C8_grid.tile{tile + 1}.nc")
        for member in range(3):
            (tmp_path / f"mem{member}").mkdir(exist_ok=True)
            wind = smooth(supergrid()[tile, ::2, 1::2]) + member - 1
            fields = {
                "T": (("yaxis_2", "xaxis_1"), cube()["T"].values[member, tile]),
                "u": (("yaxis_1", "xaxis_1"), wind),
            }
            state = xr.Dataset(fields).expand_dims(Time=[1.0])
            state["Time"].attrs = {"units": "time level", "cartesian_axis": "T"}
            state.to_netcdf(tmp_path / f"mem{member}/fv_core.res.tile{tile + 1}.nc")
    return tmp_path


def test_files_of_tiles_are_analysed_across_a_corner_and_written_back(restarts):
    prior = xda.open_ensemble(restarts / "mem*/*.nc", mesh=restarts / "C8*", chunks={"xaxis_1": 4})
    assert prior["T"].dims == ("member", "Time", "tile", "yaxis_2", "xaxis_1")
    obs = xda.observations(quantity="T", value=2.0, error=1.0, lon=45.0, lat=35.26)
    posterior = xda.analyze(prior, obs, LETKF).posterior
    assert posterior["T"].chunks
    files = xda.write_restarts(posterior, restarts / "out")
    assert len(files) == 18
    assert files[7] == restarts / "out/mem1/fv_core.res.tile2.nc"
    written = xr.concat([xr.load_dataset(path) for path in files[6:12]], "tile").squeeze()
    innovation = 2 - xda.observe(cube(), obs).mean().item()
    for name, points in (("T", supergrid()[:, 1::2, 1::2]), ("u", supergrid()[:, ::2, 1::2])):
        r = np.arccos(points @ Sphere().embed([45.0, 35.26])[0]) * 6371 / 1500
        near = 1 - 5 / 3 * r**2 + 5 / 8 * r**3 + r**4 / 2 - r**5 / 4
        far = 4 - 5 * r + 5 / 3 * r**2 + 5 / 8 * r**3 - r**4 / 2 + r**5 / 12 - 2 / (3 * r)
        taper = np.where(r < 1, near, far) * (r < 2)
        expected = smooth(points) + innovation * taper / (1 + taper)
        np.testing.assert_allclose(written[name], expected, atol=1e-6)
    some = xda.write_restarts(posterior.isel(member=[1], tile=[4, 1]), restarts / "some")
    xr.testing.assert_equal(xr.load_dataset(some[1]), xr.load_dataset(files[7]))


@pytest.mark.filterwarnings("ignore:.*past all observations")
def test_a_program_is_cycled_on_a_file_for_each_tile(restarts):
    """The program swaps the files of two tiles, so any mix-up shows."""
    script = "mkdir RESTART; for n in 1 2; do "
    script += "cp INPUT/core.tile$n.nc RESTART/core.tile$((3 - n)).nc; done"
    names = {"input": "INPUT/core.tile*.nc", "output": "RESTART/core.tile*.nc"}
    model = xda.ExternalModel(["sh", "-c", script], **names)
    prior = model.open(restarts / "mem[01]/*tile[12].nc", mesh=restarts / "C8*", variables="T")
    times = np.array(["2020-01-01T00", "2020-01-01T06", "2020-01-01T12"], "M8[s]")
    obs = xda.observations(quantity="T", value=2.0, error=1.0, lon=10.0, lat=5.0, time=times[1])
    xda.cycle(prior, model, obs, LETKF, times=times, store=restarts / "run.zarr")

    def moved(state):
        return state.assign(T=state["T"].roll(tile=1))

    expected = moved(xda.analyze(moved(prior.compute()), obs.drop_vars("time"), LETKF).posterior)
    found = xda.open_run(restarts / "run.zarr")["ensemble"].to_dataset()
    np.testing.assert_allclose(found["T"], expected["T"], atol=1e-12)
    assert abs(found["T"] - prior["T"]).max() > 0.5
    carried = xr.load_dataset(found["tile_source_file"].values[1, 0])["u"]
    xr.testing.assert_equal(carried, xr.load_dataset(restarts / "mem1/fv_core.res.tile1.nc")["u"])
    with pytest.raises(ModelError, match=r"did not write core\.tile1\.nc"):
        xda.ExternalModel(["true"], **names).forecast(cube(1).assign_coords(tile=range(1, 7)), 0, 1)
    with pytest.raises(SettingsError, match="or none of them"):
        xda.ExternalModel(["true"], input=names["input"])


def test_winds_along_the_faces_of_cells_are_turned_east_and_north_everywhere():
    n, axis, fields = 24, np.array([0.6, -0.48, 0.64]), {}
    fine = supergrid(n)
    fine[1::2] = fine[1::2].swapaxes(1, 2)[:, ::-1].copy()  # so that axes turn at some seams only
    corners = fine[:, ::2, ::2]
    for name, along, dims in (("u", 2, ("y_1", "x_1")), ("v", 1, ("y_2", "x_2"))):
        points = fine[:, ::2, 1::2] if name == "u" else fine[:, 1::2, ::2]
        edge = np.diff(corners, axis=along)
        wind = ((axis + np.cross(axis, points)) * edge).sum(-1) / np.linalg.norm(edge, axis=-1)
        for key, values in zip(
            (name, f"lon_{name}", f"lat_{name}"), (wind, *lon_lat(points)), strict=True
        ):
            fields[key] = ("tile", *dims), values
    state = xr.Dataset(fields)
    points = np.random.default_rng(0).normal(size=(4000, 3))
    points = np.concatenate([points, fine[:, 0, 2:-2].reshape(-1, 3)])
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    lon, lat = lon_lat(points)
    obs = xda.observations(quantity="u", value=0.0, error=1.0, lon=lon, lat=lat)
    within = np.sort(abs(points))[:, 1] < np.tan(np.pi / 4 * (1 - 1 / n)) * abs(points).max(axis=1)
    step = np.pi / 2 / n
    for component, direction in zip(("eastward", "northward"), east_north(lon, lat), strict=True):
        found = xda.observe(state, obs, operators={"u": xda.RotatedVector("u", "v", component)})
        error = abs(found.values - ((axis + np.cross(axis, points)) * direction).sum(-1))
        assert error[within].max() < step**2
        assert np.nanmax(error) < step  # beside a seam, a value holds over up to 0.7 of a step
        assert not np.isnan(error[:4000][np.ptp(abs(points[:4000]), axis=1) > step]).any()
    with pytest.warns(XdaWarning, match="each tile's own axis"):
        xda.observe(state, obs)


def test_inspect_takes_one_members_tiles_for_a_single_state(restarts):
    report = inspect_files([restarts / "mem0/*.nc"], restarts / "C8*", observations=False)
    assert "a single state" in report
    assert "tiled (tile 6 x yaxis_2 8 x xaxis_1 8)" in report


def test_a_missing_tile_is_named(restarts):
    (restarts / "mem1/fv_core.res.tile4.nc").unlink()
    with pytest.raises(FileError, match=r"mem1.*tile 4"):
        xda.open_ensemble(restarts / "mem*/*.nc")


def test_the_numbers_of_a_tiles_cells_are_not_degrees():
    axes = {
        f"grid_{a}t": (f"grid_{a}t", [1.0, 2, 3], {"units": f"degrees_{u}"})
        for a, u in ("xE", "yN")
    }
    state = xr.Dataset({"T": (tuple(axes), np.ones((3, 3)))}, axes)
    with pytest.raises(XdaError):
        xda.observe(state, xda.observations(quantity="T", value=0.0, error=1.0, lon=2.0, lat=2.0))


def test_a_real_geos_file_is_analysed_and_written_back(sample_data, tmp_path):
    for member in range(3):
        path = shutil.copyfile(
            sample_data / "cubed_sphere/geos_c12.nc4", tmp_path / f"m{member}.nc4"
        )
        with netCDF4.Dataset(path, "a") as file:
            level = list(file["lev"][:]).index(500)
            plain, lon, lat = file["T"][0, level].data, file["lons"][:].data, file["lats"][:].data
            file["T"][:] += member - 1
    prior = xda.open_ensemble(tmp_path / "m*.nc4")
    at = {"quantity": "T", "error": 1.0, "pressure": 5e4}
    everywhere = xda.observations(value=0.0, lon=lon.ravel(), lat=lat.ravel(), **at)
    np.testing.assert_allclose(
        xda.observe(prior, everywhere).mean("member"), plain.ravel(), atol=1e-3
    )
    obs = xda.observations(value=plain[2, 0, 0] + 1, lon=lon[2, 0, 0], lat=lat[2, 0, 0], **at)
    files = xda.write_restarts(xda.analyze(prior, obs, LETKF).posterior, tmp_path / "out")
    with netCDF4.Dataset(files[1]) as file:
        change = file["T"][0, level].data - plain
        assert file["anchor"].dimensions == ("nf", "ncontact", "ncontact")
    assert change[2, 0, 0] == pytest.approx(0.5, abs=1e-3)
    assert (change.max(axis=(1, 2)) > 0.1).sum() == 3
