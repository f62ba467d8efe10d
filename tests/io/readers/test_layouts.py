"""Providers' layouts: each keeps its levels and times. Real files meet a plain reading."""

import netCDF4
import numpy as np
import pytest
import xarray as xr

import xda
from xda.errors import FileError, XdaError

EAST, NORTH = {"units": "degrees_east"}, {"units": "degrees_north"}
DOWN = {"units": "m", "positive": "down", "axis": "Z"}
PLACE = {"lon": ("n", [1.0, 2], EAST), "lat": ("n", [3.0, 4], NORTH)}


def read(data, quantity, **options):
    data = xr.Dataset(data) if isinstance(data, dict) else data
    return xda.open_observations(data, quantities=quantity, error=1, **options)


def dates(obs):
    return obs.time.values.astype("M8[s]").astype(str).tolist()


def test_copernicus_in_situ():
    obs = read(
        {
            "TEMP": (("TIME", "DEPTH"), [[8.0], [9.0]]),
            "DEPH": (("TIME", "DEPTH"), [[1.0], [2.0]], DOWN),
            "PRES": (("TIME", "DEPTH"), [[1.1], [2.1]], {"units": "dbar", "axis": "Z"}),
            "TIME": ("TIME", [1.0, 2], {"units": "days since 2000-01-01"}),
            "LATITUDE": ("LATITUDE", [50.0, 51], NORTH),
            "LONGITUDE": ("LONGITUDE", [-30.0, -31], EAST),
            "POSITION_QC": ("POSITION", [1, 4], {"conventions": "OceanSITES"}),
        },
        "TEMP",
    )
    found = [obs[name].values.tolist() for name in ("lat", "depth", "pressure", "status")]
    assert found == [[50, 51], [1, 2], [1.1, 2.1], [0, 11]]


def test_a_cast_without_the_quantity_is_passed_over():
    casts = {
        "z": ("z_obs", [0.0, 500, 5, 10, 20], DOWN),
        "z_row_size": ("n", [2, 3], {"sample_dimension": "z_obs"}),
        "S": ("S_obs", [35.0, 36, 37]),
        "S_row_size": ("n", [0, 3], {"sample_dimension": "S_obs"}),
    }
    obs = read(PLACE | casts, "S")
    assert (obs.depth.values.tolist(), obs.lon.values.tolist()) == ([5, 10, 20], [2, 2, 2])


@pytest.mark.parametrize(
    ("epoch", "hour"), [("-4713-01-01T00:00:00Z", "00"), ("-4712-01-01 12:00", "12")]
)
def test_julian_day_numbers(epoch, hour):
    time = (), 2451545.0, {"units": f"days since {epoch}", "calendar": "julian"}
    assert (
        dates(read(PLACE | {"v": ("n", [1.0, 2]), "time": time}, "v"))[0]
        == f"2000-01-01T{hour}:00:00"
    )


@pytest.mark.parametrize("units", ["minutes", "minutes since 2020-01-02"])
def test_each_pixel_has_its_own_time(units):
    swath = {
        "v": (("time", "n"), [[1.0, 2]]),
        "time": ("time", [1], {"units": "days since 2020-01-01"}),
        "delta_time": (("time", "n"), [[1.0, 2]], {"units": units}),
    }
    assert dates(read(PLACE | swath, None)) == ["2020-01-02T00:01:00", "2020-01-02T00:02:00"]


@pytest.mark.parametrize(
    ("standard", "column"), [("height", "height_above_ground"), ("altitude", "height")]
)
def test_height_is_not_altitude(standard, column):
    z = "n", [10.0, 80], {"standard_name": standard, "units": "m", "positive": "up"}
    obs = read(PLACE | {"u": ("n", [1.0, 2]), "z": z}, "u")
    assert {"height", "height_above_ground"} & set(obs.variables) == {column}


