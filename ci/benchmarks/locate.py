"""Time locating a million observations on a curvilinear grid of a million columns."""

import time

import numpy as np
import xarray as xr

import xda
from xda.grid.layout import Layout


def tripolar(rows, columns):
    """Confocal ellipses on a stereographic map: two poles at 67 N, a fold between them, a seam."""
    south = (np.arange(rows)[::-1, None] + 0.5) * 4.5 / rows
    z = 0.2 * np.cosh(south + 2j * np.pi * (np.arange(columns) + 0.5) / columns)
    lon, lat = np.degrees(np.angle(z)), 90 - 2 * np.degrees(np.arctan(abs(z)))
    dims = "j", "i"
    field = np.sin(np.radians(lat))
    return xr.Dataset({"f": (dims, field)}, {"lon": (dims, lon), "lat": (dims, lat)})


def main():
    rng, count = np.random.default_rng(0), 1_000_000
    lon, lat = rng.uniform(0, 360, count), rng.uniform(-75, 90, count)
    obs = xda.observations(quantity="f", value=0.0, error=1.0, lon=lon, lat=lat)
    xda.observe(tripolar(20, 30), obs.isel(obs=slice(10)))  # compile
    state = tripolar(1000, 1000)

    start = time.perf_counter()
    stencil = Layout(state, ["lon", "lat"]).field("f").grid.locate([lon, lat])
    print(f"locate: {time.perf_counter() - start:.1f} s, {np.sum(~stencil.inside)} outside")

    start = time.perf_counter()
    error = np.abs(xda.observe(state, obs).values - np.sin(np.radians(lat))).max()
    print(f"observe: {time.perf_counter() - start:.1f} s, largest error {error:.1e}")


if __name__ == "__main__":
    main()
