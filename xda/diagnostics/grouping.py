"""The vocabulary of `by=`: names, bins and regions, for fields and observations alike."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import SettingsError
from xda.grid.labels import attribute, holds_dates
from xda.obs.table import as_times

By: TypeAlias = str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]] | None
Coords: TypeAlias = dict[str, xr.Variable]  # along one dimension, which is the first key


def parse(by: By) -> dict[str, Any]:
    """Each name to group by, with its bins or regions, or None. Quantities are always apart."""
    keys: dict[str, Any] = {}
    for item in by if isinstance(by, list | tuple) else [] if by is None else [by]:
        if isinstance(item, str):
            item = {item: None}
        if not isinstance(item, Mapping) or not all(isinstance(name, str) for name in item):
            raise SettingsError(
                "by takes names, as in ['time', 'level'], or names with bins or regions, as in "
                f"{{'level': [0, 100, 1000]}}, not {item!r}."
            )
        keys |= item
    if keys.pop("quantity", None) is not None:
        raise SettingsError("by: quantities take no bins. Select them from the result.")
    return keys


def grouped(name: str, column: xr.Variable, spec: Any) -> tuple[np.ndarray, Coords]:
    """By `spec` if that is bin edges, and otherwise by each distinct value."""
    if spec is None or isinstance(spec, xr.DataArray):
        return distinct(name, column)
    return _binned(name, column, spec)


def distinct(name: str, column: xr.Variable) -> tuple[np.ndarray, Coords]:
    """The number of each value's group, -1 where it is missing, and the groups' labels."""
    values = column.values
    codes, labels = pd.factorize(values.ravel(), sort=True)
    attrs = _describing(column)
    meanings, flags = attribute(column, "flag_meanings").split(), column.attrs.get("flag_values")
    known = dict(zip(np.ravel(flags).tolist(), meanings, strict=False))  # type: ignore[arg-type]
    if known and set(labels.tolist()) <= known.keys():
        labels, attrs = np.array([known[label] for label in labels.tolist()], str), {}
    return codes.reshape(values.shape), {name: xr.Variable(name, labels, attrs)}


def _binned(name: str, column: xr.Variable, bins: Any) -> tuple[np.ndarray, Coords]:
    """As `distinct`, for bins [from, to), of which the last holds its end too."""
    values = column.values
    try:
        edges = np.asarray(bins, None if holds_dates(values) else float)
        edges = as_times(edges) if holds_dates(values) else edges
        if edges.ndim != 1 or len(edges) < 2 or not (edges[1:] > edges[:-1]).all():
            raise ValueError
        inside = (values >= edges[0]) & (values <= edges[-1])
    except (TypeError, ValueError):
        raise SettingsError(
            f"by: the bins of {name!r} must be two or more increasing edges of its own type "
            f"({values.dtype}), not {bins!r}."
        ) from None
    codes = np.where(inside, np.searchsorted(edges[:-1], values, "right") - 1, -1)
    low, high, attrs = edges[:-1], edges[1:], _describing(column)
    middle = (low + high) / 2 if edges.dtype.kind == "f" else low + (high - low) / 2
    labels = {name: middle, f"{name}_from": low, f"{name}_to": high}
    return codes, {key: xr.Variable(name, each, attrs) for key, each in labels.items()}


def regions(
    name: str,
    given: Mapping[str, Any],
    position: Callable[[str], xr.Variable],
    sample: Callable[[xr.DataArray], xr.Variable],
) -> tuple[list[xr.Variable], Coords]:
    """Whether each point is in each region. `sample` gives a mask's values at the points."""
    if not given:
        raise SettingsError(f"by: {name!r} has no regions.")
    insides = []
    for label, region in given.items():
        if isinstance(region, xr.DataArray):
            values = sample(region)
            insides.append(values.notnull() & (values != 0))
        elif isinstance(region, Mapping):
            inside = xr.Variable((), True)
            for axis, limits in region.items():
                inside = inside & _between(label, axis, position(axis), limits)
            insides.append(inside)
        else:
            raise SettingsError(
                f"by: the region {label!r} must be a box such as {{'lon': (-80, 0), 'lat': "
                f"(0, 60)}} or a DataArray that is nonzero inside, not {region!r}."
            )
    return insides, {name: xr.Variable(name, list(given))}


def _between(label: str, axis: str, values: xr.Variable, limits: Any) -> xr.Variable:
    try:
        low, high = map(float, limits)
    except (TypeError, ValueError):
        low = high = np.nan
    if axis == "lon" and np.isfinite([low, high]).all():  # eastward from the first to the second
        return (values - low) % 360 <= (360 if high - low >= 360 else (high - low) % 360)
    if not low <= high:
        raise SettingsError(f"by: {axis} of {label!r} must be (lowest, highest), not {limits!r}.")
    return (values >= low) & (values <= high)


def _describing(column: xr.Variable) -> dict[str, Any]:
    return {k: column.attrs[k] for k in ("units", "long_name", "positive") if k in column.attrs}
