"""`analyze` and `observe`: from xarray objects to plain arrays, and back."""

from collections.abc import Mapping, Sequence, Sized
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.correlation import ErrorCorrelation
from xda.engine.analysis import Analysis
from xda.engine.blocks.values import COUNTS
from xda.engine.method import Method
from xda.engine.moments import LOG_WEIGHT, log_weights
from xda.engine.routing import Routing
from xda.engine.step import Bounds, Options, Setup, Step
from xda.errors import SettingsError, StateError
from xda.grid.components import (
    as_tree,
    components_of,
    is_coupled,
    naming_component,
    require_same_members,
)
from xda.grid.encoding import unpacked
from xda.grid.labels import member_dimension
from xda.grid.layout import Array, Arrays, as_dataset
from xda.grid.masks import MaskChoice
from xda.grid.vertical.levels import VerticalChoice
from xda.methods.wrappers.coupled import Together, in_table_order
from xda.obs.interpolation import Sample
from xda.obs.operators import Operators
from xda.obs.table import Table


def analyze(
    prior: xr.Dataset | xr.DataArray | xr.DataTree,
    obs: xr.Dataset,
    method: Method,
    *,
    variables: Sequence[str] | None = None,
    positions: Sequence[str] = (),
    vertical: VerticalChoice = None,
    mask: MaskChoice = None,
    operators: Operators | None = None,
    hx: xr.DataArray | None = None,
    bounds: Bounds | None = None,
    log: Sequence[str] = (),
    background_check: float | Mapping[str, float] | None = None,
    error_correlation: ErrorCorrelation | None = None,
) -> Analysis:
    """Update a prior with observations. If the prior is lazy, so is the result: no field is read.

    Args:
        prior: An ensemble, with a `member` dimension, or a DataTree of coupled components. For a
            tree, an option names variables as "temp" or "ocean/temp", or is given by component.
        obs: A table from `observations` or `open_observations`.
        method: Such as `LETKF(localization=GaspariCohn("500 km"))`.
        variables: The variables to analyse; by default, all floating-point ones with members.
        positions: The variables that hold positions, where metadata leave a doubt.
        vertical: The variable that holds the levels, or "pressure" or "height" where the state
            can give both; or a mapping of these by variable. By default, as metadata say.
        mask: Where the state is valid (nonzero): a DataArray or a variable's name, or a mapping of
            these by variable. By default the state's own sea mask; False for none.
        operators: By quantity, what replaces linear interpolation: an operator, a function
            `f(ensemble, obs)`, a DataArray of H(x), or the name of the variable to interpolate.
        hx: H(x) computed elsewhere, along `member` and `obs`, for quantities with no operator.
        bounds: By variable, `(lowest, highest)`; either may be None. Results are clamped to them.
        log: Positive variables to analyse as their logarithms.
        background_check: Reject an observation further than this many times
            sqrt(spread² + error²) from the prior mean; a number, or one by quantity.
        error_correlation: Correlations between the observations' errors.
    """
    options = Options(
        variables,
        positions,
        mask,
        operators,
        hx,
        bounds,
        log,
        background_check,
        vertical,
        error_correlation,
    )
    check_method(method, options)
    if is_coupled(prior):
        return _analyze_tree(prior, Table.of(obs), method, options)
    state, table = as_dataset(prior), Table.of(obs)
    step = _step(state, table, method, options)
    outcome = method.assimilate(step)
    analysed = [field.name for field in step.setup.fields]
    posterior: xr.Dataset | xr.DataArray = unpacked(outcome.posterior.dataset, analysed)
    if isinstance(prior, xr.DataArray):
        posterior = posterior[analysed[0]].rename(prior.name)
    counts = _counts(outcome.counts, analysed)
    return Analysis(
        posterior, table.dataset(outcome.results), counts, outcome.series, outcome.diagnostics
    )


