"""Estimating the settings of a SpatialCovariance from samples of error."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.models.correlogram import (
    Pairs,
    column_pairs,
    correlations,
    fit_ellipse,
    fit_length,
)
from xda.covariance.models.heights import heights
from xda.covariance.models.lengths import offsets
from xda.covariance.models.samples import centred
from xda.covariance.sampler import layout_for
from xda.errors import SettingsError, StateError
from xda.grid.earth import EARTH_RADIUS
from xda.grid.horizontal.space import Sphere
from xda.grid.layout import Arrays, Field, as_dataset
from xda.grid.vector import StateVector
from xda.kernels.random import generator
from xda.settings import names

_LEVEL_PAIRS = 200_000  # in all the columns that the vertical length is fitted to
_BATCH = 2**21  # values in the pairs that are correlated together


def fit_settings(
    samples: xr.Dataset | xr.DataArray,
    balance: Mapping[str, Sequence[str]] | None,
    variables: Sequence[str] | None,
    axes: Sequence[str] | None,
    differences: bool,
    anisotropic: bool,
) -> dict[str, Any]:
    """The arguments of SpatialCovariance; see its `fit`."""
    state = as_dataset(samples).compute()
    layout = layout_for(axes, state)
    if layout.members < 3:
        raise StateError(
            "SpatialCovariance.fit needs at least 3 samples along `member`. Rename the dimension "
            "that they lie along."
        )
    if anisotropic and len(layout.space.axes) != 2:
        raise SettingsError("SpatialCovariance.fit needs two horizontal axes to be anisotropic.")
    chosen = layout.analysed_variables(None if variables is None else names(variables))
    vector, arrays = StateVector(layout, map(layout.field, chosen)), Arrays(layout, state)
    errors = {field.name: _anomalies(arrays, field) for field in vector.fields}
    sources = _sources(vector.fields, balance)

    def labelled(array: np.ndarray, dims: tuple[str, ...]) -> xr.DataArray:
        return xr.DataArray(array, {d: state[d].variable for d in dims if d in state.indexes}, dims)

    found: dict[str, Any] = defaultdict(dict)
    for field in vector.fields:
        name, own = field.name, _by_row(errors[field.name], field)
        if sources.get(name):
            given = np.stack([_by_row(errors[source], field) for source in sources[name]])
            # A source that is dry explains nothing there.
            given = np.where(np.isnan(given).all(axis=1, keepdims=True), 0.0, given)
            slopes = _regress(own, given)
            own = centred(own - np.einsum("sl,snlc->nlc", slopes, given) * _varies(own))
            found["balance"][name] = {
                source: labelled(slope.reshape(field.row_shape), field.rows)
                for source, slope in zip(sources[name], slopes, strict=True)
            }
        count = np.count_nonzero(~np.isnan(own), axis=0)
        if count.max() < 3:
            raise StateError(
                f"SpatialCovariance.fit finds no point where 3 samples have {name!r} and all that "
                "it is regressed on. Leave it out with variables=[...], or give balance={}."
            )
        variance = np.nansum(own**2, axis=0) / np.where(count > 1, count - 1, np.nan)
        std = np.sqrt(variance / (2 if differences else 1))
        found["std"][name] = labelled(std.reshape(field.shape), field.dims)
        for setting, value in _scales(arrays, field, own, anisotropic).items():
            found[setting][name] = value
    return dict(found)


def _anomalies(arrays: Arrays, field: Field) -> np.ndarray:
    """NaN in gaps, under the mask, and where only one sample is left."""
    values = np.asarray(arrays[field.name])
    if (mask := arrays.mask(field)) is not None:
        values = np.where(np.asarray(mask).astype(bool), values, np.nan)
    values = centred(values)
    return np.where(np.count_nonzero(~np.isnan(values), axis=0) > 1, values, np.nan)


def _varies(anomalies: np.ndarray) -> np.ndarray:
    return (np.abs(anomalies) > 0).any(axis=0)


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
    usable = _varies(target) & ~np.isnan(target) & ~np.isnan(sources).any(axis=0)
    for row in np.flatnonzero(usable.any(axis=(0, 2))):
        given, wanted = sources[:, :, row][:, usable[:, row]].T, target[:, row][usable[:, row]]
        slopes[:, row] = np.linalg.lstsq(given, wanted, rcond=None)[0]
    return slopes


def _scales(arrays: Arrays, field: Field, errors: np.ndarray, anisotropic: bool) -> dict[str, Any]:
    """The lengths that anomalies (N, L, C) have, as settings."""
    found: dict[str, Any] = {}
    varies, z, errors = _varies(errors), None, np.moveaxis(errors, 0, -1).copy()
    if field.vertical:
        levels = heights(arrays, field)
        if height := _vertical(errors, varies, levels):
            metric = field.vertical.kind in ("depth", "height")
            found["vertical_length"] = f"{height:.6g} m" if metric else height
            z = levels / height if levels.shape[1] > 1 else None
    if field.grid.positions:
        lengths = _horizontal(field, errors, varies, z, anisotropic)
        sphere = isinstance(field.grid.space, Sphere)
        for setting, length in zip(("length", "meridional_length"), lengths, strict=False):
            found[setting] = f"{length * EARTH_RADIUS / 1e3:.6g} km" if sphere else length
    return found


def _vertical(errors: np.ndarray, varies: np.ndarray, z: np.ndarray) -> float | None:
    """From all pairs of levels in a sample of the columns."""
    upper, lower = np.triu_indices(len(z), 1)
    errors = errors.reshape(len(z), -1, errors.shape[-1])
    columns = np.flatnonzero(varies.reshape(len(z), -1).sum(axis=0) > 1)
    if not len(columns):
        return None
    columns = generator("columns").permutation(columns)[: _LEVEL_PAIRS // len(upper) + 1]
    found = [
        correlations(errors[i, columns], errors[j, columns])
        for i, j in zip(upper, lower, strict=True)
    ]
    r, count = map(np.concatenate, zip(*found, strict=True))
    z = z[:, columns % z.shape[1]]
    return fit_length(np.abs(z[upper] - z[lower]).ravel(), Pairs(r * count, count, count), 1)


def _horizontal(
    field: Field, errors: np.ndarray, varies: np.ndarray, z: np.ndarray | None, anisotropic: bool
) -> list[float]:
    """From pairs of columns on every row. `z` has the heights, in lengths, of levels that slope."""
    space, points = field.grid.space, field.grid.space.embed(field.grid.positions)
    columns = np.flatnonzero(varies.any(axis=0) & np.isfinite(points).all(axis=1))
    if len(columns) < 2:
        return []
    chosen, area = column_pairs(space, points[columns])
    (first, second), pairs = columns[chosen], Pairs(*np.zeros((3, len(area))))
    for row, own in enumerate(errors):
        wet = np.flatnonzero(varies[row, first] & varies[row, second])
        for part in np.array_split(wet, len(wet) * own.shape[1] // _BATCH + 1):
            r, count = correlations(own[first[part]], own[second[part]])
            # Along a sloping level, part of the fall in correlation is the vertical one.
            level = None if z is None else z[row * len(z) // len(errors)]
            kept = 1 if level is None else np.exp(-np.abs(level[first[part]] - level[second[part]]))
            pairs.value[part] += area[part] * count * kept * r
            pairs.weight[part] += area[part] * count * kept**2
            pairs.samples[part] = np.maximum(pairs.samples[part], count)
    way = offsets(space, points[first], points[second])
    length = fit_length(np.linalg.norm(way, axis=0), pairs, 2)
    if length is None or not anisotropic:
        return [] if length is None else [length]
    # Between its ends, a great circle turns against the meridians.
    way = np.sqrt((way**2 + offsets(space, points[second], points[first]) ** 2) / 2)
    if (lengths := fit_ellipse(way, pairs, length)) is None:
        raise StateError(
            f"The samples of {field.name!r} show no correlation along one of the two axes, as the "
            "grid is too narrow or too coarse. Fit without anisotropic=True."
        )
    return lengths.tolist()
