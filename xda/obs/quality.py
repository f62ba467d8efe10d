"""Quality control that needs no state. Each step flags rows; none removes any."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import ObservationError, SettingsError, suggest
from xda.grid.horizontal.cells import lon_lat
from xda.grid.horizontal.space import Space, Sphere
from xda.grid.times import duration, later, since_epoch
from xda.grid.units import conversion, is_salinity, split_amount
from xda.kernels.random import numbered_generator
from xda.obs.status import Status, flag_attributes
from xda.obs.table import VERTICAL_COLUMNS, Table, label_rows
from xda.settings import Settings, names

_DEFAULT_INTERVAL = 3600.0  # seconds


@dataclass(frozen=True)
class Check(Settings):
    """A step of quality control, for some `quantities` or by default for all."""

    _: KW_ONLY
    quantities: Sequence[str] | None = None

    def rejects(self, table: Table) -> np.ndarray:
        """A Status (n,) for each of these rows, none of which is flagged yet."""
        raise NotImplementedError

    def additions(self, table: Table) -> xr.Dataset | None:
        """Rows that take the place of those it rejects."""
        return None


def quality_control(obs: xr.Dataset, steps: Check | Sequence[Check]) -> xr.Dataset:
    """The observations with a `status` from each step in turn. A flagged row is not assimilated.

    Each step sees only the rows that earlier ones passed. `Superobs` appends rows; all others keep
    their place.
    """
    listed = steps if isinstance(steps, list | tuple) else [steps]
    for step in listed:
        if not isinstance(step, Check):
            raise SettingsError(f"A step must be one such as xda.RangeCheck(...), not {step!r}.")
        table = Table.of(obs)
        status = table.given_status()
        open_rows = status == 0
        if step.quantities is not None:
            present = table.groups("quantity")
            for name in names(step.quantities):
                if name not in present and len(table):
                    raise ObservationError(
                        f"{type(step).__name__}: no observation is of {name!r}. "
                        + suggest(name, present)
                    )
            open_rows &= np.isin(table["quantity"], names(step.quantities))
        part, added = table.take(open_rows), None
        if len(part):
            status[open_rows], added = step.rejects(part), step.additions(part)
        obs = table.dataset({"status": status})
        if added is not None:
            added["status"] = ("obs", np.zeros(added.sizes["obs"], np.int8), flag_attributes())
            obs = _appended(obs, added)
    return obs


def _appended(obs: xr.Dataset, added: xr.Dataset) -> xr.Dataset:
    if "merged" not in obs:
        obs = obs.assign_coords(merged=("obs", np.ones(obs.sizes["obs"], int)))
    parts = [part.drop_vars("obs", errors="ignore") for part in (obs, added)]
    return xr.concat(parts, "obs", data_vars="minimal", coords="minimal", compat="override")


@dataclass(frozen=True)
class RangeCheck(Check):
    """Flag values below `low` or above `high`, which are in `units`, or else in each row's own."""

    low: float = -math.inf
    high: float = math.inf
    units: str | None = None

    def __post_init__(self) -> None:
        if not self.low < self.high:
            raise self._refuse("low", f"below high ({self.high})")

    def rejects(self, table: Table) -> np.ndarray:
        value = table["value"].copy()
        groups = table.by_units() if self.units else {}
        for units, rows in groups.items():
            if not units:
                raise ObservationError(
                    f"RangeCheck has limits in {self.units}, but some observations have no units."
                )
            salinity = is_salinity(*set(table["quantity"][rows]))
            scale, offset = conversion(units, str(self.units), salinity)
            value[rows] = scale * value[rows] + offset
        return ((value < self.low) | (value > self.high)) * Status.OUT_OF_RANGE


@dataclass(frozen=True)
class DuplicateCheck(Check):
    """Of the rows with the same quantity, position, level and time, keep the one of least error.

    Args:
        columns: The columns that must agree besides the quantity, in place of the position, level
            and time. Add "value" to flag exact repeats only.
    """

    columns: Sequence[str] | None = None

    def rejects(self, table: Table) -> np.ndarray:
        usual = ("lon", "lat", "x", "y", "z", *VERTICAL_COLUMNS, "time")
        chosen = [name for name in usual if name in table]
        if self.columns is not None:
            chosen = names(self.columns)
        elif not {"lon", "x"} & set(chosen):
            raise ObservationError("DuplicateCheck finds no position; name it with columns=.")
        keys = [table.required(name, self) for name in ("quantity", *chosen)]
        if "lon" in chosen:  # rounded, as 359.9 and -0.1 differ in their last digits
            keys[1 + chosen.index("lon")] = np.round(table["lon"] % 360, 9) % 360
        return ~_best(label_rows(keys), table["error"]) * Status.DUPLICATE


