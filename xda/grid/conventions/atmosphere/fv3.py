"""FV3, as in GFDL's models and the UFS: tiles, and hybrid levels with a nominal `pfull`."""

import re
from collections.abc import Hashable, Iterator

import numpy as np
import xarray as xr

from xda.errors import StateError
from xda.grid.conventions.atmosphere.air import (
    HYBRID,
    STACKED,
    along,
    from_thickness,
    ground_term,
    in_any_case,
    present,
    surface_term,
)
from xda.grid.conventions.atmosphere.hybrid import from_attributes, layer_numbers
from xda.grid.conventions.base import Convention
from xda.grid.conventions.formulas import Recipe
from xda.grid.units import conversion


def _levels(state: xr.Dataset, dim: str) -> Iterator[Recipe]:
    thickness = along(state, "delp dpres", dim)
    if dim not in ("pfull", "phalf") and not (dim.startswith("zaxis_") and thickness):
        return
    surface = surface_term(state, "ps")
    a, b = ([*in_any_case(state, names), names[-2:]][0] for names in ("ak pk", "bk"))
    hybrid = Recipe(dim, HYBRID, {"ap": a, "b": b, "ps": "ps", **surface})
    downward = bool((np.diff(state[dim].values) > 0).all())
    summable = downward and _is_whole(state, dim)
    if len(present(state, " ".join(hybrid.terms.values()))) == 3:
        yield hybrid
    elif surface and (listed := from_attributes(state, dim)):
        yield listed
    elif summable and thickness:
        yield Recipe(dim, from_thickness(_top(state, a)), {"thickness": thickness[0]})
    else:
        yield hybrid  # it says what is missing
    ground = ground_term(state) or {"orog": "hgtsfc" if dim == "pfull" else "phis"}
    if not (summable or _reaches_ground(state, dim)):
        ground["layers"] = "every layer in order down to the ground"  # named as what is missing
    for name in along(state, "DZ delz", dim):
        yield Recipe(dim, STACKED, {"thickness": name, **ground})


def _reaches_ground(state: xr.Dataset, dim: str) -> bool:
    """Whether only layers at the top have been cut off. A cut `phalf` cannot show it."""
    numbers, count = layer_numbers(state, dim), state.sizes.get("phalf", 0) - 1
    if numbers is None or np.size(state.attrs.get("ak", ())) not in (0, count + 1):
        return False
    return np.array_equal(numbers, np.arange(count - len(numbers), count))


def _is_whole(state: xr.Dataset, dim: str) -> bool:
    """Whether no layers have been cut out, as far as can be told."""
    interfaces = state.sizes.get("phalf", np.size(state.attrs.get("ak", ())))
    if interfaces or dim == "pfull":
        return interfaces == state.sizes[dim] + 1
    return bool(state[dim].values[-1] <= state.sizes[dim])


def _top(state: xr.Dataset, a: str) -> float | None:
    """The pressure above the first layer, in pascals. A restart keeps it in another file."""
    if "phalf" in state.variables:
        units = str(state["phalf"].attrs.get("units", "hPa"))
        return float(state["phalf"].min()) * conversion(units, "Pa")[0]
    listed = np.ravel(state[a].values if a in state.variables else state.attrs.get("ak", ()))
    return float(listed[0]) if listed.size else None


def counts_cells(state: xr.Dataset, name: Hashable) -> bool:
    """Whether this is a tile's axis, which runs 1, 2, 3 ... though it is labelled as degrees."""
    if re.fullmatch("grid_[xy]t?", str(name)):
        names = [re.sub("[xy]", letter, str(name)) for letter in "xy"]
    elif name in ("lon", "lat") and state.sizes.get("lat") == 6 * state.sizes.get("lon", 0):
        names = ["lon", "lat"]  # GEOS's restarts put the six tiles end to end
    else:
        return False
    axes = [state.variables.get(each) for each in names]
    return all(
        a is not None and a.ndim == 1 and np.array_equal(a.values, np.arange(a.size) + 1)
        for a in axes
    )


def levels_for(mesh: xr.Dataset) -> dict[str, xr.Variable]:
    """The coefficients in `fv_core.res.nc`, which calls their axis `xaxis_1` too."""
    if len(along(mesh, "ak bk", "xaxis_1")) < 2:
        return {}
    return {name: xr.Variable("phalf", mesh[name].values.ravel()) for name in ("ak", "bk")}


def positions_for(state: xr.Dataset, mesh: xr.Dataset) -> xr.Dataset:
    """The positions of one of FV3's grid files, on the axes of a state. Any other mesh as it is.

    A restart numbers its axes in order of use, so only their sizes tell centres from faces.
    """
    if {"nxp", "nyp"} <= set(mesh.dims) and len(present(mesh, "x y")) == 2:
        fine = [mesh[name].transpose("nyp", "nxp").values for name in "xy"]
    elif len(present(mesh, "grid_lon grid_lat grid_lont grid_latt")) == 4:
        fine = _supergrid(mesh)
    else:
        return mesh
    planes = {
        variable.dims[-2:]
        for variable in state.variables.values()
        if re.fullmatch(
            r"yaxis_\d xaxis_\d|grid_yt grid_xt", " ".join(map(str, variable.dims[-2:]))
        )
    }
    found = {}
    for plane in sorted(planes):
        starts = [size - 2 * state.sizes[d] for d, size in zip(plane, fine[0].shape, strict=True)]
        if not set(starts) <= {1, -1}:
            raise StateError(
                f"The grid has {fine[0].shape[0] // 2} by {fine[0].shape[1] // 2} cells, which "
                f"does not fit ({', '.join(map(str, plane))}). Give the grid file of this run."
            )
        points = tuple(slice(max(start, 0), None, 2) for start in starts)
        suffix = {(1, 1): "t", (-1, 1): "_s", (1, -1): "_w", (-1, -1): ""}[starts[0], starts[1]]
        for values, name, units in zip(fine, ("lon", "lat"), ("east", "north"), strict=True):
            found[f"grid_{name}{suffix}"] = plane, values[points], {"units": f"degrees_{units}"}
    return xr.Dataset(found) if found else mesh


def _supergrid(mesh: xr.Dataset) -> list[np.ndarray]:
    """Longitudes and latitudes at twice the resolution: corners, middles of faces, and centres."""
    lon, lat = (np.radians(mesh[name].values.astype(float)) for name in ("grid_lon", "grid_lat"))
    points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    for axis in (1, 2):
        doubled = points.repeat(2, axis)
        points = np.delete(doubled, 0, axis) + np.delete(doubled, -1, axis)
    x, y, z = points
    fine = [np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))]
    fine[0][1::2, 1::2], fine[1][1::2, 1::2] = mesh["grid_lont"].values, mesh["grid_latt"].values
    return fine


CONVENTION = Convention(
    "FV3",
    names={"level": r"zaxis_\d", "constant": "[abp]k|phis|zsurf|hgtsfc|area"},
    levels=_levels,
    recognised_by=["pfull", "grid_xt grid_yt", "xaxis_1 zaxis_1 delp"],
    notes="GFDL and UFS history files and restarts, also with a file for each tile. Pressure from "
    "`ak` or `pk`, `bk` and the surface pressure, or from `delp`; `pfull` is only nominal. Height "
    "from `DZ` or `delz`.",
)
