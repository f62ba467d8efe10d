import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from xda.errors import XdaError
from xda.kernels.spatial.taper import (
    AUTOREGRESSIVE,
    BOXCAR,
    GASPARI_COHN,
    cartesian_taper,
    sphere_taper,
    taper,
)

KINDS = [GASPARI_COHN, BOXCAR, AUTOREGRESSIVE]
seeds = st.integers(0, 2**32 - 1)


def textbook(r, kind, cutoff, scale):
    if r > cutoff:
        return 0.0
    if kind == BOXCAR:
        return 1.0
    if kind == AUTOREGRESSIVE:
        return (1 + r / scale + (r / scale) ** 2 / 3) * np.exp(-r / scale)
    z = 2 * r / cutoff
    if z <= 1:
        return -(z**5) / 4 + z**4 / 2 + 5 * z**3 / 8 - 5 * z**2 / 3 + 1
    return z**5 / 12 - z**4 / 2 + 5 * z**3 / 8 + 5 * z**2 / 3 - 5 * z + 4 - 2 / (3 * z)


reference = np.vectorize(textbook, otypes=[float])


def unit(lon, lat):
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


@pytest.mark.parametrize("kind", KINDS)
def test_matches_the_formula_in_any_layout_and_leaves_its_input(kind):
    r = np.linspace(0, 4, 600).reshape(20, 30).T
    assert_allclose(taper(r, kind, 3, 0.7), reference(r, kind, 3, 0.7), rtol=0, atol=1e-14)
    assert r.max() == 4
    assert taper(np.array(0), kind, 3, 0.7) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_missing_and_infinite_distances_have_no_weight(kind):
    assert_array_equal(taper(np.tile([np.nan, np.inf], 20), kind, 3.0, 1.0), 0)
    lost, here = np.full((20, 3), np.nan), np.array([[1.0, 0, 0]])
    for cutoff in (0.1, 4.0):
        assert_array_equal(sphere_taper(here, lost, kind, cutoff, 1.0), 0)
    assert_array_equal(cartesian_taper(here, lost, np.array([0, 5, 0]), kind, 3.0, 1.0), 0)


@settings(deadline=None)
@given(st.floats(1e-6, 1e7))
def test_at_the_cutoff(cutoff):
    r = cutoff * np.array([1 - 1e-5, 1 - 1e-9, 1 - 2e-16, 1, 1 + 1e-15])
    weights = taper(r, GASPARI_COHN, cutoff, 0)
    assert (weights[:2] > 0).all()
    assert weights[2] >= 0
    assert_array_equal(weights[3:], 0)
    assert_array_equal(taper(r, BOXCAR, cutoff, 0), [1, 1, 1, 1, 0])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("cutoff", [1e-3, 0.157, 0.5, 0.51, np.pi / 2, 3.0, 7.0])
def test_sphere_matches_haversine(kind, cutoff):
    rng = np.random.default_rng(0)
    lon, lat = np.array([[np.pi], [0.6]]) + min(cutoff, 2) * rng.uniform(-1, 1, (2, 200))
    h = np.sin((lat[:9, None] - lat) / 2) ** 2
    h += np.cos(lat[:9, None]) * np.cos(lat) * np.sin((lon[:9, None] - lon) / 2) ** 2
    expected = reference(2 * np.arcsin(np.sqrt(h)), kind, cutoff, cutoff / 3)
    actual = sphere_taper(unit(lon, lat)[:9], unit(lon, lat), kind, cutoff, cutoff / 3)
    assert_allclose(actual, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("cutoff", [1e-9, 0.4, 5.0])
def test_sphere_keeps_its_digits_from_metres_to_the_antipode(cutoff):
    arcs = np.concatenate([np.geomspace(1e-12, 3, 99), np.pi - np.geomspace(1e-12, 0.1, 20)])
    actual = sphere_taper(np.eye(3)[:1], unit(arcs, 0 * arcs), GASPARI_COHN, cutoff, 0)
    assert_allclose(actual[0], reference(arcs, GASPARI_COHN, cutoff, 0), rtol=0, atol=1e-13)


@settings(deadline=None, max_examples=40)
@given(seeds, st.sampled_from(KINDS), st.lists(st.sampled_from([0, 7, 40]), min_size=1, max_size=3))
def test_cartesian_takes_the_short_way_round(seed, kind, periods):
    rng = np.random.default_rng(seed)
    points, obs = (rng.uniform(-30, 30, (n, len(periods))) for n in (4, 21))
    images = np.arange(-9, 10)[:, None, None, None] * np.array(periods)
    distance = np.linalg.norm(np.abs(points[:, None] - obs + images).min(axis=0), axis=-1)
    actual = cartesian_taper(points, obs, np.array(periods), kind, 25, 6)
    assert_allclose(actual, reference(distance, kind, 25, 6), rtol=0, atol=1e-13)


def test_no_observations_and_bad_arguments():
    assert sphere_taper(np.eye(3), np.empty((0, 3)), BOXCAR, 1, 0).shape == (3, 0)
    with pytest.raises(XdaError, match="Positions must be"):
        sphere_taper(np.eye(3), np.eye(2), BOXCAR, 1, 0)
    with pytest.raises(XdaError, match="Unknown taper"):
        taper(np.ones(2), 9, 1, 0)