@dataclass(frozen=True)
class _InCells(Check):
    spacing: float | str
    vertical: float | str | None = None
    interval: float | str | None = None
    axes: Sequence[str] = ("lon", "lat")

    def __post_init__(self) -> None:
        for name in ("spacing", "vertical", "interval"):
            if getattr(self, name) is not None and not split_amount(getattr(self, name))[0] > 0:
                raise self._refuse(name, "positive")

    def _cells(self, table: Table) -> tuple[np.ndarray, np.ndarray]:
        """Each row's cell, and its squared distance from that cell's centre, in cell widths."""
        places = self._places(table)
        distance = np.sum([(place % 1 - 0.5) ** 2 for place in places], axis=0)
        keys = [table[name] for name in ("quantity", "units") if name in table]
        keys += [np.floor(place) for place in places]
        keys += [self._layers(table, name) for name in VERTICAL_COLUMNS if name in table]
        if "time" in table:
            keys.append(self._periods(table["time"]))
        alone = np.where(np.isnan(distance), np.arange(len(table)), -1)  # rows with no position
        return label_rows([*keys, alone]), distance

    def _places(self, table: Table) -> list[np.ndarray]:
        """Each row's position along each axis, in cell widths."""
        axes = tuple(names(self.axes))
        if absent := ", ".join(axis for axis in axes if axis not in table):
            raise ObservationError(
                f"The observations have no column {absent}. Name their position with axes=."
            )
        if axes != Sphere.axes:
            space = Space(axes, tuple(map(table.units_of, axes)), (0.0,) * len(axes))
            return list(space.embed([table[axis] for axis in axes]).T / space.length(self.spacing))
        # Bands of latitude, each cut into cells of nearly equal area.
        bands = max(round(np.pi / Sphere().length(self.spacing)), 1)
        north = np.minimum((table["lat"] + 90) / 180, 1 - 1e-12) * bands
        around = np.round(2 * bands * np.sin((np.floor(north) + 0.5) * np.pi / bands)).clip(min=1)
        return [north, table["lon"] % 360 % 360 / 360 * around]

    def _layers(self, table: Table, name: str) -> np.ndarray:
        if self.vertical is None or np.isnan(table[name]).all():
            return table[name]
        return np.floor(table[name] / table.length_along(name, self.vertical))

    def _periods(self, times: np.ndarray) -> np.ndarray:
        """Periods are open at the start and closed at the end, as a cycle's windows are."""
        dated = times.dtype.kind in "MO"
        if self.interval is None and not dated:
            return times
        length = _DEFAULT_INTERVAL if self.interval is None else duration(self.interval, dated)
        return np.ceil(since_epoch(times) / length)


@dataclass(frozen=True)
class Thinning(_InCells):
    """Keep one observation of each quantity in each cell: of least error, then nearest its centre.

    Args:
        spacing: The width of a cell, such as "50 km". Cells on the sphere have nearly equal areas.
        vertical: The thickness of a cell, such as "10 m". By default, levels are never mixed.
        interval: The duration of a cell: by default an hour, or one instant if times are numbers.
        axes: The position's columns, if they are not `lon` and `lat`.
    """

    def rejects(self, table: Table) -> np.ndarray:
        cell, distance = self._cells(table)
        return ~_best(cell, table["error"], distance) * Status.THINNED


@dataclass(frozen=True)
class Superobs(_InCells):
    """Replace the observations in each cell by their mean, weighted by inverse error variance.

    Cells are those of `Thinning`. Each mean is a new row at the end of the table, and its column
    `merged` counts its parts. With weights w and errors s, its error variance is
    (1 - `correlation`) sum(w² s²) + `correlation` sum(w s)².

    Args:
        correlation: Of the errors within a cell. At 0 the mean's error falls as 1/sqrt(n).
    """

    correlation: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("correlation", 0, 1)

    def rejects(self, table: Table) -> np.ndarray:
        cell = self._cells(table)[0]
        return (np.bincount(cell)[cell] > 1) * Status.SUPEROBBED

    def additions(self, table: Table) -> xr.Dataset | None:
        cell = self._cells(table)[0]
        shared = np.bincount(cell)[cell] > 1
        if not shared.any():
            return None
        table, cell = table.take(shared), label_rows([cell[shared]])
        weight = table["error"] ** -2.0
        weight /= np.bincount(cell, weight)[cell]

        def mean(values: np.ndarray) -> np.ndarray:
            return np.bincount(cell, weight * values)

        merged = table.take(np.unique(cell, return_index=True)[1])
        new, rho = merged.columns, self.correlation
        for name in {"value", *VERTICAL_COLUMNS, *names(self.axes)} & new.keys():
            new[name] = new[name] + mean(table[name] - new[name][cell])
        if tuple(self.axes) == Sphere.axes:
            points = Sphere().embed([table["lon"], table["lat"]])
            new["lon"], new["lat"] = lon_lat(np.stack([mean(axis) for axis in points.T], axis=1))
        if "time" in table:
            shifts = mean(since_epoch(table["time"]) - since_epoch(new["time"])[cell])
            pairs = zip(new["time"], np.nan_to_num(shifts), strict=True)
            new["time"] = np.array([later(time, shift) for time, shift in pairs])
        errors = table["error"]
        new["error"] = np.sqrt((1 - rho) * mean(weight * errors**2) + rho * mean(errors) ** 2)
        parts = table.columns.get("merged")
        return merged.dataset().assign_coords(merged=("obs", np.bincount(cell, parts).astype(int)))


@dataclass(frozen=True)
class Passive(Check):
    """Score observations against the prior and the posterior, but do not assimilate them.

    Args:
        where: Only rows whose columns hold one of these values, such as {"station": ["A", "B"]}.
        fraction: Only this share of those rows, drawn at random with `seed`.
    """

    where: Mapping[str, Sequence[Any] | str | float] | None = None
    fraction: float = 1.0
    seed: int = 0

    def __post_init__(self) -> None:
        self._check_number("fraction", 0, 1)
        self._check_integer("seed", 0)

    def rejects(self, table: Table) -> np.ndarray:
        draws = numbered_generator(self.seed).random(table.source.sizes["obs"])
        chosen = draws[table.rows] < self.fraction
        for name, values in (self.where or {}).items():
            chosen &= np.isin(table.required(name, self), values)
        return chosen * Status.PASSIVE


def _best(group: np.ndarray, *ranks: np.ndarray) -> np.ndarray:
    """Whether each row is the first of its group when sorted by `ranks`."""
    order = np.lexsort((*reversed(ranks), group))
    best = np.zeros(len(group), bool)
    best[order[np.diff(group[order], prepend=-1) != 0]] = True
    return best
