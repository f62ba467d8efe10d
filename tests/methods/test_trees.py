"""Every kind of method on a coupled state, against the same state held as one Dataset."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests import builders

pytestmark = pytest.mark.filterwarnings("ignore:.*collapsed:xda.XdaWarning")

TIMES = np.arange(4)
TAPER = xda.GaspariCohn(3)
FILTER = xda.LETKF(TAPER, xda.MultiplicativeInflation(1.05))
ROTATING = xda.LETKF(TAPER, rotate=True)
NAMES = {"ocean": "t", "air": "w"}


def merged(members=8):
    rings = [builders.ring(6, members, seed).rename(u=v) for seed, v in enumerate("tw")]
    return xr.merge(rings).assign_coords(member=np.arange(members))


def as_tree(state):
    return xr.DataTree.from_dict({name: state[[key]] for name, key in NAMES.items()})


def as_dataset(tree):
    return xr.merge([tree[name].to_dataset() for name in NAMES], compat="override")


def forced(state, increment, start, end):
    """Nonlinear, and each field drives the other."""
    t, w = (state[key] + increment.get(key, 0) / 2 for key in "tw")
    t, w = 0.9 * t + 0.3 * np.sin(w), 0.8 * w.roll(x=1) + 0.2 * t
    return state.assign(t=t + increment.get("t", 0) / 2, w=w + increment.get("w", 0) / 2)


ONE = xda.FunctionModel(lambda state, *span: forced(state, {}, *span), forced=forced)
TREE = xda.FunctionModel(
    lambda tree, *span: as_tree(forced(as_dataset(tree), {}, *span)),
    forced=lambda tree, more, *span: as_tree(forced(as_dataset(tree), as_dataset(more), *span)),
)
# The last window has none of the air.
OBS = xda.observations(
    quantity=list("ttwwttwwtt"),
    value=np.random.default_rng(5).normal(size=10),
    error=0.9,
    x=[0, 2.5, 1, 4, 1, 3, 0.5, 5, 2, 4],
    time=[1, 1, 1, 1, 2, 2, 2, 2, 3, 3],
)


def strongly(method):
    return xda.Coupled(dict.fromkeys(NAMES, method), strong=True)


def weakly(**settings):
    """Weak coupling, as one Dataset has it."""
    return xda.LETKF(xda.Localization(TAPER, variables={"t": ["t"], "w": ["w"]}), **settings)


def run(initial, method, model=None, times=TIMES, **options):
    model = model or (TREE if isinstance(initial, xr.DataTree) else ONE)
    return xda.cycle(initial, model, OBS, method, times=times, ensembles=True, **options)


def assert_same_runs(coupled, single):
    others = {"cycles", "observations", "perturbed", "lagged_times", "outer_loop"}
    others.add("running_in_place")
    for group in single.children.keys() - others:
        for name, key in NAMES.items():
            assert_allclose(coupled[group][name][key], single[group][key], atol=1e-9, err_msg=group)
    for group in ("observations", "cycles"):
        for key, column in single[group].data_vars.items():
            if column.dtype.kind in "fi":
                keys = [key] if key in coupled[group] else [f"{name}_{key}" for name in NAMES]
                for own in keys:  # a diagnostic of each component
                    assert_allclose(coupled[group][own], column, atol=1e-9, err_msg=own)


WRAPPERS = {
    "smoother": lambda method: xda.Smoother(method, lag=2),
    "outer loop": lambda method: xda.OuterLoop(method),
    "outer loop of the mean": lambda method: xda.OuterLoop(method, rerun="mean"),
    "running in place": lambda method: xda.RunningInPlace(
        method, 0.01, iterations=2, significance=1
    ),
    "IAU": xda.IAU,
    "IAU of a smoother": lambda method: xda.IAU(xda.Smoother(method)),
}


@pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)
def test_a_wrapper_goes_around_a_coupled_method_or_inside_it(wrap):
    single = run(merged(), wrap(FILTER))
    assert_same_runs(run(as_tree(merged()), wrap(strongly(FILTER))), single)
    assert_same_runs(run(as_tree(merged()), strongly(wrap(FILTER))), single)
    assert_same_runs(
        run(as_tree(merged()), wrap(ROTATING)), run(merged(), wrap(weakly(rotate=True)))
    )


PARTICLES = [
    xda.ParticleFilter(threshold=0.6, residual_limit=0.5),
    xda.ParticleFilter(threshold=1, likelihood=lambda value, hx, error: -abs(value - hx) / error),
    xda.EnKPF(),
    xda.WEnKF(0.2),
    xda.EWPF(0.2, every=0.5),
    xda.ImplicitPF(0.2),
]


@pytest.mark.parametrize("method", PARTICLES, ids=lambda method: type(method).__name__)
def test_a_particle_is_a_member_of_the_whole_tree(method):
    single = run(merged(), method)
    assert single["cycles"].resampled.any()
    assert_same_runs(run(as_tree(merged()), method), single)
    assert_same_runs(run(as_tree(merged()), strongly(method)), single)


def test_the_weights_are_the_product_of_the_components_likelihoods():
    prior, obs = merged(), builders.single(["t", "w"], value=[0.5, -1], error=2.0, x=[1, 4])
    lazy = as_tree(prior).chunk(x=3)
    posterior = xda.analyze(lazy, obs, xda.ParticleFilter(threshold=0)).posterior
    density = np.exp(-((0.5 - prior.t[:, 1]) ** 2 + (-1 - prior.w[:, 4]) ** 2) / 8)
    for name in NAMES:
        assert_allclose(np.exp(posterior[name].log_weight), density / density.sum())


@pytest.mark.parametrize(
    "method", [xda.ParticleFilter(threshold=1), xda.EnKPF(0.5), xda.WEnKF(0.2)]
)
def test_a_component_that_is_not_analysed_follows_its_parents(method):
    single = xda.analyze(merged(), OBS, method, variables=["t"])
    coupled = xda.analyze(as_tree(merged()), OBS, method, variables=["t"])
    xr.testing.assert_allclose(as_dataset(coupled.posterior), single.posterior)
    assert not single.posterior.w.equals(merged().w)


def test_each_component_may_have_its_own_model_error():
    single = run(merged(), xda.ImplicitPF(np.diag([0.1] * 6 + [0.4] * 6)))
    methods = {"ocean": xda.ImplicitPF(np.eye(6) * 0.1), "air": xda.ImplicitPF(np.eye(6) * 0.4)}
    coupled = run(as_tree(merged()), xda.Coupled(methods, strong=True))
    assert_same_runs(coupled, single)


@pytest.mark.parametrize("method", [xda.LocalPF(TAPER), xda.LocalPF(), ROTATING], ids=repr)
def test_strong_coupling_is_the_method_on_the_joint_state(method):
    assert_same_runs(run(as_tree(merged()), strongly(method)), run(merged(), method))


def test_rotation_keeps_the_covariance_between_components():
    prior, obs = as_tree(merged()), builders.single("t", x=2)
    plain, rotated = (
        np.hstack(as_dataset(xda.analyze(prior, obs, xda.ETKF(rotate=r)).posterior).to_array())
        for r in (False, True)
    )
    assert_allclose(np.cov(rotated.T), np.cov(plain.T), atol=1e-12)
    assert (abs(rotated - plain) > 1e-6).all()


def test_only_some_components_may_be_smoothed_or_forced():
    prior = as_tree(merged())
    whole = run(prior, xda.Smoother(FILTER, lag=2))
    part = run(prior, xda.Coupled({"ocean": xda.Smoother(FILTER, lag=2), "air": FILTER}))
    assert list(part["smoothed"]) == ["ocean"]
    xr.testing.assert_identical(part["smoothed/ocean"], whole["smoothed/ocean"])

    part = run(prior, xda.Coupled({"ocean": xda.IAU(FILTER), "air": FILTER}), times=[0, 1])
    forecast = forced(merged(), {}, 0, 1)
    analysis = run(prior, FILTER, times=[0, 1])["ensemble"]
    smoothed = run(prior, xda.Smoother(FILTER), times=[0, 1])["smoothed_ensemble"]
    first = smoothed["ocean/t"].isel(time=0, drop=True)
    first = first + 0.05 * (first - merged().t.mean("member"))  # the prior's inflation
    increment = (first - merged().t + analysis["ocean/t"] - forecast.t) / 2
    arrived = forced(merged(), {"t": increment}, 0, 1)
    assert_allclose(part["ensemble/ocean/t"], arrived.t)
    assert_array_equal(part["ensemble/air/w"], analysis["air/w"])


@pytest.mark.parametrize("wrap", [xda.Smoother, xda.OuterLoop, xda.RunningInPlace, xda.IAU])
def test_a_component_without_a_method_is_like_a_variable_that_is_not_analysed(wrap):
    coupled = run(as_tree(merged()), wrap(xda.Coupled({"ocean": FILTER, "air": None}, strong=True)))
    idle = run(as_tree(merged()), wrap(strongly(FILTER)), variables=["t"])
    single = run(merged(), wrap(FILTER), variables=["t"])["ensemble"].to_dataset()
    for tree in (coupled, idle):
        xr.testing.assert_allclose(as_dataset(tree["ensemble"]), single, rtol=0, atol=1e-12)


def test_running_in_place_perturbs_the_components_independently():
    starts, twins = [], as_tree(merged().assign(w=merged().t))
    model = xda.FunctionModel(lambda tree, start, end: starts.append(tree) or tree)
    obs = builders.single(["t", "w"], x=2, time=1)
    method = xda.RunningInPlace(xda.ETKF(), noise=1.0, iterations=1, significance=1)
    xda.cycle(twins, model, obs, method, times=[0, 1])
    assert (abs(starts[1]["ocean/t"] - starts[1]["air/w"]) > 1e-6).all()


@pytest.mark.parametrize(
    "method", [xda.IAU(xda.Smoother(strongly(ROTATING), lag=2)), xda.EWPF(0.2)], ids=["IAU", "EWPF"]
)
def test_a_lazy_run_resumes_bit_for_bit(method, tmp_path):
    initial, store = as_tree(merged()).chunk(x=3), tmp_path / "run.zarr"
    run(initial, method, times=TIMES[:3], store=store)
    resumed, whole = run(initial, method, store=store), run(initial, method)
    assert set(resumed.groups) == set(whole.groups)
    for group in whole.groups:
        xr.testing.assert_equal(resumed[group].to_dataset(), whole[group].to_dataset())


B = xda.SpatialCovariance(1.0, 1.0)


@pytest.mark.parametrize(
    "method",
    [
        xda.EKF(),
        xda.Var4D(B),
        xda.HybridGain(xda.Var4D(B), FILTER),
        xda.ObservationImpact(FILTER, 1),
    ],
    ids=lambda method: type(method).__name__,
)
def test_a_tree_of_one_component_is_a_single_state(method):
    inner, initial = xda.Advection(size=6), builders.ring(6)
    obs = OBS.assign(quantity=("obs", ["u"] * 10))

    def on_tree(function):
        def call(*arguments):
            *trees, start, end = arguments
            states = (tree["sea"].to_dataset() for tree in trees)
            return xr.DataTree.from_dict({"sea": function(*states, start, end)})

        return call

    model = xda.FunctionModel(*map(on_tree, (inner.forecast, inner.tangent, inner.adjoint)))
    tree = xda.cycle(xr.DataTree.from_dict({"sea": initial}), model, obs, method, times=TIMES)
    single = xda.cycle(initial, inner, obs, method, times=TIMES)
    assert_allclose(tree["posterior/sea/u"], single["posterior/u"], atol=1e-9)


def both(ocean, air, **settings):
    return lambda: xda.Coupled({"ocean": ocean, "air": air}, **settings)


PARTICLE = xda.ParticleFilter()


@pytest.mark.parametrize(
    ("method", "words"),
    [
        (both(ROTATING, FILTER), "'air', which is not rotated"),
        (both(ROTATING, None), "'air', which is not rotated"),
        (both(xda.EnVar(method=ROTATING), FILTER), "'air', which is not rotated"),
        (both(ROTATING, xda.LETKF(TAPER, rotate=True, seed=1)), "another seed"),
        (both(PARTICLE, PARTICLE), "resamples whole members"),
        (both(PARTICLE, FILTER, strong=True), "resamples whole members"),
        (both(None, PARTICLE, strong=True), "resamples whole members"),
        (both(PARTICLE, xda.ParticleFilter(seed=1), strong=True), "resamples whole members"),
        (both(xda.OuterLoop(FILTER), FILTER), "all components iterate alike"),
        (both(xda.IAU(FILTER), xda.Smoother(FILTER)), "one of them around the Coupled"),
        (both(xda.EKF(), FILTER), "cannot advance 'ocean' without the other"),
        (lambda: xda.Var4D(B), "cannot cycle a tree of several"),
        (lambda: xda.IAU(strongly(PARTICLE)), "does not weigh or copy"),
        (lambda: xda.Smoother(strongly(xda.LocalPF())), "must be an ensemble filter"),
        (lambda: xda.OuterLoop(both(FILTER, None)(), scale=0.5), "every variable to be analysed"),
        (lambda: xda.RunningInPlace(strongly(FILTER), local=True), "under strong coupling"),
        (lambda: xda.WEnKF({"ocean": 1.0}), "one for each component"),
    ],
)
def test_what_has_no_meaning_is_refused_with_the_reason(method, words):
    with pytest.raises(xda.XdaError, match=words):
        run(as_tree(merged()), method())


@pytest.mark.parametrize(
    "method", [PARTICLE, ROTATING, strongly(FILTER)], ids=["particles", "rotation", "strong"]
)
def test_members_must_stay_paired_through_a_forecast(method):
    def lose_one(tree, start, end):
        tree["air"] = tree["air"].to_dataset().isel(member=slice(1, None))
        return tree

    with pytest.raises(xda.XdaError, match="needs the same members"):
        run(as_tree(merged()), method, xda.FunctionModel(lose_one))


def test_components_must_agree_on_the_weights():
    prior = as_tree(merged())
    prior["air"].coords["log_weight"] = "member", np.linspace(-1, 0, 8)
    with pytest.raises(xda.XdaError, match="A particle has one weight"):
        xda.analyze(prior, OBS, PARTICLE)


CORRELATION = 0.7 ** abs(np.subtract.outer(range(10), range(10)))


@pytest.mark.parametrize("method", [PARTICLES[0], *PARTICLES[2:]], ids=lambda m: type(m).__name__)
def test_errors_may_be_correlated_between_components(method):
    options = {"error_correlation": xda.ErrorCorrelation(CORRELATION), "times": [0, 1, 2]}
    assert_same_runs(run(as_tree(merged()), method, **options), run(merged(), method, **options))


def test_the_weights_honour_a_correlation_between_components():
    prior, obs = merged(), builders.single(["w", "t"], value=0.5, error=2.0, x=1)
    correlation, method = np.array([[1, 0.8], [0.8, 1]]), xda.ParticleFilter(threshold=0)
    options = {"error_correlation": xda.ErrorCorrelation(correlation)}
    posterior = xda.analyze(as_tree(prior), obs, method, **options).posterior
    d = (0.5 - np.array([prior.w[:, 1], prior.t[:, 1]])) / 2
    density = np.exp(-0.5 * (d * np.linalg.solve(correlation, d)).sum(axis=0))
    assert_allclose(np.exp(posterior["air"].log_weight), density / density.sum())


STILL = xda.FunctionModel(lambda state, start, end: state)


def test_a_proposal_filter_replaces_the_noise_inside_a_coupled_model():
    noisy = {name: xda.AdditiveNoise(STILL, xda.RandomField(1.0)) for name in NAMES}
    inside, without = (
        run(as_tree(merged()), xda.WEnKF(1.0), xda.CoupledModel(models))["ensemble"]
        for models in (noisy, dict.fromkeys(NAMES, STILL))
    )
    xr.testing.assert_identical(inside, without)


def test_components_that_would_get_the_same_noise_are_named():
    twins = xr.DataTree.from_dict(dict.fromkeys(NAMES, builders.ring()))
    first, second = (xda.AdditiveNoise(STILL, xda.RandomField(1.0), seed) for seed in (0, 1))
    xda.CoupledModel({"ocean": first, "air": second}).forecast(twins, 0, 1)
    with pytest.warns(xda.XdaWarning, match="'ocean' and 'air' draw the same noise for 'u'"):
        xda.CoupledModel({"ocean": first, "air": first}).forecast(twins, 0, 1)
