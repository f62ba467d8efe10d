"""Model error, as wrappers around any model."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xda.covariance.ensembles import added, like
from xda.covariance.random_fields import RandomField, check_is_noise
from xda.covariance.sampler import Sampler
from xda.errors import ModelError, SettingsError
from xda.grid.labels import holds_dates, is_time, member_dimension
from xda.grid.layout import as_dataset
from xda.grid.tasks import is_lazy
from xda.grid.times import duration, elapsed, later
from xda.grid.unchecked import with_values
from xda.grid.units import split_amount
from xda.models.protocol import Model, check_is_model
from xda.settings import Settings

_ROUNDING = 1e-6  # of a sub-step
_MOST_STEPS = 1_000_000


@dataclass(frozen=True)
class _Stochastic(Settings):
    """Runs a model in sub-steps, and lets a subclass disturb the output of each."""

    _shares_pattern: ClassVar[bool] = False

    model: Model
    noise: RandomField
    seed: int = 0
    every: float | str | None = None
    _samplers: list[Sampler] = field(default_factory=list, init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        check_is_model(self.model)
        check_is_noise(self.noise)
        self._check_integer("seed", 0)
        if self.every is not None and not split_amount(self.every)[0] > 0:
            raise self._refuse("every", "a positive length of time")

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_samplers": []}

    def steps(self, start: Any, end: Any) -> list[tuple[Any, Any, float]]:
        """The start and end of each sub-step, and its length as a share of `every`."""
        if self.every is None:
            return [(start, end, 1.0)]
        step = duration(self.every, holds_dates(np.asarray(start)))
        ratio = float(elapsed(np.array([end]), start)[0]) / step
        count = max(math.ceil(ratio - _ROUNDING), 1)
        if count > _MOST_STEPS:
            raise SettingsError(f"every={self.every!r} makes {count} sub-steps. Lengthen it.")
        edges = [start, *(later(start, n * step) for n in range(1, count)), end]
        last = ratio - count + 1
        shares = [1.0] * (count - 1) + [1.0 if abs(last - 1) <= _ROUNDING else last]
        return list(zip(edges[:-1], edges[1:], shares, strict=True))

    def sampler(self, state: xr.Dataset) -> Sampler:
        """The noise on this state's grids."""
        for known in self._samplers:
            if known.fits(state):
                return known
        self._samplers[:] = [Sampler(self.noise, state, self._shares_pattern), *self._samplers[:1]]
        return self._samplers[0]

    def forecast(self, state: Any, start: Any, end: Any) -> Any:
        before, steps = as_dataset(state), self.steps(start, end)
        pieces: list[tuple[str, xr.Dataset]] = []
        for first, last, share in steps:
            output = self.model.forecast(like(state, before), first, last)
            if isinstance(state, xr.DataArray) and isinstance(output, xr.DataArray):
                output = output.to_dataset(name=next(iter(before.data_vars)))
            if not isinstance(output, xr.Dataset):
                kind, wanted = type(output).__name__, type(state).__name__
                raise ModelError(f"The forecast to {last} is a {kind}, not a {wanted}.")
            dim = time_dimension(output, before)
            output = self._disturbed(before, output, dim, last, share)
            if dim is not None:
                # A model may repeat its starting time, which the previous piece already has.
                repeats = bool(pieces) and _starts_at(output, dim, first, last)
                pieces.append((dim, output.isel({dim: slice(int(repeats), None)})))
            if len(steps) > 1:
                before = _carried(_final(output, dim, before), before)
        if len(pieces) > 1:
            output = _joined([piece for _, piece in pieces], pieces[0][0])
        return like(state, output)

    def _disturbed(
        self, before: xr.Dataset, output: xr.Dataset, dim: str | None, time: Any, share: float
    ) -> xr.Dataset:
        raise NotImplementedError

    @property
    def _purpose(self) -> str:
        """Tells apart wrappers that are nested with the same seed."""
        inner = self.model._purpose if isinstance(self.model, _Stochastic) else ""
        return type(self).__name__ + inner


@dataclass(frozen=True)
class AdditiveNoise(_Stochastic):
    """A model, with noise added to its state at the end of each forecast or sub-step.

    Args:
        model: Any model.
        noise: One addition. Its covariance is the model error Q of one step.
        seed: With the time and the member's label, it decides each draw.
        every: The length of a sub-step, such as "6 h". A window then receives the variance
            std² * window / every, if the noise is white in time. Without it, each forecast
            receives std², however long it is.
    """

    @property
    def tangent(self) -> Any:
        """That of the model inside, along its path without noise; None if it has none."""
        return getattr(self.model, "tangent", None)

    @property
    def adjoint(self) -> Any:
        """That of the model inside, along its path without noise; None if it has none."""
        return getattr(self.model, "adjoint", None)

    def _disturbed(
        self, before: xr.Dataset, output: xr.Dataset, dim: str | None, time: Any, share: float
    ) -> xr.Dataset:
        final = _final(output, dim, before)
        sampler = self.sampler(final)
        noise = sampler.draw(final, self.seed, self._purpose, time)
        if share != 1:
            noise = {name: values * math.sqrt(share) for name, values in noise.items()}
        final = added(sampler.layout, final, noise)
        if dim is None:
            return final
        values = {}
        for name in noise:
            path, last = output.variables[name], final.variables[name]
            if dim in path.dims:
                head = path.isel({dim: slice(-1)})
                last = xr.Variable.concat([head, last.set_dims(path.dims)], dim)
            values[name] = last.data
        return with_values(output, values)


