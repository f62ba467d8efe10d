"""Drawing the perturbations of additive inflation for one analysis."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xda.covariance.inflation import DEFAULT, AdditiveInflation, Inflation, anomalies, key_for
from xda.covariance.random_fields import RandomField
from xda.covariance.sampler import Sampler
from xda.engine.step import Step
from xda.errors import SettingsError, suggest
from xda.grid.components import joined_name, member_labels
from xda.grid.gather import read_again
from xda.grid.labels import attribute, is_time, member_dimension, same_labels, series_dims
from xda.grid.layout import Field, as_dataset
from xda.grid.units import conversion
from xda.kernels import random
from xda.kernels.spatial.points import LARGEST


def additive_noise(
    step: Step, inflation: AdditiveInflation, seed: int, position: int | str
) -> dict[str, xr.Variable]:
    """Centred noise by variable. `position` in the list keeps two inflations' draws apart."""
    fields = inflated_fields(step, inflation)
    seed = seed if inflation.seed is None else inflation.seed
    noise, draws = inflation.random_field, step.draws(seed)
    purpose = joined_name(f"additive inflation {position}", step.draws_as)
    if noise is None:
        return _from_states(step, inflation, fields, draws.key(purpose)) if fields else {}
    if noise.time_scale is not None and step.time is None:
        raise SettingsError("Noise with a time_scale needs a single `time` on the prior.")
    sampler = step.setup.cached(
        (Sampler, position, inflation.entries), lambda: _sampler(step, noise, fields), inflation
    )
    if sampler is None:
        return {}
    drawn = sampler.draw(step.prior.dataset, seed, draws.named(purpose), draws.time, centre=True)
    return {
        field.name: xr.Variable(
            (sampler.layout.member, *field.dims), drawn[field.name] * inflation.scale, fastpath=True
        )
        for field in sampler.fields
    }


def inflated_fields(step: Step, inflation: Inflation) -> list[Field]:
    """Those that it acts on. One that is only observed is inflated for its H(x), and no further."""
    variables = step.setup.analysed
    if inflation.acts_on_prior:
        variables = variables + step.setup.only_observed(step.table)
    chosen = (name for name in variables if inflation.for_variable(name, step.component))
    return [step.setup.layout.field(name) for name in chosen]


def require_variables(step: Step, keys: Iterable[str], what: str) -> None:
    """Refuse the keys of a mapping by variable that nothing would ever look up."""
    own = [*step.setup.analysed, *step.setup.only_observed(step.table)]
    known = {*own, *(joined_name(step.component, name) for name in own)}
    for key in set(keys) - known - {DEFAULT, *step.elsewhere}:
        raise SettingsError(f"{what}: {key!r} is not analysed. {suggest(key, own)}")


def require_same_grid(
    given: xr.Dataset, dims: set, state: xr.Dataset, field: Field, what: str
) -> None:
    """Refuse data whose `dims` are not some of a field's, with its sizes and labels."""
    for dim in dims:
        same = dim in field.dims and given.sizes[dim] == state.sizes[dim]
        if same and dim in given.indexes and dim in state.indexes:
            same = same_labels(given.variables[dim], state.variables[dim])
        if not same:
            raise SettingsError(
                f"{what} differs from {field.name!r} along {dim!r}. Put it on the variable's "
                "grid, with isel or interp_like."
            )


def _sampler(step: Step, noise: RandomField, fields: list[Field]) -> Sampler | None:
    given = noise.std if isinstance(noise.std, Mapping) else {DEFAULT: noise.std}
    require_variables(step, given, "AdditiveInflation")
    keys = {field.name: key_for(given, field.name, step.component) for field in fields}
    std = {name: given[key] for name, key in keys.items() if key is not None}
    return Sampler(replace(noise, std=std), step.prior.dataset) if std else None


def _from_states(
    step: Step, inflation: AdditiveInflation, wanted: list[Field], key: int
) -> dict[str, xr.Variable]:
    """Each member's own state, for as long as there are enough, less the mean of those drawn."""
    given, setup, state = inflation.noise, step.setup, step.prior.dataset
    assert isinstance(given, xr.Dataset | xr.DataArray)
    analysed = [field.name for field in wanted if field in setup.fields]
    if isinstance(given, xr.DataArray) and len(analysed) == 1 and given.name not in state:
        given = given.rename(analysed[0])
    states, member = as_dataset(given), setup.layout.member
    along = member_dimension(states) or next(iter(series_dims(states)), None)
    fields = [field for field in wanted if field.name in states.data_vars]
    if along is None or states.sizes[along] < 2 or not fields:
        raise SettingsError(
            "AdditiveInflation: a static ensemble or history needs several members or times of "
            f"{' or '.join(field.name for field in wanted)}. For a field of standard "
            "deviations, use xda.RandomField(std)."
        )
    ranks = member_labels(state).argsort().argsort()
    order = np.argsort(random.uniform(key, np.arange(states.sizes[along]))[0])
    drawn = {}
    for field in fields:
        variable = states.variables[field.name]
        single = [d for d, size in variable.sizes.items() if size == 1 and is_time(states, d)]
        variable = variable.isel(dict.fromkeys(single, 0))
        needed = {d for d in field.dims if state.sizes[d] > 1} | {along}
        if not needed <= set(variable.dims):
            raise SettingsError(
                f"AdditiveInflation: {field.name!r} in the noise lacks the dimensions "
                f"{sorted(map(str, needed - set(variable.dims)))}."
            )
        require_same_grid(states, set(variable.dims) - {along}, state, field, "The noise")
        variable = variable.transpose(along, ...)
        values = read_again(variable.data)[order[ranks % len(order)]].astype(float)
        values = np.where(abs(values) < LARGEST, values, np.nan)
        units = attribute(variable, "units")
        if units and field.units and units != field.units:
            factor, offset = conversion(units, field.units, field.is_salinity)
            values = values * factor + offset
        if field.name in setup.log:
            values = np.log(np.where(values > 0, values, np.nan))
        values = np.nan_to_num(anomalies(values) * inflation.scale)
        drawn[field.name] = xr.Variable((member, *variable.dims[1:]), values)
    return drawn
