"""Small ensembles and observations for tests."""

import dask
import numpy as np
import xarray as xr

import xda
from xda.engine.options import Options
from xda.engine.request import Request
from xda.kernels import random
from xda.obs.table import Table


def ensemble(lon=None, lat=None, depth=None, members=6, seed=0, name="sst", **attrs):
    """Random fields along (member, [depth,] lat, lon); global at 30 by 20 degrees by default."""
    coords = {
        "lat": np.arange(-80.0, 81, 20) if lat is None else np.asarray(lat),
        "lon": np.arange(0.0, 360, 30) if lon is None else np.asarray(lon),
    }
    if depth is not None:
        coords = {"depth": np.asarray(depth, float), **coords}
    values = np.random.default_rng(seed).normal(size=(members, *map(len, coords.values())))
    return xr.Dataset({name: (("member", *coords), values, attrs)}, coords)


def ring(size=12, members=6, seed=0):
    values = np.random.default_rng(seed).normal(size=(members, size))
    x = xr.Variable("x", np.arange(size, dtype=float), {"modulo": size})
    return xr.Dataset({"u": (("member", "x"), values)}, {"x": x})


def scattered(count=30, seed=1, quantity="sst", lon=(0, 360), lat=(-80, 80), **columns):
    rng = np.random.default_rng(seed)
    defaults = {"value": rng.normal(size=count), "error": rng.uniform(0.3, 1.5, count)}
    return xda.observations(
        quantity=quantity,
        lon=rng.uniform(*lon, count),
        lat=rng.uniform(*lat, count),
        **{**defaults, **columns},
    )


def single(quantity="sst", value=2.0, error=0.5, **columns):
    return xda.observations(quantity=quantity, value=value, error=error, **columns)


def letkf(cutoff="4000 km", **settings):
    return xda.LETKF(localization=xda.GaspariCohn(cutoff), **settings)


def draw_keys(prior, obs, seed, purpose):
    """The key of each of some distinct observations, for a dense version of a stochastic method."""
    (step,) = Request(prior, Table.of(obs), Options()).steps().values()
    keys = np.zeros(obs.sizes["obs"], np.int64)
    for piece, own in zip(step.plan.pieces, step.observation_keys(seed, purpose), strict=True):
        keys[piece.rows] = random.streams(0, own)
    return keys


def statuses(analysis):
    return [xda.Status(code).name for code in analysis.observations["status"].values]


def no_computing():
    """A context in which any dask computation fails the test."""

    def refuse(*args, **kwargs):
        raise AssertionError("something was computed")

    return dask.config.set(scheduler=refuse)
