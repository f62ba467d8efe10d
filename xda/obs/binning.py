"""Grouping observations into cells of space and time."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from xda.errors import ObservationError, SettingsError
from xda.grid.horizontal.space import Space, Sphere
from xda.grid.times import duration, since_epoch
from xda.grid.units import conversion, split_amount
from xda.obs.table import VERTICAL_COLUMNS, Table

_DEFAULT_INTERVAL = 3600.0  # seconds


def label_rows(columns: Sequence[np.ndarray]) -> np.ndarray:
    """A number for each row, shared by the rows that agree in every column. NaN equals NaN."""
    labels = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes, distinct = pd.factorize(column, use_na_sentinel=False)
        labels = pd.factorize(labels * len(distinct) + codes)[0]
    return labels


def space_of(table: Table, axes: Sequence[str]) -> Space:
    absent = [axis for axis in axes if axis not in table]
    if absent:
        raise ObservationError(
            f"The observations have no column {', '.join(absent)}. Name their position with axes=."
        )
    if tuple(axes) == Sphere.axes:
        return Sphere()
    return Space(tuple(axes), tuple(map(table.units_of, axes)), (0.0,) * len(axes))


def cells(
    table: Table,
    space: Space,
    spacing: float | str,
    vertical: float | str | None,
    interval: float | str | None,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's cell, and its squared distance from that cell's centre, in cell widths."""
    width = space.length(spacing)
    if isinstance(space, Sphere):
        # Bands of latitude, each cut into cells of nearly equal area.
        bands = max(round(np.pi / width), 1)
        north = np.minimum((table["lat"] + 90) / 180, 1 - 1e-12) * bands
        around = np.round(2 * bands * np.sin((np.floor(north) + 0.5) * np.pi / bands)).clip(min=1)
        places = [north, table["lon"] % 360 % 360 / 360 * around]
    else:
        places = list(space.embed([table[axis] for axis in space.axes]).T / width)
    keys = [table[name] for name in ("quantity", "units") if name in table]
    keys += [np.floor(place) for place in places]
    keys += [_layers(table, name, vertical) for name in VERTICAL_COLUMNS if name in table]
    if "time" in table:
        keys.append(_periods(table["time"], interval))
    return label_rows(keys), np.sum([(place % 1 - 0.5) ** 2 for place in places], axis=0)


def _layers(table: Table, name: str, thickness: float | str | None) -> np.ndarray:
    if thickness is None or np.isnan(table[name]).all():
        return table[name]
    number, unit = split_amount(thickness)
    if unit:
        units = table.units_of(name) or ("m" if name != "pressure" else "")
        if not units:
            raise SettingsError("The observations' pressure has no units; give a plain number.")
        number *= conversion(unit, units)[0]
    return np.floor(table[name] / number)


def _periods(times: np.ndarray, interval: float | str | None) -> np.ndarray:
    """Periods are open at the start and closed at the end, as a cycle's windows are."""
    dated = times.dtype.kind in "MO"
    if interval is None and not dated:
        return times
    length = _DEFAULT_INTERVAL if interval is None else duration(interval, dated)
    return np.ceil(since_epoch(times) / length)
