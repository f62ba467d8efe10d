"""The ensemble forecast sensitivity of Kalnay et al. (2012), mapped over blocks.

With anomalies Y (n, N) of the posterior H(x) and X (m, N) of its forecast, innovations d, error
variances r, the taper T (n, m), and the errors of the mean forecasts from analysis and background:

    impact_i = d_i / (2 (N - 1) r_i)  sum_j T_ij (Y X')_ij C_j (e_a + e_b)_j

The first factor times Y gives a piece's weighted anomalies (n, N). Where the posterior is not the
Kalman filter's, `gain` finds what takes the place of Y.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.covariance.inflation import anomalies
from xda.diagnostics.sensitivity.norm import check_fits
from xda.engine.blocks.mapping import block_inputs, map_blocks, split_columns, split_pointwise
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.select import Locations, Selector
from xda.engine.blocks.variable import Block, BlockVariable, VariableSettings
from xda.engine.step import Step
from xda.engine.transform.method import TransformMethod
from xda.errors import SettingsError, StateError
from xda.grid.horizontal.space import Space
from xda.grid.labels import attribute, member_dimension
from xda.grid.layout import Array, Field, Layout
from xda.grid.tasks import Result, Tasks
from xda.kernels.threads import single_threaded_blas
from xda.obs.sample import discard_fills

IMPACT = {"long_name": "impact on the forecast error; negative is beneficial"}
ESTIMATE = {"long_name": "the impacts' sum, before any reconciling with the actual change"}


class Forecasts(NamedTuple):
    """Three states that are valid at one time."""

    forecast: xr.Dataset  # the ensemble, from the analysis
    background_forecast: xr.Dataset
    verification: xr.Dataset


class WeightedAnomalies(NamedTuple):
    """What the impacts need of one piece of observations."""

    values: np.ndarray  # (n, N), zero where unused
    used: np.ndarray  # (n,)


def as_filter(method: object) -> TransformMethod:
    """The method, unless it has no gain."""
    if not isinstance(method, TransformMethod) or not method.is_linear:
        raise SettingsError(
            "Observation impact needs an ensemble Kalman filter, such as xda.LETKF(...), "
            f"not {method!r}."
        )
    return method


def scaled_innovations(step: Step, reach: Reach | None, results: Any) -> Array:
    """d / r (n,) as the analysis weighed them, and NaN for observations that it did not use."""
    timely = reach.time_taper(step) if reach else None
    with np.errstate(divide="ignore", invalid="ignore"):
        precision = (1.0 if timely is None else timely) / step.table["error"] ** 2
        scaled = -(results["prior_mean"] - step.table["value"]) * precision
    return np.where(results["status"] == 0, scaled, np.nan)


def weighted_anomalies(hx: np.ndarray, scaled: np.ndarray) -> WeightedAnomalies:
    """From a piece's posterior H(x) (n, N) and scaled innovations (n,)."""
    used = ~np.isnan(scaled)
    values = anomalies(hx.T).T * scaled[:, None] / (2 * (hx.shape[1] - 1))
    return WeightedAnomalies(np.where(used[:, None], values, 0.0), used)


def impacts(
    step: Step,
    reach: Reach | None,
    weighted: list[Result],
    states: Forecasts,
    weights: dict[Field, Array],
) -> tuple[Array, Array]:
    """Each observation's impact (n,), and the actual change in J, which their sum estimates."""
    tasks = step.tasks
    terms: list[list[Result]] = [[] for _ in weighted]
    changes = []
    for grid, fields in step.setup.groups.items():
        fields = [field for field in fields if field in weights]
        if not fields:
            continue
        local = reach if grid.positions else None
        variables, references = _inputs(step, fields, states, weights, local)
        if local is None:
            blocks = map_blocks(step, grid, whole_block, variables, zip(references))
            total = tasks.reduce(sum, tasks.item(blocks, 0))
            shares = [_shares(step, reach, weighted, field.name) for field in fields]
            for index, piece in enumerate(weighted):
                own = [each[index] for each in shares]
                terms[index].append(tasks.call(global_term, piece, total, own))
        else:
            nears, arguments = local.near(grid), []
            for own, near in zip(references, nears, strict=True):
                locations = tuple(local.locations[i] for i in near)
                arguments.append((own, [weighted[i] for i in near], locations, local.selector))
            blocks = map_blocks(step, grid, local_block, variables, arguments)
            for index, term in _by_piece(tasks, nears, blocks).items():
                terms[index].append(term)
        changes.append(tasks.reduce(sum, tasks.item(blocks, -1)))
    pieces = tasks.map(piece_total, zip(weighted, terms, strict=True))
    whole = step.plan.collect(tasks, pieces, 2)
    change = tasks.join([tasks.call(sum, changes)], ((1,),), float)
    return np.where(whole[:, 1] == 1, whole[:, 0], 0.0), change[0]


