"""The observation table: building it, checking it, and its plain-array form."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import ObservationError, SettingsError, suggest, warn
from xda.grid.blocks import group_indices
from xda.grid.units import conversion, split_amount
from xda.obs.status import Status, flag_attributes

VERTICAL_COLUMNS = ("depth", "height", "pressure", "height_above_ground")
LENGTH_COLUMNS = ("depth", "height", "height_above_ground")  # in metres unless labelled
RESULT_COLUMNS = ("prior_mean", "prior_spread", "posterior_mean", "posterior_spread")

_ALIASES = {"longitude": "lon", "latitude": "lat"}
_NUMERIC = ("value", "error", "lon", "lat", *VERTICAL_COLUMNS)
_KNOWN = ("quantity", "units", "time", "status", *_NUMERIC)


def observations(
    *, quantity: Any, value: Any, error: Any, vertical_units: str | None = None, **columns: Any
) -> xr.Dataset:
    """Build a table of observations, a Dataset along `obs`. Scalars broadcast.

    Args:
        quantity: A state variable's name or standard name, or an operator's key.
        value: The observed values. A NaN is flagged when it is analysed.
        error: Standard deviations, in the units of `value`.
        vertical_units: The units of the vertical column. Lengths default to metres.
        **columns: A position (`lon` and `lat` in degrees, or the state's own axes), and optionally
            `time`, `units`, and `depth`, `height` (above sea level), `height_above_ground` or
            `pressure`. Any other column is kept.
    """
    given = {"quantity": quantity, "value": value, "error": error}
    for name, column in columns.items():
        if column is not None:
            alias = _ALIASES.get(name, name)
            given[alias if alias not in columns else name] = column
    variables = {name: _as_column(name, column) for name, column in given.items()}
    lengths = {name: v.sizes["obs"] for name, v in variables.items() if "obs" in v.dims}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name} has {length}" for name, length in lengths.items())
        raise ObservationError(f"The columns differ in length: {listed}.")
    size = next(iter(lengths.values()), 1)
    for name, variable in variables.items():
        if "obs" not in variable.dims:
            variables[name] = variable.set_dims({"obs": size, **variable.sizes}).copy()
        if vertical_units and name in VERTICAL_COLUMNS:
            variables[name].attrs["units"] = vertical_units
    data = {name: variables.pop(name) for name in ("value", "error")}
    return Table.of(xr.Dataset(data, coords=variables)).dataset()


def _as_column(name: str, column: Any) -> xr.Variable:
    if isinstance(column, tuple) and len(column) in (2, 3) and "obs" in np.atleast_1d(column[0]):
        return xr.Variable(*column)
    attrs = dict(column.attrs) if isinstance(column, xr.DataArray | xr.Variable) else {}
    if np.ma.isMaskedArray(column) and column.dtype.kind in "fiu":
        column = np.ma.filled(column.astype(float), np.nan)
    values = np.array(column)
    if values.ndim > 1 and "obs" in getattr(column, "dims", ()):
        return xr.Variable(column.dims, values, attrs).transpose("obs", ...)
    if values.ndim > 1:
        raise ObservationError(
            f"The column {name!r} has shape {values.shape}, but there is one value for each "
            "observation. Flatten it, or give a DataArray with an `obs` dimension."
        )
    return xr.Variable(("obs",) * values.ndim, values, attrs)


@dataclass(frozen=True, eq=False)
class Table:
    """Checked observations as NumPy columns, cheap to slice. `source` supplies their labels."""

    columns: dict[str, np.ndarray]
    source: xr.Dataset
    rows: np.ndarray  # each row's number in `source`
    withheld: np.ndarray | None = None  # a further Status for each row, from a time loop

    @classmethod
    def of(cls, obs: xr.Dataset) -> "Table":
        if isinstance(obs, xr.DataTree):
            obs = obs.to_dataset()
        if not isinstance(obs, xr.Dataset):
            raise ObservationError(
                f"Observations are a Dataset along `obs`, not a {type(obs).__name__}. "
                "Make one with xda.observations or xda.open_observations."
            )
        absent = [name for name in ("quantity", "value", "error") if name not in obs.variables]
        if absent:
            raise ObservationError(f"The observations have no column {', '.join(absent)}.")
        if obs["value"].ndim == 0:
            obs = obs.expand_dims("obs")
        if obs["value"].dims != ("obs",):
            raise ObservationError(
                f"`value` must lie along the one dimension `obs`, not {obs['value'].dims}."
            )
        obs, size, columns = obs.compute(), obs.sizes["obs"], {}
        for key, variable in obs.variables.items():
            if "obs" in variable.dims:
                columns[str(key)] = variable.transpose("obs", ...).values
            elif variable.ndim == 0:
                columns[str(key)] = np.broadcast_to(variable.values, size)
        for name in _KNOWN:
            if name in columns:
                columns[name] = _normalise(name, columns[name])
        table = cls(columns, obs, np.arange(size))
        table._check()
        return table

    def __len__(self) -> int:
        return len(self.rows)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> np.ndarray:
        return self.columns[name]

    def take(self, rows: np.ndarray | slice) -> "Table":
        columns = {name: column[rows] for name, column in self.columns.items()}
        withheld = None if self.withheld is None else self.withheld[rows]
        return Table(columns, self.source, self.rows[rows], withheld)

    def required(self, name: str, setting: object) -> np.ndarray:
        """The column that a `setting` names."""
        if name not in self:
            hint = suggest(name, self.columns)
            raise ObservationError(f"{type(setting).__name__}: there is no column {name!r}. {hint}")
        return self[name]

    def units_of(self, name: str) -> str:
        """The `units` attribute of a column."""
        return str(self.source.variables[name].attrs.get("units", "")).strip()

    def length_along(self, name: str, amount: float | str) -> float:
        """A distance that a user gave, in the units of a column."""
        number, unit = split_amount(amount)
        units = self.units_of(name) or ("m" if name in LENGTH_COLUMNS else "")
        if unit and not units:
            raise SettingsError(
                f"The observations' {name} has no units; give a plain number, not {amount!r}."
            )
        return number * conversion(unit, units)[0] if unit else number

    def groups(self, name: str) -> dict[str, np.ndarray]:
        """The rows that hold each value of a text column, in order of first appearance."""
        column = self.columns[name]
        if len(column) and (column == column[0]).all():
            return {str(column[0]): np.arange(len(column))}
        codes, labels = pd.factorize(column)
        return dict(zip(map(str, labels), group_indices(codes), strict=True))

    def by_units(self) -> dict[str, np.ndarray]:
        """The rows in each of the values' units; "" for rows that state none."""
        shared = self.units_of("value")
        if "units" not in self.columns:
            return {shared: np.arange(len(self))}
        labels = np.where(self.columns["units"] == "", shared, self.columns["units"])
        return Table({"units": labels}, self.source, self.rows).groups("units")

    def given_status(self) -> np.ndarray:
        """A fresh status (n,), holding the reasons that are known before any analysis."""
        status = np.zeros(len(self), np.int8)
        if "status" in self.columns:
            given = self.columns["status"]
            kept = (given >= Status.PROVIDER_FLAG) & (given <= max(Status))
            status[kept] = given[kept]
            meanings = self.source.variables["status"].attrs.get("flag_meanings", "")
            if not str(meanings).startswith("used "):  # someone else's flags
                status[(given != 0) & ~kept] = Status.PROVIDER_FLAG
        status[(status == 0) & ~np.isfinite(self.columns["value"])] = Status.MISSING_VALUE
        return status if self.withheld is None else np.where(status != 0, status, self.withheld)

    def dataset(self, results: Mapping[str, Any] | None = None) -> xr.Dataset:
        """The table as a Dataset, with any `results` (n,) added as variables."""
        variables = {}
        for key, old in self.source.variables.items():
            if "obs" in old.dims or key in _KNOWN:
                dims = ("obs", *(dim for dim in old.dims if dim != "obs"))
                old = xr.Variable(dims, self.columns[str(key)], old.attrs)
            variables[key] = old
        coords = {name: variables.pop(name) for name in self.source.coords}
        units = {"units": self.units_of("value")} if self.units_of("value") else {}
        for name, values in (results or {}).items():
            coords.pop(name, None)
            attrs = {"long_name": name.replace("_", " ")}
            if name == "status":
                attrs = flag_attributes()
            elif name in RESULT_COLUMNS:
                attrs |= units
            variables[name] = xr.Variable("obs", values, attrs)
        return xr.Dataset(variables, coords, self.source.attrs)

    def _check(self) -> None:
        error = self.columns["error"]
        needed = self.given_status() == 0
        self._refuse(needed & ~((error > 0) & np.isfinite(error)), "error", "a positive number")
        self._refuse(self.columns["quantity"] == "", "quantity", "a name")
        for name, word, limit in (("lat", "latitude", 90.0), ("lon", "longitude", 720.0)):
            if name not in self.columns:
                continue
            if self.units_of(name).lower().startswith("rad"):
                raise ObservationError(f"The observations' {name} is in radians; give degrees.")
            size = np.abs(self.columns[name])
            if (fill := size >= 1e10).any():
                warn(f"{fill.sum()} observations have a fill value as {name}: taken as missing.")
                self.columns[name] = np.where(fill, np.nan, self.columns[name])
            wanted = f"a {word} from -{limit:g} to {limit:g}"
            self._refuse(needed & (size > limit) & ~fill, name, wanted)
        if (fill := np.abs(self.columns["value"]) >= 1e30).any():
            warn(f"{fill.sum()} observations have a fill value or infinity: taken as missing.")
            self.columns["value"] = np.where(fill, np.nan, self.columns["value"])

    def _refuse(self, bad: np.ndarray, name: str, wanted: str) -> None:
        if bad.any():
            row = int(bad.argmax())
            others = f" ({bad.sum() - 1} more rows are like it)" if bad.sum() > 1 else ""
            raise ObservationError(
                f"Observation row {row} has {name} {np.asarray(self.columns[name][row]).item()!r}, "
                f"but it must be {wanted}{others}."
            )


def _normalise(name: str, column: np.ndarray) -> np.ndarray:
    if column.ndim != 1:
        raise ObservationError(f"The column {name!r} must lie along `obs` alone.")
    if name in ("quantity", "units"):
        return column if column.dtype.kind == "U" else _as_text(column)
    try:
        if name == "time":
            return as_times(column)
        if name == "status":
            return column.astype(np.int64) if column.dtype.kind not in "iu" else column
        return column.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        wanted = {"time": "dates in ISO 8601 or numbers", "status": "xda's flags; rename yours"}
        raise ObservationError(
            f"The column {name!r} must hold {wanted.get(name, 'numbers')}: "
            f"{str(error).splitlines()[0].removesuffix(' You might want to try:')}"
        ) from None


def _as_text(column: np.ndarray) -> np.ndarray:
    codes, labels = pd.factorize(column)
    texts = (v.decode() if isinstance(v, bytes) else str(v) for v in labels)
    return np.array([*texts, ""])[codes]


def label_rows(columns: Sequence[np.ndarray]) -> np.ndarray:
    """A number for each row, shared by the rows that agree in every column. NaN equals NaN."""
    labels = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        labels = pd.factorize(labels * len(distinct) + codes)[0]
    return labels


def as_times(column: np.ndarray) -> np.ndarray:
    if column.dtype.kind in "Mmfiu" or any(hasattr(time, "calendar") for time in column):
        return column
    return pd.to_datetime(column, utc=True, format="ISO8601").tz_localize(None).to_numpy()
