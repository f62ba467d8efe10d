"""Each finding, on a short real run that was made to have that fault."""

import numpy as np
import pytest

import xda
from xda.diagnostics import findings
from xda.diagnostics.reporting.sample import sample_observations

MODEL, TIMES = xda.Lorenz96(), np.arange(46) * 0.05
TUNED = xda.LETKF(localization=xda.GaspariCohn(12), inflation=xda.MultiplicativeInflation(1.04))


@pytest.fixture(scope="module")
def truth():
    return xda.truth_run(MODEL, MODEL.initial_state(seed=0), TIMES)


@pytest.fixture(scope="module")
def obs(truth):
    return xda.synthetic_observations(truth, xda.grid_network(truth, error=1.0), seed=0)


@pytest.fixture(scope="module")
def healthy(obs):
    return cycled(obs)


def cycled(obs, method=TUNED, model=MODEL, members=10, spread=1.0, cycles=45, **options):
    initial = MODEL.initial_state(members, seed=0, spread=spread)
    return xda.cycle(initial, model, obs, method, times=TIMES[: cycles + 1], **options)


def kinds(found):
    return [each.kind for each in found]


def test_a_healthy_run_draws_none(healthy, truth):
    found = findings(healthy, truth)
    assert found == ()
    assert found.not_checked == ()


def test_too_few_members_collapse_and_diverge(obs, truth):
    # Three members that start far off cannot correct most of their error, on any trajectory.
    run = cycled(obs, xda.ETKF(), members=3, spread=2.0)
    assert kinds(findings(run)) == ["divergence", "collapse"]


def test_only_the_truth_shows_divergence_once_observations_stop(obs, truth):
    def pushed(state, start, end):
        return MODEL.forecast(state, start, end).roll(x=int(end > 2))

    run = cycled(obs.isel(obs=obs.time.values < 1.9), model=xda.FunctionModel(pushed))
    assert findings(run) == ()
    assert kinds(findings(run, truth)) == ["divergence"]


def test_identical_members_are_a_collapse_even_in_a_short_run(obs):
    found = findings(cycled(obs, spread=0.0, cycles=2))
    assert kinds(found) == ["collapse"]
    assert "need 3 cycles" in found.not_checked[0]


@pytest.mark.parametrize(("given", "kind"), [(0.6, "errors_too_small"), (2.5, "errors_too_large")])
def test_wrong_errors_are_found_and_the_right_ones_suggested(obs, given, kind):
    (found,) = findings(cycled(obs.assign(error=obs.error * given), cycles=24))
    assert found.kind == kind
    assert found.numbers["estimate"] == pytest.approx(1.0, abs=0.1)


def test_bias_is_not_taken_for_another_fault(obs):
    (found,) = findings(cycled(obs.assign(value=obs.value + 1.5), cycles=24))
    assert (found.kind, found.subject) == ("bias", "u")
    assert "above the prior" in found.evidence


def test_too_much_spread(obs):
    method = xda.LETKF(localization=xda.GaspariCohn(12), inflation=xda.AdditiveInflation(3, seed=0))
    assert kinds(findings(cycled(obs, method, cycles=18))) == ["spread_too_large"]


def test_gross_errors_are_rejections_and_no_divergence(obs):
    spoilt = obs.assign(value=obs.value + 50 * (obs.x % 5 == 0))
    (found,) = findings(cycled(spoilt, cycles=12, background_check=6))
    assert (found.kind, found.numbers) == ("rejections", {"rejected": 64, "checked": 320})


def test_counts_alone_show_dropped_members_skipped_points_and_unusable_observations(obs):
    def failing(state, start, end):
        state = state.isel(member=slice(8))
        return state.where((state.x != 3) | (state.member != 0))

    gappy = obs.assign(value=obs.value.where(obs.x >= 20))
    with pytest.warns(xda.XdaWarning):
        run = cycled(gappy, model=xda.FunctionModel(failing), cycles=2, forecast_check=False)
    assert {each.kind: each.numbers for each in findings(run)} == {
        "dropped_members": {"dropped": 2, "members": 10},
        "skipped_points": {"most": 1, "cycles": 2},
        "unusable": {"unusable": 40, "observations": 80},
    }


def test_a_free_run_is_not_blamed_for_leaving_the_observations(obs, truth):
    found = findings(cycled(obs, None, members=4), truth)
    assert found == ()
    assert "free run" in found.not_checked[0]


def test_a_long_table_is_counted_whole_and_sampled_throughout(healthy):
    sample = sample_observations(healthy, most=400)
    assert sample.counts.to_numpy().tolist() == [[1800]]
    assert 250 < sample.rows.sizes["obs"] < 550
    np.testing.assert_array_equal(sample.rows.cycle_time, TIMES[1:][sample.rows.cycle])
    assert len(np.unique(sample.rows.cycle)) == 45


def test_a_truth_that_does_not_fit_is_refused(healthy, truth):
    with pytest.raises(xda.XdaError, match="none of the run's times"):
        findings(healthy, truth.assign_coords(time=truth.time + 100))
    with pytest.raises(xda.XdaError, match="truth has v, but the run has u"):
        findings(healthy, truth.rename(u="v"))
    with pytest.raises(xda.XdaError, match="spin_up"):
        findings(healthy, spin_up=-1)
