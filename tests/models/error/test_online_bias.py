import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import xda
from tests.builders import ensemble, no_computing, ring
from tests.methods.conformance import LinearProblem
from tests.models.programs import restarts, toy
from xda.cli.build import Builder
from xda.grid.components import as_tree
from xda.grid.layout import Layout
from xda.models.protocol import Model

EXACT = {"atol": 1e-10, "rtol": 0}


def persist(state, start, end):
    assert not any("bias" in name for name in state.variables)
    return state


def forced(state, increment, start, end):
    return persist(state, start, end) + persist(increment, start, end)


STILL = xda.FunctionModel(persist, forced=forced)


def on_ring(times, size=12):
    rng, count = np.random.default_rng(0), len(times) * size
    places = {"x": np.tile(np.arange(size), len(times)), "time": np.repeat(times, size)}
    return xda.observations(quantity="u", value=rng.normal(size=count), error=1.0, **places)


@pytest.mark.parametrize("decay", [None, 3.0])
def test_it_is_the_kalman_filter_of_the_augmented_state(decay):
    problem = LinearProblem(members=12)
    problem.model = xda.BiasEstimated(problem.model, 0.8, per=2.0, decay=decay, floor=0)
    run = problem.run(xda.ETKF())["posterior"]

    first, eye = problem.model.augmented(problem.initial), np.eye(5)
    assert_allclose([first.u_bias.mean("member") + 0.8, first.u_bias.std("member", ddof=1)], 0.8)
    members, kept = np.hstack([first.u, first.u_bias]), np.exp(-1 / (decay or np.inf))
    m = np.block([[problem.matrix, -kept / 2 * eye], [0 * eye, kept * eye]])
    x, p = members.mean(0), np.cov(members.T)
    for time, obs in problem.obs.groupby("time"):
        h = np.array([np.interp(obs.x, np.arange(5), row, period=5) for row in eye]).T
        h, x, p = np.hstack([h, 0 * h]), m @ x, m @ p @ m.T
        gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + np.diag(obs.error.values**2))
        x, p = x + gain @ (obs.value.values - h @ x), p - gain @ h @ p
        found = np.hstack([run[name].sel(time=time) for name in ("u", "u_bias")])
        assert_allclose(found, [x, p.diagonal() ** 0.5], **EXACT)


def test_a_planted_bias_is_recovered_on_lorenz96():
    right, times = xda.Lorenz96(), 0.05 * np.arange(201)
    truth = xda.truth_run(right, right.initial_state(seed=1), times)
    obs = xda.synthetic_observations(truth, xda.grid_network(truth, error=0.5), seed=1)
    planted = 2 + 2 * np.sin(truth.x * np.pi / 10)
    wrong = xda.FunctionModel(lambda x, t0, t1: right.forecast(x, t0, t1) + planted * (t1 - t0))
    initial = xda.perturb(truth.isel(time=0, drop=True), xda.RandomField(0.5), members=20)
    method = xda.LETKF(xda.GaspariCohn(10), xda.MultiplicativeInflation(1.04))
    run = xda.cycle(initial, xda.BiasEstimated(wrong, 3.0), obs, method, times=times)
    found = run["posterior"].u_bias.sel(statistic="mean")[100:].mean("time")
    assert np.linalg.norm(found - planted) < 0.2 * np.linalg.norm(planted)


@pytest.mark.parametrize(("factor", "limit"), [(1.0, 0.1), (1.5, 1.0)])
def test_the_spread_neither_collapses_nor_blows_up(factor, limit):
    model, times = xda.BiasEstimated(STILL, 2.0), np.arange(41)
    method = xda.LETKF(xda.GaspariCohn(2), xda.MultiplicativeInflation(factor))
    obs = on_ring(times[1:]).pipe(lambda obs: obs.assign(error=obs.error * factor**10))
    last = xda.cycle(ring(), model, obs, method, times=times)["ensemble"].to_dataset()
    assert_allclose(model.forecast(last, 0, 1).u_bias.std("member", ddof=1), 2 * limit)


