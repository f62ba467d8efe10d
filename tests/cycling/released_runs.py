"""The runs in fixtures/runs-format-1.zip. To make it, run this file with a release."""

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


def by_method(name, store, cycles):
    """Methods whose defaults or whose description in a store have changed."""
    x = {"x": ("x", np.arange(12.0), {"modulo": 12})}
    initial = xr.Dataset({"u": (("member", "x"), np.random.default_rng(0).normal(size=(6, 12)))}, x)
    obs = xda.observations(quantity="u", value=1.0, error=1.0, x=1.5, time=[1, 2, 3])
    field = xda.SpatialCovariance(1 + initial.x / 12, 2)
    samples = xda.perturb(initial.mean("member"), xda.RandomField(1.0, 2), members=30, seed=0)
    method = {
        "var4d": xda.Var4D(field, model_error=field, iterations=200),
        "fitted": xda.OI(xda.SpatialCovariance.fit(samples)),
        "ukf": xda.UKF(alpha=1.0),
        "local_pf": xda.LocalPF(xda.GaspariCohn(3)),
        "enkf": xda.EnKF(xda.GaspariCohn(3), xda.AdaptiveInflation()),
    }[name]
    model, times = xda.Advection(size=12), range(cycles + 1)
    return xda.cycle(initial, model, obs, method, times=times, store=store)


METHODS = ["var4d", "fitted", "ukf", "local_pf", "enkf"]

if __name__ == "__main__":
    coupled(f"{sys.argv[1]}/coupled.zarr", 2)
    lorenz96(f"{sys.argv[1]}/lorenz96.zarr", 2)
    for name in METHODS:
        by_method(name, f"{sys.argv[1]}/{name}.zarr", 2)