def _analyze_tree(prior: Any, table: Table, method: Method, options: Options) -> Analysis:
    parts = components_of(prior)
    routing = Routing(parts, table, options)
    together, rows, steps = Together(method, parts, routing), routing.rows(table), {}
    for name, state in parts.items():
        own, chosen = together.methods[name], routing.options[name]
        with naming_component(name):
            check_method(own, chosen)
            steps[name] = _step(state, table.take(rows[name]), own, chosen)
    outcomes, results = together.assimilate(steps, table, rows)
    labels: list[str] = []
    extras: dict[str, xr.Dataset] = {}
    diagnostics: dict[str, Any] = {}
    for name, outcome in outcomes.items():
        analysed = [field.name for field in steps[name].setup.fields]
        parts[name] = unpacked(outcome.posterior.dataset, analysed)
        labels += [f"{name}/{variable}" for variable in analysed]
        extras |= {f"{key}/{name}": each for key, each in outcome.series.items()}
        diagnostics |= {f"{name}_{key}": each for key, each in outcome.diagnostics.items()}
    counts = _counts(np.concatenate([outcome.counts for outcome in outcomes.values()]), labels)
    posterior = as_tree(parts, prior.attrs)
    return Analysis(posterior, table.dataset(results), counts, extras, diagnostics)


def _step(state: xr.Dataset, table: Table, method: Method, options: Options) -> Step:
    check_weights(method, state)
    step = Step.of(Setup(state, table.columns, options), state, table)
    if "time" in state.coords and state["time"].size == 1:
        step.time = state["time"].values.ravel()[0]
    return step


def _counts(counts: Array, variables: list[str]) -> xr.Dataset:
    return xr.Dataset(
        {
            name: ("variable", counts[:, index], {"long_name": meaning})
            for index, (name, meaning) in enumerate(COUNTS.items())
        },
        coords={"variable": variables},
    )


def observe(
    ensemble: xr.Dataset | xr.DataArray | xr.DataTree,
    obs: xr.Dataset,
    *,
    positions: Sequence[str] = (),
    vertical: VerticalChoice = None,
    mask: MaskChoice = None,
    operators: Operators | None = None,
) -> xr.DataArray:
    """H(x) along `member` and `obs`, in the observations' units; NaN where it is undefined.

    It is lazy if the ensemble is. A single state gives a result along `obs` alone. The keyword
    arguments are those of `analyze`.
    """
    table, options = Table.of(obs), Options(None, positions, mask, operators, vertical=vertical)
    if is_coupled(ensemble):
        parts = components_of(ensemble)
        require_same_members(parts, "One H(x) of a tree")
        routing, each = Routing(parts, table, options), []
        rows = routing.rows(table)
        for name, state in parts.items():
            with naming_component(name):
                each.append(_observed(state, table.take(rows[name]), routing.options[name]))
        whole = in_table_order(each, list(rows.values()))
    else:
        state = as_dataset(ensemble)
        whole = _observed(state, table, options)
    member = member_dimension(state)
    coords = {name: c.variable for name, c in table.dataset().coords.items() if c.dims == ("obs",)}
    if member is None:
        return xr.DataArray(whole[:, 0], coords, "obs", "hx")
    coords |= {name: c.variable for name, c in state.coords.items() if c.dims == (member,)}
    return xr.DataArray(whole.T, coords, (member, "obs"), "hx")


def _observed(state: xr.Dataset, table: Table, options: Options) -> Array:
    """H(x) as (n, N)."""
    setup = Setup(state, table.columns, options)
    layout, plan = setup.layout, setup.plan(table)
    tasks = setup.tasks(state)
    samples = plan.run(tasks, Arrays(layout, state), table)
    values = tasks.map(member_values, [(sample, layout.members) for sample in samples])
    return plan.collect(tasks, values, layout.members)


def member_values(sample: Sample, members: int) -> np.ndarray:
    return np.broadcast_to(sample.values, (len(sample.values), members))


def check_weights(method: Method, state: xr.Dataset) -> None:
    if not method.respects_weights and log_weights(state) is not None:
        raise StateError(
            f"{type(method).__name__} would ignore the members' unequal {LOG_WEIGHT}. Resample "
            "them first, as ParticleFilter(threshold=1) does, or drop that coordinate."
        )


def check_method(method: object, options: Options) -> None:
    if not isinstance(method, Method):
        raise SettingsError(
            f"The method must be one such as xda.LETKF(...) or xda.ETKF(), not {method!r}."
        )
    for name in method.unsupported:
        value = getattr(options, name)
        if value is not None and not (isinstance(value, Sized) and len(value) == 0):
            raise SettingsError(f"{type(method).__name__} does not support {name}=. Leave it out.")
