"""Make a true run, noisy observations of it, and members that start out wrong."""

import os
import subprocess
from pathlib import Path

import numpy as np
import xarray as xr

MEMBERS, CYCLES, WINDOW, POINTS, ERROR = 6, 3, 0.05, 64, 0.5

os.chdir(Path(__file__).parent)
random = np.random.default_rng(0)
x = xr.Variable("x", np.arange(POINTS), {"modulo": POINTS})


def advanced(duration: float) -> xr.Dataset:
    subprocess.run(["./lorenz96", "truth.nc", str(duration)], check=True, stdout=subprocess.DEVNULL)
    return xr.load_dataset("truth.nc")


xr.Dataset({"u": ("x", random.normal(size=POINTS))}, {"x": x, "time": -10.0}).to_netcdf("truth.nc")
start = advanced(10)  # spun up
truth = xr.concat([advanced(WINDOW) for _ in range(CYCLES)], "time")
truth.to_netcdf("truth.nc")

stations = truth.u[:, ::2].to_dataframe("value").reset_index()
stations["value"] += random.normal(0, ERROR, len(stations))
stations.assign(quantity="u", error=ERROR).to_csv("observations.csv", index=False)

Path("initial").mkdir(exist_ok=True)
guess = start + random.normal(size=POINTS)
for member in range(MEMBERS):
    (guess + random.normal(size=POINTS)).to_netcdf(f"initial/member_{member}.nc")
