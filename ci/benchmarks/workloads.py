"""The synthetic problems that the benchmarks share, and a clock for their tasks."""

import collections
import time

import dask.array as da
import numpy as np
import xarray as xr
from dask.callbacks import Callback
from dask.utils import key_split

import xda

W1_CUTOFF_KM = 1000
W1_OBSERVATIONS = 50_000


def on_globe(values):
    """`temperature` (member, depth, lat, lon) on a global grid of cell centres."""
    _, levels, rows, columns = values.shape
    lat = (np.arange(rows) + 0.5) * (180 / rows) - 90
    lon = (np.arange(columns) + 0.5) * (360 / columns)
    return xr.Dataset(
        {"temperature": (("member", "depth", "lat", "lon"), values)},
        coords={
            "depth": ("depth", 10.0 * np.arange(levels), {"units": "m", "positive": "down"}),
            "lat": ("lat", lat, {"units": "degrees_north"}),
            "lon": ("lon", lon, {"units": "degrees_east"}),
        },
    )


def global_shape(resolution, levels=10, members=40):
    return members, levels, round(180 / resolution), round(360 / resolution)


def global_ensemble(rng, resolution=1.0, levels=10, members=40):
    """Standard normal `temperature` on a global grid of cell centres, in memory."""
    return on_globe(rng.standard_normal(global_shape(resolution, levels, members)))


def lazy_ensemble(shape, chunks):
    """The same, drawn chunk by chunk."""
    return on_globe(da.random.default_rng(0).standard_normal(shape, chunks=chunks))


def surface_observations(rng, count, lon=(0, 360), lat=(-90, 90)):
    """Observations of the top level with error 1, uniform on the sphere or within a box."""
    return xda.observations(
        quantity="temperature",
        value=rng.standard_normal(count),
        error=1.0,
        lon=rng.uniform(*lon, count),
        lat=np.degrees(np.arcsin(rng.uniform(*np.sin(np.radians(lat)), count))),
        depth=0.0,
    )


def scaled(resolution):
    """The number of observations and the cutoff in km that keep W1's work per column."""
    return round(W1_OBSERVATIONS / resolution**2), W1_CUTOFF_KM * resolution


def letkf(cutoff_km, **settings):
    return xda.LETKF(localization=xda.GaspariCohn(f"{cutoff_km} km"), **settings)


def w1():
    """Prior, observations and method: 1 degree, 10 levels, 40 members, 50,000 observations."""
    rng = np.random.default_rng(0)
    return global_ensemble(rng), surface_observations(rng, W1_OBSERVATIONS), letkf(W1_CUTOFF_KM)


class TaskCosts(Callback):
    """The CPU `seconds` of each task in turn, by kind. Only for the synchronous scheduler."""

    def __init__(self):
        self.seconds = collections.defaultdict(list)

    def _pretask(self, key, graph, state):
        self._began = time.process_time()

    def _posttask(self, key, result, graph, state, worker):
        self.seconds[key_split(key)].append(time.process_time() - self._began)
