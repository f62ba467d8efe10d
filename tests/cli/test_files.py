import tomllib

import numpy as np
import pytest
import xarray as xr
from typer.testing import CliRunner

import xda
from tests import builders
from tests.grid.conventions import test_atmosphere_files as atmosphere
from xda.cli.commands.analyze import run_analysis
from xda.cli.main import app
from xda.errors import FileError, StateError

EVERYTHING = """
ensemble = { paths = "m*.nc", mesh = "grid.nc" }
output = { restarts = "restarts" }
[[observations]]
paths = "obs.csv"
qc = [{ name = "RangeCheck", high = 50 }]
[method]
name = "LETKF"
[method.localization]
name = "Localization"
horizontal.t = { name = "GaspariCohn", cutoff = "4000 km" }
horizontal.salt = { name = "Boxcar", cutoff = "3000 km" }
vertical = { name = "GaspariCohn", cutoff = "200 m" }
variables = { t = ["temp"] }
[analysis]
variables = ["temp", "salt"]
bounds = { temp = [-0.5, inf] }
log = ["salt"]
mask = false
positions = ["lon", "lat"]
operators = { t = "temp" }
background_check = 4
"""


@pytest.fixture
def case(tmp_path):
    whole = builders.ensemble(depth=[0, 100], members=4, name="temp")
    whole["salt"] = np.exp(whole.temp)
    xr.Dataset(coords={"lon": whole.lon, "lat": whole.lat}).to_netcdf(tmp_path / "grid.nc")
    for number in range(4):
        whole.isel(member=number).drop_vars(["lon", "lat"]).to_netcdf(tmp_path / f"m{number}.nc")
    rows = ["t,-1,1,30,0,0", "salt,2,1,60,20,50", "t,40,1,90,0,0", "t,99,1,90,0,0"]
    (tmp_path / "obs.csv").write_text("\n".join(["quantity,value,error,lon,lat,depth", *rows]))
    (tmp_path / "c.toml").write_text(EVERYTHING)
    return whole


@pytest.mark.filterwarnings("ignore:.*times further from the prior")
def test_toml_reaches_what_python_does(case, tmp_path):
    run_analysis(tmp_path / "c.toml")
    tapers = {"t": xda.GaspariCohn("4000 km"), "salt": xda.Boxcar("3000 km")}
    method = xda.LETKF(
        localization=xda.Localization(tapers, xda.GaspariCohn("200 m"), {"t": ["temp"]})
    )
    obs = xda.open_observations(tmp_path / "obs.csv", qc=[xda.RangeCheck(high=50)])
    options = tomllib.loads(EVERYTHING)["analysis"] | {"bounds": {"temp": (-0.5, None)}}
    expected = xda.analyze(case, obs, method, **options)
    written = xda.open_ensemble(tmp_path / "restarts/m*.nc")
    for name in case:
        np.testing.assert_allclose(written[name], expected.posterior[name], atol=1e-10)
    status = xr.load_dataset(tmp_path / "restarts_observations.nc").status.values.tolist()
    assert status == expected.observations.status.values.tolist()
    assert len(set(status)) == 3


def test_hx_from_a_file(configure):
    path = configure("[output]", '[analysis]\nhx = { paths = "hx.nc", variable = "hx" }\n[output]')
    xr.Dataset({"hx": (("member", "obs"), np.arange(16.0).reshape(4, 4))}).to_netcdf(
        path.parent / "hx.nc"
    )
    run_analysis(path)
    table = np.genfromtxt(path.parent / "out/obs.csv", delimiter=",", names=True)
    assert table["prior_mean"][:2].tolist() == [6, 7]


def test_the_mesh_is_an_input_and_fixes_the_order(case, tmp_path):
    (tmp_path / "c.toml").write_text(
        EVERYTHING.replace('restarts = "restarts"', 'analysis = "grid.nc"')
    )
    with pytest.raises(FileError, match="same file as the input"):
        run_analysis(tmp_path / "c.toml", overwrite=True)
    prior = xda.open_ensemble(tmp_path / "m*.nc", mesh=tmp_path / "grid.nc")
    with pytest.raises(StateError, match="mesh variable 'lat'"):
        xda.write_restarts(prior.sortby("lat", ascending=False), tmp_path / "out")