@dataclass(frozen=True)
class PerturbedTendencies(_Stochastic):
    """A model whose increment over each sub-step is multiplied by 1 + r (SPPT).

    All variables share the pattern r, which is the same at every level unless the noise has a
    vertical length.

    Args:
        model: Any model.
        noise: The pattern r. Its `std` has no unit; a mapping limits it to some variables.
        seed: With the time and the member's label, it decides each draw.
        every: The length of a sub-step, such as "6 h"; by default, the whole forecast.
        clip: The largest size of r. Up to 1, no increment changes its sign.
    """

    _shares_pattern: ClassVar[bool] = True

    clip: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("clip", above=True)

    def _disturbed(
        self, before: xr.Dataset, output: xr.Dataset, dim: str | None, time: Any, share: float
    ) -> xr.Dataset:
        final = _final(output, dim, before)
        sampler = self.sampler(final)
        layout, member, values = sampler.layout, sampler.layout.member, {}
        if member in before.sizes and before.sizes[member] != layout.members:
            before = before.sel({member: final[member].values})  # the model dropped failed members
        for name, pattern in sampler.draw(final, self.seed, self._purpose, time).items():
            if name not in before.variables:
                continue  # only diagnosed, so it has no increment
            new, field = output.variables[name], layout.field(name)
            order = [member, *field.dims]
            old, pattern = layout.array(before, name), pattern.clip(-self.clip, self.clip)
            if dim in new.dims and dim not in order:
                order, old, pattern = [dim, *order], old[None], pattern[None]
            if member is None:
                old, pattern = old[0, ...], pattern[0, ...]
                order.remove(member)
            axes = [order.index(d) for d in new.dims]  # type: ignore[arg-type]
            extra = pattern.transpose(axes) * (new.data - old.transpose(axes))
            extra = extra if is_lazy(new.data) else np.asarray(extra)
            # A point that has only now appeared has no increment.
            total = (new.data + np.where(np.isnan(extra), 0, extra)).astype(new.dtype)
            values[name] = total.rechunk(new.chunks) if is_lazy(total) else total
        return with_values(output, values)


def without_noise(model: Model) -> Model:
    """The model inside any wrappers that disturb it."""
    return without_noise(model.model) if isinstance(model, _Stochastic) else model


def time_dimension(output: xr.Dataset, before: xr.Dataset) -> str | None:
    """The dimension along which a forecast is a trajectory, if it is one."""
    sizes = before.sizes
    grown = (dim for dim, size in output.sizes.items() if size != sizes.get(dim))
    return next((str(dim) for dim in grown if is_time(output, dim)), None)


def _final(output: xr.Dataset, dim: str | None, before: xr.Dataset) -> xr.Dataset:
    if dim is None:
        return output
    return output.isel({dim: [-1] if dim in before.dims else -1}, drop=dim not in before.coords)


def _starts_at(output: xr.Dataset, dim: str, first: Any, last: Any) -> bool:
    since = elapsed(output[dim].values[:1], first)[0]
    return bool(since <= _ROUNDING * elapsed(np.array([last]), first)[0])


def _carried(state: xr.Dataset, before: xr.Dataset) -> xr.Dataset:
    """`state`, with the parameters and constants that the model did not return."""
    missing = [name for name in before.variables if name not in state.variables]
    if not missing:
        return state
    member = member_dimension(before)
    if member in state.indexes and state.sizes[member] != before.sizes[member]:
        before = before.sel({member: state[member].values})
    state = state.assign({name: before.variables[name] for name in missing})
    return state.set_coords([name for name in missing if name in before.coords])


def _joined(pieces: list[xr.Dataset], dim: str) -> xr.Dataset:
    """One trajectory. What does not vary along it, such as restart files, is the last piece's."""
    last = pieces[-1]
    member = member_dimension(last)
    if member in last.indexes and last.sizes[member] != pieces[0].sizes[member]:
        pieces = [piece.sel({member: last[member].values}) for piece in pieces]
    timed = {
        name: xr.Variable.concat([p.variables[name].to_base_variable() for p in pieces], dim)
        for name, variable in last.variables.items()
        if dim in variable.dims
    }
    return last.drop_dims(dim).assign(timed).set_coords(list(last.coords))
