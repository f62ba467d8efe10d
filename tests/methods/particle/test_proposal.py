import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests.builders import ensemble, scattered
from tests.methods.conformance import LinearProblem
from tests.models import programs as external
from xda.cli.build import Builder
from xda.engine.method import Method

FILTERS = [xda.EWPF, xda.WEnKF, xda.ImplicitPF]
Q = 0.3 * 0.5 ** np.abs(np.subtract.outer(np.arange(5), np.arange(5)))
may_collapse = pytest.mark.filterwarnings("ignore:.*collapsed")


def weights_of(state):
    weights = np.exp(state.log_weight.values)
    return weights / weights.sum()


def line(values):
    return xr.Dataset({"u": (("member", "x"), values)}, {"x": np.arange(values.shape[1] + 0.0)})


@pytest.mark.parametrize("kind", [xda.WEnKF, xda.ImplicitPF])
@pytest.mark.parametrize("singular", [False, True])
def test_converges_to_the_kalman_filter(kind, singular):
    q = Q * np.outer(*[[1, 1, 1, 1, not singular]] * 2)
    correlation = np.eye(3) * 0.5 + 0.5
    errors = xda.ErrorCorrelation(np.kron(np.eye(4), correlation))
    problem = LinearProblem(members=20_000)
    # The WEnKF's weights have heavy tails, so one run scatters by twice 1 / sqrt(size).
    seeds = range(4 if kind is xda.WEnKF else 1)
    runs = [problem.run(kind(model_error=q, seed=s), error_correlation=errors) for s in seeds]
    size = min(run["cycles"].effective_sample_size.min().item() for run in runs)
    assert size > 500
    posterior = sum(run["posterior"].u for run in runs) / len(runs)
    for found, (mean, p) in zip(posterior, problem.kalman(q, correlation), strict=True):
        spread = np.sqrt(p.diagonal())
        assert_allclose((found.values - [mean, spread]) / spread, 0, atol=5 / np.sqrt(size))


class Nudged(xda.EWPF):
    """The nudging alone, which leaves an exact filter if its weights are right."""

    propose = xda.ImplicitPF.propose


@pytest.mark.parametrize("kind", [Nudged, xda.WEnKF])
def test_sub_steps_share_the_model_error_and_keep_the_posterior(kind):
    still = xda.AdditiveNoise(xda.FunctionModel(lambda x, *_: x), xda.RandomField(9.0), every=0.6)
    obs = xda.observations(quantity="u", value=2.0, error=1.0, x=0, time=2)
    method = kind(model_error=0.5, model_error_per=1)  # a variance of 1 over the window
    run = xda.cycle(line(np.zeros((40_000, 2))), still, obs, method, times=[0, 2])
    assert (run["prior"].u[0, 0, 0] > 0.2) == (kind is Nudged)
    tolerance = 5 / np.sqrt(run["cycles"].effective_sample_size.item())
    assert tolerance < 0.1
    assert_allclose(run["posterior"].u[0], [[1, 0], [0.5**0.5, 1]], atol=tolerance)


@pytest.mark.parametrize("kind", [xda.ImplicitPF, xda.WEnKF])
@pytest.mark.parametrize("h", [np.square, np.exp])
def test_a_nonlinear_operator_gives_the_posterior_of_quadrature(kind, h):
    start = np.random.default_rng(0).normal(0.3, 0.6, (20_000, 2))
    obs = xda.observations(quantity="h", value=2.0, error=0.5, x=0)
    operators = {"h": xda.PointOperator(lambda state, obs: h(state.u), ["u"])}
    method = kind(model_error=0.64, threshold=0)
    posterior = xda.analyze(line(start), obs, method, operators=operators).posterior
    x = np.linspace(-7, 7, 5001)
    density = np.exp(-((x - 0.3) ** 2) / 2 - (2 - h(x)) ** 2 / 0.5)
    exact, weights = np.cumsum(density) / density.sum(), weights_of(posterior)
    found = [weights[posterior.u.values[:, 0] <= edge].sum() for edge in x[::50]]
    assert 1 / (weights @ weights) > 1000
    assert_allclose(found, exact[::50], atol=2 * np.sqrt(weights @ weights))


