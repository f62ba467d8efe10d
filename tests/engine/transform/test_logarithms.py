"""`log=`, against Bayes' rule by quadrature."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.stats import norm

import xda
from tests.builders import ensemble, single
from tests.methods import conformance

Z = norm.ppf((np.arange(40) + 0.5) / 40)
LOGS = np.log(0.1) + 0.5 * Z / Z.std(ddof=1)
PRIOR = xr.Dataset(
    {"chl": (("member", "x"), np.exp(LOGS)[:, None] * np.ones(3))}, {"x": [0.0, 1, 2]}
)
TAPER = xda.GaspariCohn(2)


def bayes(values, error, h=lambda x: x, spread=0.5):
    """The posterior mean and spread of the logarithm."""
    z = np.linspace(-12, 4, 100_001)
    misfit = len(values) * (h(np.exp(z)) - np.mean(values)) ** 2
    logs = -0.5 * ((z - np.log(0.1)) / spread) ** 2 - 0.5 * misfit / error**2
    weights = np.exp(logs - logs.max())
    mean = np.average(z, weights=weights)
    return mean, np.sqrt(np.average((z - mean) ** 2, weights=weights))


def found(obs, method=None, prior=PRIOR, **options):
    analysis = xda.analyze(prior, obs, method or xda.ETKF(), log=["chl"], **options)
    return moments(analysis.posterior)


def moments(state):
    logs = np.log(state.chl[:, 1])
    return float(logs.mean()), float(logs.std(ddof=1))


@pytest.mark.parametrize("method", [xda.ETKF(), xda.LETKF(TAPER, stride=2), xda.EAKF(TAPER)])
@pytest.mark.parametrize(
    ("value", "error"), [(1, 0.02), (0.15, 0.05), (0.01, 0.003), (0, 0.01), (-0.1, 0.05), (20, 0.1)]
)
@pytest.mark.filterwarnings("ignore:.*times further from the prior")
def test_one_observation_gives_the_bayesian_logarithm(method, value, error):
    prior = PRIOR.assign_coords(x=[1.0, 1 + 1e-6, 1 + 2e-6]) if method.stride > 1 else PRIOR
    obs = single("chl", value, error, x=prior.x.values[1])
    assert_allclose(found(obs, method, prior), bayes([value], error), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("method", [xda.EnKF(), xda.DEnKF(TAPER, localize="covariance")])
@pytest.mark.parametrize(("value", "error"), [(1, 0.02), (1, 0.3), (1, 5)])
def test_the_mean_is_right_even_where_an_observation_would_widen_the_prior(method, value, error):
    mean, _ = found(single("chl", value, error, x=1.0), method)
    assert_allclose(mean, bayes([value], error)[0], atol=1e-4)


@pytest.mark.parametrize(
    ("truth", "error", "count"),
    [(1, 0.3, 10), (1, 0.3, 100), (0.3, 0.3, 30), (0.02, 0.006, 30), (3, 0.9, 20)],
)
def test_many_observations_together_come_near_it(truth, error, count):
    values = truth + error * norm.ppf((np.arange(count) + 0.5) / count)
    mean, spread = bayes(values, error)
    ours = found(single("chl", values, error, x=1.0))
    assert abs(ours[0] - mean) < max(spread / 2, 0.03)
    assert 0.6 < ours[1] / spread < 1.4


def test_a_crowd_of_vague_observations_far_above_the_prior_is_met_to_about_a_tenth():
    """The slowest case for the refinements: each alone would widen the prior."""
    values = 1 + norm.ppf((np.arange(500) + 0.5) / 500)
    assert_allclose(found(single("chl", values, 1.0, x=1.0))[0], bayes(values, 1.0)[0], atol=0.12)


@pytest.mark.parametrize(
    "h", [lambda x: 3 * x**2, lambda x: 20 + x, lambda x: 5 - x, np.log10], ids=range(4)
)
@pytest.mark.filterwarnings("ignore:.*times further from the prior")
def test_operators_are_made_linear_in_the_logarithm_where_they_are_not(h):
    value, error = h(1.0), abs(h(1.02) - h(1.0))
    operator = xda.PointOperator(lambda state, obs: h(state.chl), ["chl"])

    def whole(state, obs):
        return h(state.chl.interp(x=obs.x))

    for each in (operator, whole):
        ours = found(single("seen", value, error, x=1.0), operators={"seen": each})
        assert_allclose(ours, bayes([value], error, h), atol=1e-3)


def test_supplied_hx_is_inflated_and_reported_in_logarithms():
    obs, method = single("chl", 1, 0.1, x=1.0), xda.ETKF(xda.MultiplicativeInflation(1.5))
    analysis = xda.analyze(PRIOR, obs, method, log=["chl"], hx=xda.observe(PRIOR, obs))
    assert_allclose(moments(analysis.posterior), bayes([1], 0.1, spread=0.75), atol=1e-3)
    assert_allclose(analysis.observations.posterior_mean, analysis.posterior.chl[:, 1].mean())
    with pytest.warns(xda.XdaWarning, match="'colour'.*overshoot"):
        found(obs.assign_coords(quantity=("obs", ["colour"])), hx=xda.observe(PRIOR, obs))


def test_another_component_regresses_on_the_logarithm():
    air = xr.Dataset({"t": np.log(PRIOR.chl)})
    method = xda.Coupled(dict.fromkeys(("sea", "air"), xda.LETKF(TAPER)), strong=True)
    tree = xr.DataTree.from_dict({"sea": PRIOR, "air": air})
    posterior = xda.analyze(tree, single("chl", 1, 0.05, x=1.0), method, log=["chl"]).posterior
    assert_allclose(moments(posterior["sea"]), bayes([1], 0.05), atol=1e-3)
    assert_allclose(posterior["air"].t, np.log(posterior["sea"].chl), atol=1e-9)


def test_a_member_at_zero_does_not_make_its_neighbours_overshoot():
    prior = PRIOR.copy(deep=True)
    prior.chl[0, 0] = 0
    mean, _ = found(single("chl", 1, 0.02, x=0.0), prior=prior)
    assert abs(mean) < 0.1


@pytest.mark.parametrize("share", [0.02, 0.3])
def test_the_spread_of_a_lognormal_field_is_its_error(share):
    rng, x = np.random.default_rng(0), np.arange(600.0)
    root = np.linalg.cholesky(np.exp(-0.5 * ((x[:, None] - x) / 5) ** 2) + 1e-8 * np.eye(600))
    truth, *members = np.exp(rng.normal(size=(31, 600)) @ root.T)
    exact = np.interp(x[:-1:3] + 0.4, x, truth)
    obs = single("chl", exact * (1 + share * rng.normal(size=200)), share * exact, x=x[:-1:3] + 0.4)
    prior = xr.Dataset({"chl": (("member", "x"), members)}, {"x": x})
    posterior = xda.analyze(prior, obs, xda.LETKF(xda.GaspariCohn(15)), log=["chl"]).posterior
    logs = np.log(posterior.chl.values / truth)[:, :-3]
    error, spread = np.sqrt([(logs.mean(0) ** 2).mean(), logs.var(0, ddof=1).mean()])
    # What the Kalman filter reaches with the true covariance and lognormal errors.
    seen = root @ (0.6 * root[:-1:3] + 0.4 * root[1::3]).T
    between = 0.6 * seen[:-1:3] + 0.4 * seen[1::3] + share**2 * np.eye(200)
    best = np.sqrt(1 - (seen * np.linalg.solve(between, seen.T).T).sum(axis=1)[:-3].mean())
    assert error < 1.5 * best
    assert 0.6 < error / spread < 1.4


def test_lazy_and_independent_of_chunks():
    method, prior = xda.LETKF(xda.GaspariCohn("7000 km")), np.exp(ensemble(depth=[0, 10]))
    conformance.assert_lazy_and_independent_of_chunks(method, prior, log=["sst"])


def pair(first, second, members=400):
    """Two independent lognormals, each given by its median and the spread of its logarithm."""
    z = np.random.default_rng(0).normal(size=(members, 2))
    z = np.linalg.qr(z - z.mean(0))[0] * np.sqrt(members - 1)
    return [
        median * np.exp(spread * each)
        for (median, spread), each in zip((first, second), z.T, strict=True)
    ]


def bayes_of_pair(first, second, h, value, error):
    """The posterior mean of the first."""
    z = np.linspace(-7, 7, 1401)
    a, b = first[0] * np.exp(first[1] * z)[:, None], second[0] * np.exp(second[1] * z)
    weights = np.exp(-0.5 * (z[:, None] ** 2 + z**2 + ((h(a, b) - value) / error) ** 2))
    return (weights * a).sum() / weights.sum()


FRONTS = [((0.2, 1.0), (1, 0.1), 2.0, 0.1), ((0.1, 0.5), (1, 0.01), 1.0, 0.02)]
FRONTS += [((0.1, 0.5), (5, 0.01), 3.0, 0.01)]


@pytest.mark.parametrize("chunks", [None, {"x": 1}])
@pytest.mark.parametrize(("first", "second", "value", "error"), FRONTS)
def test_an_observation_at_a_front_is_not_overshot(first, second, value, error, chunks):
    prior = xr.Dataset({"chl": (("x", "member"), pair(first, second))}, {"x": [0.0, 1]})
    prior, obs = prior.chunk(chunks) if chunks else prior, single("chl", value, error, x=0.5)
    posterior = xda.analyze(prior, obs, xda.LETKF(xda.Boxcar(3)), log=["chl"]).posterior.chl
    expected = bayes_of_pair(first, second, lambda a, b: (a + b) / 2, value, error)
    assert_allclose(posterior[0].mean(), expected, rtol=0.05)


@pytest.mark.parametrize(
    ("h", "value", "error"), [(np.add, 2.0, 0.02), (np.divide, 1.0, 0.02)], ids=["sum", "ratio"]
)
def test_nor_is_a_function_of_two_variables(h, value, error):
    first, second = (0.1, 0.5), (1, 0.02)
    prior = xr.Dataset(dict(zip("ab", (("member", x) for x in pair(first, second)), strict=True)))
    obs, operator = (
        single("h", value, error),
        xda.PointOperator(lambda s, o: h(s.a, s.b), ["a", "b"]),
    )
    options = {"log": ["a", "b"], "operators": {"h": operator}}
    posterior = xda.analyze(prior, obs, xda.ETKF(), **options).posterior
    assert_allclose(posterior.a.mean(), bayes_of_pair(first, second, h, value, error), rtol=0.05)
    if h is np.add:
        options["operators"] = {"h": lambda s, o: (s.a + s.b).expand_dims(obs=1)}
        with pytest.warns(xda.XdaWarning, match="past an observation of 2"):
            xda.analyze(prior, obs, xda.ETKF(), **options)


@pytest.mark.parametrize(
    "h", [lambda x: x - 0.1, lambda x: x + 273, np.log10, lambda x: np.log10(x) + 2], ids=range(4)
)
def test_supplied_hx_is_compared_with_the_variable_that_it_names(h):
    value, error = h(1.0), abs(h(1.02) - h(1.0))
    obs = single("chl", value, error, x=1.0)
    analysis = xda.analyze(PRIOR, obs, xda.ETKF(), log=["chl"], hx=h(xda.observe(PRIOR, obs)))
    assert_allclose(moments(analysis.posterior), bayes([value], error, h), atol=1e-3)
    assert_allclose(analysis.observations.posterior_mean, h(analysis.posterior.chl[:, 1]).mean())


def test_a_diagnostic_of_a_logarithm_belongs_in_log_too():
    prior, obs = PRIOR.assign(d=2 * PRIOR.chl), single("d", 2, 0.04, x=1.0)
    with pytest.warns(xda.XdaWarning, match="'d'.*in log= too"):
        found(obs, prior=prior)
    both = xda.analyze(prior, obs, xda.ETKF(), log=["chl", "d"], variables=["chl"]).posterior
    assert_allclose(moments(both), bayes([1], 0.02), atol=1e-3)


@pytest.mark.parametrize("gamma", [None, 1])
def test_the_enkpfs_gain_does_not_overshoot(gamma):
    mean, _ = found(single("chl", 1, 0.02, x=1.0), xda.EnKPF(gamma), PRIOR.chunk(x=1))
    assert_allclose(mean, bayes([1], 0.02)[0], atol=0.02)
