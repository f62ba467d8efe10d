"""A covariance from standard deviations, length scales and a linear balance."""

import graphlib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xda.covariance.models.base import Nominal, Root, Term, fixed_levels, top_level
from xda.covariance.models.fitting import fit_settings
from xda.covariance.models.heights import HeightCovariance, in_lengths
from xda.covariance.models.horizontal import GaussianRoots, gaussian
from xda.covariance.models.lengths import Lengths, VaryingGaussian, lengths_of
from xda.covariance.models.samples import warn_of_gaps
from xda.covariance.models.vertical import ColumnChains, NodeChains
from xda.covariance.random_fields import check_scales
from xda.covariance.sampler import require_alignment
from xda.errors import SettingsError
from xda.grid.layout import Array, Field, Layout
from xda.grid.vector import StateVector
from xda.kernels.spatial.convolution import correlation_root
from xda.kernels.spatial.points import blank_fills

Scale: TypeAlias = float | str | xr.DataArray

_SCALES = "length", "meridional_length", "vertical_length"


class _Link(NamedTuple):
    """One term of the balance: the target's error gains `coefficient` times the source's."""

    target: str
    source: str
    coefficient: Array


@dataclass(frozen=True, eq=False)
class SpatialCovariance(HeightCovariance):
    """Errors of a given size that are correlated over given distances, and not across land.

    As in `RandomField`, they are independent along each direction that is given no scale.

    Args:
        std: The standard deviation, in each variable's units: a number, a field along some of the
            variable's dimensions, or a mapping of these for every analysed variable. For a
            variable in `balance`, it is that of the unbalanced part.
        length: L in the horizontal correlation exp(-(d/L)²), or one by variable. On the sphere it
            needs a unit, as in "500 km", and d is the chord. A field with a `units` attribute lets
            it vary from place to place, and by level.
        vertical_length: H in the correlation exp(-|dz|/H) between true heights, or one by variable:
            "200 m", a plain number in the logarithm of pressure, or `math.inf`. It may be a
            profile along a coordinate of depth, height or pressure.
        balance: With `{"salt": {"temp": -0.1}}`, the error of salt is its own plus -0.1 times that
            of temp. A coefficient may be a field. A source lies on its target's grid, and has the
            same levels or none.
        meridional_length: The length from north to south, or along y, in any form of `length`,
            which is then that from east to west.
    """

    std: float | xr.DataArray | Mapping[str, float | xr.DataArray]
    length: Scale | Mapping[str, Scale] | None = None
    vertical_length: Scale | Mapping[str, Scale] | None = None
    balance: Mapping[str, Mapping[str, float | xr.DataArray]] | None = None
    meridional_length: Scale | Mapping[str, Scale] | None = None

    def __post_init__(self) -> None:
        check_scales(self, *_SCALES, by_variable=True)
        given = self.vertical_length
        for each in given.values() if isinstance(given, Mapping) else [given]:
            if isinstance(each, xr.DataArray) and not _is_profile(each):
                raise self._refuse("vertical_length", "positive, and vary along one dimension only")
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
        anisotropic: bool = False,
    ) -> "SpatialCovariance":
        """Estimate every setting from samples of error along `member`, which are read into memory.

        The lengths are fitted to the samples' correlation as a function of distance. A point that
        some samples lack is estimated from the others.

        Args:
            samples: An ensemble, or differences between forecasts valid at the same time.
            balance: For some variables, those to regress them on, level by level. By default,
                each is regressed on the earlier ones that have its dimensions; `{}` for none.
            variables: The variables to fit; by default, all.
            axes: The Cartesian coordinates along which distance is measured, as in `RandomField`.
            differences: Each sample is a difference of two errors, so halve the variance.
            anisotropic: Fit one length from east to west, and another from north to south.
        """
        return cls(**fit_settings(samples, balance, variables, axes, differences, anisotropic))

    def _layered(self, vector: StateVector) -> list[Field]:
        given = self.vertical_length
        return [f for f in vector.fields if f.vertical and _own(given, f) is not None]

    def _root_at(self, vector: StateVector, valid: np.ndarray, z: dict[str, np.ndarray]) -> Root:
        self._check_against(vector)
        layout, wet = vector.layout, vector.unpack(valid)
        roots, parts = {}, []
        for field in vector.fields:
            name, rows = field.name, wet[field.name].reshape(-1, field.grid.size)
            if field.grid.positions:
                rows = rows & np.isfinite(layout.space.embed(field.grid.positions)).all(axis=1)
            key = field.grid, self._length(layout, field, rows) if rows.any() else None
            if key not in roots:
                roots[key] = GaussianRoots(*key)
            levels = z.get(name)
            if field.vertical and levels is not None:
                levels = in_lengths(levels, _own(self.vertical_length, field), field.vertical)
            std = _filled(self._std(layout, field), wet[name], f"std of {name!r}")
            parts.append(_Unbalanced(field, roots[key], rows, levels, std))
        links = [
            _Link(target, source, _filled(given, wet[target], f"balance of {target!r}"))
            for target, source, given in self._links(vector)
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
            # Where its own std is missing, local OI skips a point and counts it.
            std = self._std(layout, field)
            factors = {field.name: _zeroed(std)}
            for target, source, coefficient in links:
                if source in factors:
                    shape = (1,) * (coefficient.ndim - factors[source].ndim) + factors[source].shape
                    share = _zeroed(coefficient) * factors[source].reshape(shape)
                    factors[target] = factors.get(target, 0) + share
            factors[field.name] = std
            horizontal, height = self._formula(layout, field), _own(self.vertical_length, field)
            if field.vertical is None or (isinstance(height, float) and height == math.inf):
                terms.append((Term(1, horizontal), factors))
                continue
            levels = fixed_levels(field)
            root = np.eye(len(levels))
            if height is not None:
                z = in_lengths(levels, height, field.vertical)
                root = correlation_root(np.exp(-np.abs(z[:, None] - z)))
            top, rows = top_level(field.vertical, levels), dict.fromkeys(factors, root)
            terms.append((Term(1, horizontal, field.vertical, levels, root, top, rows), factors))
        return terms

    def _formula(self, layout: Layout, field: Field) -> Callable[..., np.ndarray]:
        length = self._length(layout, field, None)
        if length is None:
            raise SettingsError(f"Local OI needs a horizontal length for {field.name!r}.")
        if not isinstance(length, Lengths):
            return partial(gaussian, layout.space, length)
        if len(length.x) > 1:
            raise SettingsError(
                f"The length of {field.name!r} differs between levels, which local OI cannot "
                "honour. Use Var3D, or OI without localization."
            )
        return VaryingGaussian(layout.space, layout.space.embed(field.grid.positions), length)

    def _check_against(self, vector: StateVector) -> None:
        for name in ("std", *_SCALES):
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

    def _length(
        self, layout: Layout, field: Field, wet: np.ndarray | None
    ) -> float | Lengths | None:
        x, y = _own(self.length, field), _own(self.meridional_length, field)
        if not field.grid.positions or (x is None and y is None):
            return None
        return lengths_of(layout, field, x, y, wet)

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
    """One variable's own error: its correlation's root, and std."""

    def __init__(
        self,
        field: Field,
        horizontal: GaussianRoots,
        wet: np.ndarray,
        z: np.ndarray | None,
        std: np.ndarray,
    ) -> None:
        self.field, self.std = field, (std.reshape(wet.shape) * wet)[..., None]
        self.root: ColumnChains | NodeChains
        if z is not None and horizontal.length is not None:
            z = z[:, :1] if (z == z[:, :1]).all() else z
            if z.shape[1] > 1 or horizontal.by_row:
                self.root = NodeChains(horizontal, wet, z)
                return
        self.root = ColumnChains(horizontal, wet, z)

    def apply(self, v: np.ndarray) -> np.ndarray:
        """(controls, m) to (m, *field.shape)."""
        x = self.root.apply(v) * self.std
        return np.moveaxis(x, -1, 0).reshape(v.shape[1], *self.field.shape)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        x = np.moveaxis(values.reshape(len(values), len(self.std), -1), 0, -1)
        return self.root.adjoint(x * self.std)


class _SpatialRoot(Root):
    def __init__(self, vector: StateVector, parts: list[_Unbalanced], links: list[_Link]) -> None:
        self.vector, self.parts, self.links = vector, parts, links
        self.edges = np.cumsum([part.root.size for part in parts])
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


def _is_profile(length: xr.DataArray) -> bool:
    return length.ndim == 1 and length.dtype.kind in "fiu" and bool((length > 0).all())


def _zeroed(values: Array) -> Array:
    return np.where(np.isnan(values), 0.0, values)


def _filled(values: Array, wet: np.ndarray, what: str) -> np.ndarray:
    """A setting at every point (1, *field.shape), with 0 where it or the state is missing."""
    values = np.array(values, order="C")
    blank_fills(values.reshape(-1))
    warn_of_gaps(np.isnan(values), wet, f"SpatialCovariance's {what} is missing", "it is 0 there")
    return _zeroed(values) * wet


def _arranged(value: Any, layout: Layout, field: Field, purpose: str) -> Array:
    """A number or DataArray with the axes of a field's plain array."""
    if not isinstance(value, xr.DataArray):
        return np.full((1,) * (1 + len(field.dims)), float(value))
    if layout.member in value.dims:
        raise SettingsError(f"{purpose} for {field.name!r} cannot vary along {layout.member!r}.")
    require_alignment(value, layout.template, field.name, purpose)
    return layout.arrange(value.variable.astype(float), field)