@pytest.mark.parametrize("h", [None, np.sinh])
def test_retained_particles_have_equal_weights_when_recomputed(h):
    rng, inputs = np.random.default_rng(1), []
    start, y, before = rng.normal(size=(20, 5)), rng.normal(size=3), rng.normal(size=20)

    def forecast(state, *_):
        inputs.append(state.u.values)
        return state.assign(u=np.sin(state.u))

    obs = xda.observations(quantity="u", value=y, error=0.7, x=[0, 2, 3], time=1)
    operators = h and {"u": xda.PointOperator(lambda state, obs: h(state.u), ["u"])}
    nudging = 0 if h else 1.0
    method = xda.EWPF(model_error=4 * Q, every=0.25, threshold=0, retain=0.7, nudging=nudging)
    initial = line(start).assign_coords(log_weight=("member", before))
    model = xda.FunctionModel(forecast)
    final = xda.cycle(initial, model, obs, method, times=[0, 1], operators=operators)["ensemble"]

    def log_normal(x):
        return -0.5 * np.sum(x * np.linalg.solve(Q, x.T).T, axis=1)

    path, pick = [*inputs, final.u.values], np.eye(5)[[0, 2, 3]]
    logs = before - 0.5 * np.sum(((y - (h or np.asarray)(path[4] @ pick.T)) / 0.7) ** 2, axis=1)
    for number in range(1, 5):
        f, c = np.sin(path[number - 1]), nudging * number / 4
        logs += log_normal(path[number] - f)
        if number < 4:
            logs -= log_normal(path[number] - f - (y - f @ pick.T) @ (c * Q @ pick.T / 0.49).T)
    seen = Q @ pick.T @ np.linalg.solve(pick @ Q @ pick.T, pick)
    logs -= log_normal((path[4] - f) @ (np.eye(5) - seen).T)  # the rest is drawn as model error
    assert (logs > logs.max() - 1e-3).sum() == 14
    assert np.ptp(logs - final.log_weight.values) < 1e-6


def test_ewpf_overshoots_as_its_equations_do_and_leaves_the_unseen_its_model_error():
    start = np.random.default_rng(0).normal(size=(4000, 2))
    obs = xda.observations(quantity="u", value=2.0, error=0.5, x=0)
    posterior = xda.analyze(line(start), obs, xda.EWPF(1.0, threshold=0)).posterior
    d, gain = 2 - start[:, 0], 1 / 1.25
    least = d**2 / 1.25 / 2
    spare = np.maximum(np.sort(least)[3199] - least, 0)
    alpha = 1 + np.sqrt(spare / (gain * d**2 / 0.25 / 2))
    assert_allclose(posterior.u[:, 0], start[:, 0] + alpha * gain * d, atol=1e-5)
    assert weights_of(posterior) @ posterior.u.values[:, 0] == pytest.approx(2.35, abs=0.02)
    assert posterior.u[:, 1].var() == pytest.approx(2, rel=0.1)


@may_collapse
@pytest.mark.parametrize("kind", FILTERS)
def test_a_resumed_run_is_identical(kind, tmp_path):
    problem = LinearProblem(members=12)
    method = Builder(tmp_path).value({"name": kind.__name__, "model_error": 0.3}, Method, "method")
    assert method == kind(model_error=0.3)
    case = problem.initial, problem.model, problem.obs, method
    xda.cycle(*case, times=range(2), store=tmp_path / "run.zarr")
    resumed = xda.cycle(*case, times=range(3), store=tmp_path / "run.zarr")
    whole = xda.cycle(*case, times=range(3))
    for group, name in (("posterior", "u"), ("ensemble", "u"), ("ensemble", "log_weight")):
        assert_array_equal(resumed[group][name], whole[group][name])


@may_collapse
def test_external_particles_take_their_parents_restarts(tmp_path):
    obs = xda.observations(quantity="u", value=[21.0, 22.0], error=0.5, x=0, time=[1, 2])
    method = xda.EWPF(model_error=0.01, retain=0.3)
    case = external.restarts(tmp_path), external.toy(tmp_path), obs, method
    final = xda.cycle(*case, times=[0, 1, 2], store=tmp_path / "run.zarr")["ensemble"]
    assert_allclose(final.u, np.tile(np.arange(22, 26), (3, 1)), atol=1)
    assert [xr.load_dataset(path).counter for path in final.source_file.values] == [102] * 3


@may_collapse
def test_dropped_members_take_their_weights_with_them():
    model = xda.FunctionModel(lambda x, start, end: x.sel(member=[0, 1, 3]) if start else x)
    initial = line(np.zeros((4, 2))).assign_coords(member=np.arange(4))
    obs = xda.observations(quantity="u", value=1.0, error=1.0, x=0, time=2)
    method = xda.EWPF(model_error=1.0, every=1, retain=1, threshold=0)
    final = xda.cycle(initial, model, obs, method, times=[0, 2])["ensemble"]
    assert_allclose(weights_of(final), [1 / 3] * 3, atol=1e-4)


