"""Build the graph of an analysis of a 1/12-degree ocean, and estimate its time without running it.

Exits with 1 if building takes more than a minute. See docs/benchmarks.md.
"""

import argparse
import pickle
import sys
import tempfile
import time
import warnings
from pathlib import Path

import dask
import numpy as np
from workloads import TaskCosts, global_shape, lazy_ensemble, letkf, surface_observations

import xda

SHAPE = global_shape(1 / 12, levels=50, members=80)
OBSERVATIONS, CUTOFF_KM = 5_000_000, 100  # about 308 for each column, as in W1
TARGET_SECONDS = 60
PATCH = 4  # blocks along each side of the part that is run


def empty_store(folder):
    """The whole ocean as a store without chunks, which is enough to build a graph."""
    path = folder / "ocean.zarr"
    lazy_ensemble(SHAPE, (-1, -1, 540, 540)).to_zarr(
        path, compute=False, encoding={"temperature": {"chunks": (*SHAPE[:2], 30, 30)}}
    )
    return path


def block_costs(ocean, folder):
    """CPU seconds per block, by kind of task, from Zarr to Zarr on a patch at the equator."""
    rows, columns = (PATCH * ocean.chunks[dim][0] for dim in ("lat", "lon"))
    first = (SHAPE[2] - rows) // 2
    part = ocean.isel(lat=slice(first, first + rows), lon=slice(columns))
    values = lazy_ensemble(part.temperature.shape, (-1, -1, rows // PATCH, columns // PATCH))
    values.assign_coords(lat=part.lat, lon=part.lon).to_zarr(folder / "patch.zarr")
    lon, lat = part.lon.values[[0, -1]], part.lat.values[[0, -1]]
    share = np.ptp(lon) / 360 * np.ptp(np.sin(np.radians(lat))) / 2
    obs = surface_observations(np.random.default_rng(0), round(share * OBSERVATIONS), lon, lat)
    prior, method = xda.open_ensemble(folder / "patch.zarr"), letkf(CUTOFF_KM)
    xda.analyze(prior.isel(lat=slice(9), lon=slice(9)), obs, method).compute()  # loads the kernels
    with dask.config.set(scheduler="sync"), TaskCosts() as costs:
        xda.analyze(prior, obs, method).posterior.to_zarr(folder / "posterior.zarr")
    return {kind: sum(each) / PATCH**2 for kind, each in costs.seconds.items()}


def timed(label, function):
    start = time.process_time()
    result = function()
    seconds = time.process_time() - start
    print(f"{label:34} {seconds:6.1f} CPU s", flush=True)
    return result, seconds


def main():
    argparse.ArgumentParser(description=__doc__).parse_args()
    warnings.filterwarnings("ignore", message=".*Zarr format 3 specification")
    obs = surface_observations(np.random.default_rng(0), OBSERVATIONS)
    with tempfile.TemporaryDirectory() as scratch:
        store = empty_store(Path(scratch))
        prior, opening = timed("open_ensemble", lambda: xda.open_ensemble(store))
        costs = block_costs(prior, Path(scratch))
        analysis, building = timed("analyze", lambda: xda.analyze(prior, obs, letkf(CUTOFF_KM)))
        field = analysis.posterior["temperature"].data
        graph, _ = timed("dask's optimisation", lambda: dict(dask.optimize(field)[0].dask))
        size, _ = timed("pickling", lambda: len(pickle.dumps(graph)))
    blocks = field.npartitions
    print(f"{field.nbytes / 1e9:.0f} GB in {blocks:,} blocks of {field.chunksize}")
    print(f"{len(field.dask):,} tasks, {len(graph):,} once optimised, {size / 1e6:,.0f} MB pickled")
    for kind, seconds in costs.items():  # dask fuses the update and the write into `xda_getitem`
        print(f"{1e3 * seconds:8.1f} ms per block: {kind}")
    total = blocks * sum(costs.values())
    print(f"Estimate, ignoring the scheduler, transfers and waits for storage: {total:,.0f} CPU s")
    for cores in (100, 1000):
        print(f"  {-(-blocks // cores) * total / blocks:.0f} s on {cores} cores")
    return 0 if opening + building <= TARGET_SECONDS else 1


if __name__ == "__main__":
    sys.exit(main())
