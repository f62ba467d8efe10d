from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.builders import ensemble, letkf, no_computing, scattered
from tests.methods.conformance import LinearProblem
from xda.cli.commands.analyze import run_analysis

INFLATION = [xda.MultiplicativeInflation(1.2), xda.RTPP(0.3)]
BY_LEVEL = xda.Localization(
    horizontal=xda.GaspariCohn("4000 km"),
    vertical=xda.GaspariCohn("15 m"),
    variables={"sst": "sst"},
)


def problem():
    prior = ensemble(depth=[0, 10])
    prior["ssh"] = ensemble(seed=3).sst
    prior.sst[:, 1, 3, 4] = prior.sst[2, 0, 5, 5] = np.nan
    return prior, scattered(40, depth=np.linspace(0, 10, 40))


@pytest.mark.parametrize(
    "method",
    [
        xda.ETKF(inflation=INFLATION, rotate=True, weights=True),
        letkf(inflation=INFLATION, rotate=True, weights=True),
        letkf(stride=2, weights=True),
        xda.LETKF(localization=BY_LEVEL, weights=True),
    ],
)
def test_weights_reproduce_the_posterior_lazily(method):
    prior, obs = problem()
    expected = xda.analyze(prior, obs, replace(method, weights=False))
    eager = xda.analyze(prior, obs, method)
    xr.testing.assert_identical(eager.counts, expected.counts)
    xr.testing.assert_allclose(eager.posterior, expected.posterior, atol=1e-12)
    lazy = prior.chunk(lon=7, member=4)
    with no_computing():
        applied = xda.apply_weights(xda.analyze(lazy, obs, method).weights, lazy)
    assert applied.chunks == lazy.chunks
    for result in (applied, xda.apply_weights(eager.weights, prior)):
        xr.testing.assert_allclose(result, expected.posterior, atol=1e-10, rtol=0)


def test_mean_weights_match_the_closed_form():
    linear = LinearProblem()
    h, value, error = linear.observed(1)
    obs = linear.obs.isel(obs=slice(3))
    weights = xda.analyze(linear.initial, obs, xda.ETKF(weights=True)).weights
    x = linear.initial.u.values
    y = (x - x.mean(0)) @ h.T / error
    expected = np.linalg.solve(5 * np.eye(6) + y @ y.T, y @ ((value - h @ x.mean(0)) / error))
    assert weights.weights.dims == ("prior_member", "member")
    assert_allclose(weights.mean_weights, expected, atol=1e-12)


@pytest.mark.parametrize("name", ["w.nc", "w.zarr"])
def test_written_weights_apply_to_other_variables_levels_and_times(tmp_path, name):
    prior, obs = ensemble().assign_coords(member=range(6)), scattered()
    prior.to_netcdf(tmp_path / "prior.nc")
    obs.to_netcdf(tmp_path / "obs.nc")
    (tmp_path / "a.toml").write_text(
        f"""
        ensemble = {{ paths = "prior.nc" }}
        observations = [{{ paths = "obs.nc" }}]
        output = {{ analysis = "a.nc", weights = "{name}" }}
        [method]
        name = "LETKF"
        weights = true
        localization = {{ name = "GaspariCohn", cutoff = "4000 km" }}
        """
    )
    run_analysis(tmp_path / "a.toml")
    scale = xr.DataArray([[1.0, 2], [3, 4]], dims=("time", "depth"))
    with xr.open_dataset(tmp_path / name) as weights:
        applied = xda.apply_weights(weights, (scale * prior.sst).rename("salt"))
    assert_allclose(applied, scale * xda.analyze(prior, obs, letkf()).posterior.sst, atol=1e-10)


def test_a_run_records_weights(tmp_path):
    run = LinearProblem().run(letkf(3, weights=True), ensembles=True, store=tmp_path / "run.zarr")
    applied = xda.apply_weights(run["weights"], run["prior_ensemble"].to_dataset())
    assert_allclose(applied.u, run["posterior_ensemble"].u, atol=1e-10)


def test_what_does_not_fit_is_refused():
    prior, obs = problem()
    weights = xda.analyze(prior, obs, xda.LETKF(localization=BY_LEVEL, weights=True)).weights
    cases = {
        "6 members": prior.isel(member=slice(5)),
        "along 'lon'": prior.assign_coords(lon=prior.lon + 1),
        "along 'depth'": prior.isel(depth=[0]),
        "No weights fit 'flow'": prior.assign(flow=("member", np.arange(6.0))),
        "same order": prior.assign_coords(member=np.arange(6)[::-1]),
    }
    for message, other in cases.items():
        with pytest.raises(xda.XdaError, match=message):
            xda.apply_weights(weights, other)
    with pytest.raises(xda.XdaError, match="weights=True"):
        _ = xda.analyze(prior, obs, letkf()).weights


def test_a_mask_holds_and_what_is_left_out_is_named():
    prior = ensemble()
    sea = (prior.lon > 100) & (prior.lat < 50)
    analysis = xda.analyze(prior, scattered(), letkf(weights=True), mask=sea)
    assert (analysis.weights.mean_weights.notnull() == sea).all()
    xr.testing.assert_allclose(xda.apply_weights(analysis.weights, prior), analysis.posterior)
    relaxed = xda.analyze(prior, scattered(), letkf(weights=True, inflation=xda.RTPS(0.5)))
    assert relaxed.weights.weights.not_included == "RTPS"
