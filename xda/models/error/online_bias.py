"""Estimating a model's bias while cycling, as further fields of its state (Baek et al. 2006)."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.random_fields import RandomField
from xda.covariance.sampler import Sampler
from xda.errors import ModelError, SettingsError, StateError, suggest
from xda.grid.components import SOLE, Form
from xda.grid.conventions import has_role
from xda.grid.labels import (
    BIAS_OF,
    attribute,
    holds_dates,
    member_dimension,
    named_as,
    time_coordinate,
)
from xda.grid.layout import Layout
from xda.grid.mask_points import grid_point
from xda.grid.times import duration, elapsed
from xda.grid.unchecked import is_chunked, with_values
from xda.grid.units import split_amount
from xda.kernels.spatial.points import LARGEST
from xda.models.error.noise import around, without_noise
from xda.models.forecast import output_of, time_dimension
from xda.models.increments import arranged, forcible
from xda.models.protocol import Model, check_is_model
from xda.settings import Settings

SUFFIX = "_bias"
_INHERITED = ("units", "grid_mapping", "cell_measures", "mesh", "location")


@dataclass(frozen=True, eq=False)
class BiasEstimated(Settings):
    """A model whose state carries its own bias, for an ensemble filter to estimate.

    A variable `u` gets the field `u_bias`: the error that the model builds up in the time `per`.
    It is taken off each forecast in proportion to its length. The model inside never sees it.

    Args:
        model: Any model.
        std: How large the bias may be, in each variable's units: a number for every field, a
            mapping that names the variables to correct, or a `RandomField`. It is the bias's first
            and largest spread.
        per: By default a day, or 1 if times are plain numbers.
        decay: The time in which the bias falls by a factor e. By default it persists.
        floor: The bias's least spread, as a share of `std`. A larger one adapts faster, and is
            noisier.
        seed: With the member's label, it decides the first bias.
    """

    model: Model
    std: RandomField | float | xr.DataArray | Mapping[str, float | xr.DataArray]
    _: KW_ONLY
    per: float | str | None = None
    decay: float | str | None = None
    floor: float = 0.1
    seed: int = 0
    # Under IAU, what the bias fields gain in a unit of time.
    _gain: xr.Dataset | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        check_is_model(self.model)
        try:
            _ = self._noise
        except SettingsError:
            raise self._refuse(
                "std", "a size of at least 0, sizes by variable, or a RandomField"
            ) from None
        for name in ("per", "decay"):
            value = getattr(self, name)
            if value is not None and not 0 < split_amount(value)[0] < math.inf:
                raise self._refuse(name, "a positive length of time")
        self._check_number("floor", 0, 1)
        self._check_integer("seed", 0)

    def augmented(self, ensemble: xr.Dataset) -> xr.Dataset:
        """The ensemble with the bias fields that it lacks, of mean 0 and spread `std`.

        A first guess that is the same in all members gets that spread too.
        """
        guessed = [name + SUFFIX for name in self._stds(ensemble) if name + SUFFIX in ensemble]
        drawn, member, values = (
            self._completed(ensemble.drop_vars(guessed)),
            member_dimension(ensemble),
            {},
        )
        for key in guessed:
            old = _bias_of(ensemble, key.removesuffix(SUFFIX))
            agreed = (old == old.isel({member: 0})).all(member)
            new = _like(old + (drawn.variables[key] * agreed).fillna(0), old)
            values[key] = old.dims, new, drawn.variables[key].attrs | old.attrs
        return drawn.assign(values)

    def _completed(self, ensemble: xr.Dataset) -> xr.Dataset:
        stds = self._stds(ensemble)
        lacking = {name: std for name, std in stds.items() if name + SUFFIX not in ensemble}
        if not lacking:
            return ensemble
        member = member_dimension(ensemble)
        if member is None or ensemble.sizes[member] < 2:
            raise StateError(
                "BiasEstimated learns from an ensemble, and this state is a single one. Make "
                "members with xda.perturb, or use the model inside."
            )
        sampler, fields = Sampler(replace(self._noise, std=lacking), ensemble), {}
        drawn = sampler.draw(ensemble, self.seed, "model bias", centre=True)
        for each in sampler.fields:
            own, mask = ensemble.variables[each.name], each.mask
            valid = (abs(own) < LARGEST).all(member)
            if mask is not None:
                valid = valid & mask.isel({dim: 0 for dim in mask.dims if dim not in own.dims})
            noise = xr.Variable((member, *each.dims), drawn[each.name])
            bias = _limited(noise, member, lacking[each.name], 1.0).where(valid)
            fields[each.name + SUFFIX] = own.dims, _like(bias, own), _labels(ensemble, each.name)
        return ensemble.assign(fields)

    def forecast(self, state: Any, start: Any, end: Any) -> xr.Dataset:
        state = self._completed(state)
        stds, member = self._stds(state), member_dimension(state)
        dated, length = holds_dates(np.asarray(start)), float(elapsed(np.array([end]), start)[0])
        per = duration(self.per or ("1 day" if dated else 1.0), dated)
        kept = 1.0 if self.decay is None else math.exp(-length / duration(self.decay, dated))
        biases = {name: _bias_of(state, name) for name in stds}
        gains = {} if self._gain is None else arranged(self._gain, state)

        inner = state.drop_vars([name + SUFFIX for name in stds])
        output = output_of(self.model, {SOLE: inner}, Form(xr.Dataset), start, end)[SOLE]
        dim, order = time_dimension(output, inner), _order_in(output, inner)
        along: Any = length
        if dim is not None:
            times = output[time_coordinate(output, dim) or dim].values
            along = xr.Variable(dim, elapsed(times, start))

        values, fields = {}, {}
        for name, old in biases.items():
            new, key = output.variables.get(name), name + SUFFIX
            if new is None:
                raise ModelError(f"The forecast lacks {name!r}, whose bias is being estimated.")
            at = {d: order[d] for d in old.dims if d in order}
            at |= {d: 0 for d, size in old.sizes.items() if size == 1 != new.sizes.get(d)}
            mean = bias = _limited(old * kept, member, stds[name], self.floor).isel(at)
            since = along if dim in new.dims else length
            if key in gains:
                gain = xr.Variable(old.dims, gains[key]).isel(at)
                mean = bias + gain * (since / 2)
                bias = bias + gain * (since if dim in old.dims else length)
            values[name] = _like(new - mean.fillna(0) * (since / per), new)
            # Along a trajectory the bias is held once, unless the state has a time of its own.
            final = new.isel({d: -1 for d in new.dims if d not in old.dims})
            attrs = {**old.attrs, BIAS_OF: name}
            fields[key] = xr.Variable(final.dims, _like(bias, final), attrs, old.encoding)
        return with_values(output, values).assign(fields)

    def _taking(
        self, increments: Mapping[str, xr.Dataset], length: float
    ) -> tuple["BiasEstimated", Mapping[str, xr.Dataset]]:
        """This model as it takes the bias's increments over a time `length`, and the others."""
        given, std = increments[SOLE], self._noise.std
        names = std if isinstance(std, Mapping) else given.data_vars
        own = [f"{name}{SUFFIX}" for name in names if f"{name}{SUFFIX}" in given]
        taking = replace(self)
        object.__setattr__(taking, "_gain", given[own] / length)
        return taking, {SOLE: given.drop_vars(own)}

    def _without_noise(self) -> "BiasEstimated":
        inner = without_noise(self.model)
        return self if inner is self.model else around(self, inner)

    @cached_property
    def _noise(self) -> RandomField:
        return self.std if isinstance(self.std, RandomField) else RandomField(self.std)

    def _stds(self, state: Any) -> dict[str, Any]:
        """The variables to correct, each with its `std`."""
        if not isinstance(state, xr.Dataset):
            raise StateError(
                f"BiasEstimated adds fields to a Dataset, not to a {type(state).__name__}. Use "
                "to_dataset() or, for a tree, wrap a component's model within a CoupledModel."
            )
        std = self._noise.std
        if not isinstance(std, Mapping):
            fields = [name for name in Layout(state).state_variables() if name in forcible(state)]
            return {
                n: std
                for n in fields
                if not (n.endswith(SUFFIX) and n.removesuffix(SUFFIX) in fields)
            }
        for name in std.keys() - state.data_vars.keys():
            hint = suggest(name, state.data_vars)
            raise StateError(f"BiasEstimated: the state has no variable {name!r}. {hint}")
        return dict(std)


