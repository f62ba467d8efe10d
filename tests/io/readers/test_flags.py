"""Providers' flags, gaps in errors, and faulty rows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from tests.io.readers.test_argo import argo
from xda.errors import ObservationError, SettingsError, XdaWarning
from xda.io.readers.summary import describe_observations_file


def points(own=None, **variables):
    place = {"lon": ("n", [1.0, 2, 3]), "lat": ("n", [1.0, 2, 3])}
    return xr.Dataset({"v": ("n", [5.0, 6, 7], own), **place, **variables})


def flag(meanings, kind="flag_values", listed=(0, 1, 2), codes=(0, 1, 2)):
    return "n", np.int8(codes), {kind: list(listed), "flag_meanings": meanings}


def rejected(data, **options):
    return (xda.open_observations(data, error=1, **options).status.values != 0).tolist()


@pytest.mark.parametrize(
    ("own", "name", "variable"),
    [
        ({"ancillary_variables": "f"}, "f", flag("accepted range_out gradient")),
        ({"quality_flag": "f and g"}, "f", flag("good bad suspect")),
        ({}, "wvc_quality_flag", flag("control_fails not_enough_data", "flag_masks", (1, 2))),
        ({}, "quality_level", flag("acceptable_quality low_quality worst_quality")),
        ({}, "v_quality_control", flag("good bad_data spike")),
        ({}, "POSITION_QC", flag("good probably_bad bad")),
        ({}, "v_QC", ("n", np.int8([8, 3, 4]), {"conventions": "OceanSITES table 2"})),
        (
            {},
            "v_QC",
            ("n", np.array(list("14A"), "S1"), flag("good bad uncertain", listed=(49, 52, 65))[2]),
        ),
    ],
)
def test_flags_are_applied_however_linked(own, name, variable):
    assert rejected(points(own, **{name: variable})) == [False, True, True]


def test_a_flag_is_not_applied_to_another_quantity():
    data = points(w=("n", [1.0, 2, 3]), w_flag=flag("good bad bad"))
    assert rejected(data) == [False] * 4 + [True] * 2


def test_a_quantity_with_flags_of_its_own_escapes_the_general_one():
    data = points(
        tb_h=("n", [1.0, 2, 3]),
        tb_qual_flag_h=flag("good good bad"),
        retrieval_qual_flag=flag("good bad good"),
    )
    assert rejected(data) == [False, True, False, False, False, True]


def test_an_unclear_bit_is_kept_and_can_be_chosen():
    data = points(quality=flag("rain_detected test_failed", "flag_masks", (1, 2)))
    with pytest.warns(XdaWarning, match="'quality' is not applied to 1 values"):
        obs = xda.open_observations(data, error=1)
    assert obs.quality.values.tolist() == [0, 1, 2]
    assert obs.status.values.tolist() == [0, 0, 11]
    assert rejected(data, accept_flags={"quality": []}) == [False, True, True]
    assert rejected(data, accept_flags={"qual*": ["test_failed"]}) == [False, True, False]
    assert rejected(data, accept_flags={"quality": "all"}) == [False] * 3


def test_the_summary_tells_applied_from_kept(tmp_path):
    data = points(v_qc=flag("good bad bad"), surface=flag("ocean ice land"))
    data.to_netcdf(path := tmp_path / "obs.nc")
    summary = describe_observations_file(path)
    assert (summary.flags_applied, summary.flags_kept) == (("v_qc",), ("surface",))
    chosen = {"v_qc": "all", "surface": ["ocean", "land"]}
    assert rejected(path, accept_flags=chosen) == [False, True, False]


@pytest.mark.parametrize(
    ("chosen", "kind", "message"),
    [
        ([1], SettingsError, "a list of codes"),
        ({"v_qc": ["god"]}, SettingsError, "no meaning 'god'.*good"),
        ({"v_q": [1]}, ObservationError, "no flag.*v_qc"),
    ],
)
def test_a_wrong_choice_is_refused(chosen, kind, message):
    with pytest.raises(kind, match=message):
        rejected(points(v_qc=flag("good bad bad")), accept_flags=chosen)


@pytest.mark.parametrize("code", [b"5", b"8"])
def test_argo_passes_changed_and_estimated_data(code):
    data = argo()
    usual = rejected(data)
    data["POSITION_QC"] = data.POSITION_QC.where(data.POSITION_QC != b"1", code).astype("S1")
    assert rejected(data) == usual
    assert not all(usual)
    assert all(rejected(data, accept_flags={"POSITION_QC": [1]}))


def test_a_table_has_flags_for_each_quantity():
    frame = pd.DataFrame({"lon": 1.0, "lat": 1.0, "t": [1.0, 2], "s": [3.0, 4], "t_qc": [1, 4]})
    with pytest.warns(XdaWarning, match="'t_qc' is not applied"):
        xda.open_observations(frame, quantities=["t", "s"], error=1)
    obs = xda.open_observations(frame, quantities=["t", "s"], error=1, accept_flags={"t_qc": [1]})
    assert obs.value.values[obs.status.values != 0].tolist() == [2]


def test_a_default_error_fills_only_gaps():
    data = points(v_error=("n", [0.1, np.nan, 0]))
    assert xda.open_observations(data, default_error=2).error.values.tolist() == [0.1, 2, 2]
    assert xda.open_observations(data, error=2).error.values.tolist() == [2, 2, 2]


@pytest.mark.parametrize("fault", [{"v_error": ("n", [1.0, 0, 1])}, {"lat": ("n", [1.0, 95, 3])}])
def test_one_faulty_row_is_flagged(fault):
    with pytest.warns(XdaWarning, match="1 rows have .* from row 1"):
        obs = xda.open_observations(points(**{"v_error": ("n", [1.0, 1, 1])} | fault))
    assert obs.status.values.tolist() == [0, 12, 0]


def test_swapped_longitude_and_latitude_are_refused():
    with pytest.raises(ObservationError, match="latitude"):
        rejected(points(lat=("n", [80.0, 100, 120])))


def test_one_garbled_cell_is_missing(tmp_path):
    (path := tmp_path / "obs.csv").write_text("lon,lat,t\n" + "1,2,3.5\n" * 30 + "1,2,3.#\n")
    with pytest.warns(XdaWarning, match="line 32: '3.#'"):
        obs = xda.open_observations(path, quantities="t", error=1)
    np.testing.assert_array_equal(obs.value, [3.5] * 30 + [np.nan])


def test_a_flag_named_after_an_absent_variable_is_not_applied_to_the_others():
    with pytest.warns(XdaWarning, match="wind_qc"):
        assert rejected(points(wind_qc=flag("good bad bad"))) == [False] * 3


def test_a_negated_good_word_rejects():
    data = points({"ancillary_variables": "f"}, f=flag("passed not_passed no_good_data"))
    assert rejected(data) == [False, True, True]
