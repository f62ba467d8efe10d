"""Time and peak memory of workload W10, from files to Zarr, beside W1 from Zarr to Zarr.

Needs about 10 GB of disk. Exits with 1 if a target is missed. See docs/benchmarks.md.
"""

import argparse
import json
import math
import resource
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import xarray as xr
from workloads import global_shape, lazy_ensemble, letkf, scaled, surface_observations

import xda
from xda.cli.commands.analyze import run_analysis

TARGET_TIME, TARGET_GB, TARGET_GROWTH = 1.3, 1.5, 1.1
# By name: the input's format, its levels, and how it is analysed.
CASES = {
    "zarr": ("zarr", 10, "open_ensemble"),
    "open_zarr": ("zarr", 10, "open_zarr"),
    "netcdf": ("netcdf", 10, "open_ensemble"),
    "command": ("netcdf", 10, "command"),
    "zarr-20": ("zarr", 20, "open_ensemble"),
    "netcdf-20": ("netcdf", 20, "open_ensemble"),
}
CONFIG = """
ensemble.paths = "{paths}"
observations.paths = "obs.nc"
method = {{ name = "LETKF", localization = {{ name = "GaspariCohn", cutoff = "{cutoff} km" }} }}
output.analysis = "analysis.zarr"
"""


def write_inputs(folder, resolution, form, levels):
    """A Zarr store in chunks of about 32 MB, or a contiguous NetCDF-4 file for each member."""
    shape = members, _, rows, columns = global_shape(resolution, levels)
    count, cutoff = scaled(resolution)
    folder.mkdir()
    if form == "zarr":
        edge = round(math.sqrt(32e6 / (8 * members * levels)))
        lazy_ensemble(shape, (-1, -1, edge, edge)).to_zarr(folder / "prior.zarr")
    else:
        prior = lazy_ensemble(shape, (1, -1, rows, columns))
        for member in range(members):
            prior.isel(member=member).to_netcdf(folder / f"prior_{member}.nc")
    surface_observations(np.random.default_rng(0), count).to_netcdf(folder / "obs.nc")
    paths = "prior.zarr" if form == "zarr" else "prior_*.nc"
    (folder / "analysis.toml").write_text(CONFIG.format(paths=paths, cutoff=cutoff))
    return folder


def analyse(folder, resolution, how):
    if how == "command":
        run_analysis(folder / "analysis.toml")
        return
    opener = xr.open_zarr if how == "open_zarr" else xda.open_ensemble
    store = folder / "prior.zarr"
    prior = opener(store if store.exists() else str(folder / "prior_*.nc"))
    obs, method = xda.open_observations(folder / "obs.nc"), letkf(scaled(resolution)[1])
    xda.analyze(prior, obs, method).posterior.to_zarr(folder / "analysis.zarr")


def measure_here(folder, resolution, how):
    """Microseconds per column of CPU and wall time, and this process's peak memory in GB."""
    with tempfile.TemporaryDirectory() as scratch:  # loads the libraries and the kernels
        analyse(write_inputs(Path(scratch, "small"), 10, "zarr", 10), 10, how)
    before = np.array([time.process_time(), time.perf_counter()])
    analyse(folder, resolution, how)
    spent = np.array([time.process_time(), time.perf_counter()]) - before
    shutil.rmtree(folder / "analysis.zarr")
    for table in folder.glob("analysis*.nc"):
        table.unlink()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024
    return *(1e6 * spent / math.prod(global_shape(resolution)[2:])), peak / 1e9


def in_fresh_process(*arguments):
    """Inputs are written in one too, since a child starts with its parent's peak memory."""
    command = [sys.executable, __file__, "--child", json.dumps(arguments, default=str)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return json.loads(output.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--resolution", type=float, default=0.3, help="degrees; W10 has 0.3")
    parser.add_argument("--folder", type=Path, help="where the temporary data go")
    parser.add_argument("--child", type=json.loads, help=argparse.SUPPRESS)
    given = parser.parse_args()
    warnings.filterwarnings("ignore", message=".*Zarr format 3 specification")
    if given.child:
        job, folder, *rest = given.child
        function = {"write": write_inputs, "measure": measure_here}[job]
        print(json.dumps(function(Path(folder), *rest), default=str))
        return 0

    results = {}
    print(f"{'':10} {'CPU us/column':>14} {'wall':>7} {'peak GB':>8}")
    with tempfile.TemporaryDirectory(dir=given.folder) as scratch:
        w1, large, written = Path(scratch, "w1"), Path(scratch, "large"), None

        def measure(name, *arguments):
            cpu, wall, peak = results[name] = in_fresh_process("measure", *arguments)
            print(f"{name:10} {cpu:14.1f} {wall:7.1f} {peak:8.2f}", flush=True)

        in_fresh_process("write", w1, 1, "zarr", 10)
        measure("W1 before", w1, 1, "open_ensemble")
        for name in given.cases:
            *inputs, how = CASES[name]
            if inputs != written:
                shutil.rmtree(large, ignore_errors=True)
                in_fresh_process("write", large, given.resolution, *(written := inputs))
            measure(name, large, given.resolution, how)
        measure("W1 after", w1, 1, "open_ensemble")
    return 0 if report(results, given.cases) else 1


def report(results, cases):
    """Print each case against its targets, and say whether all are met."""
    baseline, met = (results["W1 before"][0] + results["W1 after"][0]) / 2, True
    for name in cases:
        cpu, _, peak = results[name]
        checks = [("GB", peak, TARGET_GB)]
        if CASES[name][1] == 10:
            checks.append(("times W1's CPU time per column", cpu / baseline, TARGET_TIME))
        elif shallow := results.get(CASES[name][0]):
            checks.append(("times the memory of 10 levels", peak / shallow[2], TARGET_GROWTH))
        print(f"{name}:", ", ".join(f"{x:.2f} {what} (at most {most})" for what, x, most in checks))
        met &= all(value <= most for _, value, most in checks)
    return met


if __name__ == "__main__":
    sys.exit(main())
