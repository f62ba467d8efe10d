"""`xda inspect`: what xda understands of some files, and what it must be told."""

import contextlib
import json
import os
from collections.abc import Sequence
from numbers import Real
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xda.cli.commands.status import reasons_line
from xda.cli.terminal import aligned, printable
from xda.errors import XdaError
from xda.grid.conventions import is_constant, recognised
from xda.grid.horizontal.mesh import attach_mesh
from xda.grid.horizontal.space import Sphere
from xda.grid.labels import attribute, is_time, member_dimension, series_dims
from xda.grid.layout import Layout
from xda.grid.masks import is_mask
from xda.grid.topology import table_names
from xda.io.ensembles.opening import open_ensemble
from xda.io.ensembles.roles import Role, assign_roles, is_vertical
from xda.io.files import expand_paths, open_file
from xda.io.grib import is_grib
from xda.io.readers.opening import open_observations
from xda.io.readers.summary import describe_observations_file


def inspect_files(given: Sequence[Path], mesh: Path | None, observations: bool) -> str:
    """The report on observation files, one by one, or on states, as the members of an ensemble."""
    files = expand_paths(given)
    if not observations and _is_state(files[0]):
        return printable(_state_report(files, mesh))
    return "\n\n".join(printable(_observation_report(path)) for path in files)


def _is_state(path: Path) -> bool:
    """Gridded files and meshes can be read as observations too, but seldom are."""
    if is_grib(path):
        return True
    try:
        stored = open_file(path, decode_cf=False)
    except XdaError:
        with contextlib.suppress(OSError), path.open("rb") as file:
            if not file.read(4).startswith((b"CDF", b"\x89HDF")):
                return False
        raise
    roles = [attribute(variable, "cf_role") for variable in stored.variables.values()]
    is_mesh = "mesh_topology" in roles or table_names() & set(stored.variables)
    if is_mesh or (member_dimension(stored) and "obs" not in stored.dims):
        return True
    if recognised(stored) and "featureType" not in stored.attrs:  # such as ICON's list of cells
        return True
    try:
        return describe_observations_file(path).format == "gridded"
    except XdaError:
        return True


def _extent(path: Path, quantities: list[str]) -> list[str]:
    """Where and when the observations are, and why any are flagged."""
    try:
        obs = open_observations(path, quantities=quantities, error=1.0)
    except XdaError as error:
        return [f"Still to be settled: {error}"]
    spans = []
    for name in ("lon", "lat", "depth", "height", "height_above_ground", "pressure", "time"):
        if name in obs.variables and len(values := pd.Series(obs[name].values).dropna()):
            limits = values.min(), values.max()
            ends = [f"{v:.5g}" if isinstance(v, Real) else str(v)[:19] for v in limits]
            spans.append(f"{name} {' to '.join(ends)} {attribute(obs[name], 'units')}".strip())
    lines = [f"Extent: {', '.join(spans) or 'no known positions'}"]
    if "status" in obs.variables:
        lines += reasons_line("Flags", obs["status"].values)
    return lines


def _toml(value: object) -> str:
    return json.dumps(value, ensure_ascii=False, default=os.fspath)


def _observation_report(path: Path) -> list[str]:
    summary = describe_observations_file(path)
    found = summary.quantities
    rows = [
        [name, f"{one.rows:,}", one.units or "?", f"{one.flagged:,}", f"{one.without_error:,}"]
        for name, one in found.items()
    ]
    flags = {"Flags applied": summary.flags_applied, "Flags only kept": summary.flags_kept}
    lines = [
        f"{path}: observations, format {summary.format}",
        *aligned([["quantity", "rows", "units", "flagged", "lack an error"], *rows]),
        *_extent(path, list(found)),
        *(f"{what}: {', '.join(names)}" for what, names in flags.items() if names),
        f"Columns: {', '.join(summary.columns)}",
        "",
        "Keep the quantities you want, and fill in each ...:",
        "[[observations]]",
        f"paths = {_toml(path)}",
    ]
    for key, meaning, names in (
        ("quantities", "the state's name for each", list(found)),
        ("error", "standard deviations", [n for n, one in found.items() if not one.has_errors]),
        ("units", "if not the state's", [n for n, one in found.items() if not one.units]),
    ):
        if names:
            blanks = ", ".join(f"{_toml(name)} = ..." for name in names)
            lines.append(f"{key} = {{ {blanks} }}  # {meaning}")
    return lines


