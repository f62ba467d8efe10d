import re
import sys

import numpy as np
import pytest
import xarray as xr

import xda
from xda.cli.commands.analyze import run_analysis
from xda.cli.commands.demo import run_demo
from xda.experiments.ostia import load_ostia


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo") / "new"
    return folder, run_demo(folder)


def test_scores_are_those_of_the_files_at_unobserved_points(demo):
    folder, report = demo
    truth = load_ostia().sel(time="2010-08").squeeze()
    obs = xda.open_observations(folder / "observations.csv")
    truth.loc[{"lat": obs.lat.astype("f4").variable, "lon": obs.lon.astype("f4").variable}] = np.nan
    before, after = (
        float(np.sqrt(((xr.load_dataset(folder / name).sst.mean("member") - truth) ** 2).mean()))
        for name in ("prior.nc", "analysis.nc")
    )
    assert re.findall(r"(?:before|after) +([\d.]+) K", report) == [f"{before:.2f}", f"{after:.2f}"]
    assert f"at the {int(truth.count())} sea points" in report
    assert after < before / 2
    assert (folder / "map.png").read_bytes().startswith(b"\x89PNG")


def test_analyze_repeats_the_demo(demo):
    folder, _ = demo
    first = xr.load_dataset(folder / "analysis.nc")
    (folder / "analysis.nc").unlink()
    run_analysis(folder / "config.toml")
    xr.testing.assert_equal(xr.load_dataset(folder / "analysis.nc"), first)


def test_runs_twice(demo):
    folder, report = demo
    assert run_demo(folder) == report


def test_leaves_the_users_files_alone(tmp_path):
    (tmp_path / "prior.nc").write_text("mine")
    with pytest.raises(xda.XdaError, match=r"prior\.nc exists"):
        run_demo(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_names_the_missing_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "iris_sample_data", None)
    with pytest.raises(xda.XdaError, match=r"\[demo\]"):
        run_demo(tmp_path)
