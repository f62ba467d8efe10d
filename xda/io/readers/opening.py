"""Opening observation files: what is common to every format."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import ObservationError, UnitsError, suggest, warn
from xda.grid.units import conversion
from xda.io.files import Paths, expand_paths
from xda.io.readers.flags import Flags
from xda.io.readers.protocol import Source, match_name
from xda.io.readers.registry import Format, listed, read_sources
from xda.io.readers.rows import MOST_STRAY, row_units, status_column, usable_rows
from xda.obs.quality import Check, quality_control
from xda.obs.status import Status
from xda.obs.table import observations


def open_observations(
    paths: Paths | pd.DataFrame | xr.Dataset,
    *,
    quantities: Mapping[str, str] | Sequence[str] | str | None = None,
    error: float | Mapping[str, float] | None = None,
    units: str | Mapping[str, str] | None = None,
    qc: Sequence[Check] = (),
    format: Format = None,
    default_error: float | Mapping[str, float] | None = None,
    accept_flags: Mapping[str, Sequence[int | str] | str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Read observation files into one table.

    Args:
        paths: A file, a glob pattern, or several, whose formats may be mixed; or a pandas
            DataFrame or an xarray Dataset.
        quantities: The quantities to read, as ``{name in the file: name in the state}`` or as a
            list of names that are the same in both. By default, all. For a table with a column
            per quantity, these are its columns.
        error: The standard deviation of the error, in the observations' units: one number, or one
            per quantity under either of its names. The file's own errors are used for the rest.
        units: The units of the values, likewise. They replace the file's label; nothing is
            converted.
        qc: Steps of `xda.quality_control`, applied last, under the state's names for quantities.
        format: "csv", "dsg", "argo", "ghrsst", "gridded", "groups", "dart", "ioda", "bufr" or
            "xda", if it should not be detected from the contents. For a format of your own, the
            name that you gave `xda.extend.register_reader`, or the reading function itself.
        default_error: As `error`, but only for the rows to which the file gives no positive error.
        accept_flags: For each flag, by its name or a pattern such as ``"*_QC"``, the codes or
            meanings that pass, a bound such as ``">= 0.75"``, or "all". Of a bit mask, they are the
            bits that may be set. Other flags are applied by their stated meanings.
        **options: For tables and CF files, ``columns={role: name}`` where a role is not recognised
            (a name of "" leaves it unfilled). For CSV, ``missing``, further markers of a missing
            value; ``decimal``, "." or ","; ``dayfirst``; ``time_format``, as for `strptime` or CF
            units such as "days since 2000-01-01"; ``delimiter``; ``encoding``. For GHRSST,
            ``min_quality`` and ``remove_bias``. For DART and IODA, ``max_qc``.

    Returns:
        The table that `xda.observations` makes, in file order. Rows that the provider flagged
        have the status `provider_flag`. If `quantities` left rows out, the attribute
        ``unselected_rows`` counts them.
    """
    if isinstance(quantities, str):
        quantities = [quantities]
    if quantities is not None and not isinstance(quantities, Mapping):
        quantities = {name: name for name in quantities}
    sources = _sources(paths, None if quantities is None else tuple(quantities))
    for source in sources:
        source.flags = Flags({} if accept_flags is None else accept_flags)
    raw = read_sources(sources, format, options)
    offered = {name for source in sources for name in source.offered}
    for _, table in raw:
        offered.update(map(str, pd.unique(table["quantity"].values.astype(str).ravel())))

    spelt = {name: match_name(name, quantities or ()) for name in offered}
    for name in quantities or ():
        if name not in spelt.values():
            raise ObservationError(
                f"There is no quantity {name!r} in {listed(sources)}. {suggest(name, offered)}"
            )
    if quantities is None:
        names = {name: name for name in offered}
    else:
        names = {name: quantities[wanted] for name, wanted in spelt.items() if wanted is not None}
    errors, labels = _by_quantity("error", error, names), _by_quantity("units", units, names)
    defaults = _by_quantity("default_error", default_error, names)
    _report_flags(sources)
    remarks = {text: source.path for source in sources[::-1] for text in source.remarks}
    for text, path in remarks.items():
        warn(f"{path}: {text}")

    strays: list[str] = []
    tables = [
        _finish(source.path, table, names, errors, defaults, labels, strays)
        for source, table in raw
    ]
    if strays:
        more = f" So it is in {len(strays) - 1} more cases." if len(strays) > 1 else ""
        warn(f"{strays[0]} They are flagged as out of range.{more}")
    filled = {one.path for (one, _), table in zip(raw, tables, strict=True) if table.sizes["obs"]}
    for source in sources:
        if source.path not in filled:
            which = " of the chosen quantities" if quantities else ""
            warn(f"{source.path} holds no observations{which}.")
    if not tables:
        raise ObservationError(f"There is no table of observations in {listed(sources)}.")
    joined = join_observations(tables)
    if unselected := sum(table.sizes["obs"] for _, table in raw) - joined.sizes["obs"]:
        joined.attrs["unselected_rows"] = unselected
    return quality_control(joined, qc) if qc else joined


