"""The worked example of docs/coupling.md, built and run as the guide says."""

import contextlib
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import xda
from tests.waiting import PATIENCE
from xda.cli.commands.run import run_cycles

pytestmark = pytest.mark.end_to_end

ROOT = Path(__file__).parents[1]
EXAMPLE = ROOT / "examples/advection"
GUIDE = (ROOT / "docs/coupling.md").read_text(encoding="utf-8")


def call(*command, cwd):
    done = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=PATIENCE)
    assert done.returncode == 0, done.stderr
    return done.stdout


def script(path):
    with contextlib.chdir(ROOT):  # undoes the script's own change of folder
        runpy.run_path(str(path))


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    for tool, what in (("cc", "a C compiler"), ("nc-config", "the NetCDF C library")):
        if not shutil.which(tool):
            pytest.skip(f"needs {what}: {tool} was not found")
    folder = tmp_path_factory.mktemp("examples") / "a {model}'s folder"
    made = shutil.ignore_patterns("advect", "*.zarr", "*.nc")
    shutil.copytree(EXAMPLE, folder, ignore=made)
    call("sh", "-c", re.search("^cc .*", GUIDE, re.M)[0], cwd=folder)
    script(folder / "prepare.py")
    return folder


@pytest.mark.parametrize("name", ["run.toml", "advect.nml.in"])
def test_the_guide_shows_the_files_that_are_tested(name):
    assert f"\n{(EXAMPLE / name).read_text()}```" in GUIDE


def test_the_compiled_model_can_be_cycled(example, capsys):
    script(example / "check.py")
    assert f"check.py\n{capsys.readouterr().out}```" in GUIDE


def test_the_analysis_beats_a_free_run_and_finds_the_speed(example):
    config = example / "run.toml"
    summary = call(sys.executable, "-m", "xda", "run", config, cwd=example.parent)
    assert "Ran 4 cycles" in summary
    free = re.sub(r"\[method\].*?\n\n", "", config.read_text(), flags=re.S)
    free = free.replace('"6 h"\ncycles = 4', '"24 h"\ncycles = 1')  # the same forecast, sooner
    (example / "free.toml").write_text(free.replace("run.zarr", "free.zarr"))
    run_cycles(example / "free.toml")

    truth = xr.load_dataset(example / "truth.nc")
    run, free = (xda.open_run(example / name) for name in ("run.zarr", "free.zarr"))

    def error(tree, name):
        mean = tree["posterior"][name].sel(statistic="mean")
        return float(np.sqrt(((mean - truth[name]).isel(time=-1) ** 2).mean()))

    assert error(run, "tracer") < min(error(free, "tracer") / 5, 0.1)  # the observations' error
    assert error(run, "speed") < error(free, "speed") / 5
    # What is not analysed goes from restart to restart, and was never reset.
    assert (run["ensemble"].steps == truth.steps[-1].item()).all()
    assert (run["ensemble"].exposure != 0).all()