def _shares(step: Step, reach: Reach | None, weighted: list[Result], name: str) -> list[Result]:
    """By piece, the taper on a variable that is not analysed column by column: (n,), or a number.

    A parameter has the mean of the weights at the observations' places, and so the mean taper.
    """
    updating = range(len(weighted)) if reach is None else reach.updating(name)
    shares: list[Result] = [float(index in updating) for index in range(len(weighted))]
    if reach is None or not reach.differs_by_place:
        return shares
    tasks, placed = step.tasks, [index for index in reach.placed if index in updating]
    nears, jobs = [reach.reaching(reach.locations[index].points) for index in placed], []
    for index, near in zip(placed, nears, strict=True):
        others = [weighted[i] for i in near], tuple(reach.locations[i] for i in near)
        where = step.setup.layout.space, reach.locations[index].points, reach.selector
        jobs.append((name, weighted[index], *others, *where))
    sums = tasks.map(summed_tapers, jobs)
    count = tasks.reduce(sum, tasks.item(sums, -1))
    for index, total in _by_piece(tasks, nears, sums).items():
        shares[index] = tasks.call(mean_taper, total, count)
    return shares


def _by_piece(tasks: Tasks, nears: list[list[int]], results: list[Result]) -> dict[int, Result]:
    """The sum for each piece, of results that list a term for each piece near them."""
    reached: dict[int, list[tuple[Result, int]]] = {}
    for near, result in zip(nears, results, strict=True):
        for position, index in enumerate(near):
            reached.setdefault(index, []).append((result, position))
    return {
        index: tasks.call(local_term, [each for each, _ in pairs], tuple(at for _, at in pairs))
        for index, pairs in reached.items()
    }


def reconciled(impact: Array, change: Array) -> Array:
    """Impacts that sum to `change`: what they miss of it is shared in proportion to their sizes.

    Unlike a common factor, this is stable where good and bad impacts nearly cancel.
    """
    size = abs(impact)
    total = size.sum()
    return impact + (change - impact.sum()) * size / np.where(total > 0, total, 1.0)


class _Reference(NamedTuple):
    """What one variable's forecast is judged by, in one block."""

    background: np.ndarray
    verification: np.ndarray
    norm: np.ndarray


def _inputs(
    step: Step,
    fields: list[Field],
    states: Forecasts,
    norms: dict[Field, Array],
    local: Reach | None,
) -> tuple[list[list[Result]], list[list[Result]]]:
    """The blocks of each field's forecast; and for each block, the fields' _References."""
    tasks, chunks = step.tasks, step.setup.blocks(fields[0].grid)
    levels, variables, references = local is not None and local.is_vertical, [], []
    for field in fields:
        forecast, *others = (
            split_columns(tasks, _arranged(step.setup.layout, field, state, role), chunks)
            for role, state in states._asdict().items()
        )
        variables.append(block_inputs(step, field, values=forecast, levels=levels))
        parts = zip(*others, split_pointwise(tasks, norms[field], chunks), strict=True)
        references.append([tasks.bundle(_Reference, *each) for each in parts])
    return variables, [list(each) for each in zip(*references, strict=True)]


def _arranged(layout: Layout, field: Field, state: xr.Dataset, role: str) -> Array:
    """A state's plain array (members or 1, *dims), once it is known to be comparable."""
    name, member = field.name, member_dimension(state)
    if name not in state.data_vars:
        raise StateError(f"The {role} has no variable {name!r}. Add it, or leave it out of norm.")
    variable = state.variables[name]
    if variable is not layout.template.variables[name]:
        one = state[name].isel({member: 0}) if member in variable.dims else state[name]
        check_fits(layout, field, one, f"{name!r} in the {role}")
    units = attribute(variable, "units")
    if units and field.units and units != field.units:
        raise StateError(f"{name!r} is in {units!r} in the {role}. Convert it to {field.units!r}.")
    if member != layout.member and member in variable.dims:
        dims = [layout.member if dim == member else dim for dim in variable.dims]
        variable = xr.Variable(dims, variable.data)
    array = layout.arrange(variable, field)
    if array.shape[1:] != field.shape:
        raise StateError(f"{name!r} in the {role} needs the dimensions {field.dims}.")
    return array


