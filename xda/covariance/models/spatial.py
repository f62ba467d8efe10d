"""A covariance from standard deviations, length scales and a linear balance."""

import graphlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.covariance.models.base import Covariance, Nominal, Root, Term, fixed_levels, top_level
from xda.covariance.models.fitting import fit_settings
from xda.covariance.models.horizontal import GaussianRoots, gaussian
from xda.covariance.random_fields import check_scales
from xda.covariance.sampler import require_alignment
from xda.errors import SettingsError
from xda.grid.layout import Array, Arrays, Field, Layout
from xda.grid.vector import StateVector
from xda.kernels.spatial.convolution import correlation_root


class _Link(NamedTuple):
    """One term of the balance: the target's error gains `coefficient` times the source's."""

    target: str
    source: str
    coefficient: Array


@dataclass(frozen=True, eq=False)
class SpatialCovariance(Covariance):
    """Errors of a given size that are correlated over given distances, and not across land.

    As in `RandomField`, they are independent along each direction that is given no scale.

    Args:
        std: The standard deviation, in each variable's units: a number, a field along some of the
            variable's dimensions, or a mapping of these for every analysed variable. For a
            variable in `balance`, it is that of the unbalanced part.
        length: L in the horizontal correlation exp(-(d/L)²), or one by variable. On the sphere it
            needs a unit, as in "500 km", and d is the chord.
        vertical_length: H in the correlation exp(-|dz|/H) between levels, or one by variable:
            "200 m", a plain number in the logarithm of pressure, or `math.inf`.
        balance: With `{"salt": {"temp": -0.1}}`, the error of salt is its own plus -0.1 times that
            of temp. A coefficient may be a field. A source lies on its target's grid, and has the
            same levels or none.
    """

    std: float | xr.DataArray | Mapping[str, float | xr.DataArray]
    length: float | str | Mapping[str, float | str] | None = None
    vertical_length: float | str | Mapping[str, float | str] | None = None
    balance: Mapping[str, Mapping[str, float | xr.DataArray]] | None = None

    def __post_init__(self) -> None:
        check_scales(self, "length", "vertical_length", by_variable=True)
        balance = {} if self.balance is None else self.balance
        if not isinstance(balance, Mapping) or not all(
            isinstance(sources, Mapping) and all(map(_is_coefficient, sources.values()))
            for sources in balance.values()
        ):
            raise self._refuse("balance", "a mapping such as {'salt': {'temp': -0.1}}")
        try:
            graphlib.TopologicalSorter(balance).prepare()
        except graphlib.CycleError:
            raise self._refuse("balance", "such that no variable depends on itself") from None

    @classmethod
    def fit(
        cls,
        samples: xr.Dataset | xr.DataArray,
        *,
        balance: Mapping[str, Sequence[str]] | None = None,
        variables: Sequence[str] | None = None,
        axes: Sequence[str] | None = None,
        differences: bool = False,
    ) -> "SpatialCovariance":
        """Estimate every setting from samples of error along `member`, which are read into memory.

        The lengths give the mean correlation that the samples have between neighbouring points.

        Args:
            samples: An ensemble, or differences between forecasts valid at the same time.
            balance: For some variables, those to regress them on, level by level. By default,
                each is regressed on the earlier ones that have its dimensions; `{}` for none.
            variables: The variables to fit; by default, all.
            axes: The Cartesian coordinates along which distance is measured, as in `RandomField`.
            differences: Each sample is a difference of two errors, so halve the variance.
        """
        return cls(**fit_settings(samples, balance, variables, axes, differences))

    def _root(self, vector: StateVector, valid: np.ndarray) -> Root:
        self._check_against(vector)
        layout, wet = vector.layout, vector.unpack(valid)
        roots: dict[tuple, GaussianRoots] = {}
        parts = []
        for field in vector.fields:
            key = field.grid, self._length(layout, field)
            rows = wet[field.name].reshape(-1, field.grid.size)
            if field.grid.positions:
                rows = rows & np.isfinite(layout.space.embed(field.grid.positions)).all(axis=1)
            horizontal = roots.setdefault(key, GaussianRoots(*key))
            std = np.asarray(self._std(layout, field))
            parts.append(_Unbalanced(layout, field, horizontal, rows, self._height(field), std))
        links = [
            _Link(target, source, np.asarray(coefficient) * wet[target])
            for target, source, coefficient in self._links(vector)
        ]
        return _SpatialRoot(vector, parts, links)

    def nominal(self, vector: StateVector) -> Nominal:
        self._check_against(vector)
        layout, links, terms = vector.layout, self._links(vector), []
        for field in vector.fields:
            if math.prod(field.row_shape[bool(field.vertical) :]) > 1:
                raise SettingsError(
                    f"Local OI cannot place observations along ({', '.join(field.rows)}) of "
                    f"{field.name!r}. Use OI without localization, or Var3D."
                )
            factors = {field.name: self._std(layout, field)}
            for target, source, coefficient in links:
                if source in factors:
                    shape = (1,) * (coefficient.ndim - factors[source].ndim) + factors[source].shape
                    share = coefficient * factors[source].reshape(shape)
                    factors[target] = factors.get(target, 0) + share
            length, height = self._length(layout, field), self._height(field)
            if length is None:
                raise SettingsError(f"Local OI needs a horizontal length for {field.name!r}.")
            horizontal = partial(gaussian, layout.space, length)
            if field.vertical is None or height == math.inf:
                terms.append((Term(1, horizontal), factors))
                continue
            levels = fixed_levels(field)
            root = np.eye(len(levels))
            if height is not None:
                root = correlation_root(np.exp(-np.abs(levels[:, None] - levels) / height))
            top, rows = top_level(field.vertical, levels), dict.fromkeys(factors, root)
            terms.append((Term(1, horizontal, field.vertical, levels, root, top, rows), factors))
        return terms

    def _check_against(self, vector: StateVector) -> None:
        for name in ("std", "length", "vertical_length"):
            if isinstance(by_variable := getattr(self, name), Mapping):
                for key in by_variable:
                    vector.layout.require(key, f"SpatialCovariance.{name}")
        if self.vertical_length is not None and not any(f.vertical for f in vector.fields):
            raise SettingsError("vertical_length is given, but no analysed variable has levels.")
        if self.length is not None:
            if not any(field.grid.positions for field in vector.fields):
                raise SettingsError(
                    "SpatialCovariance has a length, but no analysed variable has a position that "
                    "the observations also have."
                )
            for field in vector.fields:
                vector.layout.require_place(field)

    def _std(self, layout: Layout, field: Field) -> Array:
        if isinstance(self.std, Mapping) and field.name not in self.std:
            raise SettingsError(
                f"SpatialCovariance has no std for {field.name!r}. Give one, which may be 0, or "
                "leave the variable out with variables=[...]."
            )
        return _arranged(_own(self.std, field), layout, field, "std")

    def _length(self, layout: Layout, field: Field) -> float | None:
        given = _own(self.length, field)
        return None if given is None or not field.grid.positions else layout.space.length(given)

    def _height(self, field: Field) -> float | None:
        given = _own(self.vertical_length, field)
        if given is None or field.vertical is None:
            return None
        return math.inf if given == math.inf else field.vertical.length(given)

    def _links(self, vector: StateVector) -> list[_Link]:
        """In an order in which a variable is a target before it is a source."""
        layout, balance, links = vector.layout, self.balance or {}, []
        for name in graphlib.TopologicalSorter(balance).static_order():
            layout.require(name, "SpatialCovariance.balance")
            if name not in vector.slices:
                continue
            for origin, given in balance.get(name, {}).items():
                target, source = layout.field(name), layout.field(origin)
                alike = source.grid is target.grid and source.rows in ((), target.rows)
                if origin not in vector.slices or not alike:
                    raise SettingsError(
                        f"To balance {name!r}, {origin!r} must be analysed, lie on the same grid, "
                        "and have the same levels or none."
                    )
                links.append(_Link(name, origin, _arranged(given, layout, target, "balance")))
        return links