def test_it_grows_along_a_trajectory_of_dates_and_follows_the_members():
    hour, start = np.timedelta64(1, "h"), np.datetime64("2020-01-01T00", "ns")

    def path(state, first, last):
        state = persist(state, first, last).isel(member=[3, 0, 1], x=slice(None, None, -1))
        return state.squeeze(drop=True).expand_dims(time=first + hour * np.array([3, 12]))

    model = xda.BiasEstimated(xda.FunctionModel(path), {"u": 1.0})
    plain = ring().assign_coords(member=range(6)).astype("float32")
    for state in map(model.augmented, (plain, plain.expand_dims(time=[start]))):
        found, state = model.forecast(state, start, start + 12 * hour), state.squeeze(drop=True)
        expected = state.u - state.u_bias * xr.DataArray([1 / 8, 1 / 2], dims="time")
        assert abs(found.u - expected).max() < 1e-6
        assert abs(found.u_bias - state.u_bias).max() < 1e-6
        assert found.u.dtype == found.u_bias.dtype == "float32"


def nemo():
    """A C grid on which only names tell the points apart, with air above it."""
    rng, flat, deep = np.random.default_rng(0), ("y", "x"), ("member", "depth", "y", "x")
    lon, lat = np.meshgrid(np.arange(5.0), np.arange(4.0))
    state = xr.Dataset(coords={"depth": [0.0, 10, 20]})
    for point, east in (("t", 0), ("u", 0.5)):
        state.coords[f"glam{point}"], state.coords[f"gphi{point}"] = (flat, lon + east), (flat, lat)
        state[f"{point}mask"] = deep[1:], rng.integers(0, 2, (3, 4, 5))
    for name, standard in (
        ("thetao", "sea_water_temperature"),
        ("vozocrtx", ""),
        ("ta", "air_temperature"),
    ):
        state[name] = deep, rng.normal(size=(6, 3, 4, 5)), {"standard_name": standard}
    return state


def test_each_bias_has_its_variables_grid_levels_and_mask():
    state = xda.BiasEstimated(STILL, 1.0).augmented(nemo())
    layout = Layout(state, ["lon", "lat", "depth"])
    for name in ("thetao", "vozocrtx", "ta"):
        own, bias = layout.field(name), layout.field(f"{name}_bias")
        assert (bias.grid, bias.vertical) == (own.grid, own.vertical)
        assert bias.mask is own.mask is None or bias.mask.equals(own.mask)
        assert not bias.standard_name or bias.standard_name != own.standard_name
    assert layout.field("thetao").grid is not layout.field("vozocrtx").grid
    assert (state.vozocrtx_bias.notnull() == state.umask).all()


def test_a_lazy_run_from_toml_is_stored_resumed_and_plotted(tmp_path):
    std = {"name": "RandomField", "std": {"u": 0.5}, "length": 3}
    table = {"name": "BiasEstimated", "std": std, "model": {"name": "Lorenz96", "size": 12}}
    model, times = Builder(tmp_path).value(table, Model, "model"), 0.05 * np.arange(4)
    obs, method = on_ring(times[1:]), xda.LETKF(xda.GaspariCohn(4))
    expected = xda.cycle(ring(), model, obs, method, times=times)["posterior"]
    for stop in (2, 4):
        store = tmp_path / "run.zarr"
        run = xda.cycle(ring().chunk(x=6), model, obs, method, times=times[:stop], store=store)
    assert_allclose(run["posterior"].u_bias, expected.u_bias, **EXACT)
    assert expected.u_bias.sel(statistic="mean").all()
    xda.plot.field(run, "u_bias", ax=Figure().subplots())


def test_a_forecast_is_lazy_and_independent_of_chunks():
    model, state = xda.BiasEstimated(STILL, xda.RandomField(1.0, "3000 km")), ensemble()
    state.sst[:, 2, 3] = np.nan
    with no_computing():
        lazy = model.forecast(state.chunk(member=2, lon=5), 0, 1)
    assert lazy.sst_bias.chunks == lazy.sst.chunks == state.chunk(member=2, lon=5).sst.chunks
    xr.testing.assert_allclose(lazy.compute(), model.forecast(state, 0, 1), **EXACT)
    assert lazy.sst_bias[:, 2, 3].isnull().all()


def test_an_external_model_restarts_from_the_corrected_state(tmp_path):
    obs = xda.observations(quantity="u", value=[3.0, 9], error=4.0, x=1.0, time=[1, 2])
    initial, like = restarts(tmp_path, 2), xda.FunctionModel(lambda state, *_: state + 1)
    found, expected = (
        xda.cycle(initial, xda.BiasEstimated(model, 2.0), obs, xda.ETKF(), times=range(3))
        for model in (toy(tmp_path, ("ok",) * 2), like)
    )
    for name in ("u", "u_bias"):
        assert_allclose(found["posterior"][name], expected["posterior"][name], **EXACT)


