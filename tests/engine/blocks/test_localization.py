"""Localisation beyond the horizontal, and what may be done to chosen variables."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import xda
from tests import reference
from tests.builders import ensemble, letkf, scattered, single, statuses

CHUNKS = pytest.mark.parametrize("chunks", [None, {"lon": 5, "lat": 4, "depth": 1}])


def ocean():
    prior = ensemble(depth=[0, 100, 400], name="t")
    return prior.assign(ssh=ensemble(seed=2).sst)


def analysed(prior, obs, localization, chunks):
    return xda.analyze(prior.chunk(chunks) if chunks else prior, obs, xda.LETKF(localization))


@CHUNKS
def test_every_part_of_a_localisation_multiplies(chunks):
    prior = ocean().assign(salt=ensemble(depth=[0, 100, 400], seed=3).sst)
    of_t = np.arange(40) % 2 == 0
    depth = np.where(of_t, 100.0, np.nan)
    obs = scattered(40, quantity=np.where(of_t, "t", "ssh"), depth=depth)
    localization = xda.Localization(
        {"ssh": xda.GaspariCohn("9000 km"), "default": xda.GaspariCohn("5000 km")},
        xda.GaspariCohn("250 m"),
        variables={"ssh": ["ssh", "t"]},
    )
    posterior = analysed(prior, obs, localization, chunks).posterior.compute()
    hx = np.where(
        of_t, *(reference.bilinear(f, obs.lon, obs.lat) for f in (prior.t[:, 1], prior.ssh))
    )

    def expected(field, factor):
        return reference.letkf(
            field, hx, obs, lambda r: factor * reference.gaspari_cohn(r, np.where(of_t, 5000, 9000))
        )

    assert_allclose(posterior.ssh, expected(prior.ssh, 1), atol=1e-10)
    for k, level in enumerate(prior.depth.values):
        vertical = np.where(of_t, reference.gaspari_cohn(level - 100, 250), 1)
        assert_allclose(posterior.t[:, k], expected(prior.t[:, k], vertical), atol=1e-10)
        assert_allclose(
            posterior.salt[:, k], expected(prior.salt[:, k], vertical * of_t), atol=1e-10
        )
    assert_array_equal(posterior.salt[:, 2], prior.salt[:, 2])


@CHUNKS
@pytest.mark.parametrize("taper", [xda.GaspariCohn, xda.Boxcar])
def test_a_cap_keeps_the_nearest_usable_observations(chunks, taper):
    prior, obs = ocean(), scattered(200, quantity="ssh")
    obs["value"][::2] = np.nan
    localization = xda.Localization(taper("6000 km"), max_observations=4)
    posterior = analysed(prior, obs, localization, chunks).posterior
    obs = obs.dropna("obs")

    def capped(r):
        weight = reference.gaspari_cohn(r, 6000) if taper is xda.GaspariCohn else r <= 6000
        return weight * (r <= np.sort(r)[3])

    hx = reference.bilinear(prior.ssh, obs.lon, obs.lat)
    assert_allclose(posterior.t, reference.letkf(prior.t, hx, obs, capped), atol=1e-10)


def test_ties_under_a_cap_do_not_depend_on_chunks():
    prior = ocean()
    lon, lat = np.meshgrid(np.arange(15, 360, 30), np.arange(-70, 71, 20))
    obs = single("ssh", np.arange(96.0) % 5, lon=lon.ravel(), lat=lat.ravel())
    localization = xda.Localization(xda.Boxcar("5000 km"), max_observations=3)
    whole, chunked = (analysed(prior, obs, localization, c) for c in (None, {"lon": 3, "lat": 2}))
    xr.testing.assert_allclose(whole.posterior, chunked.posterior)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"horizontal": {"t": xda.Boxcar("9 km")}}, "no taper for 'ssh'"),
        ({"horizontal": {"shh": xda.Boxcar("9 km")}}, "Did you mean 'ssh'"),
        ({"variables": {"ssh": ["tt"]}}, "no variable 'tt'"),
        ({"vertical": xda.Boxcar(200)}, "with its unit"),
    ],
)
def test_slips_in_a_localisation_are_refused(settings, message):
    with pytest.raises(xda.XdaError, match=message):
        analysed(ocean(), scattered(quantity="ssh"), xda.Localization(**settings), None)


@pytest.mark.filterwarnings("ignore:.*No observation is used")
def test_only_chosen_variables_change_but_any_can_be_observed():
    prior, obs = ocean(), scattered(quantity="ssh")
    posterior = xda.analyze(prior, obs, letkf(), variables=["t"]).posterior
    assert_array_equal(posterior.ssh, prior.ssh)
    assert_array_equal(posterior.t, xda.analyze(prior, obs, letkf()).posterior.t)
    nothing = xda.LETKF(xda.Localization(xda.Boxcar("4000 km"), variables={"ssh": "ssh"}))
    assert set(statuses(xda.analyze(prior, obs, nothing, variables="t"))) == {"OUT_OF_REACH"}


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_bounds_hold_after_inflation_and_clamps_are_counted(dtype):
    prior = ensemble(members=4).assign(q=("member", np.array([0, 0, 0, 1e-12]))).astype(dtype)
    method = letkf(inflation=xda.MultiplicativeInflation(1.5))
    bounds = {"q": (0, None), "sst": (-0.3, 0.3)}
    analysis = xda.analyze(prior, scattered(0), method, bounds=bounds)
    assert_allclose(analysis.posterior.q, [0, 0, 0, 1.375e-12], rtol=1e-6)
    assert abs(analysis.posterior.sst.astype(float)).max() <= 0.3
    free = xda.analyze(prior, scattered(0), method).posterior
    assert analysis.counts.clamped.values.tolist() == [(abs(free.sst) > 0.3).sum(), 3]


def test_a_precise_observation_of_a_logarithm_is_one_in_logarithms():
    logs, obs = ensemble(), scattered(value=1.5, error=1.5e-4)
    obs = obs.isel(obs=np.argsort(obs.lon.values)[::8])  # fewer than the members can fit
    prior = np.exp(logs)
    prior.sst[2, 0, 0] = 0
    analysis = xda.analyze(prior, obs, letkf(), log=["sst"])
    hx = np.log(reference.bilinear(prior.sst, obs.lon, obs.lat))
    alike = obs.assign(value=np.log(obs.value), error=obs.error / obs.value)
    expected = reference.letkf(logs.sst, hx, alike, lambda r: reference.gaspari_cohn(r, 4000))
    expected = np.exp(expected)
    expected[:, 0, 0] = prior.sst[:, 0, 0]
    assert_allclose(analysis.posterior.sst, expected, rtol=1e-3)
    assert analysis.counts.skipped.item() == 1
