"""Measured, nominal and relative positions, and each value's own time."""

import numpy as np
import pytest
import xarray as xr

from tests.io.readers.test_flags import flag, points
from tests.io.readers.test_layouts import DOWN, NORTH, dates, read
from xda.errors import XdaWarning

DEPTH = {"standard_name": "depth", "units": "m", "positive": "down"}
UP, DAYS = {"units": "m", "positive": "up", "axis": "Z"}, {"units": "days since 2000-01-01"}
SEA = {"standard_name": "sea_water_pressure", "units": "dbar"}


def mooring(**variables):
    return points({"coordinates": "NOMINAL_DEPTH"}, NOMINAL_DEPTH=((), 50.0, DOWN), **variables)


def profiler(name, attrs, **variables):
    cells = {"v": (("n", name), np.ones((3, 2))), name: (name, [10.0, 80], attrs)}
    return mooring(**variables).drop_vars("v").assign(cells)


def test_a_nominal_depth_only_fills_gaps():
    data = mooring(
        DEPTH=("n", [52, np.nan, 0], DEPTH), DEPTH_quality_control=flag("good missing bad")
    )
    obs = read(data, "v")
    assert (obs.depth.values.tolist(), obs.status.values.tolist()) == ([52, 50, 0], [0, 0, 11])


def test_a_measured_pressure_comes_before_a_nominal_depth():
    data = mooring(PRES=("n", [52, np.nan, 70], SEA))
    np.testing.assert_array_equal(read(data, "v").depth, [np.nan, 50, np.nan])
    # IMOS's PRES includes the air's.
    assert read(data.assign_attrs(Conventions="IMOS-1.4"), "v").depth.values.tolist() == [50] * 3


def test_a_gliders_precise_position():
    data = points(precise_lat=("n", [1.5, np.nan, 3.5], NORTH))
    assert read(data, "v").lat.values.tolist() == [1.5, 2, 3.5]


@pytest.mark.parametrize(
    ("name", "attrs"),
    [("HEIGHT_ABOVE_SENSOR", UP), ("z", UP | {"standard_name": "height_above_sea_floor"})],
)
def test_a_relative_height_is_counted_from_its_datum(name, attrs):
    floor = {"standard_name": "sea_floor_depth_below_sea_surface", "units": "cm"}
    data = profiler(name, attrs, DEPTH=("n", [101.0, 102, 103], DEPTH))
    if name == "z":
        data = data.assign(h=("n", [10100.0, 10200, 10300], floor))
    obs = read(data, "v")
    np.testing.assert_allclose(obs.depth, [91, 21, 92, 22, 93, 23])
    assert "height" not in obs.variables
    one_cell = data.isel({"HEIGHT_ABOVE_SENSOR": [1]}, missing_dims="ignore")
    np.testing.assert_allclose(read(one_cell, "v").depth[-1], 23)


@pytest.mark.parametrize(
    ("name", "attrs"),
    [
        ("DIST_ALONG_BEAMS", UP | {"reference_datum": "sensor"}),
        ("range", {"units": "m"}),
        ("z", UP | {"long_name": "Height above the seabed"}),
    ],
)
def test_cells_do_not_get_the_sensors_depth(name, attrs):
    with pytest.warns(XdaWarning, match="no vertical position"):
        obs = read(profiler(name, attrs), "v")
    assert not {"depth", "height", "height_above_ground"} & set(obs.variables)
    assert obs[name].values.tolist() == [10, 80] * 3


def test_wind_at_a_negative_depth_is_in_the_air():
    data = points({"standard_name": "wind_speed"}, DEPH=("n", [-4.0] * 3, DOWN))
    obs = read(data, "v")
    assert (obs.height_above_ground.values.tolist(), "depth" in obs.variables) == ([4] * 3, False)


def test_each_cells_own_time():
    stamps = [0.25, np.nan, -0.5]
    data = points(time=((), 0, DAYS), t0=("n", stamps, DAYS | {"long_name": "Observation Time"}))
    expected = ["2000-01-01T06:00:00", "2000-01-01T00:00:00", "1999-12-31T12:00:00"]
    assert dates(read(data, "v")) == dates(read(xr.decode_cf(data), "v")) == expected
    with pytest.warns(XdaWarning, match="'t0' may be the time of each value"):
        assert "t0" in read(data.assign(t0=("n", stamps, DAYS)), "v").variables


def test_seconds_of_the_day():
    data = points(row_time=("n", [0.0, 60, 86460], {"units": "UTC seconds of day"}))
    with pytest.warns(XdaWarning, match="no time.*'row_time'"):
        assert read(data, "v").row_time.values[1] == 60
    data.attrs = {"REV_START_YEAR": 2020, "REV_START_DAY_OF_YEAR": 32}
    assert dates(read(data, "v"))[1:] == ["2020-02-01T00:01:00", "2020-02-02T00:01:00"]
