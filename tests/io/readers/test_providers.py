"""Small files laid out as widely used products are, and the general rules that read them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests.io.readers.test_argo import argo, floats, letters
from tests.io.readers.test_flags import flag, points, rejected
from tests.io.readers.test_layouts import EAST, NORTH, dates, read
from xda.cli.commands.inspect import inspect_files
from xda.errors import ObservationError, XdaWarning

OWN, LEVELS, METRES = {"ancillary_variables": "f"}, ("N_PROF", "N_LEVELS"), {"units": "m"}
BITS = {"bit_1_assessment": "Bad", "bit_2_assessment": "Indeterminate"}
SEADATANET = {
    "flag_values": np.int8([48, 49, 50, 52, 57]),
    "flag_meanings": "no_quality_control good_value probably_good_value bad_value missing_value",
    "_FillValue": np.int8(57),
}


@pytest.mark.parametrize(
    ("codes", "attrs"),
    [
        ([0, 1, 2], BITS),
        ([0, 1, 2], {"flag_1_assessment": "Bad", "flag_2_description": "Sensor failed"}),
        ([0, 1, 2], {"flag_masks": [1, 2], "flag_meanings": "a b", "flag_assessments": "Bad Bad"}),
        ([0, 1, 1], {"comment": "0=Good, 1=Bad", "long_name": "XCO2 Quality Flag"}),
        ([1, 3, 4], {"flag_values": "1b, 3b, 4b", "flag_meanings": "good, is suspect, bad data"}),
        ([0, 1, 2], flag("error_free degraded_quality_qf no_value_pixel_qf")[2]),
        ([0, 1, 2], flag("usable do_not_use not_processed")[2]),
        ([0, 1, 2], flag("good bad bad")[2] | {"_FillValue": 1}),
        ([49, 52, 57], SEADATANET),
        (["good", "bad", "suspect"], {"long_name": "quality flag"}),
    ],
)
def test_each_way_to_state_meanings(codes, attrs):
    data = points(OWN, f=("n", codes, attrs))
    assert rejected(data) == [False, True, True]
    assert rejected(xr.decode_cf(data)) == [False, True, True]


def test_a_test_that_never_ran_rejects_nothing():
    assert rejected(points(OWN, f=("n", np.int8([57] * 3), SEADATANET))) == [False] * 3


@pytest.mark.parametrize("choice", [[1], ["1"], [49], ["good_value"], "<= 1"])
def test_seadatanet_codes_are_accepted_as_digits(choice):
    data = points(OWN, f=("n", np.int8([49, 50, 52]), SEADATANET))
    assert rejected(data, accept_flags={"f": choice}) == [False, True, True]


def test_a_bit_named_for_the_good_outcome_is_not_trusted():
    with pytest.warns(XdaWarning, match="not applied to 1 values"):
        rejected(points(OWN, f=flag("sss_usable test_failed", "flag_masks", (1, 2))))


def test_arm_states_its_bits_once_for_the_file():
    data = points(w=("n", [1.0, 2, 3]), qc_v=("n", [0, 1, 2], {"units": "unitless"}))
    data.attrs = {f"qc_{key}": value for key, value in BITS.items()}
    assert rejected(data) == [False, True, True] + [False] * 3


def test_madis():
    epoch = {"units": "seconds since 1970-1-1 00:00:00.0"}
    data = points(
        vDD=("n", letters("VQZ")[0], {"long_name": "v QC summary value"}),
        w=("n", [1.0, 2, 3]),
        timeNominal=("n", [0.0] * 3, epoch),
        timeObs=("n", [60.0] * 3, epoch),
        elevation=("n", [5.0, 6, 7], {"units": "meter"}),
    ).assign_attrs(
        DD_value_Z="No QC applied",
        DD_value_V="Passed QC stages 1, 2 and 3",
        DD_value_Q="Passed QC stage 1, but failed stages 2 or 3 ",
    )
    obs = read(data, ["v", "w"])
    assert obs.status.values.tolist() == [0, 11, 0, 0, 0, 0]
    assert (dates(obs)[0], obs.elevation.values[0]) == ("1970-01-01T00:01:00", 5)
    assert rejected(data, quantities="v", accept_flags={"vDD": ["V"]}) == [False, True, True]


def test_sentinel_5p():
    attrs = {"scale_factor": np.float32(0.01), "units": "1"}
    data = points(qa_value=("n", np.uint8([100, 50, 49]), attrs))
    assert rejected(data) == [False, False, True]
    assert rejected(data, accept_flags={"qa_value": "> 0.75"}) == [False, True, True]
    data.qa_value.attrs["comment"] = "Recommend to ignore data with qa_value < 0.8"
    assert rejected(data) == [False, True, True]


def test_en4():
    epoch = {"units": "days since 1950-01-01 00:00:00 utc"}
    data = {
        "LONGITUDE": ("N_PROF", [1.0, 2], EAST),
        "LATITUDE": ("N_PROF", [1.0, 2], NORTH),
        "JULD": ("N_PROF", [1.0, 2], epoch),
        "JULD_LOCATION": ("N_PROF", [0.0, 0], epoch),
        "DEPH_CORRECTED": floats([[5, 10], [6, 11]], "metre"),
        "PROFILE_POTM_QC": ("N_PROF", letters("14")[0]),
        "POTM_CORRECTED_QC": (LEVELS, letters("14", "11")),
        "PSAL_CORRECTED_QC": (LEVELS, letters("41", "11")),
        **dict.fromkeys(["TEMP", "POTM_CORRECTED", "PSAL_CORRECTED"], floats([[1, 2], [3, 4]])),
    }
    obs = read(data, None)
    assert obs.depth.values.tolist() == [5, 10, 6, 11] * 3
    assert obs.status.values.tolist() == [0, 11, 11, 11] * 2 + [11, 0, 0, 0]
    assert dates(obs)[0] == "1950-01-02T00:00:00"


def test_unchecked_argo_data_pass_as_in_other_formats():
    data = argo().assign(POSITION_QC=("N_PROF", letters("00")[0]))
    assert rejected(data) == rejected(argo())


def test_argo_layout_with_depths():
    data = argo().assign(DEPH=floats([[1, 2, 3], [4, 5, 6]], "m"))
    assert read(data, None).depth.values.tolist() == [1, 2, 4, 5, 6]


def test_adjusted_values_lie_at_adjusted_pressures():
    sea = {"units": "dbar", "standard_name": "sea_water_pressure"}
    data = points(
        v_ADJUSTED=("n", [1.0, 2, 3]),
        PRES=("n", [1.0, 2, 3], sea | {"axis": "Z"}),
        PRES_ADJUSTED=("n", [4.0, 5, 6], sea | {"axis": "Z"}),
        PRES_ADJUSTED_QC=flag("good bad good"),
        DEPH=("n", [np.nan] * 3, METRES),
        DEPH_QC=flag("good bad missing", codes=[2] * 3),
    )
    obs = read(data, ["v", "v_ADJUSTED"])
    assert obs.pressure.values.tolist() == [1, 2, 3, 4, 5, 6]
    assert obs.status.values.tolist() == [0, 0, 0, 0, 11, 0]


@pytest.mark.parametrize(
    ("name", "attrs", "column"),
    [
        ("gph", {"units": "gpm", "standard_name": "geopotential_height"}, "height"),
        ("sensor_depth", METRES, "depth"),
        ("DEPTH_m", {}, "depth"),
        ("var1", METRES | {"long_name": "Depth", "positive": "down"}, "depth"),
        ("v_sensor_height", METRES, "height_above_ground"),
        ("pres", {"units": "dbar"}, "pressure"),
        ("pres", {"units": "hPa"}, "pressure"),
        ("pres", {"units": "bar", "long_name": "at the station"}, None),
        ("snow_depth", METRES, None),
        ("bathymetry", METRES | {"long_name": "Depth", "positive": "down"}, None),
        ("sensor_altitude", METRES, None),
        ("wave_height", METRES, None),
    ],
)
def test_which_variables_are_positions(name, attrs, column):
    obs = read(points(**{name: ("n", [1.0, 2, 3], attrs)}), "v")
    assert set(xda.obs.table.VERTICAL_COLUMNS) & set(obs.variables) == {column} - {None}


def test_a_map_of_geopotential_height_places_nothing():
    field = ("lat", "lon"), np.ones((2, 2))
    gph = *field, METRES | {"standard_name": "geopotential_height"}
    assert "height" not in read({"v": field, "gph": gph, "lon": [0.0, 1], "lat": [0.0, 1]}, "v")


@pytest.mark.parametrize(
    ("name", "attrs", "message", "column"),
    [
        ("range_height", METRES, "cannot tell", "range_height"),
        ("zz", METRES | {"axis": "Z"}, "up or down", "zz"),
        ("depth", METRES | {"positive": "up"}, "read as a depth", "depth"),
        ("flight_time", {"units": "s"}, "may be an offset", "flight_time"),
    ],
)
def test_what_cannot_be_told_is_said(name, attrs, message, column):
    data = points(w=("n", [1.0, 2, 3]), time=((), 0, {"units": "days since 2000-01-01"}))
    with pytest.warns(XdaWarning, match=message) as caught:
        obs = read(data.assign_coords({name: ("n", [1.0, 2, 3], attrs)}), None)
    assert (len(caught), obs[column].values[2]) == (1, 3)


def test_goes_pixels_do_not_lie_beneath_the_satellite():
    pytest.importorskip("pyproj")
    height, radius = 35786e3, 6378e3
    mapping = {
        "grid_mapping_name": "geostationary",
        "perspective_point_height": height,
        "earth_radius": radius,
        "longitude_of_projection_origin": -75.0,
        "latitude_of_projection_origin": 0.0,
        "sweep_angle_axis": "x",
    }
    image = {
        "SST": (("y", "x"), [[1.0, 2]], {"grid_mapping": "goes_imager_projection"}),
        "goes_imager_projection": ((), 0, mapping),
        "x": ("x", [0, 0.1], {"units": "rad"}),
        "y": ("y", [0.0], {"units": "rad"}),
        "nominal_satellite_subpoint_lon": ((), -75.0, EAST | {"standard_name": "longitude"}),
        "nominal_satellite_subpoint_lat": ((), 0.0, NORTH | {"standard_name": "latitude"}),
    }
    east = np.degrees(np.arcsin((1 + height / radius) * np.sin(0.1)) - 0.1)  # the law of sines
    np.testing.assert_allclose(read(image, "SST").lon, [-75, east - 75])


def test_words_in_a_table_are_flags():
    frame = pd.DataFrame({"lon": 1.0, "lat": 1.0, "t": [1.0, 2], "s": 3.0})
    frame["t_quality_flag"] = ["Good", "Bad"]
    assert rejected(frame, quantities=["t", "s"]) == [False, True, False, False]


def test_a_code_after_a_comma_is_no_decimal(tmp_path):
    (path := tmp_path / "isd.csv").write_text('LONGITUDE,LATITUDE,TMP\n1.5,2.5,"+0123,1"\n')
    with pytest.raises(ObservationError, match="joins a value and a code"):
        read(path, "TMP")


def test_marks_of_quality_in_bufr(tmp_path):
    pytest.importorskip("pdbufr")
    eccodes = pytest.importorskip("eccodes")
    message = eccodes.codes_bufr_new_from_samples("BUFR4")
    eccodes.codes_set(message, "dataCategory", 1)
    marked = [33020, 12101, 12101, 204004, 31021, 12101, 12101, 204000]
    eccodes.codes_set_array(message, "unexpandedDescriptors", [301021, *marked])
    eccodes.codes_set_array(message, "airTemperature", [280.0] * 4)
    for key, value in {
        "latitude": 1.0,
        "longitude": 1.0,
        "qualityControlIndicationOfFollowingValue": 3,
        "#3#airTemperature->associatedField->associatedFieldSignificance": 6,  # GTSPP's scale
        "#3#airTemperature->associatedField": 2,
        "#4#airTemperature->associatedField": 4,
        "pack": 1,
    }.items():
        eccodes.codes_set(message, key, value)
    (path := tmp_path / "buoy").write_bytes(eccodes.codes_get_message(message))
    eccodes.codes_release(message)
    assert rejected(path) == [True, False, False, True]


def test_pmels_flags_go_by_number():
    data = points(T_20=("n", [1.0, 2, 3]), QT_5020=("n", [3.0, 4, 5]))
    for form in (data, data.to_dataframe()):
        assert rejected(form, quantities="T_20") == [False, True, True]
    with pytest.warns(XdaWarning, match="'QT_5020' is not applied to 2"):
        assert rejected(data, quantities="v") == [False] * 3


def test_a_flag_known_only_by_its_long_name():
    title = {"long_name": "TEMPERATURE QUALITY"}
    data = points({"long_name": "TEMPERATURE (C)"}, q=("n", [1.0, 2, 4], title))
    with pytest.warns(XdaWarning, match="'q' is not applied"):
        assert read(data, None).q.values.tolist() == [1, 2, 4]


def test_erddaps_aggregate_flag_in_a_table():
    frame = pd.DataFrame({"lon": 1.0, "lat": 1.0, "t": [1.0, 2], "s": 3.0, "t_qc_agg": [1, 4]})
    frame["t_qc_tests"] = 22212222
    assert rejected(frame, quantities=["t", "s"]) == [False, True, False, False]


@pytest.mark.parametrize("limits", [{}, {"valid_range": np.int8([0, 100])}])
def test_sea_ice_with_codes_for_land(limits):
    attrs = flag("pole_hole land", listed=np.int8([-5, -2]))[2] | limits
    attrs |= {"_Unsigned": "true", "scale_factor": np.float32(0.01)}
    data = points().assign(v=("n", np.int8([0, -5, 100]), attrs))
    for form in (data, xr.decode_cf(data)):
        np.testing.assert_allclose(read(form, "v").value, [0, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("meanings", "kind", "expected"),
    [
        ("no_data_inconsistency_detected no_valid_sm exceeds_physical_boundary", "values", [1, 2]),
        ("lake spatial_interp open_water_filtered", "masks", []),
        ("small_wind over_ice knmi_quality_control_fails", "masks", [2]),
    ],
)
def test_meanings_that_reject_and_that_only_describe(meanings, kind, expected):
    data = points(OWN, f=flag(meanings, f"flag_{kind}", (1, 2, 4), (1, 2, 4)))
    assert np.flatnonzero(rejected(data)).tolist() == expected


@pytest.mark.parametrize(("name", "kind"), [("QT_5020", "observations"), ("qc", "a single state")])
def test_inspect_takes_a_grid_with_quality_flags_for_observations(tmp_path, name, kind):
    field = ("lat", "lon"), np.ones((2, 2))
    data = xr.Dataset({"T_20": field, name: field, "lon": [0.0, 1], "lat": [0.0, 1]})
    data.to_netcdf(path := tmp_path / "grid.nc")
    assert inspect_files([path], None, False).startswith(f"{path}: {kind}")
