"""What only resembles a flag, a time or a level of the data must leave them alone."""

import netCDF4
import numpy as np
import pandas as pd
import pytest

from tests.io.readers.test_flags import flag, points, rejected
from tests.io.readers.test_layouts import DOWN, NORTH, dates, read
from tests.io.readers.test_placing import DAYS, DEPTH, SEA, UP, mooring
from xda.errors import XdaWarning

WORDS = ["good", "bad", "good"]


def table(**columns):
    return pd.DataFrame({"lon": 1.0, "lat": 1.0, "v": [5.0, 6, 7], "salinity": 35.0, **columns})


def test_a_real_gliders_unused_position_rejects_nothing(sample_data):
    obs = read(path := sample_data / "dsg/trajprofile_ragged_glider.nc", "temperature")
    with netCDF4.Dataset(path) as file:
        there = ~file["temperature"][:].mask
        assert (file["precise_lat_qc"][:][there] == 9).all()
        np.testing.assert_array_equal(
            obs.lat, np.repeat(file["latitude"][:], file["rowSize"][:])[there]
        )
        used = ("temperature", "latitude", "longitude", "precise_time", "depth", "pressure")
        bad = np.any([np.isin(file[f"{name}_qc"][:], (3, 4, 9)) for name in used], axis=0)
    np.testing.assert_array_equal(obs.status != 0, bad[there])
    assert (obs.status == 0).sum() == 3189


@pytest.mark.parametrize(
    ("nominal", "measured", "attrs"),
    [
        ("lat", "precise_lat", NORTH),
        ("time", "precise_time", DAYS | {"standard_name": "time"}),
        ("NOMINAL_DEPTH", "DEPTH", DEPTH),
        ("NOMINAL_DEPTH", "PRES", SEA),
    ],
)
def test_a_positions_flag_counts_where_it_is_used(nominal, measured, attrs):
    data = mooring(time=("n", [1.0] * 3, DAYS), **{measured: ("n", [2, np.nan, 2], attrs)})
    data["NOMINAL_DEPTH"] = "n", [50.0] * 3, DOWN
    for name, expected in (measured, [True, False, False]), (nominal, [False, True, False]):
        flagged = data.assign({f"{name}_qc": flag("good bad bad", codes=(1, 1, 0))})
        assert rejected(flagged, quantities="v") == expected


@pytest.mark.parametrize("name", ["elapsed_time", "delta_time", "time_offset"])
def test_an_offset_is_added_only_to_a_reference(name):
    data = points(time=("n", [0, 1, 2], DAYS), **{name: ("n", [0.0, 1, 2], {"units": "hours"})})
    obs = read(data, None)
    assert (dates(obs)[2], set(obs.quantity.values)) == ("2000-01-03T00:00:00", {"v", name})
    obs = read(data.assign(time=((), 0, DAYS)), None)
    assert (dates(obs)[2], set(obs.quantity.values)) == ("2000-01-01T02:00:00", {"v"})
    with pytest.warns(XdaWarning, match="may be an offset"):
        read(data.assign(time=("n", [0, 0, 0], DAYS)), "v")


@pytest.mark.parametrize(
    "name", ["visibility_class", "sea_state", "air_quality", "habitat_quality", "sal_qc"]
)
def test_a_category_rejects_nothing(name):
    data = points(salinity=("n", [1.0, 2, 3]), **{name: flag("good moderate poor")})
    for form in (data, table(**{name: WORDS})):
        obs = read(form, "v")
        assert name in obs
        assert not np.any(obs.get("status", 0))


@pytest.mark.parametrize("name", ["qc", "flag", "QCFlag", "data_quality", "position_qc", "lat_qc"])
def test_a_general_flag_is_for_all(name):
    data = points(**{name: flag("good bad good")})
    for form in (data, table(**{name: WORDS})):
        assert rejected(form, quantities="v") == [False, True, False]


def test_what_may_be_the_datas_flag_is_reported():
    data = points(salinity=("n", [1.0, 2, 3]), sal_qc=flag("good bad good"))
    for form in (data, table(sal_qc=WORDS)):
        with pytest.warns(XdaWarning, match="'sal_qc' is not applied to 1"):
            read(form, "salinity")


@pytest.mark.parametrize("name", ["flag", "flag_state"])
def test_a_ships_flag_draws_no_warning(name):
    assert read(table(**{name: ["US", "NO", "PA"]}), "v")[name].values[1] == "NO"


@pytest.mark.parametrize(
    ("attrs", "wanted"),
    [
        ({"units": "kg/kg"}, None),
        ({"units": "g kg-1"}, None),
        ({"standard_name": "specific_humidity"}, None),
        ({}, ["v", "qa"]),
    ],
)
def test_a_quantity_named_like_a_flag(attrs, wanted):
    assert read(points(qa=("n", [1.0, 2, 3], attrs)), wanted).value.values[3:].tolist() == [1, 2, 3]


def test_a_flag_that_is_asked_for_is_a_quantity():
    with pytest.warns(XdaWarning, match="not applied as a flag"):
        assert rejected(points(v_qc=flag("good bad bad")), quantities=["v", "v_qc"]) == [False] * 6


@pytest.mark.parametrize(
    "attrs",
    [
        UP | {"formula_terms": "a: k b: b orog: h"},
        {"units": "hPa", "formula_terms": "ap: ap b: b ps: ps"},
        {"positive": "up", "formula_terms": "sigma: k eta: zeta depth: depth"},
    ],
)
def test_a_parametric_coordinate_is_no_position(attrs):
    data = points(k=("k", [0.5, 1], attrs)).assign(v=(("n", "k"), np.ones((3, 2))))
    if "depth" in attrs["formula_terms"]:
        data["depth"] = "n", [10.0, 20, 30], DOWN
    with pytest.warns(XdaWarning, match="parametric"):
        assert not {"height", "depth", "pressure"} & set(read(data, "v").variables)
    data["altitude"] = ("n", "k"), np.full((3, 2), 7.0), UP
    assert read(data, "v").height.values.tolist() == [7] * 6


def test_only_valid_parts_make_a_date(tmp_path):
    table(yy=2020.0, mm=1.0, dd=[10.0, 200, 300]).to_csv(path := tmp_path / "a.csv", index=False)
    assert "time" not in read(path, "v")
    table(yy=2020.0, mm=1.0, dd=[10.0, 20, 30]).to_csv(path, index=False)
    assert dates(read(path, "v"))[2] == "2020-01-30T00:00:00"