def test_groups(tmp_path):
    flag = "n", [0, 1], {"flag_values": [0, 1], "flag_meanings": "good bad"}
    groups = {
        "slow": PLACE,
        "slow/ku": {"swh": ("n", [5.0, 6], {"quality_flag": "mark"}), "mark": flag},
        "fast": {"lon": ("n", [7.0] * 3), "lat": ("n", [8.0] * 3), "swh": ("n", [1.0] * 3)},
    }
    tree = xr.DataTree.from_dict({name: xr.Dataset(one) for name, one in groups.items()})
    tree.to_netcdf(path := tmp_path / "pass.nc")
    obs = read(path, "slow/ku/swh")
    assert (obs.lat.values.tolist(), obs.status.values.tolist()) == ([3, 4], [0, 11])
    assert read(path, "fast/swh").lon.values.tolist() == [7] * 3


def test_a_projected_grid():
    pytest.importorskip("pyproj")
    mapping = {
        "grid_mapping_name": "polar_stereographic",
        "straight_vertical_longitude_from_pole": -45.0,
        "latitude_of_projection_origin": 90.0,
        "scale_factor_at_projection_origin": 1.0,
        "earth_radius": 6371e3,
    }
    grid = {
        "ice": (("y", "x"), [[1.0]], {"grid_mapping": "crs"}),
        "crs": ((), 0, mapping),
        "x": ("x", [1000.0], {"units": "km"}),
        "y": ("y", [0.0], {"units": "km"}),
    }
    obs = read(grid, "ice")
    latitude = 90 - 2 * np.degrees(np.arctan(1000 / (2 * 6371)))
    np.testing.assert_allclose([obs.lon.item(), obs.lat.item()], [45, latitude])


def test_a_file_without_quantities_is_explained():
    with pytest.raises(XdaError, match="no variable of numbers"):
        read(PLACE | {"v": ("m", [1.0, 2, 3])}, None)


def test_a_drifting_sonde(tmp_path):
    pytest.importorskip("pdbufr")
    eccodes = pytest.importorskip("eccodes")
    message = eccodes.codes_bufr_new_from_samples("BUFR4")
    eccodes.codes_set(message, "dataCategory", 2)
    level = [4086, 7004, 10009, 5015, 6015, 11001, 11002]
    eccodes.codes_set_array(message, "unexpandedDescriptors", [301011, 301012, 301021, *level * 2])
    start = {"year": 2020, "month": 1, "day": 2, "hour": 3, "minute": 0}
    for key, value in (start | {"latitude": 50.0, "longitude": 5.0}).items():
        eccodes.codes_set(message, key, value)
    for key, values in {
        "timePeriod": [0, 600],
        "pressure": [1e5, 5e4],
        "nonCoordinateGeopotentialHeight": [100, 5500],
        "latitudeDisplacement": [0.0, 0.25],
        "windDirection": [270, 90],
        "windSpeed": [5.0, 20.0],
    }.items():
        eccodes.codes_set_array(message, key, values)
    eccodes.codes_set(message, "pack", 1)
    (path := tmp_path / "sonde").write_bytes(eccodes.codes_get_message(message))
    eccodes.codes_release(message)
    obs = read(path, ["nonCoordinateGeopotentialHeight", "windEastward"])
    np.testing.assert_allclose(obs.value, [100, 5500, 5, -20])
    np.testing.assert_allclose(obs.lat, [50, 50.25] * 2)
    np.testing.assert_allclose(obs.pressure, [1e5, 5e4] * 2)
    assert dates(obs)[1] == "2020-01-02T03:10:00"
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(FileError, match="sonde"):
        read(path, None)


