"""3D-Var and hybrid 3D-Var on W1: CPU time, peak memory, and an iteration's cost by grid size.

Each case runs in a process of its own. Exits with 1 if W1 does not converge within 4 GB.
"""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits
from workloads import W1_CUTOFF_KM, global_ensemble, surface_observations

import xda
from xda.methods.variational.base import Variational

MOST_GB, TIMED_ITERATIONS = 4, 10


def measure(name, resolution):
    """W1 at 1 degree. Other grids scale its lengths and observations, and stop early."""
    rng = np.random.default_rng(0)
    prior = global_ensemble(rng, resolution)
    obs = surface_observations(rng, round(50_000 / resolution**2))
    static = xda.SpatialCovariance(1.0, f"{400 * resolution} km", "50 m")
    limits = {"tolerance": 1e-3, "accuracy": 1e9}
    if resolution != 1:
        limits["iterations"] = TIMED_ITERATIONS
        warnings.filterwarnings("ignore", ".*did not converge")
    if name == "3D-Var":
        prior, method = prior.mean("member"), xda.Var3D(static, **limits)
    else:
        taper = xda.GaspariCohn(f"{W1_CUTOFF_KM * resolution} km")
        method = xda.EnVar(static, localization=taper, **limits)
    solve, solving = Variational.solve, []

    def timed(self, step, size, first, *others):
        first.forward(np.zeros(size))  # builds the tangent of H, which is no part of an iteration
        start = time.process_time()
        found = solve(self, step, size, first, *others)
        solving.append(time.process_time() - start)
        return found

    Variational.solve = timed
    with threadpool_limits(1):
        start = time.process_time()
        history = xda.analyze(prior, obs, method).extras["minimisation"]
        whole = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    iterations, points = history.sizes["iteration"] - 1, prior.lon.size * prior.lat.size * 10
    each = solving[0] / iterations
    cells = name, f"{points:,}", iterations, f"{each * 1e3:.0f}", f"{each / points * 1e9:.0f}"
    print("|", " | ".join(map(str, cells)), f"| {whole:.1f} | {peak:.2f} |", flush=True)
    return resolution != 1 or (bool(history.attrs["converged"]) and peak < MOST_GB)


def main():
    print("| method | points | iterations | ms each | ns per point | whole call, s | peak, GB |")
    print("|---" * 7 + "|", flush=True)
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        cases = [(name, step) for name in ("3D-Var", "EnVar") for step in (2.0, 1.5, 1.0)]
        sound = [pool.submit(measure, *case).result() for case in cases]
    return 0 if all(sound) else 1


if __name__ == "__main__":
    sys.exit(main())
