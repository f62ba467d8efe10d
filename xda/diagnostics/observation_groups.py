"""Sums over groups of observations. Labels are read at once, and values stay lazy."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import xarray as xr
from scipy import sparse

from xda.diagnostics.grouping import By, Coords, distinct, grouped, parse, regions
from xda.diagnostics.states import is_free_run, is_run
from xda.engine.analysis import Analysis
from xda.errors import ObservationError, SettingsError, suggest
from xda.grid.labels import attribute
from xda.grid.layout import Array, Layout
from xda.grid.tasks import LazyTasks, Tasks, is_lazy
from xda.obs.status import Status
from xda.obs.table import RESULT_COLUMNS, VERTICAL_COLUMNS

Statuses: TypeAlias = str | Status | Sequence[str | Status]

_ROWS = 2**18  # in a task
_MOST_GROUPS = 2_000_000


def observations_of(source: Any) -> xr.Dataset:
    """The observations of a run or an analysis, with their results."""
    if is_run(source):
        source = source["observations"]
    obs = source.observations if isinstance(source, Analysis) else source
    obs = obs.to_dataset() if isinstance(obs, xr.DataTree) else obs
    wanted = {"quantity", "value", "error", "status", *RESULT_COLUMNS}
    if not isinstance(obs, xr.Dataset) or not wanted <= set(obs.variables):
        raise ObservationError(
            "Give a run, an Analysis, or the `observations` of either: this "
            f"{type(source).__name__} lacks columns such as prior_mean and status."
        )
    return obs


def default_status(source: Any) -> str:
    """A free run uses no observation, and is there to be scored against them."""
    return "passive" if is_free_run(source) else "used"


def has_status(column: Array, status: Statuses) -> Array:
    """Whether each row has one of these statuses, given by name, or is of "all"."""
    known = {each.name.lower(): [int(each)] for each in Status} | {"all": list(map(int, Status))}
    codes = []
    for each in status if isinstance(status, list | tuple) else [status]:
        name = each.name.lower() if isinstance(each, Status) else str(each).lower()
        if name not in known:
            raise SettingsError(f"status: {each!r} is no status. {suggest(name, known)}")
        codes += known[name]
    return np.isin(column, codes)


class ObservationGroups:
    """The groups of a table's rows, by quantity first. Regions may overlap."""

    def __init__(self, obs: xr.Dataset, by: By, status: Statuses) -> None:
        self._obs, self._size = obs, obs.sizes["obs"]
        self._chosen = has_status(self["status"], status)
        self._rows = np.arange(self._size)
        self._groups, self._coords = self._quantities()
        self._shape = {"quantity": self._coords["quantity"].size}
        for key, spec in parse(by).items():
            self._add(key, spec)

    def __getitem__(self, name: str) -> Array:
        return self._obs.variables[name].data

    def sums(self, terms: Array) -> tuple[xr.DataArray, xr.DataArray]:
        """In each group, the sums of the finite terms (n, K) and their numbers, along `term`."""
        terms = np.where(self._chosen[:, None], terms, np.nan)
        tasks, width = LazyTasks() if is_lazy(terms) else Tasks(), terms.shape[1]
        count = math.prod(self._shape.values())
        ones = np.ones(len(self._rows), np.int8)
        matrix = sparse.csc_array((ones, (self._groups, self._rows)), (count, self._size))
        starts = range(0, max(self._size, 1), _ROWS)
        matrices = [matrix[:, start : start + _ROWS] for start in starts]
        blocks = tasks.split(terms, (tuple(each.shape[1] for each in matrices), (width,)))
        total = tasks.reduce(sum, tasks.map(block_sums, zip(matrices, blocks, strict=True)))
        whole = tasks.join([total], ((2,), (count,), (width,)), float)
        sums, numbers = whole.reshape(2, *self._shape.values(), width)
        dims = (*self._shape, "term")
        return xr.DataArray(sums, self._coords, dims), xr.DataArray(numbers, self._coords, dims)

    def means(self, **terms: Array) -> xr.Dataset:
        """The mean of each term (n,), and the `count` of the first."""
        sums, numbers = self.sums(np.stack(list(terms.values()), axis=1))
        means = sums / numbers.where(numbers > 0)
        found = {name: means.isel(term=index) for index, name in enumerate(terms)}
        return xr.Dataset({"count": numbers.isel(term=0).astype(int), **found})

    def in_units(self, array: xr.DataArray, long_name: str) -> xr.DataArray:
        """A result in the observations' units, which it states if all quantities share them."""
        units = set(self._coords["units"].values.tolist())
        shared = {"units": units.pop()} if len(units) == 1 and "" not in units else {}
        return array.drop_attrs(deep=False).assign_attrs(long_name=long_name, **shared)

    def _quantities(self) -> tuple[np.ndarray, Coords]:
        """A quantity that comes in several units is as many quantities."""
        codes, found = distinct("quantity", self._column("quantity"))
        shared = attribute(self._obs.variables["value"], "units")
        given, kinds = np.zeros(self._size, int), [shared]
        if "units" in self._obs.variables:
            stated = self._column("units").values.astype(str)
            given, labels = distinct(
                "units", xr.Variable("obs", np.where(stated == "", shared, stated))
            )
            kinds = labels["units"].values.tolist()
        pairs, groups = np.unique(codes * len(kinds) + given, return_inverse=True)
        names = found["quantity"].values[pairs // max(len(kinds), 1)].tolist()
        units = [kinds[pair % len(kinds)] for pair in pairs]
        apart = [
            f"{name} [{unit}]" if names.count(name) > 1 else name
            for name, unit in zip(names, units, strict=True)
        ]
        texts = {"quantity": apart, "units": units}
        return groups, {k: xr.Variable("quantity", np.array(v, str)) for k, v in texts.items()}

    @cached_property
    def _columns(self) -> list[str]:
        return [str(k) for k, v in self._obs.variables.items() if v.dims in (("obs",), ())]

    def _column(self, name: str) -> xr.Variable:
        if name == "time" and "cycle_time" in self._columns:
            name = "cycle_time"
        elif name == "level" and name not in self._columns:
            found = [each for each in VERTICAL_COLUMNS if each in self._columns]
            if len(found) > 1:
                raise SettingsError(f"by: 'level' could be {' or '.join(found)}. Name one of them.")
            name = found[0] if found else name
        if name not in self._columns:
            raise SettingsError(
                f"by: the observations have no column {name!r}. {suggest(name, self._columns)}"
            )
        column = self._obs.variables[name].to_base_variable().compute()
        if name in VERTICAL_COLUMNS:
            attrs = {"long_name": name, "positive": "up" if "height" in name else "down"}
            column.attrs = attrs | ({} if name == "pressure" else {"units": "m"}) | column.attrs
        return column.set_dims({"obs": self._size})

    def _add(self, key: str, spec: Any) -> None:
        if isinstance(spec, Mapping):
            insides, coords = regions(key, spec, self._column, self._nearest)
            within = np.array([each.set_dims({"obs": self._size}).values for each in insides])
            codes, entries = np.nonzero(within[:, self._rows])
        else:
            labelled = isinstance(spec, xr.DataArray)
            column = self._nearest(spec) if labelled else self._column(key)
            codes, coords = grouped(key, column, spec)
            entries = np.flatnonzero(codes[self._rows] >= 0)
            codes = codes[self._rows[entries]]
        if key in self._coords:
            raise SettingsError(f"by: {key!r} is already kept apart with the quantities.")
        self._shape[key] = coords[key].size
        if math.prod(self._shape.values()) > _MOST_GROUPS:
            raise SettingsError(
                f"by: {self._shape} makes more than {_MOST_GROUPS:,} groups. "
                f"Give bins, as in {{{key!r}: [0, 10, 100]}}."
            )
        self._rows = self._rows[entries]
        self._groups = self._groups[entries] * coords[key].size + codes
        self._coords |= coords

    def _nearest(self, field: xr.DataArray) -> xr.Variable:
        """A field's value at the node nearest to each observation; NaN outside its grid."""
        if field.dims == ("obs",) and field.size == self._size:
            return field.variable.compute()
        state = field.squeeze(drop=True).to_dataset(name="_labels")
        grid = Layout(state, self._columns, mask=False).field("_labels").grid
        if not grid.positions or set(grid.dims) != set(state["_labels"].dims):
            raise SettingsError(
                f"by: a mask or field of labels along {field.dims} must be horizontal, with "
                "coordinates for the observations' positions."
            )
        positions = np.array([self._column(axis).values for axis in grid.space.axes], float)
        placed = np.flatnonzero(np.isfinite(positions).all(axis=0))
        stencil, nodes = grid.locate(list(positions[:, placed])), np.full(self._size, -1)
        nodes[placed] = np.where(stencil.inside, stencil.nearest, -1)
        values = state["_labels"].transpose(*grid.dims).values.ravel()[nodes]
        values = values.astype(float if values.dtype.kind in "biuf" else object)
        return xr.Variable("obs", np.where(nodes >= 0, values, np.nan), field.attrs)


def unitless(array: xr.DataArray, long_name: str) -> xr.DataArray:
    return array.drop_attrs(deep=False).assign_attrs(long_name=long_name, units="1")


def block_sums(matrix: Any, terms: np.ndarray) -> np.ndarray:
    """(2, groups, K), from the rows' groups (groups, n) and their terms (n, K)."""
    finite = np.isfinite(terms)
    return np.stack([matrix @ np.where(finite, terms, 0.0), matrix @ finite.astype(float)])


def without_results(obs: xr.Dataset) -> xr.Dataset:
    """Analysed observations as inputs again. Errors that only their status excused become 1."""
    inputs, error = obs.drop_vars([*RESULT_COLUMNS, "status"]), obs.variables["error"]
    return inputs.assign(error=error.where((error > 0) & (error < np.inf), 1.0))