class _Unbalanced:
    """One variable's own error: horizontal roots row by row, a chain down the levels, and std."""

    def __init__(
        self,
        layout: Layout,
        field: Field,
        horizontal: GaussianRoots,
        wet: np.ndarray,
        height: float | None,
        std: np.ndarray,
    ) -> None:
        self.field, self.roots = field, [horizontal(row) for row in wet]
        self.edges = np.cumsum([0, *(root.shape[1] for root in self.roots)])
        self.std = (np.broadcast_to(std[0], field.shape).reshape(wet.shape) * wet)[..., None]
        # x[row] = kept x[above] + fresh e[row], which leaves the variance at 1.
        self.chain: list[tuple[int, int, np.ndarray, np.ndarray]] = []
        if height is not None:
            levels = np.asarray(Arrays(layout, layout.template).levels(field)[0], float).mean(0)
            levels = np.broadcast_to(levels, field.shape).reshape(wet.shape)
            rows = np.arange(len(wet)).reshape(field.shape[0], -1)
            counts = wet.sum(axis=1)
            rows = rows[::-1] if counts[rows[-1]].sum() > counts[rows[0]].sum() else rows
            for above, row in zip(rows[:-1].ravel(), rows[1:].ravel(), strict=True):
                kept = np.nan_to_num(np.exp(-np.abs(levels[row] - levels[above]) / height))
                kept = (kept * wet[row] * wet[above])[:, None]
                self.chain.append((int(above), int(row), kept, np.sqrt(1 - kept**2)))

    def apply(self, v: np.ndarray) -> np.ndarray:
        """(controls, m) to (m, *field.shape)."""
        parts = np.split(v, self.edges[1:-1])
        x = np.stack([root @ part for root, part in zip(self.roots, parts, strict=True)])
        for above, row, kept, fresh in self.chain:
            x[row] = kept * x[above] + fresh * x[row]
        return np.moveaxis(x * self.std, -1, 0).reshape(v.shape[1], *self.field.shape)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        x = np.moveaxis(values.reshape(len(values), len(self.roots), -1), 0, -1) * self.std
        for above, row, kept, fresh in reversed(self.chain):
            x[above] += kept * x[row]
            x[row] *= fresh
        return np.concatenate([root.T @ row for root, row in zip(self.roots, x, strict=True)])


