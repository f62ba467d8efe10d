"""The covariance of an ensemble, localised by a Schur product."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from xda.covariance.localization import GaspariCohn, Localization, Taper, as_localization
from xda.covariance.models.base import Nominal, Root, Term, fixed_levels, top_level
from xda.covariance.models.heights import HeightCovariance
from xda.covariance.models.horizontal import taper_root
from xda.covariance.models.matrix import DenseRoot
from xda.covariance.models.samples import covariance_factors, warn_of_gaps
from xda.covariance.models.sloping import SlopingRoot, SlopingTaper
from xda.covariance.sampler import require_alignment
from xda.errors import SettingsError, StateError
from xda.grid.labels import attribute, is_time, member_dimension
from xda.grid.layout import Array, Field, Layout, as_dataset
from xda.grid.units import conversion
from xda.grid.vector import StateVector
from xda.kernels.spatial.convolution import correlation_root
from xda.kernels.spatial.taper import taper as taper_at


@dataclass(frozen=True, eq=False)
class EnsembleCovariance(HeightCovariance):
    """The members' sample covariance, multiplied element by element by a taper.

    Args:
        ensemble: Members on the state's grid, with every analysed variable. A point that some
            members lack is estimated from the others.
        localization: A `GaspariCohn` taper, or a `Localization` with one for `horizontal`,
            `vertical` or both. A variable without levels lies at the level nearest the surface.
    """

    ensemble: xr.Dataset | xr.DataArray
    localization: Taper | Localization | None = None

    def __post_init__(self) -> None:
        check_is_ensemble(self.ensemble, "EnsembleCovariance")
        # A store knows a Dataset by its values even when it is lazy.
        object.__setattr__(self, "ensemble", as_dataset(self.ensemble))
        check_tapers(self, self.localization)

    @property
    def _tapers(self) -> Any:
        return as_localization(self.localization) or Localization()

    def _root_at(self, vector: StateVector, valid: np.ndarray, z: dict[str, np.ndarray]) -> Root:
        factors = {
            field.name: np.asarray(scaled_anomalies(self.ensemble, vector.layout, field))
            for field in vector.fields
        }
        for name, wet in vector.unpack(valid).items():
            cause = f"EnsembleCovariance has fewer than 2 members of {name!r}"
            warn_of_gaps(np.isnan(factors[name][:1]), wet, cause, "B is 0 there")
        return self.localizer(vector, z)(factors, valid)

    def localizer(self, vector: StateVector, z: dict[str, np.ndarray] | None = None) -> "Localizer":
        """The square root of the taper, which is costly to find and serves any members.

        It holds for the levels `z`, which `heights` gives.
        """
        layout = vector.layout
        if self._tapers == Localization():
            return Localizer(vector)
        grids = list(dict.fromkeys(field.grid for field in vector.fields))
        edges = np.cumsum([0, *(grid.size for grid in grids)])
        whole: Any = csr_array(np.ones((edges[-1], 1)))
        if (profile := self._profile(vector)) is not None:
            points = np.concatenate([layout.space.embed(grid.positions) for grid in grids])
            whole = taper_root(layout.space, points, profile)
        horizontal = {grid: whole[edges[i] : edges[i + 1]] for i, grid in enumerate(grids)}
        own = self.heights(vector) if z is None else z
        if all(each.shape[1] == 1 for each in own.values()):
            levels = {name: each[:, 0] for name, each in own.items()}
            return Localizer(vector, horizontal, self._vertical(vector, levels).rows)
        cutoff = self._tapers.vertical.profile(self._layered(vector)[0].vertical.length).cutoff
        return Localizer(vector, horizontal, sloping=SlopingTaper(vector, horizontal, own, cutoff))

    def nominal(self, vector: StateVector) -> Nominal:
        layout, profile = vector.layout, self._profile(vector)
        factors = {f.name: scaled_anomalies(self.ensemble, layout, f) for f in vector.fields}
        horizontal = None if profile is None else partial(layout.space.taper, **profile._asdict())
        count = len(factors[vector.fields[0].name])
        levels = {field.name: fixed_levels(field) for field in self._layered(vector)}
        term = replace(self._vertical(vector, levels), count=count, horizontal=horizontal)
        return [(term, factors)]

    def _profile(self, vector: StateVector) -> Any:
        if self._tapers.horizontal is None:
            return None
        for field in vector.fields:
            if not field.grid.positions:
                raise SettingsError(
                    f"{field.name!r} has no position that the observations also have, so its "
                    "covariance cannot be localised. Leave it out with variables=[...]."
                )
        return self._tapers.horizontal.profile(vector.layout.space.length)

    def _layered(self, vector: StateVector) -> list[Any]:
        """The fields whose levels are tapered."""
        if self._tapers.vertical is None:
            return []
        if len({field.vertical.kind for field in vector.fields if field.vertical}) != 1:
            raise SettingsError(
                "To localise a covariance in the vertical, the analysed variables need levels of "
                "one kind: depth, height or pressure."
            )
        return [field for field in vector.fields if field.vertical]

    def _vertical(self, vector: StateVector, own: dict[str, np.ndarray]) -> Term:
        """The vertical taper alone, for each variable's levels, which all columns share."""
        if not own:
            return Term(1)
        vertical = self._layered(vector)[0].vertical
        levels = np.unique(np.concatenate(list(own.values())))
        profile = self._tapers.vertical.profile(vertical.length)
        root = correlation_root(taper_at(np.abs(levels[:, None] - levels), *profile), 1e-6)
        top, rows = top_level(vertical, levels), {}
        for field in vector.fields:
            index = np.searchsorted(levels, own.get(field.name, levels[[top]]))
            rows[field.name] = root[np.repeat(index, math.prod(field.row_shape) // len(index))]
        return Term(1, vertical=vertical, levels=levels, root=root, top=top, rows=rows)


@dataclass(frozen=True, eq=False)
class Localizer:
    """The taper's root: `horizontal` (columns, nodes) by grid, and `rows` (L, R) by variable.

    On levels that differ between columns, `sloping` takes the place of `rows`.
    """

    vector: StateVector
    horizontal: dict[Any, Any] | None = None
    rows: dict[str, np.ndarray] | None = None
    sloping: SlopingTaper | None = None

    def __call__(self, factors: dict[str, np.ndarray], valid: np.ndarray) -> Root:
        """U for scaled anomalies (N, *field.shape) by variable, which are used up."""
        wet = self.vector.unpack(valid)
        for name, values in factors.items():
            np.copyto(values, 0.0, where=~(np.isfinite(values) & wet[name]))
        if self.horizontal is None:
            return DenseRoot(self.vector.pack(factors).T)
        if self.sloping is not None:
            return SlopingRoot(self.vector, self.sloping, factors)
        return _SchurRoot(self.vector, [self._part(f, factors) for f in self.vector.fields])

    def _part(self, field: Field, factors: dict[str, np.ndarray]) -> "_SchurPart":
        assert self.horizontal is not None
        values = factors.pop(field.name)
        x = np.moveaxis(values.reshape(len(values), -1, field.grid.size), 0, -1).copy()
        # Rows that share their vertical weights share the horizontal product too.
        v = np.ones((1, 1)) if self.rows is None else self.rows[field.name]
        runs = x.reshape(len(v), -1, *x.shape[1:])
        return _SchurPart(field, runs, v, self.horizontal[field.grid])

    def along(self, other: StateVector) -> "Localizer":
        """The same control vector for the same variables with further rows, such as times."""
        if self.horizontal is None:
            return Localizer(other)
        own = {field.name: field for field in self.vector.fields}
        horizontal = {f.grid: self.horizontal[own[f.name].grid] for f in other.fields}
        if self.rows is None:
            return Localizer(other, horizontal, sloping=self.sloping)
        # The vertical is the slowest of the rows, and all rows of a level share their weights.
        rows = {}
        for field in other.fields:
            levels = field.shape[0] if field.vertical else 1
            rows[field.name] = self.rows[field.name][:: len(self.rows[field.name]) // levels]
        return Localizer(other, horizontal, rows)


class _SchurPart(NamedTuple):
    """One variable's factors."""

    field: Field
    runs: np.ndarray  # X, in runs of rows that share their vertical weights
    vertical: np.ndarray  # V
    horizontal: Any  # H


class _SchurRoot(Root):
    """x[l, c] = sum over n, r and j of X[l, c, n] V[l, r] H[c, j] v[r, j, n]."""

    def __init__(self, vector: StateVector, parts: list[_SchurPart]) -> None:
        self.vector, self.parts, first = vector, parts, parts[0]
        self.modes, self.nodes = first.vertical.shape[1], first.horizontal.shape[1]
        self.members = first.runs.shape[-1]
        self.size, self.state_size = self.modes * self.nodes * self.members, vector.size

    def _apply(self, v: np.ndarray) -> np.ndarray:
        count, out = v.shape[1], {}
        for field, runs, vertical, horizontal in self.parts:
            x = np.empty((count, *runs.shape[:-1]))
            for k, control in enumerate(vertical @ v.reshape(self.modes, -1)):
                weights = horizontal @ control.reshape(self.nodes, -1)
                weights = weights.reshape(-1, self.members, count)
                x[:, k] = np.einsum("lcn,cnm->mlc", runs[k], weights)
            out[field.name] = x.reshape(count, *field.shape)
        return self.vector.pack(out).T

    def _adjoint(self, x: np.ndarray) -> np.ndarray:
        count, own = x.shape[1], self.vector.unpack(x.T)
        v = np.zeros((self.modes, self.nodes * self.members * count))
        for field, runs, vertical, horizontal in self.parts:
            values = own[field.name].reshape(count, *runs.shape[:-1])
            controls = np.empty((len(runs), self.nodes * self.members * count))
            for k, run in enumerate(runs):
                weights = np.einsum("lcn,mlc->cnm", run, values[:, k])
                controls[k] = (horizontal.T @ weights.reshape(len(weights), -1)).ravel()
            v += vertical.T @ controls
        return np.reshape(v, (self.size, count))


def check_tapers(owner: object, localization: Taper | Localization | None) -> None:
    given = as_localization(localization) or Localization()
    fit = all(isinstance(t, GaspariCohn | None) for t in (given.horizontal, given.vertical))
    if not fit or given != Localization(given.horizontal, given.vertical):
        raise SettingsError(
            f"{type(owner).__name__}: localization must be GaspariCohn in the horizontal or "
            f"vertical, as other tapers give no covariance, not {localization!r}."
        )


def check_is_ensemble(ensemble: xr.Dataset | xr.DataArray, owner: str) -> None:
    state = as_dataset(ensemble)
    if state.sizes.get(member_dimension(state), 0) < 2:
        raise StateError(
            f"{owner} needs an ensemble with at least 2 along `member`, but it has the sizes "
            f"{dict(state.sizes)}. Rename the dimension for members."
        )


def scaled_anomalies(ensemble: xr.Dataset | xr.DataArray, layout: Layout, field: Field) -> Array:
    """(members - mean) / sqrt(N - 1), as (N, *field.shape) in the state's units; lazy if it was.

    Where members are missing, the others count alone. It is NaN where fewer than 2 are left.
    """
    static, name = as_dataset(ensemble), field.name
    member = str(member_dimension(static))
    if name not in static.data_vars or member not in static[name].dims:
        raise StateError(
            f"The static ensemble has no members of {name!r}. Add them, or leave the variable "
            "out with variables=[...]."
        )
    given = static[name]
    given = given.squeeze([d for d in given.dims if given.sizes[d] == 1 and is_time(static, d)])
    require_alignment(given.isel({member: 0}), layout.template, name, "The static ensemble")
    sizes = {member: given.sizes[member], **dict(zip(field.dims, field.shape, strict=True))}
    for dim in sizes.keys() - set(given.dims):
        if sizes[dim] > 1:
            raise StateError(f"In the static ensemble, {name!r} lacks the dimension {dim!r}.")
    values = covariance_factors(given.variable.set_dims(sizes).data)
    units = attribute(given.variable, "units")
    values *= conversion(units, field.units)[0] if units and field.units else 1.0
    return values
