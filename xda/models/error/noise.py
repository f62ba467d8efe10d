"""Model error, as wrappers around any model."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from xda.covariance.ensembles import added
from xda.covariance.random_fields import RandomField, check_is_noise
from xda.covariance.sampler import Sampler
from xda.errors import SettingsError, suggest
from xda.grid.components import SOLE, joined_name, naming_component, split
from xda.grid.labels import holds_dates
from xda.grid.layout import Array, Layout
from xda.grid.tasks import is_lazy
from xda.grid.times import duration, elapsed, later
from xda.grid.unchecked import with_values
from xda.grid.units import split_amount
from xda.models.checks import ROUNDING
from xda.models.forecast import checked, last_record, output_of, surviving, time_dimension
from xda.models.protocol import Model, check_is_model
from xda.settings import Settings

Noise = dict[str, Array]

_MOST_STEPS = 1_000_000


@dataclass(frozen=True)
class _Stochastic(Settings):
    """Runs a model in sub-steps, and lets a subclass disturb the output of each."""

    _shares_pattern: ClassVar[bool] = False

    model: Model
    noise: RandomField
    seed: int = 0
    every: float | str | None = None
    _samplers: dict[str, list[Sampler]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        check_is_model(self.model)
        check_is_noise(self.noise)
        self._check_integer("seed", 0)
        if self.every is not None and not split_amount(self.every)[0] > 0:
            raise self._refuse("every", "a positive length of time")

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_samplers": {}}

    def steps(self, start: Any, end: Any) -> list[tuple[Any, Any, float]]:
        """The start and end of each sub-step, and its length as a share of `every`."""
        if self.every is None:
            return [(start, end, 1.0)]
        step = duration(self.every, holds_dates(np.asarray(start)))
        ratio = float(elapsed(np.array([end]), start)[0]) / step
        count = max(math.ceil(ratio - ROUNDING), 1)
        if count > _MOST_STEPS:
            raise SettingsError(f"every={self.every!r} makes {count} sub-steps. Lengthen it.")
        edges = [start, *(later(start, n * step) for n in range(1, count)), end]
        last = ratio - count + 1
        shares = [1.0] * (count - 1) + [1.0 if abs(last - 1) <= ROUNDING else last]
        return list(zip(edges[:-1], edges[1:], shares, strict=True))

    def forecast(self, state: Any, start: Any, end: Any) -> Any:
        states, form = split(state)
        steps, noises = self.steps(start, end), self._noises(states)
        pieces: dict[str, list[xr.Dataset]] = {name: [] for name in states}
        for number, (first, last, share) in enumerate(steps, 1):
            outputs = output_of(self.model, states, form, first, last)
            for name, before in states.items():
                output, dim = outputs[name], time_dimension(outputs[name], before)
                with naming_component(name):
                    if name in noises:
                        final = last_record(output, dim, before)
                        sampler = self._sampler(name, noises[name], final)
                        purpose = joined_name(self._purpose, name)
                        noise = sampler.draw(final, self.seed, purpose, last)
                        output = self._disturbed(before, output, sampler.layout, noise, share)
                    if number < len(steps):
                        states[name] = checked(output, before, first, last).state
                if dim is not None and len(steps) > 1:
                    # A model may repeat its starting time, which the previous piece already has.
                    repeats = bool(pieces[name]) and _starts_at(output, dim, first, last)
                    pieces[name].append(output.isel({dim: slice(int(repeats), None)}))
                    output = _joined(pieces[name], dim) if number == len(steps) else output
                outputs[name] = output
        return form.join(outputs)

    def _noises(self, components: Collection[str]) -> dict[str, RandomField]:
        """The noise of each component that has any. In a tree, `std` names "ocean/temp"."""
        if SOLE in components or not isinstance(self.noise.std, Mapping):
            return dict.fromkeys(components, self.noise)
        stds: dict[str, dict[str, Any]] = {}
        for key, std in self.noise.std.items():
            name, _, variable = key.partition("/")
            if name not in components or not variable:
                raise SettingsError(
                    f"For a tree, std names variables as in 'ocean/temp', not {key!r}. "
                    f"{suggest(name, components)}"
                )
            stds.setdefault(name, {})[variable] = std
        return {name: replace(self.noise, std=std) for name, std in stds.items()}

    def _sampler(self, component: str, noise: RandomField, state: xr.Dataset) -> Sampler:
        """The noise on this state's grids. Two are kept, as for an ensemble and its truth."""
        kept = self._samplers.get(component, [])
        for sampler in kept:
            if sampler.fits(state):
                return sampler
        sampler = Sampler(noise, state, self._shares_pattern)
        self._samplers[component] = [sampler, *kept[:1]]
        return sampler

    def _disturbed(
        self, before: xr.Dataset, output: xr.Dataset, layout: Layout, noise: Noise, share: float
    ) -> xr.Dataset:
        """One sub-step's output with the noise drawn for it. `share` is as in `steps`."""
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
        self, before: xr.Dataset, output: xr.Dataset, layout: Layout, noise: Noise, share: float
    ) -> xr.Dataset:
        dim = time_dimension(output, before)
        if share != 1:
            noise = {name: values * math.sqrt(share) for name, values in noise.items()}
        final = added(layout, last_record(output, dim, before), noise)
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
        self, before: xr.Dataset, output: xr.Dataset, layout: Layout, noise: Noise, share: float
    ) -> xr.Dataset:
        dim = time_dimension(output, before)
        before, member, values = surviving(before, output), layout.member, {}
        for name, pattern in noise.items():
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


def without_noise(model: Any) -> Any:
    """The model without the wrappers that disturb it, at any depth; itself if it has none."""
    if isinstance(model, _Stochastic):
        return without_noise(model.model)
    return model._without_noise() if hasattr(model, "_without_noise") else model


def noise_keys(model: Any) -> set[tuple[int, str]]:
    """The seed and purpose of each draw that a model's wrappers make."""
    keys = {(model.seed, model._purpose)} if isinstance(model, _Stochastic) else set()
    if isinstance(model, Settings) and hasattr(model, "model"):
        keys |= noise_keys(model.model)
    return keys


def around(wrapper: Any, model: Any) -> Any:
    """A wrapper around another model, which keeps what it has prepared."""
    copy = object.__new__(type(wrapper))
    vars(copy).update(vars(wrapper), model=model)
    return copy


def _starts_at(output: xr.Dataset, dim: str, first: Any, last: Any) -> bool:
    since = elapsed(output[dim].values[:1], first)[0]
    return bool(since <= ROUNDING * elapsed(np.array([last]), first)[0])


def _joined(pieces: list[xr.Dataset], dim: str) -> xr.Dataset:
    """One trajectory. What does not vary along it, such as restart files, is the last piece's."""
    last = pieces[-1]
    pieces = [surviving(piece, last) for piece in pieces]
    timed = {
        name: xr.Variable.concat([p.variables[name].to_base_variable() for p in pieces], dim)
        for name, variable in last.variables.items()
        if dim in variable.dims
    }
    return last.drop_dims(dim).assign(timed).set_coords(list(last.coords))