def test_inspect(case, tmp_path):
    def inspect(*arguments):
        with builders.no_computing():
            return (
                CliRunner()
                .invoke(app, ["inspect", *map(str, arguments)], catch_exceptions=False)
                .stdout
            )

    assert "Not understood: temp, salt" in inspect(tmp_path / "m*.nc")
    report = inspect(tmp_path / "m*.nc", "--mesh", tmp_path / "grid.nc")
    for words in ("4 members", "rectilinear", "lon 0 to 330, lat -80 to 80", "2 of depth"):
        assert words in report
    assert len(tomllib.loads(report.split("\n\n")[1])["ensemble"]["paths"]) == 4
    (tmp_path / "b.csv").write_text("quantity,value,lon,lat\n[red]t\x1b,1,2,3\n")
    report = inspect(tmp_path / "b.csv")
    assert 'error = { "[red]t\\u001b" = ... }' in report
    assert "\x1b" not in report


def inspected(*arguments):
    result = CliRunner().invoke(app, ["inspect", *map(str, arguments)], catch_exceptions=False)
    return result.stdout + result.stderr


def test_inspect_shows_a_models_convention_and_levels(tmp_path):
    atmosphere.written(atmosphere.icon(), tmp_path)
    report = inspected(tmp_path / "m0.nc", "--mesh", f"{tmp_path}/mesh0.nc,{tmp_path}/mesh1.nc")
    assert "a single state\nConvention: ICON" in report
    assert "Levels along height: height from z_ifc; pressure from pres, pres_sfc" in report
    # Without levels, a list of columns looks much like a list of stations.
    surface = atmosphere.cam_elements_initial().state[["PS", "lon_d", "lat_d"]]
    surface.rename(ncol_d="ncol", lon_d="lon", lat_d="lat").to_netcdf(tmp_path / "cam.nc")
    assert "a single state\nConvention: CAM" in inspected(tmp_path / "cam.nc")


def test_inspect_names_each_variables_mask_or_says_that_there_is_none(tmp_path):
    lon, lat = np.meshgrid([0.0, 1], [50.0, 51])
    dims = ("y", "x")
    state = xr.Dataset({"sst": (dims, lon)}, {"nav_lon": (dims, lon), "nav_lat": (dims, lat)})
    state.to_netcdf(tmp_path / "bare.nc")
    assert "No mask was found" in inspected(tmp_path / "bare.nc")
    masks = {"tmask": (dims, [[1, 1], [1, 0]]), "umask": (dims, [[1, 0], [0, 0]])}
    state.assign(masks | {"uo": state["sst"]}).to_netcdf(tmp_path / "masked.nc")
    rows = {
        line.split()[0]: line for line in inspected(tmp_path / "masked.nc").splitlines() if line
    }
    assert rows["sst"].endswith("tmask (75% valid)")
    assert rows["uo"].endswith("umask (25% valid)")


def test_inspect_lists_the_flags_that_it_applied(tmp_path):
    meanings = {"flag_values": [1, 4], "flag_meanings": "good_data bad_data"}
    variables = {
        "temp": ("n", [1.0, 2, 3], {"ancillary_variables": "temp_qc"}),
        "temp_qc": ("n", [1, 4, 1], meanings),
    }
    places = {"lon": ("n", [0.0, 1, 2]), "lat": ("n", [5.0, 6, 7])}
    xr.Dataset(variables, places, {"featureType": "point"}).to_netcdf(tmp_path / "points.nc")
    assert "Rejected: 1 provider_flag\nFlags applied: temp_qc" in inspected(tmp_path / "points.nc")


def test_inspect_tells_a_single_level_from_a_table_of_parameters(tmp_path):
    state = builders.ensemble(members=3).assign_coords(depth=((), 5.0, {"units": "m"}))
    state["mixing"] = (("member", "tracer"), np.ones((3, 2)))
    state.to_netcdf(tmp_path / "all.nc")
    report = CliRunner().invoke(app, ["inspect", str(tmp_path / "all.nc")]).stdout
    assert "global parameter (tracer 2)" in report
    assert report.count("at depth 5 m") == 1
    assert "unknown" not in report