def _report_flags(sources: Sequence[Source]) -> None:
    used = {key for source in sources for key in source.flags.used}
    if unused := [key for key in sources[0].flags.accepted if key not in used]:
        seen = {name for source in sources for name in source.flags.applied | source.flags.kept}
        raise ObservationError(
            f"accept_flags names {unused[0]!r}, which is no flag of what is read from "
            f"{listed(sources)}. {suggest(unused[0], seen) if seen else 'Remove it.'}"
        )
    if doubted := [source for source in sources if source.flags.doubtful]:
        others = f" {len(doubted) - 1} more files have such flags." if len(doubted) > 1 else ""
        warn(f"{doubted[0].path}: {doubted[0].flags.warning()}{others}")


def _sources(paths: Any, wanted: tuple[str, ...] | None) -> list[Source]:
    if isinstance(paths, xr.DataArray):
        if paths.name is None:
            raise ObservationError('The DataArray has no name. Give it one: .rename("sst").')
        paths = paths.to_dataset()
    if isinstance(paths, pd.DataFrame | xr.Dataset):
        return [Source(Path(f"the {type(paths).__name__}"), wanted, data=paths)]
    return [Source(path, wanted) for path in expand_paths(paths)]


def _by_quantity(option: str, setting: Any, names: dict[str, str]) -> dict[str, Any]:
    """A setting for all quantities, or for some under either name, by the files' names."""
    if not isinstance(setting, Mapping):
        return {} if setting is None else dict.fromkeys(names, setting)
    resolved, used = {}, set()
    for own, in_state in names.items():
        keys = [key for key in (match_name(own, setting), in_state) if key in setting]
        used.update(keys)
        if keys:
            resolved[own] = setting[keys[0]]
    if unused := [key for key in setting if key not in used]:
        raise ObservationError(
            f"{option} is given for {unused[0]!r}, which is not among the quantities read. "
            + suggest(unused[0], [*names, *names.values()])
        )
    return resolved


def _finish(
    path: Path,
    table: xr.Dataset,
    names: dict[str, str],
    errors: dict[str, float],
    defaults: dict[str, float],
    labels: dict[str, str],
    strays: list[str],
) -> xr.Dataset:
    """Select, complete, rename and validate a reader's table. Faulty rows add to `strays`."""
    size = table.sizes["obs"]
    own = pd.Series(np.broadcast_to(table["quantity"].values.astype(str), size))
    keep = own.isin(names).to_numpy()
    table, own = table.isel(obs=keep), own[keep]
    columns: dict[str, Any] = {
        str(name): table[name] for name in table.variables if name not in table.dims
    }

    value_units = table["value"].attrs.get("units", "")
    error = table["error"].values if "error" in table else np.nan
    error_units = table["error"].attrs.get("units") if "error" in table else None
    given = own.isin(errors).to_numpy()
    if error_units and error_units != value_units and not given.all():
        label = labels.get(own.iloc[0], value_units)
        try:
            error = error * conversion(error_units, label or error_units)[0]
        except UnitsError as problem:
            raise UnitsError(
                f"{path}: the errors of {own.iloc[0]!r} do not fit its values. {problem} "
                "Correct the values' label with units=, or give error=."
            ) from None
    error = np.where(given, own.map(errors).to_numpy(dtype=float), error)
    gaps = ~given & own.isin(defaults).to_numpy() & ~((error > 0) & np.isfinite(error))
    error = np.where(gaps, own.map(defaults).to_numpy(dtype=float), error)
    usable = usable_rows(table)
    stray = np.zeros(len(own), bool)
    for fault, where in _stray_rows(table, own.to_numpy(), error, given | gaps):
        strays.append(f"{path}: {where.sum()} rows have {fault}, from row {where.argmax()}.")
        stray |= where
    if stray.any():
        status = table["status"].variable if "status" in table else status_column(stray & False)
        columns["status"] = status.where(~stray, np.int8(Status.OUT_OF_RANGE))
    if (lacking := usable & ~stray & ~given & pd.isna(error)).any():
        name, row = own[lacking].iloc[0], int(lacking.argmax())
        some = f" in {lacking.sum()} rows, from row {row}" if np.any(pd.notna(error)) else ""
        raise ObservationError(
            f"{path} has no errors for {name!r}{some}. Give a standard deviation, as in "
            f'error=0.5 or error={{"{name}": 0.5}}.'
            + (" With default_error= in its place, the file's own errors are kept." if some else "")
        )
    units = row_units(table)
    units = np.where(own.isin(labels), own.map(labels).to_numpy(dtype=str), units)
    columns.update(
        quantity=own.map(names).to_numpy(dtype=str),
        value=table["value"].values,
        error=error,
        units=units,
    )
    if not (units != "").any():
        del columns["units"]
    try:
        return observations(**columns)
    except ObservationError as problem:
        raise ObservationError(f"{path}: {problem}") from problem