def _weigh_errors(block: Block, references: list[_Reference]) -> np.ndarray:
    """Turn the forecasts into X C (e_a + e_b), zero where they do not count; return their J."""
    change = 0.0
    for variable, (background, verification, norm) in zip(block.variables, references, strict=True):
        if ((norm < 0) | np.isinf(norm)).any():
            raise SettingsError(f"The norm of {variable.name!r} has negative or infinite weights.")
        mean, truth = variable.values.mean(axis=0), _mean(variable, verification)
        after, before = mean - truth, _mean(variable, background) - truth
        norm = np.broadcast_to(norm[0], variable.shape).reshape(mean.shape)
        gradient = norm * (after + before)
        variable.valid = np.isfinite(gradient) & (norm > 0)
        variable.values = np.where(variable.valid, (variable.values - mean) * gradient, 0.0)
        change += (gradient * (after - before))[variable.valid].sum() / 2
    return np.array([change])


def _mean(variable: BlockVariable, members: np.ndarray) -> np.ndarray:
    values = np.array(members, dtype=float, order="C")
    discard_fills(variable.name, values)
    return values.mean(axis=0).reshape(variable.valid.shape)


def whole_block(block: Block, references: list[_Reference]) -> list[np.ndarray]:
    """Without a taper, a block comes down to a sum (variables, N). Then follows its part of J."""
    change = _weigh_errors(block, references)
    return [np.array([each.values.sum(axis=(1, 2)) for each in block.variables]), change]


def local_block(
    block: Block,
    references: list[_Reference],
    pieces: list[WeightedAnomalies],
    locations: tuple[Locations, ...],
    selector: Selector,
) -> list[np.ndarray]:
    """What a block adds to the impacts (n,) of each nearby piece. Then follows its part of J."""
    change = _weigh_errors(block, references)
    if not pieces:
        return [change]
    values, used = map(np.concatenate, zip(*pieces, strict=True))
    total = np.zeros(len(used))
    with single_threaded_blas():
        for (columns, seen, taper), targets in selector.select(block, locations, used):
            summed = sum(each.values[:, a:b, columns].sum(axis=1) for each, a, b in targets)
            total[seen] += np.einsum("pn,np->p", values[seen], summed @ taper)
    return [*_split(total, pieces), change]


def summed_tapers(
    name: str,
    own: WeightedAnomalies,
    pieces: list[WeightedAnomalies],
    locations: tuple[Locations, ...],
    space: Space,
    points: np.ndarray,
    selector: Selector,
) -> list[Any]:
    """Each nearby piece's tapers (n,), summed over the used `points`. Then follows their number."""
    places, used = points[own.used], np.concatenate([piece.used for piece in pieces])
    total = np.zeros(len(used))
    if len(places):
        blank = BlockVariable(VariableSettings(name), np.zeros((1, len(places))))
        for tile, _ in selector.select(Block(space, places, [blank]), locations, used):
            total[tile.observations] += tile.taper.sum(axis=0)
    return [*_split(total, pieces), len(places)]


def _split(values: np.ndarray, pieces: list[WeightedAnomalies]) -> list[np.ndarray]:
    return np.split(values, np.cumsum([len(piece.used) for piece in pieces[:-1]], dtype=int))


def mean_taper(total: np.ndarray, count: int) -> np.ndarray:
    return total / max(count, 1)


def global_term(piece: WeightedAnomalies, total: np.ndarray, shares: list[Any]) -> Any:
    return sum(share * (piece.values @ each) for each, share in zip(total, shares, strict=True))


def local_term(blocks: list[list[np.ndarray]], positions: tuple[int, ...]) -> Any:
    return sum(block[position] for block, position in zip(blocks, positions, strict=True))


def piece_total(piece: WeightedAnomalies, terms: list[np.ndarray]) -> np.ndarray:
    """(n, 2): the impacts, and whether each observation was used."""
    return np.column_stack([sum(terms, np.zeros(len(piece.used))), piece.used])
