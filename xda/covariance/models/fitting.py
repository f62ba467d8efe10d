"""Estimating the settings of a SpatialCovariance from samples of error."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.models.horizontal import neighbours
from xda.covariance.sampler import layout_for
from xda.errors import SettingsError, StateError
from xda.grid.horizontal.space import EARTH_RADIUS, Sphere
from xda.grid.layout import Arrays, Field, as_dataset
from xda.grid.vector import StateVector
from xda.settings import names


def fit_settings(
    samples: xr.Dataset | xr.DataArray,
    balance: Mapping[str, Sequence[str]] | None,
    variables: Sequence[str] | None,
    axes: Sequence[str] | None,
    differences: bool,
) -> dict[str, Any]:
    """The arguments of SpatialCovariance; see its `fit`."""
    state = as_dataset(samples).compute()
    layout = layout_for(axes, state)
    if layout.members < 3:
        raise StateError(
            "SpatialCovariance.fit needs at least 3 samples along `member`. Rename the dimension "
            "that they lie along."
        )
    chosen = layout.state_variables(None if variables is None else names(variables))
    vector, arrays = StateVector(layout, map(layout.field, chosen)), Arrays(layout, state)
    values = np.where(vector.valid(arrays), vector.pack(arrays), 0.0)
    values -= values[0]  # so that a constant has no variance at all
    errors = vector.unpack(values - values.mean(axis=0))
    sources = _sources(vector.fields, balance)

    def labelled(array: np.ndarray, dims: tuple[str, ...]) -> xr.DataArray:
        return xr.DataArray(array, {d: state[d].variable for d in dims if d in state.indexes}, dims)

    found: dict[str, Any] = {"std": {}, "length": {}, "vertical_length": {}, "balance": {}}
    for field in vector.fields:
        name, own = field.name, _by_row(errors[field.name], field)
        if sources.get(name):
            given = np.stack([_by_row(errors[source], field) for source in sources[name]])
            slopes = _regress(own, given)
            own = own - np.einsum("sl,snlc->nlc", slopes, given) * own.any(axis=0)
            found["balance"][name] = {
                source: labelled(slope.reshape(field.row_shape), field.rows)
                for source, slope in zip(sources[name], slopes, strict=True)
            }
        norm = np.sqrt(np.einsum("nlc,nlc->lc", own, own))
        std = norm / math.sqrt((layout.members - 1) * (2 if differences else 1))
        found["std"][name] = labelled(std.reshape(field.shape), field.dims)
        unit = own / np.where(norm > 0, norm, np.nan)
        if field.grid.positions and (length := _horizontal(unit, field)):
            sphere = isinstance(layout.space, Sphere)
            found["length"][name] = f"{length * EARTH_RADIUS / 1e3:.6g} km" if sphere else length
        if field.vertical and (height := _vertical(unit, field, arrays)):
            metric = field.vertical.kind in ("depth", "height")
            found["vertical_length"][name] = f"{height:.6g} m" if metric else height
    return {key: value for key, value in found.items() if value}


def _sources(
    fields: list[Field], balance: Mapping[str, Sequence[str]] | None
) -> dict[str, list[str]]:
    if balance is None:
        return {
            field.name: [other.name for other in fields[:index] if other.dims == field.dims]
            for index, field in enumerate(fields)
        }
    known = {field.name: field for field in fields}
    for target, given in balance.items():
        for source in names(given):
            fitted = target in known and source in known
            if not (fitted and known[source].dims in (known[target].dims, known[target].grid.dims)):
                raise SettingsError(
                    f"To regress {target!r} on {source!r}, both must be fitted and share a grid, "
                    "and the second must have the levels of the first or none."
                )
    return {target: names(given) for target, given in balance.items()}


def _by_row(values: np.ndarray, field: Field) -> np.ndarray:
    """(N, L, C), with a variable that has no rows repeated for each of the field's."""
    values = values.reshape(len(values), -1, field.grid.size)
    return np.broadcast_to(values, (len(values), math.prod(field.row_shape), field.grid.size))


def _regress(target: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Slopes (S, L) of (N, L, C) on (S, N, L, C), over the points where the target varies."""
    slopes = np.zeros((len(sources), target.shape[1]))
    for row, wet in enumerate(np.count_nonzero(target, axis=0) > 0):
        if wet.any():
            given = sources[:, :, row][..., wet].reshape(len(sources), -1).T
            slopes[:, row] = np.linalg.lstsq(given, target[:, row][:, wet].ravel(), rcond=None)[0]
    return slopes


def _horizontal(unit: np.ndarray, field: Field) -> float | None:
    (first, second), gaps = neighbours(field.grid)
    correlation = sum(member[:, first] * member[:, second] for member in unit)
    return _matching_length(gaps, correlation, 2)


def _vertical(unit: np.ndarray, field: Field, arrays: Arrays) -> float | None:
    levels = np.asarray(arrays.levels(field)[0], float).mean(axis=0)
    unit = unit.reshape(len(unit), *field.shape)
    correlation = sum(member[1:] * member[:-1] for member in unit)
    return _matching_length(np.abs(np.diff(levels, axis=0)), correlation, 1)


def _matching_length(gaps: np.ndarray, correlation: Any, power: int) -> float | None:
    """L at which exp(-(gap/L)^power) has the mean of `correlation`; None if that is negligible."""
    from scipy.optimize import brentq

    gaps = np.broadcast_to(gaps, correlation.shape)
    known = np.isfinite(correlation) & (gaps > 0)
    if not known.any() or (wanted := correlation[known].mean()) < 0.02:
        return None
    gaps = gaps[known]

    def excess(log_length: float) -> float:
        return float(np.exp(-((gaps / math.exp(log_length)) ** power)).mean() - wanted)

    low, high = math.log(gaps.min()) - 3, math.log(gaps.max()) + 9
    return math.exp(high if excess(high) <= 0 else brentq(excess, low, high, xtol=1e-6))
