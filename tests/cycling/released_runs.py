"""The runs in fixtures/runs-format-1.zip. To make such a fixture, run this file with a release."""

import sys

import numpy as np
import xarray as xr

import xda


def coupled(store, cycles):
    rng = np.random.default_rng(0)
    x = {"x": ("x", np.arange(4.0), {"modulo": 4})}
    rings = {
        name: xr.Dataset({"u": (("member", "x"), rng.normal(size=(4, 4)))}, x) for name in "ab"
    }
    obs = xda.observations(
        quantity=["a/u", "b/u"] * 3, value=1.0, error=0.5, x=1.5, time=np.repeat([1, 2, 3], 2)
    )
    taper = xda.GaspariCohn(3)
    methods = {"a": xda.LETKF(taper), "b": xda.LETKF(taper, xda.AdaptiveInflation())}
    model = xda.CoupledModel(dict.fromkeys("ab", xda.Advection(size=4)))
    method, times = xda.Coupled(methods, strong={"b": ["a"]}), range(cycles + 1)
    return xda.cycle(xr.DataTree.from_dict(rings), model, obs, method, times=times, store=store)


def lorenz96(store, cycles, seed=0):
    model, times = xda.Lorenz96(), np.arange(cycles + 1) * 0.05
    obs = xda.observations(quantity="u", value=3.0, error=1.0, x=5, time=[0.05, 0.1, 0.15])
    initial = model.initial_state(members=4, seed=seed)
    return xda.cycle(initial, model, obs, xda.ETKF(), times=times, store=store)


if __name__ == "__main__":
    coupled(f"{sys.argv[1]}/coupled.zarr", 2)
    lorenz96(f"{sys.argv[1]}/lorenz96.zarr", 2)
