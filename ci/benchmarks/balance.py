"""Draws the manual's picture of balanced increments, from the sample data.

python ci/benchmarks/balance.py docs/images/balance.png
"""

import os
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr

import xda

DATA = Path(os.environ.get("XDA_SAMPLE_DATA", Path(__file__).parents[3] / "shared" / "data"))


def atmosphere(ax):
    state = xda.open_ensemble(DATA / "ensemble/era5-levels-members.grib").isel(time=0, member=0)
    calm = state.t.dims, np.zeros(state.t.shape), {"units": "m s-1"}
    unbalanced = xda.SpatialCovariance({"t": 1.0, "z": 0, "u": 0, "v": 0}, "900 km", 0.5)
    balances = [xda.HydrostaticBalance("t", "z"), xda.GeostrophicBalance("z", "u", "v")]
    method = xda.Var3D(xda.BalancedCovariance(unbalanced, balances))
    where = {"lon": 180, "lat": 45, "pressure": 500, "vertical_units": "hPa"}
    found = xda.single_observation(state.assign(u=calm, v=calm), method, quantity="t", **where)
    near = {"longitude": slice(153, 207), "latitude": slice(66, 24)}
    found, z = (each.sel(isobaricInhPa=500, **near) for each in (found, state.z))
    found.t.plot(ax=ax, cmap="Oranges", cbar_kwargs={"label": "temperature (K)"})
    (z / 9.80665).plot.contour(ax=ax, colors="grey", linewidths=0.5).clabel(fontsize=7)
    arrows = ax.quiver(found.longitude, found.latitude, found.u, found.v, scale=7, minlength=0)
    ax.quiverkey(arrows, 0.88, 0.04, 0.5, "0.5 m/s")
    ax.set(title="ERA5 at 500 hPa, with its height", xlabel="longitude (°E)")
    ax.set(ylabel="latitude (°N)", aspect=1.4)


def ocean(ax):
    warnings.simplefilter("ignore", xr.SerializationWarning)
    state = xr.load_dataset(DATA / "roms/Nordic_subset.nc").isel(ocean_time=0)
    std = {"temp": 1.0, "salt": 0, "zeta": 0, "u": 0, "v": 0}
    balance = xda.OceanBalance("temp", "salt", "zeta", "u", "v", max_ratio=0)
    method = xda.Var3D(xda.BalancedCovariance(xda.SpatialCovariance(std, "20 km", "30 m"), balance))
    where = {"lon": float(state.lon_rho[14, 14]), "lat": float(state.lat_rho[14, 14]), "depth": 20}
    found = xda.single_observation(state, method, quantity="temp", variables=list(std), **where)
    ax.set_facecolor("lightgrey")
    rise = 1000 * found.zeta.where(state.mask_rho > 0.5)
    rise.plot(ax=ax, cmap="Blues", vmin=0, cbar_kwargs={"label": "sea level (mm)"})
    u, v = found.u.values[-1], found.v.values[-1]  # each at its own faces
    u, v = (u + np.roll(u, 1, 1)) / 2, (v + np.roll(v, 1, 0)) / 2
    arrows = ax.quiver(u, v, scale=0.2, minlength=0)
    ax.quiverkey(arrows, 0.88, 0.04, 0.01, "1 cm/s")
    ax.set(title="ROMS at the surface, with max_ratio=0", xlabel="column", ylabel="row", aspect=1)


if __name__ == "__main__":
    figure, axes = plt.subplots(1, 2, figsize=(12, 4.2), layout="constrained", width_ratios=(4, 6))
    atmosphere(axes[0])
    ocean(axes[1])
    figure.savefig(sys.argv[1], dpi=90)
