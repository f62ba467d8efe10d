"""Discrete sampling geometries and gridded products."""

import numpy as np
import pytest
import xarray as xr

import xda
from xda.errors import FileError, ObservationError, UnitsError, XdaWarning
from xda.io.readers.summary import describe_observations_file

NAN = np.nan
DAYS = {"units": "days since 2020-01-01"}
DOWN = {"units": "m", "positive": "down", "axis": "Z"}
KELVIN = {"units": "K", "standard_name": "sea_water_temperature"}


@pytest.fixture(params=["file", "memory"])
def read(request, tmp_path):
    def read(dataset, **options):
        dataset.to_netcdf(path := tmp_path / "obs.nc")
        return xda.open_observations(
            path if request.param == "file" else xr.load_dataset(path), **options
        )

    return read


def profiles(layout):
    """Profile a has 1 and 2 at 5 and 10 m; profile b has 3 at 5 m."""
    full = (("profile", "z"), [[1, 2], [3, NAN]], KELVIN)
    own = {
        "orthogonal": {"t": full, "z": ("z", [5.0, 10], DOWN)},
        "incomplete": {"t": full, "d": (("profile", "z"), [[5, 10], [5, NAN]], DOWN)},
        "contiguous": {
            "t": ("n", [1, 2, 3, NAN], KELVIN),
            "d": ("n", [5, 10, 5, NAN], DOWN),
            "count": ("profile", [2, 1], {"sample_dimension": "n"}),
        },
        "indexed": {
            "t": ("n", [1.0, 3, 2], KELVIN),
            "d": ("n", [5.0, 5, 10], DOWN),
            "index": ("n", [0, 1, 0], {"instance_dimension": "profile"}),
        },
    }
    shared = {
        "x": ("profile", [10.0, 20], {"units": "degrees_east"}),
        "y": ("profile", [1.0, 2], {"standard_name": "latitude"}),
        "when": ("profile", [0.5, 1 / 3], DAYS),
        "name": ("profile", np.array([b"a ", b"b"]), {"cf_role": "profile_id"}),
    }
    return xr.Dataset(shared | own[layout]).assign_attrs(featureType="profile")


def points(**variables):
    place = {"lon": ("n", np.arange(4.0)), "lat": ("n", np.zeros(4))}
    return xr.Dataset(place | {"t": ("n", [1.0, 2, 3, 4], KELVIN)} | variables)


@pytest.mark.parametrize("layout", ["orthogonal", "incomplete", "contiguous", "indexed"])
def test_every_layout_gives_the_same_rows(read, layout):
    obs = read(profiles(layout), error=1).sortby("value")
    assert obs.value.values.tolist() == [1, 2, 3]
    assert obs.depth.values.tolist() == [5, 10, 5]
    assert obs.lon.values.tolist() == [10, 10, 20]
    assert obs.profile.values.tolist() == ["a", "a", "b"]
    assert obs.time.dt.round("s").dt.hour.values.tolist() == [12, 12, 8]
    assert (obs.depth.attrs["units"], obs.standard_name[0]) == ("m", "sea_water_temperature")


def test_profiles_take_the_position_of_their_station(read):
    dataset = profiles("contiguous").assign(
        x=("station", [10.0, 20], {"units": "degrees_east"}),
        y=("station", [1.0, 2], {"units": "degrees_north"}),
        id=("station", ["p", "q"], {"cf_role": "timeseries_id"}),
        owner=("profile", [1, 0], {"instance_dimension": "station"}),
    )
    obs = read(dataset, error=1)
    assert obs.lon.values.tolist() == [20, 20, 10]
    assert obs.platform.values.tolist() == ["q", "q", "p"]


@pytest.mark.parametrize(("counts", "message"), [([4, 1], "add up to 5"), ([1, 1], "no feature")])
def test_wrong_counts_are_refused(read, counts, message):
    dataset = profiles("contiguous").assign(count=("profile", counts, {"sample_dimension": "n"}))
    with pytest.raises(FileError, match=message):
        read(dataset, error=1)