def test_real_world_ocean_database(sample_data):
    obs = read(path := sample_data / "wod/bottles.nc", ["Temperature", "Salinity"])
    with netCDF4.Dataset(path) as file:
        casts = np.split(file["z"][:], np.cumsum(file["z_row_size"][:].filled(0))[:-1])
        counts = file["Salinity_row_size"][:].filled(0)
        depths = np.concatenate([z for z, count in zip(casts, counts, strict=True) if count])
        depths = depths[~file["Salinity"][:].mask]
        profile = np.repeat(file["Temperature_WODprofileflag"][:], [len(z) for z in casts])
        marks = [file["Temperature_IQUODflag"][:], file["z_IQUODflag"][:], profile]
    np.testing.assert_array_equal(obs.depth[obs.quantity == "Salinity"], depths)
    flagged = obs.status.values[obs.quantity == "Temperature"] != 0
    np.testing.assert_array_equal(flagged, np.any(np.array(marks) > 0, axis=0))


def test_real_altimetry(sample_data):
    obs = read(path := sample_data / "satellite/jason1_gdr.nc", "swh_ku")
    with netCDF4.Dataset(path) as file:
        there = ~file["swh_ku"][:].mask
        np.testing.assert_allclose(obs.value, file["swh_ku"][:][there])
        np.testing.assert_array_equal(obs.status != 0, file["qual_alt_1hz_swh_ku"][:][there] == 1)


def test_real_soil_moisture(sample_data):
    obs = read(path := sample_data / "satellite/smap_l2_soil_moisture.h5", "soil_moisture")
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        group = file["Soil_Moisture_Retrieval_Data"]
        there = (value := group["soil_moisture"][:]) != -9999
        good = np.isin(group["retrieval_qual_flag"][:], (0, 8)) & (value >= 0.02) & (value <= 0.5)
        np.testing.assert_array_equal(obs.lat, group["latitude"][:][there])
        seconds = group["tb_time_seconds"][:][there]
    np.testing.assert_array_equal(obs.status == 0, good[there])
    elapsed = (obs.time.values - np.datetime64("2000-01-01T12")) / np.timedelta64(1, "s")
    np.testing.assert_allclose(elapsed, seconds, rtol=0, atol=1)


def test_real_sea_ice(sample_data):
    pytest.importorskip("pyproj")
    obs = read(path := sample_data / "satellite/nsidc_ice_north.nc", "cdr_seaice_conc")
    with netCDF4.Dataset(path) as file:
        ice = file["cdr_seaice_conc"][0]
        x, y = (one[~ice.mask] for one in np.meshgrid(file["x"][:], file["y"][:]))
    np.testing.assert_allclose(obs.value, ice.compressed(), rtol=1e-6)
    # The forward projection on the ellipsoid, true at 70 degrees.
    e = np.sqrt(1 - (6356889.449 / 6378273) ** 2)
    phi, angle = np.radians([70, *obs.lat.values]), np.radians(obs.lon.values + 45)
    t = np.tan(np.pi / 4 - phi / 2) * ((1 + e * np.sin(phi)) / (1 - e * np.sin(phi))) ** (e / 2)
    radius = 6378273 * np.cos(phi[0]) / np.sqrt(1 - (e * np.sin(phi[0])) ** 2) * t[1:] / t[0]
    np.testing.assert_allclose([radius * np.sin(angle), -radius * np.cos(angle)], [x, y], atol=1)


@pytest.mark.filterwarnings("ignore:.*percentConfidence")
@pytest.mark.parametrize("name", ["temp", "synop_germany", "aircraft_mrar_compressed"])
def test_real_bufr(sample_data, tmp_path, name):
    pdbufr = pytest.importorskip("pdbufr")
    whole = (sample_data / f"bufr/{name}.bufr").read_bytes()
    (path := tmp_path / "reports").write_bytes(
        b"7777".join(whole.split(b"7777")[:12][:-1]) + b"7777"
    )
    keys = ["latitude", "airTemperature", *["pressure"] * (name == "temp")]
    plain = pdbufr.read_bufr(path, columns=keys).dropna()
    obs = read(path, "airTemperature")
    found = [obs.lat, obs.value, *([obs.pressure] if name == "temp" else [])]
    np.testing.assert_allclose(np.transpose(found), plain[keys].to_numpy(float))