def _stray_rows(
    table: xr.Dataset, quantity: np.ndarray, error: np.ndarray, given: np.ndarray
) -> Iterator[tuple[str, np.ndarray]]:
    """The few rows with each fault. Many rows, or all of a quantity, are a misreading: refused."""
    usable = usable_rows(table)
    faults = {
        "an error that is not a positive number": ~given & ((error <= 0) | np.isinf(error)),
        "no error": ~given & np.isnan(error),
    }
    for name, limit in (("lat", 90), ("lon", 720)):
        if name in table.variables and table[name].dtype.kind in "fiu":
            size = np.abs(table[name].values)  # Beyond 1e10 it is a fill value, and missing.
            faults[f"a {name} beyond {limit} degrees"] = (size > limit) & (size < 1e10)
    for fault, where in faults.items():
        most = max(fault != "no error", MOST_STRAY * usable.sum())
        where = where & usable
        if 0 < where.sum() <= most and set(quantity[where]) <= set(quantity[usable & ~where]):
            yield fault, where


def join_observations(tables: Sequence[xr.Dataset]) -> xr.Dataset:
    """Tables end to end. A column that some lack is missing there."""
    tables = [table for table in tables if table.sizes["obs"]] or tables[:1]
    if len(tables) == 1:
        return tables[0]
    names = dict.fromkeys(str(name) for table in tables for name in table.variables)
    columns: dict[str, Any] = {name: _join_column(name, tables) for name in names if name != "obs"}
    joined = observations(**columns)
    if unselected := sum(table.attrs.get("unselected_rows", 0) for table in tables):
        joined.attrs["unselected_rows"] = unselected
    return joined


def _join_column(name: str, tables: Sequence[xr.Dataset]) -> xr.DataArray:
    present = [table[name] for table in tables if name in table.variables]
    shapes = [{dim: n for dim, n in column.sizes.items() if dim != "obs"} for column in present]
    if any(shape != shapes[0] for shape in shapes):
        raise ObservationError(f"The files' {name!r} differ in shape: {shapes}. Make them alike.")
    kinds = {"f" if column.dtype.kind in "biu" else column.dtype.kind for column in present}
    if name == "time" and len(kinds) > 1:
        raise ObservationError(
            "The files' times are of different kinds (dates, plain numbers, model calendars). "
            'Read them alike, for instance with time_format="days since 2000-01-01".'
        )
    as_text = len(kinds) > 1 or kinds <= set("UST") or isinstance(present[0].values.flat[0], str)
    gap: Any = "" if as_text else Status.USED if name == "status" else np.nan
    if not as_text and kinds <= set("mM"):
        gap = present[0].dtype.type("NaT", "ns")
    attrs = next((column.attrs for column in present if "units" in column.attrs), present[0].attrs)
    parts = []
    for table in tables:
        values = table[name].values if name in table.variables else gap
        units = table[name].attrs.get("units") if name in table.variables else None
        if units and units != attrs["units"] and not as_text:
            scale, offset = conversion(units, attrs["units"])
            values = scale * values + offset
        parts.append(np.broadcast_to(values, (table.sizes["obs"], *shapes[0].values())))
    joined = np.concatenate([part.astype(str) for part in parts] if as_text else parts)
    return xr.DataArray(joined, dims=("obs", *shapes[0]), attrs=attrs)
