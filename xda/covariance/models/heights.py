"""The true heights of a variable's points, in the measure of its vertical coordinate."""

import numpy as np
import xarray as xr

from xda.covariance.models.base import Background, Covariance, Root
from xda.errors import SettingsError
from xda.grid.labels import attribute
from xda.grid.layout import Arrays, Field
from xda.grid.vector import StateVector
from xda.grid.vertical.coordinate import Vertical, fixed_vertical


class HeightCovariance(Covariance):
    """A covariance that goes by true heights, and so is made again when the levels move."""

    def resolve(
        self, vector: StateVector, valid: np.ndarray | None = None, state: Arrays | None = None
    ) -> Root:
        own = self.heights(vector, state)
        key = vector.layout, tuple(vector.slices), [z.tobytes() for z in own.values()]
        known_key, known_valid, root = self.__dict__.get("_resolved", (None, None, None))
        if known_key != key or not (valid is None or np.array_equal(valid, known_valid)):
            valid = Background(vector, valid, state).valid
            root = self._root_at(vector, valid, own)
            self.__dict__["_resolved"] = key, valid, root
        return root

    def heights(self, vector: StateVector, state: Arrays | None = None) -> dict[str, np.ndarray]:
        """Those that matter to B, by variable; by default of the state that gave the layout."""
        state = state or Arrays(vector.layout, vector.layout.template)
        return {field.name: heights(state, field) for field in self._layered(vector)}

    def _layered(self, vector: StateVector) -> list[Field]:
        """The variables whose levels are correlated by distance."""
        raise NotImplementedError

    def _root_at(self, vector: StateVector, valid: np.ndarray, z: dict[str, np.ndarray]) -> Root:
        raise NotImplementedError


def heights(arrays: Arrays, field: Field) -> np.ndarray:
    """(levels, columns), or (levels, 1) if all columns agree.

    They are the mean over members. A point without a height takes the mean of its level.
    """
    if field.vertical and field.vertical.levels is not None:
        return _continued(field.vertical.levels[:, None])
    given = np.moveaxis(np.asarray(arrays.levels(field)[0], float), 1, 0)
    z = _mean(given, tuple(range(1, len(field.rows) + 1)))
    z = np.broadcast_to(z, (len(z), *field.grid.shape)).reshape(len(z), -1)
    highest = np.fmax.reduce(z, axis=1, keepdims=True)
    if not (z < highest).any():
        return _continued(highest)
    return _continued(np.where(np.isfinite(z), z, _mean(z, (1,))[:, None]))


def _mean(values: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    known = np.isfinite(values)
    count = known.sum(axis=axes)
    return values.sum(axis=axes, where=known) / np.where(count, count, np.nan)


def _continued(z: np.ndarray) -> np.ndarray:
    """A level that has no height anywhere takes those of the nearest that has."""
    known = np.flatnonzero(np.isfinite(z[:, 0]))
    if len(known) == len(z):
        return z
    if not len(known):
        return np.zeros((len(z), 1))
    return z[known[np.abs(np.arange(len(z))[:, None] - known).argmin(axis=1)]]


def in_lengths(z: np.ndarray, length: float | str | xr.DataArray, vertical: Vertical) -> np.ndarray:
    """The integral of dz / H up to each height. Between a profile's values, 1 / H is linear."""
    if not isinstance(length, xr.DataArray):
        return z / (np.inf if length == np.inf else vertical.length(length))
    knots, rate = _profile(length, vertical)
    below = np.concatenate([[0.0], np.cumsum(np.diff(knots) * (rate[1:] + rate[:-1]) / 2)])
    inside = z.clip(knots[0], knots[-1])
    k, here = np.searchsorted(knots, inside, side="right") - 1, np.interp(z, knots, rate)
    return below[k] + (inside - knots[k]) * (rate[k] + here) / 2 + (z - inside) * here


def _profile(length: xr.DataArray, vertical: Vertical) -> tuple[np.ndarray, np.ndarray]:
    """Rising heights in the measure of `vertical`, and 1 / H at each."""
    dim = str(length.dims[0])
    own = fixed_vertical(dim, length[dim].variable)
    opposite = {own.kind, vertical.kind} == {"depth", "height"}
    if not opposite and (
        own.kind != vertical.kind or (own.kind == "level" and dim != vertical.dim)
    ):
        raise SettingsError(
            f"vertical_length varies along {dim!r}, but the levels are placed by {vertical.kind} "
            f"({vertical.name!r}). Give it a coordinate of that kind."
        )
    assert own.levels is not None
    knots, first = np.unique(-own.levels if opposite else own.levels, return_index=True)
    try:
        unit = vertical.length(f"1 {attribute(length.variable, 'units')}".removesuffix(" 1"))
    except SettingsError:
        wanted = "such as 'm'" if vertical.kind in ("depth", "height") else "of '1', or none"
        raise SettingsError(
            f"Along {vertical.name!r}, vertical_length needs a `units` attribute {wanted}."
        ) from None
    return knots, 1 / (unit * length.values[first])
