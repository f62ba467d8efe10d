"""The ensemble forecast sensitivity of Kalnay et al. (2012), mapped over blocks.

With anomalies Y (n, N) of the posterior H(x) and X (m, N) of its forecast, innovations d, error
variances r, the taper T (n, m), and the errors of the mean forecasts from analysis and background:

    impact_i = d_i / (2 (N - 1) r_i)  sum_j T_ij (Y X')_ij C_j (e_a + e_b)_j

The first factor times Y is a piece's "leverage" (n, N).
"""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.covariance.inflation import MultiplicativeInflation, anomalies
from xda.diagnostics.sensitivity.norm import check_labels
from xda.engine.blocks.mapping import (
    Block,
    mean_levels,
    split_columns,
    split_levels,
    split_pointwise,
)
from xda.engine.blocks.reach import Place, Reach, Rules
from xda.engine.blocks.select import select
from xda.engine.blocks.values import Slab, Treatment, measure_of
from xda.engine.step import Step
from xda.engine.transform.method import TransformMethod
from xda.errors import SettingsError, StateError
from xda.grid.blocks import block_slices
from xda.grid.horizontal.base import Grid
from xda.grid.horizontal.space import Space
from xda.grid.labels import attribute, member_dimension
from xda.grid.layout import Array, Field, Layout
from xda.grid.tasks import Result
from xda.kernels.threads import single_threaded_blas
from xda.obs.interpolation import discard_fills

IMPACT = {"long_name": "impact on the forecast error; negative is beneficial"}


class Forecasts(NamedTuple):
    """Three states that are valid at one time."""

    forecast: xr.Dataset  # the ensemble, from the analysis
    background_forecast: xr.Dataset
    verification: xr.Dataset


class Leverage(NamedTuple):
    """What the impacts need of one piece of observations."""

    values: np.ndarray  # (n, N), zero where unused
    used: np.ndarray  # (n,)


def as_filter(method: object) -> TransformMethod:
    """The method, unless its gain does not follow from its posterior ensemble."""
    if not isinstance(method, TransformMethod):
        raise SettingsError(
            "Observation impact needs an ensemble Kalman filter, such as xda.LETKF(...), "
            f"not {method!r}."
        )
    return method


def scaled_innovations(
    step: Step, method: TransformMethod, reach: Reach | None, results: Any
) -> Array:
    """d / r (n,) as the analysis weighed them, and NaN for observations that it did not use."""
    scale = 1.0
    for each in method.inflations:  # these widen Y and X alike, but have no part in the gain
        if isinstance(each, MultiplicativeInflation) and not each.acts_on_prior:
            scale /= each.factor**2
    timely = reach.time_weights(step) if reach else None
    with np.errstate(divide="ignore", invalid="ignore"):
        precision = scale * (1.0 if timely is None else timely) / step.table["error"] ** 2
        scaled = -(results["prior_mean"] - step.table["value"]) * precision
    return np.where(results["status"] == 0, scaled, np.nan)


def leverage(hx: np.ndarray, scaled: np.ndarray) -> Leverage:
    """From a piece's posterior H(x) (n, N) and scaled innovations (n,)."""
    used = ~np.isnan(scaled)
    values = anomalies(hx.T).T * scaled[:, None] / (2 * (hx.shape[1] - 1))
    return Leverage(np.where(used[:, None], values, 0.0), used)


def impacts(
    step: Step,
    reach: Reach | None,
    leverages: list[Result],
    states: Forecasts,
    weights: dict[Field, Array],
) -> tuple[Array, Array]:
    """Each observation's impact (n,), and the actual change in J, which their sum estimates."""
    tasks = step.tasks
    shares: list[list[Result]] = [[] for _ in leverages]
    changes = []
    for grid, fields in step.setup.groups.items():
        fields = [field for field in fields if field in weights]
        if not fields:
            continue
        chunks = step.setup.blocks(grid)
        local = reach if grid.positions else None
        levels = local is not None and bool(local.rules.vertical)
        treatments = tuple(
            Treatment(
                field.name,
                math.prod(field.row_shape),
                measure=measure_of(field.vertical) if levels and field.vertical else None,
            )
            for field in fields
        )
        parts = [_parts(step, grid, field, states, weights[field], levels) for field in fields]
        blocks = block_slices(chunks)
        jobs = [
            (grid.space, grid.block_positions(block), treatments, each)
            for block, *each in zip(blocks, *parts, strict=True)
        ]
        if local is None:
            results = tasks.map(whole_block, jobs)
            total = tasks.reduce(sum, tasks.item(results, 0))
            for index, piece in enumerate(leverages):
                sees = [reach is None or reach.places[index].may_update(f.name) for f in fields]
                shares[index].append(tasks.call(global_share, piece, total, np.array(sees)))
        else:
            nears = local.near(grid)
            inputs = [
                ([leverages[i] for i in near], tuple(local.places[i] for i in near), local.rules)
                for near in nears
            ]
            results = tasks.map(local_block, [a + b for a, b in zip(jobs, inputs, strict=True)])
            reached: dict[int, list[tuple[Result, int]]] = {}
            for near, result in zip(nears, results, strict=True):
                for position, index in enumerate(near):
                    reached.setdefault(index, []).append((result, position))
            for index, pairs in reached.items():
                found, positions = zip(*pairs, strict=True)
                shares[index].append(tasks.call(local_share, list(found), positions))
        changes.append(tasks.reduce(sum, tasks.item(results, -1)))
    pieces = tasks.map(piece_total, zip(leverages, shares, strict=True))
    whole = step.plan.collect(tasks, pieces, 2)
    change = tasks.join([tasks.call(sum, changes)], ((1,),), float)
    return np.where(whole[:, 1] == 1, whole[:, 0], 0.0), change[0]