def _bias_of(state: xr.Dataset, name: str) -> xr.Variable:
    bias, own = state.variables[name + SUFFIX], state.variables[name]
    if set(bias.dims) != set(own.dims):
        raise StateError(
            f"{name + SUFFIX!r} is taken for the bias of {name!r}, so it needs the dimensions "
            f"{own.dims}, not {bias.dims}. Drop it to have one drawn, or rename it."
        )
    return bias


def _limited(bias: xr.Variable, member: str | None, std: Any, floor: float) -> xr.Variable:
    """The bias with its spread between `floor * std` and `std`.

    Nothing in a forecast feeds or damps that spread, so the filter's would only shrink, or else
    grow with every inflation.
    """
    if member is None or bias.sizes[member] < 2:
        return bias
    std = std.variable.fillna(0) if isinstance(std, xr.DataArray) else std
    shifted = bias - bias.isel({member: 0})  # so that equal members have no anomalies at all
    anomalies = shifted - shifted.mean(member, skipna=False)
    spread = ((anomalies**2).sum(member, skipna=False) / (bias.sizes[member] - 1)) ** 0.5
    factor = spread.clip(floor * std, std) / spread.where(spread > 0)
    return bias + (anomalies * (factor - 1)).fillna(0)


def _like(values: xr.Variable, other: xr.Variable) -> Any:
    """A plain array with the other's axes, precision and chunks."""
    values = values if values.dims == other.dims else values.set_dims(dict(other.sizes))
    data = values.data.astype(np.result_type(other.dtype, np.float32))
    return data.rechunk(other.chunks) if is_chunked(other) and is_chunked(values) else data


def _order_in(output: xr.Dataset, state: xr.Dataset) -> dict[Any, Any]:
    """Where a model has dropped or reordered members or points: their places in the state."""
    order: dict[Any, Any] = {}
    for dim, labels in state.indexes.items():
        now = output.indexes.get(dim)
        if dim in state.dims and now is not None and labels.is_unique and not now.equals(labels):
            if ((found := labels.get_indexer(now)) >= 0).all():
                order[dim] = found
    return order


def _labels(state: xr.Dataset, name: str) -> dict[str, str]:
    """Attributes that give a bias the positions that its variable has by its name."""
    own, point = state.variables[name], grid_point(name)
    attrs = {key: attribute(own, key) for key in _INHERITED}
    attrs |= {"long_name": f"model bias of {name}", BIAS_OF: name}

    listed, roles = attribute(own, "coordinates").split(), ("longitude", "latitude", "X", "Y")
    placing = [key for key in listed if any(named_as(key, role) for role in roles)]
    family = [str(key) for key in state.variables if any(has_role(key, role) for role in roles)]
    family = [key for key in family if grid_point(key) == point]
    if family and (not placing or set(family) & set(placing)):
        listed = family + [key for key in listed if key not in placing]
    attrs["coordinates"] = " ".join(listed)
    return {key: value for key, value in attrs.items() if value}