class _SpatialRoot(Root):
    def __init__(self, vector: StateVector, parts: list[_Unbalanced], links: list[_Link]) -> None:
        self.vector, self.parts, self.links = vector, parts, links
        self.edges = np.cumsum([part.edges[-1] for part in parts])
        self.size, self.state_size = int(self.edges[-1]), vector.size

    def _apply(self, v: np.ndarray) -> np.ndarray:
        pairs = zip(self.parts, np.split(v, self.edges[:-1]), strict=True)
        x = {part.field.name: part.apply(own) for part, own in pairs}
        for target, source, coefficient in self.links:
            extra = tuple(range(1, 1 + x[target].ndim - x[source].ndim))
            x[target] += coefficient * np.expand_dims(x[source], extra)
        return self.vector.pack(x).T

    def _adjoint(self, x: np.ndarray) -> np.ndarray:
        own = self.vector.unpack(x.T)
        for target, source, coefficient in reversed(self.links):
            extra = tuple(range(1, 1 + own[target].ndim - own[source].ndim))
            own[source] = own[source] + (coefficient * own[target]).sum(axis=extra)
        return np.concatenate([part.adjoint(own[part.field.name]) for part in self.parts])


def _own(setting: Any, field: Field) -> Any:
    return setting.get(field.name) if isinstance(setting, Mapping) else setting


def _is_coefficient(value: object) -> bool:
    return isinstance(value, xr.DataArray) or (isinstance(value, Real) and math.isfinite(value))


def _arranged(value: Any, layout: Layout, field: Field, purpose: str) -> Array:
    """A number or DataArray with the axes of a field's plain array, and 0 where it is missing."""
    if not isinstance(value, xr.DataArray):
        return np.full((1,) * (1 + len(field.dims)), float(value))
    if layout.member in value.dims:
        raise SettingsError(f"{purpose} for {field.name!r} cannot vary along {layout.member!r}.")
    require_alignment(value, layout.template, field.name, purpose)
    return layout.arrange(value.variable.fillna(0).astype(float), field)
