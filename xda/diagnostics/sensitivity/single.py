"""The impact of each observation of one analysis on a forecast."""

from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from xda.diagnostics.observation_groups import without_results
from xda.diagnostics.sensitivity.efso import (
    ESTIMATE,
    IMPACT,
    Forecasts,
    WeightedAnomalies,
    as_filter,
    impacts,
    reconciled,
    scaled_innovations,
    weighted_anomalies,
)
from xda.diagnostics.sensitivity.gain import fitted_hx, gives_kalman_posterior
from xda.diagnostics.sensitivity.norm import Norm, check_norm, resolve_norm
from xda.engine.analysis import Analysis
from xda.engine.blocks.reach import Reach
from xda.engine.method import Method
from xda.engine.observed.innovations import Departures, compare
from xda.engine.options import Options
from xda.engine.setup import Setup
from xda.engine.step import Step
from xda.engine.transform.logarithms import in_logarithms
from xda.engine.transform.method import TransformMethod
from xda.errors import SettingsError, StateError
from xda.grid.labels import member_dimension
from xda.grid.layout import Arrays, as_dataset
from xda.grid.tasks import Result
from xda.io.netcdf import keeping_files_open
from xda.obs.sample import Sample
from xda.obs.table import RESULT_COLUMNS, Table

_COLUMNS = ("posterior_spread", "prior_mean", "prior_spread")


def observation_impact(
    analysis: Analysis,
    method: Method,
    *,
    forecast: xr.Dataset | xr.DataArray,
    background_forecast: xr.Dataset | xr.DataArray,
    verification: xr.Dataset | xr.DataArray,
    norm: Norm = None,
    area: bool = False,
    hx: xr.DataArray | None = None,
    **options: Any,
) -> xr.Dataset:
    """Share out the change in forecast error, J = (e_a' C e_a - e_b' C e_b) / 2, by observation.

    Args:
        analysis: From `analyze`.
        method: The ensemble Kalman filter that made it, for its localisation and inflation.
        forecast: The forecast of every posterior member.
        background_forecast: That of the prior, to the same time: an ensemble or its mean.
        verification: The truth at that time, or a later analysis: an ensemble or its mean.
        norm: C, as weights by variable: numbers, or fields that are 0 or NaN outside a region.
            Variables that are left out do not count. It is required if several are analysed.
        area: Multiply the weights by each column's share of a rectilinear grid's area.
        hx: H of the *posterior*, if the analysis was given H(x) computed elsewhere.
        **options: The keyword arguments that `analyze` was given.

    Returns:
        The analysis's observations with `impact`, which is negative where an observation helped
        and 0 where it was not used, the actual J as `error_change`, and the ensemble's own estimate
        of J as `estimated_change`. Lazy if any input is.
    """
    if not isinstance(analysis, Analysis):
        raise SettingsError(f"Give the result of xda.analyze, not a {type(analysis).__name__}.")
    method = as_filter(method)
    check_norm(norm, area)
    chosen = replace(Options.of(options), hx=hx)
    if chosen.error_correlation is not None:
        raise SettingsError("Observation impact does not support error_correlation=.")
    posterior, obs = as_dataset(analysis.posterior), analysis.observations
    states = Forecasts(*map(as_dataset, (forecast, background_forecast, verification)))
    table = Table.of(without_results(obs))  # the results may be lazy
    setup, state = Setup(posterior, table.columns, chosen), posterior
    kalman = gives_kalman_posterior(method, setup, table)
    if not kalman:
        state = _prior_of(analysis, posterior)
        operators = {**(chosen.operators or {}), **(analysis._supplied.operators or {})}
        chosen = replace(chosen, hx=analysis._supplied.hx, operators=operators)
        setup = Setup(state, table.columns, chosen)
    step = Step.of(setup, state, table)
    step.require_ensemble(method)
    _check_members(posterior, states.forecast)
    weights = resolve_norm(setup, norm, area)
    fields = [w.to_dataset(name="w") for w in (norm or {}).values() if isinstance(w, xr.DataArray)]
    given = posterior, obs, *states, *fields
    tasks = step.tasks = setup.tasks(state, *given)
    reach = None if method.locality is None else Reach.of(step, method.locality)
    results = {name: obs.variables[name].data for name in (*RESULT_COLUMNS, "status")}
    known = [scaled_innovations(step, reach, results), *(results[name] for name in _COLUMNS)]
    (columns,) = tasks.split(np.stack(known), ((len(known),), (len(table),)))
    samples = step.observe() if kalman else _fitted(step, method, posterior, columns)
    jobs = [
        (sample, columns, p.rows, p.quantity if kalman and not p.source.follows_state else None)
        for sample, p in zip(samples, step.plan.pieces, strict=True)
    ]
    impact, change = impacts(step, reach, tasks.map(checked_anomalies, jobs), states, weights)
    if tasks.lazy and not setup.tasks(*given).lazy:  # only the prior is, as after compute()
        with keeping_files_open():
            impact, change = dask.compute(impact, change)
    found = obs.assign(impact=("obs", impact if kalman else reconciled(impact, change), IMPACT))
    return found.assign_coords(
        error_change=((), change, {"long_name": "actual change in the forecast error"}),
        estimated_change=((), impact.sum(), ESTIMATE),
    )