@may_collapse
@pytest.mark.parametrize("kind", FILTERS)
def test_analyze_keeps_chunks_types_and_missing_points(kind):
    prior, obs = ensemble(members=7).astype("float32"), scattered(4)
    prior.sst[{"lat": 0, "lon": 0}] = np.nan
    obs["value"][1] = np.nan
    expected = xda.analyze(prior, obs, kind(model_error=0.5))
    lazy = prior.chunk(lon=3)
    posterior = xda.analyze(lazy, obs, kind(model_error=0.5)).posterior
    assert posterior.sst.chunks == lazy.sst.chunks
    assert posterior.sst.dtype == "float32"
    xr.testing.assert_identical(posterior.compute(), expected.posterior)
    assert_array_equal(posterior.sst.isnull(), prior.sst.isnull())
    assert expected.observations.status[1] != 0
    assert expected.counts.updated.sel(variable="sst") == prior.sst.isel(member=0).count()


@pytest.mark.parametrize("kind", FILTERS)
def test_without_observations_particles_only_gain_noise(kind):
    obs = xda.observations(quantity="u", value=1.0, error=1.0, x=0, time=2)
    model, method = xda.FunctionModel(lambda x, *_: x), kind(model_error=4.0, every=0.5)
    run = xda.cycle(line(np.zeros((2000, 2))), model, obs, method, times=[0, 1, 2])
    assert_allclose(run["posterior"].u[0], [[0, 0], [2, 2]], atol=0.2)
    assert_allclose(run["cycles"].effective_sample_size[0], 2000)


def test_refusals():
    def run(method, size=2, count=1, **options):
        obs = xda.observations(quantity="u", value=np.ones(count), error=1.0, x=0, time=1)
        model = xda.FunctionModel(lambda *_: pytest.fail("refused too late"))
        xda.cycle(line(np.zeros((30, size))), model, obs, method, times=[0, 1], **options)

    square = {"u": xda.PointOperator(lambda state, obs: state.u**2, ["u"])}
    one = line(np.zeros((3, 2))), xda.observations(quantity="u", value=1.0, error=1.0, x=0)
    for call, message in [
        *((kind, "needs model error") for kind in FILTERS),
        (lambda: xda.EWPF(model_error=1.0, retain=0), "retain"),
        (lambda: xda.WEnKF(model_error=1.0, every=-1), "every"),
        (lambda: run(xda.WEnKF(model_error=0.0)), "is zero"),
        (lambda: run(xda.WEnKF(model_error=Q)), "5 by 5"),
        (lambda: run(xda.WEnKF(model_error=1.0), size=5001), "5,000"),
        (lambda: run(xda.WEnKF(model_error=1.0), count=5001), "5,000 observations"),
        (lambda: run(xda.ImplicitPF(model_error=1.0), 1000, operators=square), "Jacobian"),
        (lambda: run(xda.EWPF(model_error=1.0), bounds={"u": (0, 1)}), "bounds"),
        (lambda: xda.analyze(*one, xda.EWPF(model_error=1.0, every=1)), "no window"),
    ]:
        with pytest.raises(xda.XdaError, match=message):
            call()


def by_quadrature(mean, variance, h, value, error):
    x = np.linspace(-12, 12, 24_001)
    with np.errstate(invalid="ignore"):
        w = np.nan_to_num(np.exp(-((x - mean) ** 2 / variance + ((value - h(x)) / error) ** 2) / 2))
    return np.average(x, weights=w), np.cov(x, aweights=w, ddof=0) ** 0.5


def mean_and_spread(posterior):
    x, w = posterior.u.values[:, 0], weights_of(posterior)
    return w @ x, np.cov(x, aweights=w, ddof=0) ** 0.5


@pytest.mark.parametrize("kind", [xda.WEnKF, xda.ImplicitPF])
def test_a_mode_far_out_in_the_model_error_is_found(kind):
    obs = xda.observations(quantity="q", value=9.0, error=0.5, x=0)
    operators = {"q": xda.PointOperator(lambda state, obs: state.u**2, ["u"])}
    prior = line(np.full((100_000, 1), 0.1))
    posterior = xda.analyze(prior, obs, kind(0.64), operators=operators).posterior
    assert_allclose(
        mean_and_spread(posterior), by_quadrature(0.1, 0.64, np.square, 9, 0.5), atol=0.4
    )


@pytest.mark.parametrize("kind", [xda.WEnKF, xda.ImplicitPF])
@pytest.mark.parametrize("whole", [False, True])
def test_a_particle_proposed_where_h_is_undefined_is_dropped(kind, whole):
    def root(state, obs):
        u = state.u.rename(x="obs").drop_vars("obs") if whole else state.u
        return u.where(u > 0) ** 0.5

    obs = xda.observations(quantity="q", value=0.3, error=0.2, x=0)
    operators = {"q": root if whole else xda.PointOperator(root, ["u"])}
    prior = line(np.full((4000, 1), 2.5))
    posterior = xda.analyze(prior, obs, kind(0.25, defensive=0.5), operators=operators).posterior
    assert posterior.u.min() > 0
    assert_allclose(
        mean_and_spread(posterior), by_quadrature(2.5, 0.25, np.sqrt, 0.3, 0.2), atol=0.05
    )
