"""Time the whole `xda.analyze` call on workload W1, beside NEDAS's LETKF kernel.

Needs `pip install NEDAS`. Exits with 1 if the two disagree or a speed target is missed.
See docs/benchmarks.md.
"""

import argparse
import sys
import time
from dataclasses import replace

import dask
import numpy as np
from NEDAS.assim_tools.assimilators.ETKF.core import ensemble_transform_weights
from workloads import W1_CUTOFF_KM, w1

import xda
from xda.kernels.spatial.taper import GASPARI_COHN, sphere_taper
from xda.kernels.threads import single_threaded_blas

EARTH_RADIUS_KM = 6371
BASELINE_COLUMNS = 2000
TARGET_AGAINST_NEDAS = 2.5
TARGET_TWO_THREADS = 1.6
STRIDE, TARGET_WITH_STRIDE = 3, 6
TOLERANCE = 1e-10


def unit_vectors(lon, lat):
    lon, lat = np.radians(lon), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def local_problems(prior, obs, rows, columns):
    """For each chosen column, NEDAS's arguments and the state: its search is not timed."""
    HX = xda.observe(prior, obs).transpose("member", "obs").values
    usable = np.isfinite(HX).all(axis=0)
    HX, value, error = HX[:, usable], obs["value"].values[usable], obs["error"].values[usable]
    positions = unit_vectors(obs["lon"].values[usable], obs["lat"].values[usable])
    points = unit_vectors(prior["lon"].values[columns], prior["lat"].values[rows])
    cutoff = W1_CUTOFF_KM / EARTH_RADIUS_KM
    problems = []
    for point, row, column in zip(points, rows, columns, strict=True):
        taper = sphere_taper(point[None], positions, GASPARI_COHN, cutoff, 0)[0]
        near = np.flatnonzero(taper)
        # NEDAS squares its taper.
        arguments = value[near], error[near], HX.take(near, axis=1), np.sqrt(taper[near])
        problems.append((arguments, prior["temperature"].values[:, :, row, column].copy()))
    return problems


def run_nedas(problems):
    no_rotation = np.eye(len(problems[0][1]))
    with single_threaded_blas():
        return [
            ensemble_transform_weights(*local, no_rotation, True).T @ X for local, X in problems
        ]


def run_xda(prior, obs, method, threads):
    with dask.config.set(num_workers=threads):
        return xda.analyze(prior, obs, method).posterior["temperature"].values


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3, help="rounds; the best of each counts")
    repeats = parser.parse_args().repeats

    prior, obs, method = w1()
    shape = prior.sizes["lat"], prior.sizes["lon"]
    total = shape[0] * shape[1]
    chosen = np.random.default_rng(1).choice(total, BASELINE_COLUMNS, replace=False)
    rows, columns = np.unravel_index(chosen, shape)
    problems = local_problems(prior, obs, rows, columns)

    # This first round also compiles both.
    coarse, theirs = replace(method, stride=STRIDE), np.stack(run_nedas(problems), axis=-1)
    everywhere, strided = (
        np.abs(run_xda(prior, obs, each, 2)[:, :, rows, columns] - theirs)
        for each in (method, coarse)
    )
    nodes = (rows % STRIDE == 0) & (columns % STRIDE == 0)
    difference = max(everywhere.max(), strided[..., nodes].max())

    # Taking turns exposes them all to the same changes in the machine's speed.
    rounds = [
        (
            seconds(run_nedas, problems) / BASELINE_COLUMNS,
            seconds(run_xda, prior, obs, method, 1) / total,
            seconds(run_xda, prior, obs, method, 2) / total,
            seconds(run_xda, prior, obs, coarse, 1) / total,
        )
        for _ in range(repeats)
    ]
    nedas, one, two, thin = 1e6 * np.min(rounds, axis=0)

    local = np.mean([len(arguments[0]) for arguments, _ in problems])
    print(f"W1: {total} columns, {local:.0f} observations each; microseconds per column")
    print(f"NEDAS kernel, one thread    {nedas:7.1f}")
    print(f"xda.analyze, one thread     {one:7.1f}")
    print(f"xda.analyze, two threads    {two:7.1f}")
    print(f"stride={STRIDE}, one thread        {thin:7.1f}")
    print(f"stride={STRIDE} against NEDAS      {nedas / thin:7.2f}x (target {TARGET_WITH_STRIDE}x)")
    print(f"xda against NEDAS           {nedas / one:7.2f}x (target {TARGET_AGAINST_NEDAS}x)")
    print(f"two threads against one     {one / two:7.2f}x (target {TARGET_TWO_THREADS}x)")
    print(f"largest difference          {difference:7.0e}  (limit {TOLERANCE})")
    fast = nedas / one >= TARGET_AGAINST_NEDAS and one / two >= TARGET_TWO_THREADS
    fast &= nedas / thin >= TARGET_WITH_STRIDE
    return 0 if fast and difference <= TOLERANCE else 1


if __name__ == "__main__":
    sys.exit(main())