@pytest.mark.parametrize(
    "attrs",
    [
        {"flag_values": [1, 2, 3, 4], "flag_meanings": "PASS NOT_EVALUATED SUSPECT FAIL"},
        {"flag_values": [1, 2, 3, 4], "flag_meanings": "good not_bad bad_data bad"},
        {"flag_masks": [3, 4], "flag_values": [3, 4], "flag_meanings": "sensor_failed bad_fix"},
        {"standard_name": "aggregate_quality_flag"},
    ],
)
def test_flagged_rows_stay_and_need_no_error(read, attrs):
    dataset = points(
        flag=("n", [1, 2, 3, 4], attrs),
        sigma=("n", [100, 200, NAN, NAN], {"standard_name": "t standard_error", "units": "mK"}),
    )
    dataset.t.attrs["ancillary_variables"] = "flag sigma"
    obs = read(dataset)
    assert obs.status.values.tolist() == [0, 0, 11, 11]
    np.testing.assert_allclose(obs.error, [0.1, 0.2, NAN, NAN])


def test_flags_without_meanings_draw_a_warning(read):
    with pytest.warns(XdaWarning, match="'t_qc' is not applied"):
        read(points(t_qc=("n", [0, 1, 2, 3])), error=1)


def test_a_usable_row_needs_an_error(read):
    with pytest.raises(ObservationError, match="no errors for 't' in 1 rows"):
        read(points(t_error=("n", [1, 1, NAN, 1])))


def test_the_valid_range_is_in_packed_units(read):
    dataset = points()
    dataset.t.attrs["valid_range"] = np.array([20, 30], "i2")
    dataset.t.encoding = {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -99}
    assert read(dataset, error=1).status.values.tolist() == [11, 0, 0, 11]


def test_rival_coordinates_are_listed_and_can_be_chosen(read):
    dataset = points(a=("n", [0, 0, 0, 0], DAYS), b=("n", [1, 1, 1, 1], DAYS))
    with pytest.raises(ObservationError, match=r"\['a', 'b'\]"):
        read(dataset, error=1)
    assert (read(dataset, error=1, columns={"time": "b"}).time.dt.day == 2).all()


def test_wrong_units_are_named(read):
    with pytest.raises(UnitsError, match="'depth' is in 'bananas'"):
        read(points(depth=("n", np.ones(4), {"units": "bananas"})), error=1)
    with pytest.raises(UnitsError, match="errors of 't'"):
        read(points(t_error=("n", np.ones(4), {"units": "m"})))


def test_quality_control_comes_last(read):
    check = xda.RangeCheck(high=2.5, quantities=["sst"])
    obs = read(points(), quantities={"t": "sst"}, error=1, qc=[check])
    assert (obs.status != 0).values.tolist() == [False, False, True, True]


def analysis():
    dims = ("time", "lat", "lon")
    return xr.Dataset(
        {
            "analysed_sst": (dims, [[[280, 9.97e36], [NAN, 283]]], {"units": "kelvin"}),
            "analysis_error": (dims, [[[0.1, 0.2], [0.3, 0.4]]], {"units": "K"}),
        },
        {"time": ("time", [1], DAYS), "lat": [5.0, 4], "lon": [7.0, 8]},
    )


def test_a_grid_with_errors_and_an_undeclared_fill(read):
    with pytest.warns(XdaWarning, match="undeclared fill"):
        obs = read(analysis())
    rows = obs.to_dataframe()[["value", "error", "lon", "lat"]]
    assert rows.values.tolist() == [[280, 0.1, 7, 5], [283, 0.4, 8, 4]]


def test_a_file_is_described_without_errors(tmp_path):
    profiles("indexed").to_netcdf(tmp_path / "a")
    (tmp_path / "b").write_text("lon,lat,name,t,t_error,s\n1,2,x,3,1,35\n1,2,y,4,1,35\n")
    found = describe_observations_file(tmp_path / "a")
    one = found.quantities["t"]
    assert (found.format, one.rows, one.units, one.has_errors) == ("dsg", 3, "K", False)
    assert {"lon", "depth", "profile"} <= set(found.columns)
    table = describe_observations_file(tmp_path / "b").quantities
    assert {name: one.has_errors for name, one in table.items()} == {"t": True, "s": False}