def _prior_of(analysis: Analysis, posterior: xr.Dataset) -> xr.Dataset:
    prior = None if analysis.prior is None else as_dataset(analysis.prior)
    if prior is None or prior.sizes != posterior.sizes:
        raise StateError(
            "This method's gain must be found from the prior, and the analysis has none that fits "
            "its posterior. Give the result of xda.analyze as it is."
        )
    return prior


def _fitted(
    step: Step, method: TransformMethod, posterior: xr.Dataset, columns: Result
) -> list[Result]:
    """What stands in for the posterior's H(x), by piece."""
    inflation, reach = method.resolved_inflation(step), method.reach(step)
    samples = inflation.observe()
    found = compare(replace(step, checks_background=False), samples, reach)
    jobs = [(d, columns, p.rows, p.quantity) for d, p in zip(found, step.plan.pieces, strict=True)]
    weighed = in_logarithms(step, inflation, samples, step.tasks.map(as_analysed, jobs), reach)
    return fitted_hx(step, method, Arrays(step.setup.layout, posterior), samples, weighed)


def as_analysed(
    piece: Departures, columns: np.ndarray, rows: np.ndarray, quantity: str
) -> Departures:
    """A piece without what the analysis rejected, once it is known to be what that saw."""
    scaled, _, mean, spread = columns[:, rows]
    used = ~np.isnan(scaled)
    apart = np.hypot(piece.mean - mean, piece.spread - spread)
    if not (apart <= 1e-3 * spread + 1e-6 * abs(mean))[used].all():
        raise SettingsError(
            f"The prior no longer gives the H(x) of {quantity!r} that it gave the analysis. Repeat "
            "that method and its keyword arguments, and leave the prior and its files unchanged."
        )
    status = np.where(used, 0, piece.status.clip(1)).astype(np.int8)
    s, d = piece.anomalies * used[:, None], piece.innovations * used
    return replace(piece, anomalies=s, innovations=d, status=status)


def checked_anomalies(
    sample: Sample, columns: np.ndarray, rows: np.ndarray, supplied: str | None
) -> WeightedAnomalies:
    """Those of a piece. H(x) that the user `supplied` is easily still that of the prior."""
    scaled, spread = columns[:2, rows]
    found = weighted_anomalies(sample.values, scaled)
    if supplied is not None and found.used.any():
        given = sample.values[found.used].std(axis=1, ddof=1)
        prior_like = np.sqrt(np.sum(given**2) / np.sum(spread[found.used] ** 2))
        if prior_like > 1.25:
            raise SettingsError(
                f"The H(x) given for {supplied!r} has {prior_like:.2g} times the posterior's "
                "spread. Observation impact needs H of the posterior, not of the prior."
            )
    return found


def _check_members(posterior: xr.Dataset, forecast: xr.Dataset) -> None:
    own, other = member_dimension(posterior), member_dimension(forecast)
    same = other is not None and posterior.sizes[own] == forecast.sizes[other]
    if same and own in posterior.coords and other in forecast.coords:
        same = np.array_equal(posterior[own].values, forecast[other].values)
    if not same:
        raise StateError(
            f"The forecast must hold the posterior's {posterior.sizes[own]} members, in its order."
        )
