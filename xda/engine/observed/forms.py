"""How H(x) follows the variables that are analysed as their logarithms.

Where H(x) = a + b x^k, log |H(x) - a| is linear in log x. A row's form is a and the sign of b. It
is NaN where there is no such form, as when H(x) is itself a logarithm.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from xda.engine.observed.innovations import member_values, moments
from xda.engine.step import Step
from xda.errors import UnitsError, XdaError, XdaWarning
from xda.grid.gather import read_again
from xda.grid.layout import Array, Arrays
from xda.grid.tasks import Result
from xda.grid.units import conversion, is_salinity
from xda.obs.plan import Piece, Plan
from xda.obs.sample import Sample

_PROBE = 0.8  # scales the variables, to see how an operator follows them
_LEAST_POWER = 0.05  # with a smaller k, H(x) is as good as linear in log x
_EXACT = 1e-3  # the unexplained share of variance below which a regression gives a


@dataclass(frozen=True)
class PowerSample(Sample):
    form: np.ndarray | None = None  # (n, 2)


def reads_logarithm(step: Step, piece: Piece) -> bool:
    source, log = piece.source, step.setup.log
    if source.from_other_component:
        return source.reads_logarithm
    if not source.follows_state:
        return step.setup.variable_of(piece) in log
    return bool(log if source.variables is None else log & set(source.variables))


def forms_of(step: Step) -> dict[int, Result]:
    """By number, the form (n, 2) of each of a step's own pieces that reads a logarithm."""
    forms, probes, interpolated = {}, None, {}
    for index, piece in enumerate(step.plan.pieces):
        source = piece.source
        if source.from_other_component or not reads_logarithm(step, piece):
            continue
        name = step.setup.variable_of(piece)
        if name is None or source.variables is None:
            probes = probes or [_observed_at_scale(step, _PROBE**n) for n in range(3)]
            declared = source.variables is not None
            forms[index] = step.tasks.call(probed_form, [p[index] for p in probes], declared)
            continue
        scale, offset = units_of_piece(step, piece, name).T
        forms[index] = np.column_stack([offset, np.sign(scale)])
        if not source.follows_state:
            if piece.quantity not in interpolated:
                interpolated[piece.quantity] = _compared(step, piece.quantity, name)
            if (both := interpolated[piece.quantity]) is not None:
                shape = (2, len(piece.rows), both.shape[2])
                (own,) = step.tasks.split(both[:, piece.within], tuple((n,) for n in shape))
                forms[index] = step.tasks.call(fitted_form, own, forms[index])
    return forms


def with_forms(step: Step, samples: list[Result], forms: dict[int, Result]) -> list[Result]:
    return [
        step.tasks.call(_with_form, sample, forms[index]) if index in forms else sample
        for index, sample in enumerate(samples)
    ]


def units_of_piece(step: Step, piece: Piece, name: str | None) -> np.ndarray:
    """The scale and offset (n, 2) from a variable's units to each row's; NaN if there are none."""
    factors = np.tile([1.0, 0.0], (len(piece.rows), 1))
    field = None if name is None else step.setup.layout.field(name)
    if field is not None and field.units:
        for units, rows in step.table.take(piece.rows).by_units().items():
            try:
                salinity = field.is_salinity or is_salinity(piece.quantity)
                factors[rows] = conversion(field.units, units or field.units, salinity)
            except UnitsError:  # H(x) from elsewhere may be of anything
                factors[rows] = np.nan
    return factors


def logarithms_of(values: np.ndarray, form: np.ndarray) -> np.ndarray:
    """log |H(x) - a| (n, N), or NaN in a whole row. A few members at a count as the least other."""
    parts = (values - form[:, :1]) * form[:, 1:]
    least = np.where(parts > 0, parts, np.inf).min(axis=1, keepdims=True)
    usable = (parts > 0).mean(axis=1, keepdims=True) > 0.5
    return np.where(usable, np.log(np.where(parts > 0, parts, least)), np.nan)


def probed_form(probes: list[Sample], declared: bool) -> np.ndarray:
    """From H at x, c x and c² x, whose changes have the ratio c^k.

    An operator that is `declared` to read such variables, yet does not change, is a ratio of them.
    """
    first, second, third = (probe.values.mean(axis=1) for probe in probes)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = (third - second) / (second - first)
        varying = (second - first) / (ratio - 1)
        is_power = np.abs(np.log(ratio) / np.log(_PROBE)) > _LEAST_POWER
    changes = np.abs(second - first) > 1e-9 * np.abs(first)
    form = np.where(is_power & changes, [first - varying, np.sign(varying)], np.nan)
    is_ratio = declared & ~changes & (probes[0].values > 0).all(axis=1)
    return np.where(is_ratio, [[0.0], [1.0]], form).T


def fitted_form(both: np.ndarray, by_name: np.ndarray) -> np.ndarray:
    """From supplied H(x) and the interpolated variable (2, n, N): each row's regression tells."""
    (mean, spread, hx), x = moments(both[0]), both[1]
    with np.errstate(divide="ignore", invalid="ignore"):
        (x_mean, x_spread, linear), (_, log_spread, logs) = moments(x), moments(np.log(x))
        along = [(hx * each).sum(axis=1) / (x.shape[1] - 1) for each in (linear, logs)]
        left = 1 - (along[0] / (spread * x_spread)) ** 2
        left_by_logs = 1 - (along[1] / (spread * log_spread)) ** 2
        slope = along[0] / x_spread**2
    fitted = np.column_stack([mean - slope * x_mean, np.sign(slope)])
    form = np.where((left < _EXACT)[:, None], fitted, by_name)
    return np.where((left_by_logs < left / 2 - 1e-12)[:, None], np.nan, form)


def _with_form(sample: Sample, form: np.ndarray) -> PowerSample:
    return PowerSample(sample.values, sample.status, form=form)


def _observed_at_scale(step: Step, scale: float) -> list[Result]:
    prior = (step.trajectory or step).prior
    scaled = {name: read_again(prior[name]).astype(float) * scale for name in step.setup.log}
    return step.observe(prior.replace(scaled))


def _compared(step: Step, quantity: str, name: str) -> Array | None:
    """A quantity's supplied H(x) beside a variable's interpolation (2, n, N), if it has one."""
    setup, options = step.setup, step.setup.options
    table = step.table.take(np.flatnonzero(step.table["quantity"] == quantity))
    own = setup.layout.field(name).units
    as_state = replace(table, columns=table.columns | {"units": np.full(len(table), own)})
    prior = Arrays(setup.layout, step.prior.dataset, {name: read_again(step.prior[name])})
    try:
        with warnings.catch_warnings(action="ignore", category=XdaWarning):  # nobody asked for it
            plain = Plan(setup.layout, as_state, setup.blocks, {quantity: name})
    except XdaError:
        return None
    given = Plan(setup.layout, table, setup.blocks, options.operators, options.hx)
    tasks = step.tasks
    return np.stack([member_values(p, tasks, p.run(tasks, prior, p.table)) for p in (given, plain)])
