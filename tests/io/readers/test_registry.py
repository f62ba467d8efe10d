"""Readers of users' own formats."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from xda.cli.commands.inspect import inspect_files
from xda.cli.config import load_config
from xda.errors import ObservationError, SettingsError
from xda.io.readers import registry
from xda.io.readers.registry import register_reader

LOG = "BUOYLOG 1\n10.5 -3 T=14.5 S=35.25\n11.5 -4 T=15.5 S=35.75\n"


def read_log(source, *, offset=0.0):
    rows = []
    for line in source.text().splitlines()[1:]:
        lon, lat, *pairs = line.split()
        for name, value in (pair.split("=") for pair in pairs):
            rows.append((float(lon), float(lat), name, float(value) + offset))
    return pd.DataFrame(rows, columns=["Longitude", "Latitude", "quantity", "value"])


def is_log(source):
    return source.path.read_bytes().startswith(b"BUOYLOG")


@pytest.fixture(autouse=True)
def forget_readers():
    before = dict(registry._registered)
    yield
    registry._registered.clear()
    registry._registered.update(before)


@pytest.fixture
def log(tmp_path):
    (tmp_path / "a.log").write_text(LOG)
    return tmp_path / "a.log"


def test_it_is_recognised_beside_other_formats_and_gets_the_common_handling(log):
    register_reader("Buoy", read_log, detect=is_log)
    log.with_name("b.csv").write_text("lon,lat,T\n1,2,3\n")
    options = {"quantities": {"T": "sst"}, "error": 0.5, "offset": 1}
    obs = xda.open_observations([log, log.with_name("b.csv")], **options)
    assert obs.value.values.tolist() == [15.5, 16.5, 3]
    assert obs.lon.values.tolist() == [10.5, 11.5, 1]
    assert (set(obs.quantity.values), set(obs.error.values)) == ({"sst"}, {0.5})
    assert obs.attrs["unselected_rows"] == 2
    assert "format buoy" in inspect_files([log], None, False)
    # Its detection, which reads the path, is not asked about a table in memory.
    assert xda.open_observations(obs.to_dataframe()).sizes["obs"] == 3


def test_without_detection_it_must_be_named_and_may_be_replaced(log):
    register_reader("buoy", lambda source: pytest.fail("The first reader was kept."))
    register_reader("buoy", read_log)
    assert xda.open_observations(log, format="BUOY", error=1).sizes["obs"] == 4
    with pytest.raises(ObservationError, match="no header line"):
        xda.open_observations(log, error=1)


def test_it_may_yield_datasets_and_skip_what_is_not_wanted(log):
    made = []

    def read(source):
        for name in source.choose(["T", "S"]):
            made.append(name)
            yield xr.Dataset({"quantity": name, "value": ("obs", [1.0, 2.0]), "x": 3.0})

    obs = xda.open_observations(log, format=read, quantities="S", error=1)
    assert (made, np.broadcast_to(obs.x, 2).tolist()) == (["S"], [3, 3])
    with pytest.raises(ObservationError, match="Choose from: S, T"):
        xda.open_observations(log, format=read, quantities="U", error=1)


def test_toml_names_the_function_and_its_options(log, monkeypatch):
    monkeypatch.syspath_prepend(log.parent)
    log.with_name("mine.py").write_text(
        "import xda\n"
        "def read(source, *, scale: float = 1):\n"
        "    lines = source.text().count('\\n')\n"
        "    return xda.observations(quantity='u', value=scale * lines, error=1, x=0)\n"
    )
    config = log.with_name("config.toml")
    text = """
        ensemble = { paths = "m.nc" }
        observations = { paths = "a.log", format = "mine.py:read", scale = 2 }
        method = "ETKF"
        output = { analysis = "b.nc" }
    """
    config.write_text(text)
    assert load_config(config).open_observations().value.values.tolist() == [6]
    config.write_text(text.replace("2", '"two"'))
    with pytest.raises(SettingsError, match=r"observations\.scale must be a number"):
        load_config(config)


@pytest.mark.parametrize(
    ("name", "read", "message"),
    [
        ("CSV", read_log, "one of xda's own formats"),
        ("", read_log, "needs a name"),
        ("buoy", "read_log", "must be functions"),
        ("buoy", lambda source, *, units="K": None, "option 'units'"),
    ],
)
def test_what_cannot_be_registered(name, read, message):
    with pytest.raises(SettingsError, match=message):
        register_reader(name, read)


@pytest.mark.parametrize("result", [None, {"value": [1.0]}, xr.Dataset({"value": ("obs", [1.0])})])
def test_a_result_that_is_no_table_names_the_reader_and_the_file(log, result):
    register_reader("buoy", lambda source: result)
    with pytest.raises(ObservationError, match=r"reader 'buoy' gave .*a\.log"):
        xda.open_observations(log, format="buoy")


@pytest.mark.filterwarnings("ignore:.*holds no observations")
def test_files_that_give_no_table_are_refused(log):
    with pytest.raises(ObservationError, match=r"no table of observations in .*a\.log"):
        xda.open_observations(log, format=lambda source: [])


def test_options_are_checked(log):
    register_reader("buoy", read_log, detect=is_log)
    with pytest.raises(SettingsError, match="Did you mean 'offset'"):
        xda.open_observations(log, ofset=1)
    with pytest.raises(SettingsError, match="do not apply"):
        xda.open_observations(log, error=1, decimal=",")
