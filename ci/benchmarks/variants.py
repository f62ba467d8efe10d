"""Time variants of W1: other ensemble sizes, vertical localisation and uneven observations.

Also sets W1 beside this machine's arithmetic limit. See docs/benchmarks.md.
"""

import argparse
import time
import timeit

import dask
import numpy as np
from workloads import global_ensemble, letkf, scaled, surface_observations, w1

import xda
from xda.kernels.threads import single_threaded_blas

RESOLUTION = 3.0  # a ninth of W1's columns, each with as many observations
VERTICAL_CUTOFF = "35 m"  # reaches three levels on each side


def seconds(prior, obs, method, threads=1):
    """CPU and wall time of one analysis in memory."""
    start = np.array([time.process_time(), time.perf_counter()])
    with dask.config.set(num_workers=threads):
        xda.analyze(prior, obs, method)
    return np.array([time.process_time(), time.perf_counter()]) - start


def per_column(prior, obs, method, repeats):
    columns = prior.sizes["lat"] * prior.sizes["lon"]
    return 1e6 * min(seconds(prior, obs, method)[0] for _ in range(repeats)) / columns


def sizes_and_levels(rng, repeats):
    count, cutoff = scaled(RESOLUTION)
    obs, method = surface_observations(rng, count), letkf(cutoff)
    deep = obs.assign_coords(depth=("obs", rng.uniform(0, 90, count)))
    both = xda.Localization(method.localization, vertical=xda.GaspariCohn(VERTICAL_CUTOFF))
    cases = {f"{members} members": (members, obs, method) for members in (40, 20, 80, 160)}
    cases["vertical, observations at the surface"] = 40, obs, xda.LETKF(localization=both)
    cases["vertical, observations at all depths"] = 40, deep, xda.LETKF(localization=both)
    print(f"{'':40} CPU us/column  against 40 members")
    baseline = None
    for name, (members, *rest) in cases.items():
        cost = per_column(global_ensemble(rng, RESOLUTION, members=members), *rest, repeats)
        baseline = baseline or cost
        print(f"{name:40} {cost:13.0f} {cost / baseline:19.1f}", flush=True)


def uneven(rng, repeats):
    """W1's grid and number of observations. Sharing is wall time, so it needs two idle cores."""
    prior, obs, method = w1()
    count = obs.sizes["obs"]
    cases = {
        "uniform": obs,
        "swath, 20 degrees wide": surface_observations(rng, count, (30, 50), (-60, 60)),
        "patch, 60 by 25 degrees": surface_observations(rng, count, (15, 75), (10, 35)),
    }
    print(f"{'':40} CPU s, one thread  two threads against one  cores busy")
    for name, each in cases.items():
        rounds = [[seconds(prior, each, method, n) for n in (1, 2)] for _ in range(repeats)]
        (cpu, one), (shared, two) = np.min(rounds, axis=0)
        print(f"{name:40} {cpu:17.1f} {one / two:24.2f} {shared / two:11.2f}", flush=True)


def limit(rng, repeats):
    """W1 beside the time that its matrix products would take at the speed of a large DGEMM."""
    members, local, levels, products, size = 40, 309, 10, 9, 1500
    # A symmetric product needs only one triangle: half of 2 m n k operations.
    flop = members**2 * (local + products * members + 2 * levels)
    matrix = rng.standard_normal((size, size))
    with single_threaded_blas():
        runs = timeit.repeat(lambda: matrix @ matrix, timer=time.process_time, number=1, repeat=9)
    speed, cost = 2 * size**3 / min(runs), per_column(*w1(), repeats)
    floor = 1e6 * flop / speed
    print(f"DGEMM {speed / 1e9:.0f} GFLOP/s; {flop / 1e6:.2f} MFLOP per column take {floor:.0f} us")
    print(f"xda.analyze takes {cost:.0f} us, {cost / floor:.1f} times as long")


def main():
    parts = {"sizes": sizes_and_levels, "uneven": uneven, "limit": limit}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--repeats", type=int, default=2, help="rounds; the best of each counts")
    given, rng = parser.parse_args(), np.random.default_rng(0)
    seconds(global_ensemble(rng, 10), surface_observations(rng, 500), letkf(5000))  # compiles
    for part in given.parts:
        parts[part](rng, given.repeats)


if __name__ == "__main__":
    main()
