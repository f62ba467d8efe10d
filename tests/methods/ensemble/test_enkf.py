"""The filters that apply a gain, the rotation, and the ETKF's SVD form."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests import reference
from tests.builders import ensemble, letkf, ring, scattered, single
from tests.methods import conformance
from xda.kernels.ensemble.gain import enkf_weights, rotation

WIDE = xda.GaspariCohn("7000 km")


@pytest.mark.parametrize(
    "method",
    [xda.ETKF(), xda.ETKF(svd=True), xda.ETKF(rotate=True), xda.LETKF(xda.Boxcar(9), rotate=True)],
)
def test_square_root_filters_equal_the_kalman_filter(method):
    conformance.assert_equals_the_kalman_filter(method)


@pytest.mark.parametrize(
    "method",
    [
        xda.EnKF(WIDE, seed=3),
        xda.EnKF(),
        xda.DEnKF(WIDE),
        xda.LETKF(WIDE, xda.RTPP(0.3), rotate=True),
    ],
)
def test_lazy_and_independent_of_chunks(method):
    conformance.assert_lazy_and_independent_of_chunks(method)


@pytest.mark.parametrize("kind", [xda.EnKF, xda.DEnKF])
def test_ostia_improves(kind):
    conformance.assert_improves_ostia(kind(xda.GaspariCohn("1500 km")))


def test_local_denkf_gives_the_anomalies_half_the_gain():
    def denkf(x, hx, value, error, taper):
        near, a = taper > 0, x - x.mean()
        y = (hx - hx.mean(0))[:, near]
        gain = a @ y @ np.linalg.inv(y.T @ y + 5 * np.diag(error[near] ** 2 / taper[near]))
        return x + gain @ (value - hx.mean(0))[near] - y @ gain / 2

    prior, obs = ensemble(), scattered()
    hx = reference.bilinear(prior.sst, obs.lon, obs.lat)
    expected = reference.letkf(prior.sst, hx, obs, lambda r: reference.gaspari_cohn(r, 7000), denkf)
    assert_allclose(xda.analyze(prior, obs, xda.DEnKF(WIDE)).posterior.sst, expected, atol=1e-10)


def test_enkf_weights_apply_the_gain_to_perturbed_innovations():
    rng = np.random.default_rng(0)
    s, e, d, taper = *rng.normal(size=(2, 9, 5)), rng.normal(size=9), rng.uniform(size=(3, 9))
    s -= s.mean(axis=1, keepdims=True)
    for weights, t in zip(enkf_weights(s, d, e, taper), taper, strict=True):
        gain = s.T @ np.linalg.inv(s @ s.T + np.diag(1 / t))
        assert_allclose(weights, np.eye(5) + gain @ (d[:, None] + e / np.sqrt(t)[:, None] - s))


def test_enkf_has_the_etkf_mean_and_is_seeded_however_many_observations():
    prior, obs = ensemble(), scattered(3000)
    first, again, other = (xda.analyze(prior, obs, xda.EnKF(seed=s)).posterior for s in (1, 1, 2))
    xr.testing.assert_identical(first, again)
    assert (first != other).sst.all()
    etkf = xda.analyze(prior, obs, xda.ETKF()).posterior
    xr.testing.assert_allclose(first.mean("member"), etkf.mean("member"), atol=1e-12)
    chunked = xda.analyze(prior.chunk(lon=3), obs, xda.EnKF(seed=1)).posterior
    xr.testing.assert_allclose(chunked, first, atol=1e-10)


def test_the_stochastic_error_falls_as_one_over_root_n():
    sizes, errors = [12, 48, 192], []
    for members in sizes:
        squares = []
        for seed in range(32):
            problem = conformance.LinearProblem()
            draws = np.random.default_rng(seed).normal(size=(members, 5))
            problem.initial = problem.initial.drop_vars("u").assign(u=(("member", "x"), draws))
            x = problem.run(xda.EnKF(seed=seed))["ensemble"].u.values
            mean, covariance = problem.kalman()[-1]
            # Whitened, or the few widest directions would decide, with their heavy tails.
            whiten = np.linalg.inv(np.linalg.cholesky(covariance + 1e-3 * np.eye(5)))
            found = whiten @ (x.mean(0) - mean), whiten @ (np.cov(x.T) - covariance) @ whiten.T
            squares.append([np.mean(error**2) for error in found])
        errors.append(np.sqrt(np.mean(squares, axis=0)))
    # These seeds pin the slope to about 0.05.
    assert_allclose(np.polyfit(np.log(sizes), np.log(errors), 1)[0], -0.5, atol=0.2)


@pytest.mark.filterwarnings("ignore:.*No observation is used")
def test_a_rotation_keeps_all_covariances_even_where_nothing_is_observed():
    prior, obs = ensemble(), single(lon=0, lat=0)
    plain, turned = (xda.analyze(prior, obs, letkf(rotate=r)).posterior.sst for r in (False, True))
    assert (plain != turned).all()
    assert_allclose(turned.mean("member"), plain.mean("member"), atol=1e-14)
    assert_allclose(*(np.cov(x.values.reshape(6, -1).T) for x in (plain, turned)), atol=1e-13)
    region = prior.sel(lon=slice(0, 90))
    for useless in (scattered(0), single(value=np.nan, lon=0, lat=0), single(lon=200, lat=0)):
        xr.testing.assert_identical(
            xda.analyze(region, useless, letkf(rotate=True)).posterior, region
        )


def test_rotations_favour_no_direction():
    mean = np.mean([rotation(4, seed) for seed in range(2000)], axis=0)
    assert_allclose(mean, 1 / 4, atol=4 * 0.45 / np.sqrt(2000))


def test_rotating_part_of_a_state_is_refused():
    with pytest.raises(xda.XdaError, match=r"rotate.*'v'"):
        xda.analyze(
            ring().assign(v=ring().u), single("u", x=0), xda.ETKF(rotate=True), variables="u"
        )
