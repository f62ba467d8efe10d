from dataclasses import replace

import numpy as np
import pytest

import xda
from xda.experiments import Row
from xda.experiments.catalogue import all_rows, experiments
from xda.experiments.setups import LORENZ96
from xda.experiments.variation import varied

SHORT = replace(LORENZ96, cycles=6, burn_in=2)


def test_scores_are_those_of_the_same_run_made_directly():
    sweep = {"members": [5, 8], "inflation.factor": [1.0, 1.1, 1.3]}
    calls = []
    scores = xda.twin_scores(
        SHORT, "etkf", seeds=[4, 7], sweep=sweep, progress=lambda *done: calls.append(done)
    )
    assert scores.rmse.dims == ("row", "members", "inflation.factor", "seed")
    assert calls[-1] == (96, 96)

    model, times = xda.Lorenz96(), np.arange(9) * 0.05
    truth = xda.truth_run(model, model.initial_state(seed=7), times)
    obs = xda.synthetic_observations(truth, xda.grid_network(truth, error=1), seed=7)
    method = xda.ETKF(inflation=xda.MultiplicativeInflation(1.3, when="posterior"), rotate=True)
    initial = model.initial_state(5, seed=7, spread=0.001**0.5)
    u = xda.cycle(initial, model, obs, method, times=times)["posterior"].u
    mean, spread = (u.sel(statistic=name).values[2:] for name in ("mean", "spread"))
    one = scores.sel({"row": "ETKF", "members": 5, "inflation.factor": 1.3, "seed": 7})
    errors = np.sqrt(((mean - truth.u.values[3:]) ** 2).mean(axis=1))
    assert one.rmse.item() == pytest.approx(errors.mean())
    assert one.spread.item() == pytest.approx(np.sqrt((spread**2).mean(axis=1)).mean())
    assert one.reference.isnull()  # which is for 24 members


def test_runs_that_break_down_or_lose_the_truth_are_kept():
    rows = [
        Row(SHORT, "sound", xda.ETKF(), 5),
        Row(SHORT, "explodes", lambda _: xda.ETKF(inflation=xda.MultiplicativeInflation(1e8)), 50),
    ]
    sparse = replace(SHORT, every=40)
    scores = xda.twin_scores(sparse, rows, seeds=[1]).isel(seed=0)
    assert scores.diverged.values.tolist() == [False, True]
    assert scores.rmse.isnull().values.tolist() == [False, True]

    wrong = replace(SHORT, forecast_model=xda.Lorenz96(forcing=20))
    lost = xda.twin_scores(wrong, [Row(wrong, "free", None, None)], seeds=[1]).squeeze()
    assert lost.diverged
    assert lost.rmse > 1


def test_observations_can_fall_inside_windows():
    truth, obs = replace(SHORT, window=0.2, observations_per_window=4).simulate(1)
    np.testing.assert_allclose(truth.time, np.arange(9) * 0.2)
    np.testing.assert_allclose(np.unique(obs.time), np.arange(1, 33) * 0.05)


def test_a_key_reaches_into_a_list():
    method = xda.ETKF(inflation=[xda.RTPS(0.5), xda.MultiplicativeInflation(1.1)])
    changed = varied(Row(SHORT, "", method, 5), "inflation.alpha", 0.9).method
    assert list(changed.inflation) == [xda.RTPS(0.9), xda.MultiplicativeInflation(1.1)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": "LETFK"}, "Did you mean 'LETKF'"),
        ({"rows": "ETKF", "sweep": {"inflation.facter": [1]}}, "Did you mean 'inflation.factor'"),
        ({"rows": "ETKF", "sweep": {"inflation.factor": [1, -1]}}, "factor must be"),
        ({"rows": "ETKF", "sweep": {"members": [5, 2.5]}}, "members must be"),
        ({"members": 5, "sweep": {"members": [6]}}, "both given and swept"),
        ({"method": xda.ETKF()}, "needs members"),
        ({"seeds": [1, 1]}, "different values"),
        ({"cycles": 0}, "cycles must be"),
    ],
)
def test_bad_requests_are_refused_before_any_cycle(options, message):
    with pytest.raises(xda.XdaError, match=message):
        xda.twin_scores(SHORT, progress=lambda *_: pytest.fail("It ran."), **options)


def test_names_are_unambiguous_across_families():
    rows = all_rows()
    assert len({(row.experiment.name, row.label.lower()) for row in rows}) == len(rows) > 0
    known = experiments()
    assert all(row.experiment == known[row.experiment.name] for row in rows)
