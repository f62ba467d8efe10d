import runpy
from pathlib import Path

import pytest
import xarray as xr

SCRIPT = runpy.run_path(str(Path(__file__).parents[2] / "ci" / "benchmarks" / "scoreboard.py"))


@pytest.mark.parametrize(
    ("rmse", "diverged", "expected"),
    [
        ([0.9, 1.19], [False, False], "met"),
        ([0.9, 1.22], [False, False], "**missed** by 6%"),
        ([0.9, float("nan")], [False, True], "**diverged** on 1 of 2 seeds"),
    ],
)
def test_verdicts(rmse, diverged, expected):
    scores = xr.Dataset({"rmse": ("seed", rmse), "diverged": ("seed", diverged), "reference": 1.0})
    assert SCRIPT["verdict"](scores) == expected


def test_a_section_is_replaced_alone():
    write, page = SCRIPT["with_section"], f"head\n{SCRIPT['END']}\ntail"
    both = write(write(page, "a", "OLD"), "a_b", "OTHER")
    assert both.count("OLD") == both.count("OTHER") == 1
    assert write(both, "a", r"NEW \1") == both.replace("OLD", r"NEW \1")
