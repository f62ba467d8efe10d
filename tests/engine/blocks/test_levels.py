"""Vertical localisation in a state with several sets of levels."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import xda
from tests import reference
from tests.builders import single, statuses

MEMBERS = np.random.default_rng(0).normal(size=9)
DOWN = {"axis": "Z", "positive": "down", "units": "m"}
UP, PASCALS = DOWN | {"positive": "up"}, {"units": "Pa"}
CENTRES, FACES = 100 * np.arange(6) + 50.0, 100.0 * np.arange(7)


def state(**levels):
    """T and w on these levels. Every value is the same ensemble, so only the taper tells."""
    variables = {
        name: (("member", dim, "x"), MEMBERS[:, None, None] * np.ones((len(values), 3)))
        for name, (dim, (values, _)) in zip("Tw", levels.items(), strict=True)
    }
    coords = {dim: (dim, *given) for dim, given in levels.items() if given[1] is not None}
    return xr.Dataset(variables, coords | {"x": np.arange(3.0)})


def expected(distances, cutoff):
    tapers = reference.gaspari_cohn(np.asarray(distances), cutoff)
    return np.array([reference.update(MEMBERS, MEMBERS[:, None], 2, 0.5, t) for t in tapers]).T


def letkf(cutoff, **more):
    return xda.LETKF(xda.Localization(xda.Boxcar(9), xda.GaspariCohn(cutoff), **more))


@pytest.mark.parametrize("variables", [["T", "w"], ["w", "T"], ["w"]])
@pytest.mark.parametrize(
    ("prior", "place", "cutoff", "distances"),
    [
        (
            state(deptht=(CENTRES, DOWN), depthw=(FACES, DOWN)),
            {"deptht": 150},
            "300 m",
            (FACES - 150) / 300,
        ),
        (state(zt=(CENTRES, DOWN), zw=(-FACES, UP)), {"zt": 150}, "300 m", (FACES - 150) / 300),
        (state(lev=(CENTRES, {}), ilev=(FACES, {})), {"lev": 150}, 300, (FACES - 150) / 300),
        (state(lev=(CENTRES, None), ilev=(FACES, None)), {"lev": 1}, 3, (FACES - 150) / 300),
        (
            state(pfull=(1e4 + CENTRES, PASCALS), phalf=(1e4 + FACES, PASCALS)),
            {"pfull": 10150},
            0.03,
            np.log((1e4 + FACES) / 10150) / 0.03,
        ),
    ],
    ids=["depths", "depth and height", "model levels", "numbered", "pressures"],
)
@pytest.mark.parametrize("supplied", [False, True])
def test_an_observation_is_placed_along_every_set(
    prior, place, cutoff, distances, variables, supplied
):
    obs = single("T", x=1.0, **place)
    options = {"hx": xda.observe(prior, obs)} if supplied else {}
    posterior = xda.analyze(prior, obs, letkf(cutoff), variables=variables, **options).posterior
    assert_allclose(posterior.w[..., 1], expected(distances, 1), atol=1e-12)


def test_each_observation_may_use_another_set():
    prior = state(deptht=(CENTRES, DOWN), depthw=(FACES, DOWN))
    obs = single(["T", "w"], x=1.0, deptht=[50, np.nan], depthw=[np.nan, 600])
    for kind in (xda.LETKF, xda.EAKF):
        posterior = xda.analyze(prior, obs, kind(letkf("250 m").localization)).posterior
        assert_allclose(posterior.w[:, 3], prior.w[:, 3])
        assert_allclose(posterior["T"][:, 0, 1], expected([0], 1)[:, 0])


def test_unrelated_levels_draw_a_warning_unless_they_are_kept_apart():
    prior = state(lev=(CENTRES, {}), layer=(np.arange(3.0), {}))
    obs = single("T", x=1.0, lev=150)
    with pytest.warns(xda.XdaWarning, match="'T' cannot be placed along 'layer'"):
        xda.analyze(prior, obs, letkf(300))
    assert xda.analyze(prior, obs, letkf(300, variables={"T": ["T"]})).posterior.w.equals(prior.w)


@pytest.mark.parametrize("chunks", [None, {"x": 1}])
def test_an_observation_without_weight_anywhere_is_not_called_used(chunks):
    prior = state(deptht=(CENTRES, DOWN), depthw=(FACES, DOWN))
    prior = prior.chunk(chunks) if chunks else prior
    between = xda.analyze(prior, single("T", x=1.0, deptht=[150, 175]), letkf("20 m"))
    assert statuses(between) == ["USED", "OUT_OF_REACH"]

    method = xda.LETKF(xda.Localization(xda.Boxcar(9), max_observations=1))
    for order in ([0, 1], [1, 0]):
        obs = single("T", [2, 5], [0.5, 1.0], x=1.0, deptht=50).isel(obs=order)
        capped = xda.analyze(prior, obs, method)
        assert [statuses(capped)[i] for i in order] == ["USED", "OUT_OF_REACH"]
        assert_allclose(capped.posterior.w[:, 0, 0], expected([0], 1)[:, 0])


def test_model_levels_serve_the_interfaces_even_where_those_have_pressures():
    prior = state(level=(CENTRES, {}), half_level=(FACES, {}))
    pressure = {"standard_name": "air_pressure", "units": "Pa"}
    prior = prior.assign_coords(p=(1e4 + prior.half_level + 0 * prior.x).assign_attrs(pressure))
    posterior = xda.analyze(prior, single("T", x=1.0, level=150), letkf(300)).posterior
    assert_allclose(posterior.w[..., 1], expected(FACES - 150, 300), atol=1e-12)