def _parts(
    step: Step, grid: Grid, field: Field, states: Forecasts, weight: Array, levels: bool
) -> list[list[Result]]:
    """For each block, the arguments of `weigh_errors` but the first."""
    tasks, chunks = step.tasks, step.setup.blocks(grid)
    columns = [
        split_columns(tasks, _arranged(step.setup.layout, field, state, role), chunks)
        for role, state in states._asdict().items()
    ]
    mask = step.prior.mask(field)
    columns += [
        split_pointwise(tasks, weight, chunks),
        [None] * len(columns[0]) if mask is None else split_columns(tasks, mask, chunks),
        split_levels(tasks, step.prior, field, chunks, levels),
    ]
    return [list(each) for each in zip(*columns, strict=True)]


def _arranged(layout: Layout, field: Field, state: xr.Dataset, role: str) -> Array:
    """A state's plain array (members or 1, *dims), once it is known to be comparable."""
    name, member = field.name, member_dimension(state)
    if name not in state.data_vars:
        raise StateError(f"The {role} has no variable {name!r}. Add it, or leave it out of norm.")
    variable = state.variables[name]
    if variable is not layout.template.variables[name]:
        check_labels(layout, field, state[name], f"{name!r} in the {role}", member)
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


def weigh_errors(
    treatment: Treatment,
    forecast: np.ndarray,
    background: np.ndarray,
    verification: np.ndarray,
    weight: np.ndarray,
    mask: np.ndarray | None,
    levels: np.ndarray | None,
) -> tuple[Slab, float]:
    """A slab of X C (e_a + e_b), which is zero at points that do not count, and its part of J."""
    name = treatment.name
    if ((weight < 0) | np.isinf(weight)).any():
        raise SettingsError(f"The norm of {name!r} has negative or infinite weights.")
    slab = Slab(treatment, forecast, mask, mean_levels(levels, forecast, treatment.rows))
    shape, means = slab.valid.shape, []
    for values in (background, verification):
        values = np.array(values, dtype=float, order="C")
        discard_fills(name, values)
        means.append(values.mean(axis=0).reshape(shape))
    after, before = slab.values.mean(axis=0) - means[1], means[0] - means[1]
    weight = np.broadcast_to(weight[0], forecast.shape[1:]).reshape(shape)
    gradient = weight * (after + before)
    slab.valid = np.isfinite(gradient) & (weight > 0)
    slab.values = np.where(slab.valid, (slab.values - slab.values.mean(axis=0)) * gradient, 0.0)
    return slab, (gradient * (after - before))[slab.valid].sum() / 2


def _slabs(treatments: tuple[Treatment, ...], parts: list[list]) -> tuple[list[Slab], np.ndarray]:
    done = [weigh_errors(one, *part) for one, part in zip(treatments, parts, strict=True)]
    return [slab for slab, _ in done], np.array([sum(change for _, change in done)])


def whole_block(
    space: Space, positions: tuple, treatments: tuple[Treatment, ...], parts: list[list]
) -> list[np.ndarray]:
    """Without a taper, a block comes down to a sum (variables, N). Then follows its part of J."""
    slabs, change = _slabs(treatments, parts)
    return [np.array([slab.values.sum(axis=(1, 2)) for slab in slabs]), change]


def local_block(
    space: Space,
    positions: tuple,
    treatments: tuple[Treatment, ...],
    parts: list[list],
    pieces: list[Leverage],
    places: tuple[Place, ...],
    rules: Rules,
) -> list[np.ndarray]:
    """What a block adds to the impacts (n,) of each nearby piece. Then follows its part of J."""
    slabs, change = _slabs(treatments, parts)
    if not pieces:
        return [change]
    values, used = map(np.concatenate, zip(*pieces, strict=True))
    total = np.zeros(len(used))
    with single_threaded_blas():
        for columns, rows, taper, targets in select(
            Block(space, positions, slabs), places, used, rules
        ):
            pull = sum(slab.values[:, a:b, columns].sum(axis=1) for slab, a, b in targets)
            total[rows] += np.einsum("pn,np->p", values[rows], pull @ taper)
    return [
        *np.split(total, np.cumsum([len(piece.used) for piece in pieces[:-1]], dtype=int)),
        change,
    ]


def global_share(piece: Leverage, total: np.ndarray, sees: np.ndarray) -> np.ndarray:
    return piece.values @ total[sees].sum(axis=0)


def local_share(blocks: list[list[np.ndarray]], positions: tuple[int, ...]) -> Any:
    return sum(block[position] for block, position in zip(blocks, positions, strict=True))


def piece_total(piece: Leverage, shares: list[np.ndarray]) -> np.ndarray:
    """(n, 2): the impacts, and whether each observation was used."""
    return np.column_stack([sum(shares, np.zeros(len(piece.used))), piece.used])