def _state_report(files: list[Path], mesh: Path | None) -> list[str]:
    state = open_file(files[0], decode_timedelta=False)
    toml = ["[ensemble]", f"paths = {_toml(files[0] if len(files) == 1 else files)}"]
    if len(files) > 1 or member_dimension(state):
        state = open_ensemble(files, mesh=mesh)
        what = f"an ensemble of {state.sizes['member']} members"
    else:
        state = attach_mesh(state, open_file(mesh)) if mesh else state
        what = "a single state"
        toml[1] += "  # list one such file per member, or give a pattern"
        if times := series_dims(state):
            toml.append(f"# member_dim = {_toml(times[0])}  # or take its times as members")
    found = _sort_variables(state)
    more = f" and {len(files) - 1} more" if len(files) > 1 else ""
    families = " or ".join(each.name for each in recognised(state))
    lines = [f"{files[0]}{more}: {what}", f"Convention: {families or 'none known, so only CF'}"]
    if found.rows:
        heading = ["variable", "units", "grid", "positions", "vertical", "mask"]
        lines += ["Analysed:", *aligned([heading, *found.rows.values()])]
    if parameters := [name for name in found.analysed if name not in found.rows]:
        lines.append(f"Analysed as global parameters: {', '.join(parameters)}")
    if found.unchanged:
        lines.append(f"Passed through unchanged: {', '.join(found.unchanged)}")
    if faults := found.faults:
        lines += [f"Not understood: {', '.join(faults)}", f"  {next(iter(faults.values()))}"]
    if mesh:
        toml.append(f"mesh = {_toml(mesh)}")
    elif faults:
        toml.append('# mesh = "grid.nc"  # if positions are in another file; try it with --mesh')
    if faults and found.analysed:
        toml += ["[analysis]", f"variables = {_toml(found.analysed)}"]
    return [*lines, "", *toml]


class _Variables(NamedTuple):
    """What an analysis would do with each variable of a state."""

    analysed: list[str]
    rows: dict[str, list[str]]  # for those of them that are more than one number
    unchanged: list[str]
    faults: dict[str, str]  # why each of the rest is not understood


def _sort_variables(state: xr.Dataset) -> _Variables:
    # Dask-backed, so that finding the layout reads no field.
    layout, roles = Layout(state.chunk(), ("lon", "lat")), assign_roles(state)
    if not isinstance(layout.space, Sphere):
        layout = Layout(layout.template, ("x", "y"))
    found = _Variables(analysed=[], rows={}, unchanged=[], faults={})
    for name in map(str, state.data_vars):
        varies = "member" in state[name].dims if layout.member else roles[name] is Role.FIELD
        if name not in layout.floating or not varies or is_constant(state, name):
            found.unchanged.append(name)
            continue
        try:
            row = _variable_row(layout, name)
        except XdaError as error:
            found.faults[name] = str(error)
            continue
        found.analysed.append(name)
        if layout.field(name).shape:
            found.rows[name] = row
    return found


def _variable_row(layout: Layout, name: str) -> list[str]:
    field = layout.field(name)
    layout.require_place(field)
    grid, vertical = field.grid, field.vertical
    kind, extent, levels = "global parameter", "-", "-"
    if grid.positions:
        sizes = " x ".join(f"{dim} {layout.template.sizes[dim]}" for dim in grid.dims)
        kind = f"{grid.kind} ({sizes})"
        extent = ", ".join(
            f"{axis} {np.nanmin(values):.4g} to {np.nanmax(values):.4g}"
            for axis, values in zip(layout.space.axes, grid.positions, strict=True)
        )
    if vertical:
        levels = f"{field.shape[0]} of {vertical.kind or 'no known kind'} ({vertical.name})"
    elif unknown := [dim for dim in field.rows if not is_time(layout.template, dim)]:
        if grid.positions:
            levels = f"unknown ({', '.join(unknown)})"
        else:
            kind += f" ({' x '.join(f'{d} {layout.template.sizes[d]}' for d in unknown)})"
    elif grid.positions:
        levels = _single_level(layout.template[name])
    return [name, field.units or "?", kind, extent, levels, _mask(layout.template, field.mask)]


def _single_level(array: xr.DataArray) -> str:
    """The scalar vertical coordinates of a field, such as a slice at one depth."""
    found = [
        f"at {name} {float(level):.4g} {attribute(level, 'units')}".strip()
        for name, level in array.coords.items()
        if not level.ndim and level.dtype.kind in "fiu" and is_vertical(name, level.variable)
    ]
    return ", ".join(found) or "-"


def _mask(state: xr.Dataset, mask: xr.Variable | None) -> str:
    if mask is None:
        return "-"
    fitting = [
        str(n) for n, v in state.variables.items() if is_mask(str(n), v) and v.dims == mask.dims
    ]
    return fitting[0] if len(fitting) == 1 else "yes"
