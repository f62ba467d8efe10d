"""`analyze` and `observe`: from xarray objects to plain arrays, and back."""

from collections.abc import Mapping, Sequence

import xarray as xr

from xda.covariance.correlation import ErrorCorrelation
from xda.engine.analysis import Analysis
from xda.engine.blocks.variable import COUNTS
from xda.engine.merging import in_table_order, merged_counts, merged_diagnostics, merged_results
from xda.engine.method import Method, require_method
from xda.engine.observed.innovations import member_values
from xda.engine.options import Bounds, Options
from xda.engine.request import Request
from xda.engine.transform.pairing import check_pairing
from xda.engine.watch import check_results, watched
from xda.grid.components import State, joined_name, naming_component
from xda.grid.encoding import unpacked
from xda.grid.labels import member_dimension
from xda.grid.layout import Array, Arrays
from xda.grid.masks import MaskChoice
from xda.grid.vertical.levels import VerticalChoice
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
            What is the same in all members passes through, as do a known model's constants.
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
        variables=variables,
        positions=positions,
        vertical=vertical,
        mask=mask,
        operators=operators,
        hx=hx,
        bounds=bounds,
        log=log,
        background_check=background_check,
        error_correlation=error_correlation,
    )
    request = checked_request(prior, obs, method, options)
    steps = watched(request.steps(), method)
    outcomes = method.assimilate_all(steps)
    results = merged_results(steps, outcomes)

    posterior: dict[str, xr.Dataset] = {}
    extras: dict[str, xr.Dataset] = {}
    for name, outcome in outcomes.items():
        posterior[name] = unpacked(outcome.posterior.dataset, steps[name].setup.analysed)
        extras |= {joined_name(key, name): each for key, each in outcome.series.items()}
    supplied = {key: h for key, h in (operators or {}).items() if isinstance(h, xr.DataArray)}
    return Analysis(
        posterior=request.form.join(posterior),
        observations=request.table.dataset(results),
        counts=_labelled_counts(*merged_counts(steps, outcomes)),
        extras=extras,
        diagnostics=merged_diagnostics(outcomes),
        prior=prior,
        _supplied=Options(hx=hx, operators=supplied),
        _check=check_results(steps, request.table, results, method),
    )


def checked_request(state: State, obs: xr.Dataset, method: Method, options: Options) -> Request:
    """The request, once it is known that the method can honour it."""
    require_method(method)
    request = Request(state, Table.of(obs), options)
    method.check(request)
    check_pairing(request, method)
    return request


def _labelled_counts(variables: list[str], counts: Array) -> xr.Dataset:
    columns = {
        name: ("variable", counts[:, index], {"long_name": meaning})
        for index, (name, meaning) in enumerate(COUNTS.items())
    }
    return xr.Dataset(columns, coords={"variable": variables})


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
    options = Options(positions=positions, vertical=vertical, mask=mask, operators=operators)
    request = Request(ensemble, Table.of(obs), options)
    request.require_paired_members("One H(x) of a tree")
    tables, parts = request.tables(request.table), []
    for name, table in tables.items():
        with naming_component(name):
            parts.append(_observed(request, name, table))
    values = in_table_order(parts, tables.values())

    state, labelled = request.states[name], request.table.dataset()
    member = member_dimension(state)
    coords = {key: c.variable for key, c in labelled.coords.items() if c.dims == ("obs",)}
    if member is None:
        return xr.DataArray(values[:, 0], coords, "obs", "hx")
    coords |= {key: c.variable for key, c in state.coords.items() if c.dims == (member,)}
    return xr.DataArray(values.T, coords, (member, "obs"), "hx")


def _observed(request: Request, name: str, table: Table) -> Array:
    """H(x) of one component, as (n, N)."""
    setup, state = request.setup(name), request.states[name]
    plan, tasks = setup.plan(table), setup.tasks(state)
    return member_values(plan, tasks, plan.run(tasks, Arrays(setup.layout, state), table))
