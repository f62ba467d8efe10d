"""`xda inspect`: what xda understands of some files, and what it must be told."""

import contextlib
from collections.abc import Sequence
from numbers import Real
from pathlib import Path

import pandas as pd

from xda.cli.commands.status import reasons_line
from xda.cli.state_report import state_report
from xda.cli.terminal import aligned, listed, printable, toml_value
from xda.errors import FileError, XdaError
from xda.grid.conventions import recognised
from xda.grid.labels import attribute, member_dimension
from xda.grid.topology import table_names
from xda.io.files import expand_paths, open_file
from xda.io.grib import is_grib
from xda.io.readers.flags import has_quality_flags
from xda.io.readers.opening import open_observations
from xda.io.readers.protocol import Source
from xda.io.readers.registry import reader_for
from xda.io.readers.summary import FileSummary, describe_observations_file

_PLACING = ("lon", "lat", "depth", "height", "height_above_ground", "pressure", "time")


def inspect_files(given: Sequence[Path], mesh: Path | None, observations: bool) -> str:
    """The report on observation files, one by one, or on states, as the members of an ensemble."""
    files = expand_paths(given)
    path = files[0]
    try:
        if not observations and (mesh or _is_state(path)):
            return printable(state_report(files, _mesh_files(mesh) if mesh else []))
        reports = []
        for path in files:
            reports.append(printable(_observation_report(path)))
        return "\n\n".join(reports)
    except (TypeError, ValueError, LookupError, AttributeError, OverflowError) as error:
        if isinstance(error, XdaError):
            raise
        raise FileError(
            f"{path} is laid out in a way that xda does not follow. Open it with xarray, keep the "
            "variables that you need, and give their coordinates CF's standard names and units."
        ) from error


def _mesh_files(mesh: Path) -> list[Path]:
    return expand_paths(mesh if mesh.exists() else str(mesh).split(","))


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
        gridded = reader_for(Source(path, None, survey=True), None).name == "gridded"
        return gridded and not has_quality_flags(stored)
    except XdaError:
        return True


def _extent(path: Path, summary: FileSummary) -> list[str]:
    """Where and when the observations are, and why any are flagged."""
    needed = {"quantity", "value", "status", *_PLACING}
    tables = [table.drop_vars(table.variables.keys() - needed) for table in summary.tables]
    try:
        obs = open_observations(path, error=1.0, format=lambda source: tables)
    except XdaError as error:
        return [f"Still to be settled: {error}"]
    spans = []
    for name in _PLACING:
        if name in obs.variables and len(values := pd.Series(obs[name].values).dropna()):
            limits = values.min(), values.max()
            ends = [f"{v:.6g}" if isinstance(v, Real) else str(v)[:19] for v in limits]
            spans.append(f"{name} {' to '.join(ends)} {attribute(obs[name], 'units')}".strip())
    lines = [f"Extent: {', '.join(spans) or 'no known positions'}"]
    if "status" in obs.variables:
        lines += reasons_line("Rejected", obs["status"].values)
    return lines


def _observation_report(path: Path) -> list[str]:
    summary = describe_observations_file(path)
    found = summary.quantities
    rows = [
        [name, f"{one.rows:,}", one.units or "?", f"{one.flagged:,}", f"{one.without_error:,}"]
        for name, one in found.items()
    ]
    lines = [
        f"{path}: observations, format {summary.format}",
        *aligned([["quantity", "rows", "units", "flagged", "lack an error"], *rows]),
        *_extent(path, summary),
        *listed("Flags applied", summary.flags_applied or ["none"]),
        *listed("Flags only kept as columns (see accept_flags)", summary.flags_kept),
        *listed("Columns", summary.columns),
        "",
        "Keep the quantities you want, and fill in each ...:",
        "[[observations]]",
        f"paths = {toml_value(path)}",
    ]
    for key, meaning, names in (
        ("quantities", "the state's name for each", list(found)),
        ("error", "standard deviations", [n for n, one in found.items() if not one.has_errors]),
        ("units", "if not the state's", [n for n, one in found.items() if not one.units]),
    ):
        if names:
            blanks = ", ".join(f"{toml_value(name)} = ..." for name in names)
            lines.append(f"{key} = {{ {blanks} }}  # {meaning}")
    return lines