@pytest.mark.parametrize(
    "method",
    [
        xda.IAU(xda.ETKF()),
        xda.RunningInPlace(xda.ETKF()),
        xda.OuterLoop(xda.ETKF()),
        xda.Smoother(xda.ETKF()),
    ],
)
def test_methods_that_run_the_model_again_estimate_it_too(method):
    run = xda.cycle(ring(), xda.BiasEstimated(STILL, 1.0), on_ring([1, 2]), method, times=range(3))
    assert (abs(run["posterior"].u_bias.isel(time=-1)) > 0).all()


def test_within_a_coupled_model_and_under_iau():
    own = xda.BiasEstimated(STILL, 1.0, floor=0)
    model, state = xda.CoupledModel({"a": own, "b": STILL}, every=1), own.augmented(ring())
    tree, increment = as_tree({"a": state, "b": ring()}), state * -0.2
    found = model.forced(tree, as_tree({"a": increment, "b": xr.Dataset()}), 0, 2)["a"]
    assert_allclose(found.u_bias, 0.8 * state.u_bias, **EXACT)
    assert_allclose(found.u, 0.8 * state.u - 2 * 0.9 * state.u_bias, **EXACT)


def test_what_cannot_work_is_refused():
    model = xda.BiasEstimated(STILL, {"u": 1.0})
    for message, state in {
        "single one": ring().isel(member=0),
        "no variable 'u'": ring().rename(u="U"),
        "CoupledModel": as_tree({"a": ring(), "b": ring()}),
        "needs the dimensions": ring().assign(u_bias=0.0),
    }.items():
        with pytest.raises(xda.XdaError, match=message):
            model.forecast(state, 0, 1)
    for wrong in ({"std": -1}, {"floor": 2}, {"decay": 0}, {"per": "-1 h"}):
        with pytest.raises(xda.XdaError, match=f"{next(iter(wrong))} must be"):
            xda.BiasEstimated(STILL, **{"std": 1.0} | wrong)


def test_a_bias_follows_its_variable_through_the_settings():
    state = ring().assign(v=ring(seed=1).u)
    prior = xda.BiasEstimated(STILL, 1.0).forecast(state, 0, 1)
    obs = xda.observations(quantity="u", value=3.0, error=0.5, x=4)
    wet, taper = state.x != 5, xda.GaspariCohn(4)
    every = xda.analyze(prior, obs, xda.LETKF(taper)).posterior
    for method, options in (
        (xda.LETKF(taper), {"variables": ["u"]}),
        (xda.LETKF(xda.Localization(taper, variables={"u": ["u"]})), {}),
    ):
        posterior = xda.analyze(prior, obs, method, mask={"u": wet}, **options).posterior
        assert_allclose(posterior.u_bias, every.u_bias.where(wet, prior.u_bias), **EXACT)
        assert posterior.v_bias.equals(prior.v_bias)


def test_a_run_starts_as_from_the_augmented_ensemble_and_spares_parameters():
    initial, model = (
        ring(members=20).assign(p=ring(members=20).u[:, 0].variable),
        xda.BiasEstimated(STILL, 1.0),
    )
    obs = xda.observations(quantity="u", value=1.0, error=0.1, x=[2, 5], time=1)
    for method in (xda.IAU(xda.ETKF()), xda.OuterLoop(xda.ETKF(), rerun="mean")):
        raw, ready = (
            xda.cycle(each, model, obs, method, times=[0, 1])["ensemble"]
            for each in (initial, model.augmented(initial))
        )
        xr.testing.assert_allclose(raw, ready)
        assert "p_bias" not in raw


def test_a_first_guess_without_spread_gets_some():
    guess = ring().assign(u_bias=ring().u * 0 + 2)
    bias = xda.BiasEstimated(STILL, 0.5).augmented(guess).u_bias
    assert_allclose(bias.mean("member"), 2)
    assert_allclose(bias.std("member", ddof=1), 0.5)


def test_options_that_would_spoil_a_bias_are_noticed():
    initial, model = np.exp(ring().assign(v=ring().u)), xda.BiasEstimated(STILL, 0.1)
    given = (
        initial,
        model,
        xda.observations(quantity="u", value=1, error=1, x=2, time=1),
        xda.ETKF(),
    )
    with pytest.raises(xda.XdaError, match="could make 'u' negative"):
        xda.cycle(*given, times=[0, 1], log=["u"])
    with pytest.warns(xda.XdaWarning, match="'v_bias' is never learnt"):
        xda.cycle(*given, times=[0, 1], variables=["u"])
