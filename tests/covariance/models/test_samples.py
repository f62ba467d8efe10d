"""Covariances that are made from samples: fitted lengths, and gaps."""

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests.builders import ensemble, ring
from tests.covariance.models.test_models import curvilinear, globe, mesh, resolved


def number(lengths):
    return float(str(*lengths.values()).split()[0])


def noisy(samples, std):
    rng = np.random.default_rng(0)
    return samples.map(lambda values: values + std * rng.normal(size=values.shape))


def coast():
    state = ensemble(np.arange(-20.0, 20, 2), np.arange(0.0, 30, 2), members=1).isel(member=0)
    return state.where(abs(state.lon - state.lat) > 4)


@pytest.mark.parametrize(
    ("state", "length"),
    [
        (lambda: globe().isel(member=0), "2000 km"),
        (coast, "600 km"),
        (curvilinear, "600 km"),
        (mesh, "600 km"),
        (lambda: ring(200).isel(member=0), 5),
    ],
)
def test_fit_sees_through_noise_as_large_as_the_signal(state, length):
    samples = xda.perturb(0 * state(), xda.RandomField(1.0, length), members=100, seed=0)
    fitted = xda.SpatialCovariance.fit(noisy(samples, 1.0))
    assert number(fitted.length) == pytest.approx(number({"": length}), rel=0.08)


def test_fit_sees_through_noise_between_levels():
    state = 0 * ensemble(depth=[0, 1, 2, 5, 10, 20, 40, 70, 120, 200], members=1).isel(member=0)
    samples = xda.perturb(state, xda.RandomField(1.0, None, "50 m"), members=50, seed=0)
    fitted = xda.SpatialCovariance.fit(noisy(samples, 1.0))
    assert number(fitted.vertical_length) == pytest.approx(50, rel=0.1)
    assert fitted.length is None


def test_fit_finds_both_directions_on_a_sheared_grid():
    state = curvilinear()
    root = resolved(xda.SpatialCovariance(1.0, "900 km", meridional_length="300 km"), state)
    values = root.apply(np.random.default_rng(0).normal(size=(root.size, 100)))
    samples = state.assign(sst=(("j", "i", "member"), values.reshape(20, 25, 100)))
    fitted = xda.SpatialCovariance.fit(samples, anisotropic=True)
    assert number(fitted.length) == pytest.approx(900, rel=0.08)
    assert number(fitted.meridional_length) == pytest.approx(300, rel=0.08)


def test_fit_to_real_anomalies_does_not_follow_the_grid():
    sst = xr.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc").surface_temperature
    months = sst.values[:48].reshape(4, 12, *sst.shape[1:])
    samples = sst[:48].copy(data=(months - months.mean(axis=0)).reshape(48, *sst.shape[1:]))
    samples = samples.reset_coords(drop=True).drop_vars("time").rename(time="member")
    full, thin = (xda.SpatialCovariance.fit(samples[:, ::n, ::n], anisotropic=True) for n in (1, 4))
    assert number(thin.length) == pytest.approx(number(full.length), rel=0.15)
    assert number(thin.meridional_length) == pytest.approx(number(full.meridional_length), rel=0.15)
    unit = (samples - samples.mean("member")) / samples.std("member")
    across = float((unit * unit.shift(latitude=16)).mean())
    assert np.exp(-((989 / number(full.meridional_length)) ** 2)) == pytest.approx(across, abs=0.05)
    assert number(full.length) > 2 * number(full.meridional_length)


TAPER = xda.GaspariCohn(4)
METHODS = [
    lambda samples: xda.Var3D(xda.EnsembleCovariance(samples)),
    lambda samples: xda.OI(xda.EnsembleCovariance(samples, TAPER)),
    lambda samples: xda.OI(xda.EnsembleCovariance(samples.chunk(member=7, x=5)), TAPER),
    lambda samples: xda.EnOI(samples, localization=TAPER),
    lambda samples: xda.Var3D(xda.SpatialCovariance.fit(samples)),
]
STATE = 0 * ring().isel(member=0)
OBS = xda.observations(quantity="u", value=2.0, error=0.5, x=2.0)


@pytest.mark.parametrize("method", METHODS)
def test_the_remaining_samples_count(method):
    samples = ring(members=20)
    samples["u"][0], samples["u"][5, 2], samples["u"][6, 2] = np.nan, 9.97e36, np.inf
    variance = np.delete(samples.u.values[:, 2], [0, 5, 6]).var(ddof=1)
    found = xda.analyze(STATE, OBS, method(samples)).posterior.u[2]
    assert float(found) == pytest.approx(2 * variance / (variance + 0.25), rel=1e-5)


def test_a_missing_sample_is_as_if_left_out():
    noise = xda.RandomField(1.0, 2)
    samples = xda.perturb(STATE.assign(v=STATE.u), noise, members=30, seed=0)
    samples["v"] = samples.v + samples.u
    spoilt, rest = samples.where(samples.member != 3), samples.drop_isel(member=3)
    for make in (xda.EnsembleCovariance, xda.SpatialCovariance.fit):
        first, second = (resolved(make(s), samples, ["x"]).dense() for s in (spoilt, rest))
        assert_allclose(first, second, atol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_a_point_without_samples_is_never_passed_over_in_silence(method, recwarn):
    samples = ring(members=20)
    samples["u"][1:, 2] = np.nan
    analysis = xda.analyze(STATE, OBS, method(samples))
    assert not analysis.posterior.u.values.any()
    warned = any("'u'" in str(w.message) and "1 of the 12" in str(w.message) for w in recwarn)
    assert warned or (analysis.observations.status.item() and analysis.counts.skipped.item())


def test_fit_refuses_a_variable_without_samples():
    with pytest.raises(xda.XdaError, match="3 samples have 'u'"):
        xda.SpatialCovariance.fit(ring() * np.nan)
