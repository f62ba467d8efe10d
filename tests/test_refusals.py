"""What is too large is refused at once, and users' text stays text."""

import csv

import numpy as np
import pytest
import xarray as xr

import xda
from xda.cli.terminal import plain_warnings
from xda.errors import warn
from xda.io.writing import write_csv

OBS = xda.observations(quantity="u", value=0.0, error=1.0, x=[0, 1], time=1)
HUGE = xr.Dataset({"u": (("member", "x"), np.random.default_rng(0).normal(size=(10**6, 2)))})
NEVER = xda.FunctionModel(lambda *_: pytest.fail("It began to forecast."))


@pytest.mark.parametrize(
    "method",
    [
        xda.ETKF(),
        xda.LETKF(xda.GaspariCohn(3)),
        xda.EnKF(),
        xda.EAKF(),
        xda.EAKF(xda.GaspariCohn(3), rotate=True),
        xda.OuterLoop(xda.ETKF()),
        xda.EnVar(xda.SpatialCovariance(std={"u": 1.0}, length=2)),
    ],
)
def test_too_many_members_are_refused_before_any_forecast(method):
    with pytest.raises(xda.XdaError, match=r"1,000,000 members would take [\d,.]+ GB"):
        xda.cycle(HUGE, NEVER, OBS, method, times=[0, 1])


def test_other_sizes_are_refused():
    one = HUGE.isel(member=0)
    with pytest.raises(xda.XdaError, match="members would take"):
        xda.analyze(one, OBS, xda.EnOI(HUGE))
    with pytest.raises(xda.XdaError, match="members would take"):
        xda.perturb(one, xda.RandomField(std={"u": 1.0}), members=10**13)
    with pytest.raises(xda.XdaError, match="times make 999,999,999,999 windows"):
        xda.cycle(one, NEVER, OBS, None, times=range(10**12))
    for oversized in (
        lambda: xda.Lorenz96(size=10**12).initial_state(),
        lambda: xda.Lorenz63().initial_state(10**12),
    ):
        with pytest.raises(xda.XdaError, match="values would take"):
            oversized()
    with pytest.raises(xda.XdaError, match=r"e\+10 steps"):
        xda.Lorenz96().forecast(xda.Lorenz96().initial_state(), 0, 1e9)


def test_no_cell_is_a_formula_and_the_table_reads_back(tmp_path):
    names = ["=1+1", "@SUM(A1)", "-2+cmd", "+A1", " =x", "'=x", "-3.5", "it's", "a\x1b[31m"]
    obs = xda.observations(quantity="u", value=-1.5, error=1.0, x=0, **{"=name": names})
    write_csv(obs, tmp_path / "obs.csv")
    with open(tmp_path / "obs.csv") as file:
        cells = [cell.strip() for row in csv.reader(file) for cell in row]
    assert {cell for cell in cells if cell.startswith(tuple("=+-@"))} == {"-1.5", "-3.5"}
    assert not any("\x1b" in cell for cell in cells)
    assert xda.open_observations(tmp_path / "obs.csv")["_name"].values.tolist()[:-1] == names[:-1]


@pytest.mark.filterwarnings("always::xda.XdaWarning")
def test_no_escape_reaches_the_terminal(capsys):
    state = HUGE.isel(member=slice(4)).rename(u="u\x1b[2J")
    obs = OBS.assign(quantity=("obs", ["u\x1b[2J"] * 2))
    with plain_warnings():
        warn("a\x1b]0;title\x07")
    printed = capsys.readouterr().err + xda.analyze(state, obs, xda.ETKF()).summary()
    assert printed.count("\\x1b") == 3
    assert "\x1b" not in printed
