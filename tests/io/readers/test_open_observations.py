import numpy as np
import pytest
import xarray as xr

from xda.errors import XdaError, XdaWarning
from xda.io.readers.opening import open_observations
from xda.obs.table import observations


@pytest.fixture
def table():
    return observations(
        quantity=["T", "S", "T"],
        value=[10.0, 35.0, 11.0],
        error=[0.1, 0.2, 0.3],
        lon=[1.0, 2.0, 3.0],
        lat=0.0,
        depth=xr.DataArray([5.0, 6.0, 7.0], dims="obs", attrs={"units": "m"}),
        time=np.datetime64("2020-01-01", "ns"),
        units=["degC", "1", "degC"],
        ship="Fram",
    )


@pytest.fixture
def path(table, tmp_path):
    table.to_netcdf(tmp_path / "obs_2.nc")
    return tmp_path / "obs_2.nc"


def test_own_layout_round_trips(table, path):
    xr.testing.assert_identical(open_observations(path), table)


def test_quantities_select_and_rename(path):
    obs = open_observations(path, quantities={"T": "thetao"})
    assert obs.quantity.values.tolist() == ["thetao", "thetao"]
    assert obs.error.values.tolist() == [0.1, 0.3]
    assert obs.attrs["unselected_rows"] == 1


@pytest.mark.parametrize(
    ("error", "expected"), [(2, [2, 2, 2]), ({"T": 2}, [2, 0.2, 2]), ({"so": 2}, [0.1, 2, 0.3])]
)
def test_given_errors_replace_the_files(path, error, expected):
    obs = open_observations(path, quantities={"T": "thetao", "S": "so"}, error=error)
    assert obs.error.values.tolist() == expected


def test_unlike_files_are_joined_in_natural_order(path):
    text = "quantity,value (K),error (mK),lon,lat,depth (km),cast\nT,280,500,4,0,1.5,9\n"
    path.with_name("obs_10.csv").write_text(text)
    obs = open_observations(path.with_name("obs_*"))
    np.testing.assert_allclose(obs.depth, [5, 6, 7, 1500])
    np.testing.assert_allclose(obs.error, [0.1, 0.2, 0.3, 0.5])
    np.testing.assert_array_equal(obs["cast"], [np.nan, np.nan, np.nan, 9])
    assert obs["units"].values.tolist() == ["degC", "1", "degC", "K"]
    assert obs.ship.values.tolist() == ["Fram", "Fram", "Fram", ""]
    assert obs.time.isnull().values.tolist() == [False, False, False, True]


def test_a_file_that_gives_nothing_is_named(path):
    path.with_name("empty.csv").write_text("quantity,value,error,lon,lat\n")
    with pytest.warns(XdaWarning, match=r"empty\.csv holds no observations"):
        assert open_observations([path, path.with_name("empty.csv")]).sizes["obs"] == 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"quantities": {"TT": "thetao"}}, "no quantity 'TT'.*Did you mean 'T'"),
        ({"error": {"U": 1}}, "error is given for 'U'"),
        ({"errors": 1}, "Did you mean 'error'"),
        ({"decimal": ","}, "decimal.*not apply"),
        ({"format": "cvs"}, "Did you mean 'csv'"),
    ],
)
def test_refusals(path, options, message):
    with pytest.raises(XdaError, match=message):
        open_observations(path, **options)


def test_errors_are_required(table, path):
    table.drop_vars("error").to_netcdf(path)
    with pytest.raises(XdaError, match=r"obs_2\.nc has no errors for 'S'"):
        open_observations(path, error={"T": 1})


def test_unknown_format(tmp_path):
    (tmp_path / "obs.xlsx").write_bytes(b"PK\3\4" + bytes(range(200)))
    with pytest.raises(XdaError, match=r"obs\.xlsx is in none of"):
        open_observations(tmp_path / "obs.xlsx")
