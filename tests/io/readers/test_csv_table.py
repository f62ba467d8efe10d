import numpy as np
import pytest
import xarray as xr

from xda.errors import XdaError, XdaWarning
from xda.io.readers.opening import open_observations

HEADER = "quantity,value,error,lon,lat,time,station\n"
ROWS = "sst,12.5,0.25,-3.5,50.125,2020-01-13,007\nsss,35.0,0.5,10.0,-2.0,2020-02-01,Brø\n"
CLEAN = HEADER + ROWS


@pytest.fixture
def read(tmp_path):
    def read(text, codec="utf-8", **options):
        path = tmp_path / "obs.csv"
        path.write_bytes(text.encode(codec))
        return open_observations(path, **options)

    return read


def test_long_form(read):
    obs = read(CLEAN)
    assert {name: obs[name].values.tolist() for name in obs.variables if name != "time"} == {
        "quantity": ["sst", "sss"],
        "value": [12.5, 35.0],
        "error": [0.25, 0.5],
        "lon": [-3.5, 10.0],
        "lat": [50.125, -2.0],
        "station": ["007", "Brø"],
    }
    np.testing.assert_array_equal(obs.time, np.array(["2020-01-13", "2020-02-01"], "M8[D]"))


@pytest.mark.parametrize("codec", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_encodings(read, codec):
    xr.testing.assert_identical(read(CLEAN, codec), read(CLEAN))


def test_a_code_page_is_never_guessed_silently(read):
    with pytest.warns(XdaWarning, match="line 3.*Windows-1252"):
        xr.testing.assert_identical(read(CLEAN, "cp1252"), read(CLEAN))
    xr.testing.assert_identical(read(CLEAN, "cp850", encoding="cp850"), read(CLEAN))


SAVED_AS = {
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "padded with NULs": CLEAN.replace("sst", "sst\0\0"),
    "dashes for units": HEADER + ",-,-,-,-,,\n" + ROWS,
    "tabs": CLEAN.replace(",", "\t"),
    "aligned": CLEAN.replace(",", "   "),
    "savetxt": "# " + CLEAN,
    "title": 'Cruise 5, time and "depth\n\n' + CLEAN,
    "blank rows": CLEAN.replace("\n", "\r\n\r\n,,,,,,\r\n"),
    "comments": HEADER + '# 5" of rain, roughly\n' + ROWS,
    "spellings": "Variable,VALUE,Obs Error,Longitude,LAT,Date,station\n" + ROWS,
    "units row": HEADER + ",,,degrees_east,degrees_north,UTC,\n" + ROWS,
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "day first": CLEAN.replace("2020-01-13", "13.01.2020").replace("2020-02-01", "1.2.2020"),
    "month first": CLEAN.replace("2020-01-13", "1/13/2020").replace("2020-02-01", "2/1/2020"),
    "month names": CLEAN.replace("2020-01-13", "13 Jan 2020"),
    "time zone": CLEAN.replace("2020-01-13", "2020-01-13T02:00+02:00"),
    "hemispheres": CLEAN.replace("-3.5", "3.5°W").replace("-2.0", "2.0 S"),
}


@pytest.mark.parametrize("text", SAVED_AS.values(), ids=SAVED_AS)
def test_ways_of_saving(read, text):
    xr.testing.assert_equal(read(text), read(CLEAN))


@pytest.mark.parametrize(
    ("heading", "cells"),
    [
        ("date,time", "2020-10-01,05:31"),
        ("Year,Month,Day,Hour,Minute", "2020,10,1,5,31"),
        ("Unix_time", "1601530260"),
        ("time (minutes since 2020-10-01)", "331"),
    ],
)
def test_times(read, heading, cells):
    obs = read(f"x,t,{heading}\n1,2,{cells}\n", quantities="t", error=1)
    assert obs.time.values[0] == np.datetime64("2020-10-01T05:31")


def test_ambiguous_date(read):
    text = CLEAN.replace("2020-01-13", "01/01/2020").replace("2020-02-01", "01/02/2020")
    with pytest.raises(XdaError, match=r"line 3: '01/02/2020'.*dayfirst"):
        read(text)
    assert read(text, dayfirst=True).time.values[1] == np.datetime64("2020-02-01")
    assert read(text, dayfirst=False).time.values[1] == np.datetime64("2020-01-02")
    assert read(text, time_format="%d/%m/%Y").time.values[1] == np.datetime64("2020-02-01")


@pytest.mark.parametrize(
    ("cell", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)]
)
def test_ambiguous_number(read, cell, point, comma):
    text = f"quantity;value;error;x\np;{cell};1;0\n"
    with pytest.raises(XdaError, match=rf"line 2: '{cell}'.*decimal="):
        read(text)
    assert read(text, decimal=".").value.item() == point
    assert read(text, decimal=",").value.item() == comma


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("35.0", "<35"), "line 3: '<35' in column 'value'"),
        (CLEAN.replace("35.0", "3_5"), "line 3: '3_5'"),
        (CLEAN.replace("35.0", "35,0"), "line 3.*has 8 cells"),
        (CLEAN[:-20], "line 3.*has 5 cells"),
        (CLEAN.replace("007", '"007'), "line 2: a quotation mark"),
        (CLEAN.replace("2020-02-01", "01/02/20"), "line 3: '01/02/20'.*time_format"),
        (CLEAN.replace("2020-02-01", "2020-13-01"), "line 3: '2020-13-01'"),
        (CLEAN.replace("station", "lat"), "two columns named 'lat'"),
        (CLEAN.replace("time,station", "depth,pressure"), "both depth and pressure"),
        (CLEAN.replace("0.25", "-1"), r"obs\.csv.*error"),
        (CLEAN.replace("value", "temp"), "quantities="),
        (ROWS, "no header"),
        ("", "no header"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(XdaError, match=message):
        read(text)


def test_a_providers_status_is_not_taken_for_xdas(read):
    assert read(CLEAN.replace("station", "status")).status_column.values.tolist() == ["007", "Brø"]


def test_a_word_in_the_first_row_is_not_taken_for_units(read):
    with pytest.raises(XdaError, match="line 2: 'MM'"):
        read("x,t\n5,MM\n6,2\n", quantities="t", error=1)
    assert read("x,t\n1,MM\n6,2\n", quantities="t", error=1, missing="MM").sizes["obs"] == 2


def test_fill_values(read):
    text = CLEAN.replace("35.0", "-999.0")
    with pytest.warns(XdaWarning, match=r"line 3.*missing=\[-999\]"):
        read(text)
    np.testing.assert_array_equal(read(text, missing=[-999]).value, [12.5, np.nan])


def test_wide_form(read):
    text = "E,N,Temp (degC),temp_error,pressure [hPa],ship\n1,2,10,0.1,990,a\n3,4,11,0.2,,b\n"
    obs = read(
        text,
        quantities={"temp": "t2m", "pressure": "ps"},
        error={"ps": 2},
        columns={"lon": "E", "lat": "N"},
    )
    assert obs.quantity.values.tolist() == ["t2m", "t2m", "ps", "ps"]
    assert obs["units"].values.tolist() == ["degC", "degC", "hPa", "hPa"]
    assert obs.ship.values.tolist() == ["a", "b", "a", "b"]
    assert "pressure" not in obs.variables
    np.testing.assert_array_equal(obs.value, [10, 11, 990, np.nan])
    np.testing.assert_array_equal(obs.error, [0.1, 0.2, 2, 2])
    np.testing.assert_array_equal(obs.lon, [1, 3, 1, 3])


def test_erddap(sample_data):
    path = sample_data / "erddap_csv" / "46028_2005.csv"
    obs = open_observations(path, quantities={"wtmp": "sst"}, error=0.3)
    assert obs.sizes["obs"] == path.read_text().count("\n-121.")
    row = obs.isel(obs=1)
    assert (row.value, row.lon, row["units"], row.wspd) == (13.9, -121.89, "degree_C", 4.7)
    assert row.time == np.datetime64("2005-01-01T01")


def test_station_reports(sample_data):
    path = sample_data / "station_csv" / "2020100106_metars.csv"
    with pytest.warns(XdaWarning, match="'QcFlag' is not applied"):
        obs = open_observations(path, quantities={"Temp": "t2m"}, error=1, units="degC")
    assert obs.sizes["obs"] == 8361
    row = obs.isel(obs=0)
    assert (row.value, row.lat, row.ICAO) == (4.0, 55.27, "CYGW")
    assert row.time == np.datetime64("2020-10-01T05:31")


@pytest.mark.parametrize("header", ["lon,lat,t (degC)\n-,-,-", "lon,lat,t \uff08degC\uff09"])
def test_units_in_a_heading_survive_blank_units_below_and_wide_brackets(read, header):
    obs = read(f"{header}\n1,2,3\n", quantities="t", error=1)
    assert (obs.value.values.tolist(), obs.units.values.tolist()) == ([3], ["degC"])


def test_a_spreadsheets_total_draws_a_warning(read):
    text = "buoy,lon,lat,t\nA,1,2,3\nB,1,2,4\nTotal,2,4,7\n"
    with pytest.warns(XdaWarning, match="line 4: the row 'Total'"):
        read(text, quantities="t", error=1)
    assert read(text.replace("B,", "Total,"), quantities="t", error=1).sizes["obs"] == 3


@pytest.mark.parametrize(
    "row",
    [
        "sst,1,1,1,1,2020-02-30,A",
        "sst,1,1,1,1,2020-13-01,A",
        "sst,1,5,1,1,1,2020-02-01,A",
        "sst,1,1",
        'sst,1,1,1,1,2020-02-01,"A',
    ],
)
def test_one_bad_row_is_flagged(read, row):
    with pytest.warns(XdaWarning, match="line 4.*flagged") as caught:
        obs = read(CLEAN + row)
    assert (len(caught), obs.status.values.tolist()) == (1, [0, 0, 12])
    assert obs.value.values[:2].tolist() == [12.5, 35]
    with pytest.raises(XdaError, match="line 4"):
        read(CLEAN + f"{row}\n" * 2 + ROWS * 10 if '"' not in row else f"{CLEAN}{row}\n{ROWS}")


def test_a_row_without_a_quantity_is_left_out(read):
    with pytest.warns(XdaWarning, match="line 4"):
        assert read(CLEAN + "ss").sizes["obs"] == 2


def test_an_impossible_date_does_not_settle_the_order(read):
    with pytest.raises(XdaError, match="dayfirst"):
        read("x,t,date\n" + "1,2,01/02/2020\n" * 30 + "1,2,31/02/2020\n", quantities="t", error=1)


def test_ndbcs_text(read):
    text = "#YY MM DD hh mm LAT LON PRES t\n#yr mo dy hr mn deg deg hPa degC\n"
    obs = read(text + "2020 01 02 03 30 30.0 -70.0 1013.2 20.1\n", quantities="t", error=1)
    assert (obs.time.values[0], obs.units.item()) == (np.datetime64("2020-01-02T03:30"), "degC")


def test_decibars_are_a_level(read):
    obs = read("lon,lat,pres (decibar),t\n1,2,500,4\n", quantities="t", error=1)
    assert (obs.pressure.item(), obs.pressure.attrs["units"]) == (500, "decibar")


@pytest.mark.parametrize(
    ("titles", "cells", "role"),
    [
        ("z (m)", "-10", "depth"),
        ("Depth water [m]", "10", "depth"),
        ("pres (hPa)", "300", "pressure"),
        ("DEPTH,CTDPRS (DBAR)", "4000,10", "depth"),
        ("depth,height_above_sensor", "100,10", "depth"),
        ("obs_time", "2020-01-01", "time"),
    ],
)
def test_a_level_or_time_that_is_not_used_is_reported(read, titles, cells, role):
    text = f"lon,lat,t,{titles}\n1,2,3,{cells}\n"
    with pytest.warns(XdaWarning, match="columns="):
        read(text, quantities="t", error=1)
    read(text, quantities="t", error=1, columns={role: ""})
