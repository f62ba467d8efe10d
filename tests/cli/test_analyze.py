import subprocess
import sys
from importlib import metadata

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xda
from xda.cli.commands.analyze import run_analysis
from xda.cli.terminal import dask_progress


def command(*arguments):
    line = [sys.executable, "-m", "xda", *map(str, arguments)]
    return subprocess.run(line, capture_output=True, text=True, check=False)


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def in_python(folder):
    obs = xda.observations(
        quantity="sst",
        value=[11, 9.5, 10, np.nan],
        error=0.5,
        lon=[1.5, 6, 100, 2],
        lat=[2, 3, 2, 2],
    )
    method = xda.LETKF(localization=xda.GaspariCohn("500 km"), inflation=xda.RTPS(0.5))
    return xda.analyze(xda.open_ensemble(folder / "member_*.nc"), obs, method)


def test_the_command_equals_the_library(configure):
    config = configure()
    folder = config.parent
    (folder / "obs.csv").write_text((folder / "obs.csv").read_text().replace("2,10", "2,-999"))
    result = command("analyze", config)
    assert result.returncode == 0, result.stderr
    assert result.stderr.startswith(f"Warning: {folder / 'obs.csv'}, line 4")
    assert result.stderr.count("\n") == 1
    expected = in_python(folder)
    assert expected.summary() in result.stdout
    posterior = xr.load_dataset(folder / "out/analysis.nc")
    np.testing.assert_allclose(posterior.sst, expected.posterior.sst, rtol=1e-10)
    table = pd.read_csv(folder / "out/obs.csv")
    assert list(table.status) == ["used", "used", "outside_domain", "missing_value"]
    np.testing.assert_allclose(table.posterior_mean, expected.observations.posterior_mean)


@pytest.mark.parametrize("suffix", [".zarr", ".nc"])
def test_formats_and_default_name_of_diagnostics(configure, suffix):
    config = configure('.nc"\nobservations = "out/obs.csv"', f'{suffix}"')
    run_analysis(config)
    expected = in_python(config.parent)
    posterior = xda.open_ensemble(config.parent / f"out/analysis{suffix}")
    np.testing.assert_allclose(posterior.sst, expected.posterior.sst, rtol=1e-10)
    table = xda.open_observations(config.parent / f"out/analysis_observations{suffix}")
    np.testing.assert_array_equal(table.status, expected.observations.status)


def test_several_tables_of_observations(configure):
    first = '[[observations]]\npaths = "more.csv"\nquantities = ["sst"]\n[[observations]]'
    config = configure("[observations]", first)
    rows = "quantity,value,error,lon,lat\nsst,10,2,3,3\nsss,35,1,3,3\n"
    (config.parent / "more.csv").write_text(rows)
    assert "1 more rows" in run_analysis(config)
    assert xda.open_observations(config.parent / "out/obs.csv").error.values.tolist() == [
        2,
        *[0.5] * 4,
    ]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("out/obs.csv", "obs.csv", "same file as the input"),
        ("out/analysis.nc", "member_1.nc", "same file as the input"),
        ("out/analysis.nc", "link.nc", "same file as the input .*config.toml"),
        ('"sst"', '"sts"', "Did you mean 'sst'"),
    ],
)
def test_a_failure_changes_nothing(configure, old, new, message):
    config = configure(old, new)
    (config.parent / "link.nc").symlink_to(config)
    before = contents(config.parent)
    with pytest.raises(xda.XdaError, match=message):
        run_analysis(config, overwrite=True)
    assert contents(config.parent) == before


def test_earlier_output_is_replaced_only_on_request(configure):
    config = configure()
    earlier = config.parent / "out/obs.csv"
    earlier.parent.mkdir()
    earlier.write_text("earlier")
    result = command("analyze", config)
    assert (result.returncode, result.stdout, earlier.read_text()) == (1, "", "earlier")
    assert result.stderr.startswith(f"Error: {earlier} already exists")
    assert result.stderr.count("\n") == 1
    run_analysis(config, overwrite=True)
    assert earlier.read_text().startswith("quantity,")


def test_progress_is_drawn_on_a_terminal(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with dask_progress("Summing"):
        xr.DataArray(np.ones(4)).chunk(1).sum().compute()
    assert "100%" in capsys.readouterr().err


def test_version():
    assert command("--version").stdout == f"xda {metadata.version('xarray-da')}\n"
