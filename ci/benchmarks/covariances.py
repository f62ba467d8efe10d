"""Cost and accuracy of the covariance transforms on a global 1-degree grid of 10 levels."""

import resource
import time

import numpy as np
import xarray as xr

import xda
from xda.grid.layout import Layout
from xda.grid.vector import StateVector


def main() -> None:
    rng = np.random.default_rng(0)
    coords = {"depth": 20.0 * np.arange(10), "lat": np.arange(-89.5, 90), "lon": np.arange(360.0)}
    members = xr.Dataset({"t": (("member", *coords), rng.normal(size=(40, 10, 180, 360)))}, coords)
    state = members.isel(member=0)
    land = (
        np.sin(np.radians(3 * state.lon)) * np.cos(np.radians(4 * state.lat))
        > 0.4 - state.depth / 1e3
    )
    spatial = xda.SpatialCovariance(1.0, "400 km", "50 m")
    taper = xda.GaspariCohn("1000 km")
    both = xda.Localization(taper, xda.GaspariCohn("150 m"))

    floor = 1 + 0.5 * np.sin(np.radians(9 * state.lon)) * np.cos(np.radians(7 * state.lat))
    sloping = state.rename(depth="level").drop_vars("level")
    depth = ((state.depth + 10) * 3 * floor).transpose(*coords).values
    sloping.coords["depth"] = sloping.t.dims, depth, {"units": "m", "positive": "down"}
    sloping_members = sloping.assign(t=(("member", *sloping.t.dims), members.t.values))
    radius = (150 + 850 * np.cos(np.radians(state.lat)) ** 2).assign_attrs(units="km")
    varying = xda.SpatialCovariance(1.0, radius, "50 m")
    stretched = xda.SpatialCovariance(1.0, "600 km", "50 m", meridional_length="300 km")

    def resolve(covariance, on=state):
        layout = Layout(on)
        return covariance.resolve(StateVector(layout, [layout.field("t")]))

    print("| covariance | controls | set-up, s | U and U', s |")
    for name, covariance, on in (
        ("spatial", spatial, state),
        ("spatial, a coast for each level", spatial, state.where(~land)),
        ("spatial, terrain-following", spatial, sloping),
        ("spatial, 150 to 1000 km", varying, state),
        ("spatial, 600 by 300 km", stretched, state),
        ("ensemble", lambda: xda.EnsembleCovariance(members, taper), state),
        ("ensemble, vertical too", lambda: xda.EnsembleCovariance(members, both), state),
        ("ensemble, terrain-following", xda.EnsembleCovariance(sloping_members, both), sloping),
    ):
        start = time.process_time()
        root = resolve(covariance() if callable(covariance) else covariance, on)
        ready = time.process_time()
        root.apply(root.adjoint(np.ones(root.state_size)))
        print(
            f"| {name} | {root.size:,} | {ready - start:.1f} | {time.process_time() - ready:.2f} |"
        )
        getattr(covariance, "__dict__", {}).pop("_resolved", None)
        del root
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f} GB")

    top = state.isel(depth=0, drop=True)
    points = Layout(top).space.embed([top.lon.values[None], top.lat.values[:, None]])
    chosen = np.concatenate([rng.choice(len(points), 40), 360 * np.arange(0, 20, 2)])
    units = np.zeros((len(points), len(chosen)))
    units[chosen, np.arange(len(chosen))] = 1
    chord = np.sqrt((2 - 2 * points @ points[chosen].T).clip(0, 4))
    uniform = (0 * top + xr.DataArray([1, -1], dims="member")) / np.sqrt(2)
    for km in (150, 400, 1000, 3000):
        taper = xda.GaspariCohn(f"{km * 2.5} km")
        for name, covariance, nominal in (
            (
                f"length {km} km",
                xda.SpatialCovariance(1.0, f"{km} km"),
                np.exp(-((6371 * chord / km) ** 2)),
            ),
            (
                f"cutoff {taper.cutoff}",
                xda.EnsembleCovariance(uniform, taper),
                taper(2 * 6371 * np.arcsin(chord / 2)),
            ),
        ):
            root = resolve(covariance, top)
            error = np.abs(root.apply(root.adjoint(units)) - nominal).max()
            print(f"{name}: largest error in correlation {error:.3f}")


if __name__ == "__main__":
    main()
