"""Applying the weights that an analysis returned to another ensemble."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xda.engine.transform.weights import PRIOR_MEMBER
from xda.errors import SettingsError, StateError, suggest
from xda.grid.encoding import unpacked
from xda.grid.labels import is_time, member_dimension, same_labels
from xda.grid.layout import as_dataset, floating_variables
from xda.grid.masks import MaskChoice, find_mask
from xda.obs.sample import discard_fills
from xda.settings import names


def apply_weights(
    weights: xr.Dataset,
    ensemble: xr.Dataset | xr.DataArray,
    *,
    variables: Sequence[str] | None = None,
    like: Mapping[str, str] | None = None,
    mask: MaskChoice = None,
) -> Any:
    """Combine an ensemble's members as an analysis combined its prior's. Lazy if either is.

    Points that are masked, missing in some member or without weights are left as they are.

    Args:
        weights: `analysis.weights`, or `run["weights"]`, of a method with `weights=True`.
        ensemble: The same members on the same grid. It may have other variables and times, and
            other levels unless the weights differ by level.
        variables: Those to change; by default, all floating-point ones with members.
        like: For a variable that several weights would fit, the analysed one to follow.
        mask: As for `analyze`.
    """
    weights = weights.to_dataset() if isinstance(weights, xr.DataTree) else weights
    matrices = {
        name: weights[key]
        for key in (weights.data_vars if isinstance(weights, xr.Dataset) else ())
        if PRIOR_MEMBER in weights[key].dims
        for name in json.loads(weights[key].attrs.get("variables", "[]"))
    }
    if not matrices:
        raise SettingsError(
            "apply_weights first takes the whole Dataset analysis.weights, from a method with "
            "weights=True, and then the ensemble."
        )
    state, like = as_dataset(ensemble), like or {}
    member = _matching_members(weights, state)
    able = [name for name in floating_variables(state) if member in state.variables[name].dims]
    chosen = able if variables is None else names(variables)
    for name in {*chosen, *like} - set(able):
        raise StateError(
            f"{name!r} is no floating-point variable with members. {suggest(name, able)}"
        )
    for name in set(like.values()) - matrices.keys():
        raise SettingsError(f"like: {name!r} was not analysed. {suggest(name, matrices)}")
    result = unpacked(state, chosen).copy()
    for name in chosen:
        matrix = matrices.get(like.get(name, name))
        matrix = _fitting(matrices, state, name, member) if matrix is None else matrix
        _require_same_grid(matrix, state, name)
        old = result.variables[name]
        new = _combined(name, old, matrix, find_mask(state, name, mask), member)
        result[name] = old.copy(data=new.data)
    if isinstance(ensemble, xr.DataArray):
        return result[next(iter(state.data_vars))].rename(ensemble.name)
    return result


def _own_member(weights: xr.Dataset | xr.DataArray) -> str:
    """The dimension of the posterior members, which keeps the prior's name for it."""
    matrix = weights
    if isinstance(weights, xr.Dataset):
        matrix = next(each for each in weights.values() if "variables" in each.attrs)
    return member_dimension(matrix) or str(matrix.dims[matrix.get_axis_num(PRIOR_MEMBER) + 1])


def _matching_members(weights: xr.Dataset, state: xr.Dataset) -> str:
    member, count = member_dimension(state), weights.sizes[PRIOR_MEMBER]
    found = state.sizes[member] if member else 0
    if member is None or not found == count == weights.sizes[_own_member(weights)]:
        raise StateError(f"The weights are for {count} members, and the ensemble has {found}.")
    ours, theirs = weights[PRIOR_MEMBER].values, state[member].values
    if member in state.indexes and ours.tolist() != theirs.tolist():
        raise StateError(
            f"The weights are for the members {ours}, not {theirs}. Put the same members in the "
            "same order, or relabel them."
        )
    return member


def _places(matrix: xr.DataArray) -> set:
    return set(matrix.dims) - {PRIOR_MEMBER, _own_member(matrix)}


def _fitting(
    matrices: dict[str, xr.DataArray], state: xr.Dataset, name: str, member: str
) -> xr.DataArray:
    """The weights for a variable that was not analysed: the one set that spans most of it."""
    dims = {dim for dim in state[name].dims if dim != member and not is_time(state, dim)}
    fits: dict[int, dict[Any, str]] = {}
    for analysed, matrix in matrices.items():
        places = _places(matrix) - {"time"}
        # A parameter's weights come from all observations, and would not be local in a field.
        if places <= dims and (places or not dims or not matrix.attrs["localised"]):
            fits.setdefault(len(places), {}).setdefault(matrix.name, analysed)
    if not fits:
        raise StateError(
            f"No weights fit {name!r}, along ({', '.join(map(str, state[name].dims))}). Put it on "
            "the grid and levels of an analysed variable, or leave it out with variables=[...]."
        )
    first, *others = fits[max(fits)].values()
    if others:
        raise StateError(
            f"{name!r} could take the weights of any of {', '.join([first, *others])}. "
            f"Choose with like={{{name!r}: {first!r}}}."
        )
    return matrices[first]


def _require_same_grid(matrix: xr.DataArray, state: xr.Dataset, name: str) -> None:
    places, variable = _places(matrix), state.variables[name]
    differing = [dim for dim in places if variable.sizes.get(dim) != matrix.sizes[dim]]
    for key, coordinate in matrix.coords.items():
        along = coordinate.dims and set(coordinate.dims) <= places
        if along and key in state.variables and not differing:
            own, other = coordinate.variable, state.variables[key]
            if not (own.broadcast_equals(other) if key == "time" else same_labels(own, other)):
                differing.append(key)
    if differing:
        key = min(map(str, differing))
        fix = "Select one time of the weights" if key == "time" else "Give it the analysis's grid"
        raise StateError(f"{name!r} differs from the weights along {key!r}. {fix}.")


def _combined(
    name: str, old: xr.Variable, matrix: xr.DataArray, mask: xr.Variable | None, member: str
) -> xr.Variable:
    after, values, shares = _own_member(matrix), old, matrix.variable
    valid = xr.Variable((), True) if mask is None else mask.astype(bool)
    valid = valid.isel({dim: 0 for dim in valid.dims if dim not in old.dims})
    valid = valid.all(member) if member in valid.dims else valid
    if old.chunks or shares.chunks:
        sizes: dict[Any, Any] = {**shares.chunksizes, **old.chunksizes}
        sizes |= dict.fromkeys((member, after, PRIOR_MEMBER), -1)
        values, shares, valid = (
            each.chunk({dim: sizes.get(dim, -1) for dim in each.dims})
            for each in (values, shares, valid)
        )
    new = xr.apply_ufunc(
        _multiply,
        values,
        shares,
        valid,
        kwargs={"name": name},
        input_core_dims=[[member], [PRIOR_MEMBER, after], []],
        output_core_dims=[[member]],
        dask="parallelized",
        output_dtypes=[old.dtype],
    ).transpose(*old.dims)
    return new.chunk(old.chunksizes) if old.chunks else new


def _multiply(values: np.ndarray, matrix: np.ndarray, valid: np.ndarray, name: str) -> np.ndarray:
    """values (..., N) + anomalies @ (matrix (..., N, N) - I), where that is finite."""
    work = np.array(values, float, order="C")
    discard_fills(name, work)
    centred = work - work[..., :1]
    centred -= centred.mean(axis=-1, keepdims=True)
    work += (centred[..., None, :] @ matrix)[..., 0, :] - centred
    usable = np.isfinite(work).all(axis=-1) & valid
    return np.where(usable[..., None], work, values).astype(values.dtype, copy=False)
