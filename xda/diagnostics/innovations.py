"""What the departures of observations from the prior and the posterior say about an analysis."""

import numpy as np
import xarray as xr

from xda.diagnostics.grouping import By
from xda.diagnostics.observation_groups import (
    ObservationGroups,
    Statuses,
    default_status,
    observations_of,
    unitless,
)
from xda.diagnostics.states import Source
from xda.grid.layout import Array


def innovation_statistics(
    source: Source, *, by: By = None, status: Statuses | None = None
) -> xr.Dataset:
    """How far the observations are from the prior and the posterior, and how far they should be.

    Args:
        source: A run, an `Analysis`, or the `observations` of either.
        by: What to keep apart besides `quantity`: "time" (of the cycle), "level", any column, a
            list of these, or a mapping to bin edges, regions or a field of labels.
        status: The observations to score: "used", "passive", other names of `Status`, or "all".
            By default those used, or the passive ones of a run that had no method.

    Returns:
        Along `quantity`, with its `units`: `count`; `innovation_mean` and `innovation_rms` of value
        minus prior mean; `residual_mean` and `residual_rms` of value minus posterior mean; the root
        mean squares `prior_spread`, `posterior_spread`, `error` and `expected_rms`; and
        `chi_square`, the mean of innovation² / (prior_spread² + error²), which should be 1.
    """
    status = default_status(source) if status is None else status
    groups = ObservationGroups(observations_of(source), by, status)
    innovation, residual, variance = _departures(groups)
    prior = groups["prior_spread"] ** 2 + 0 * innovation  # NaN where there is no innovation
    mean = groups.means(
        innovation=innovation,
        innovation2=innovation**2,
        residual=residual,
        residual2=residual**2,
        prior=prior,
        posterior=groups["posterior_spread"] ** 2 + 0 * innovation,
        error=variance,
        expected=prior + variance,
        chi=innovation**2 / (prior + variance),
    )
    in_units = groups.in_units
    results = {
        "count": unitless(mean["count"], "observations"),
        "innovation_mean": in_units(mean.innovation, "mean of observation minus prior"),
        "innovation_rms": in_units(mean.innovation2**0.5, "RMS of observation minus prior"),
        "residual_mean": in_units(mean.residual, "mean of observation minus posterior"),
        "residual_rms": in_units(mean.residual2**0.5, "RMS of observation minus posterior"),
        "prior_spread": in_units(mean.prior**0.5, "prior spread at the observations"),
        "posterior_spread": in_units(mean.posterior**0.5, "posterior spread at the observations"),
        "error": in_units(mean.error**0.5, "assumed observation error"),
        "expected_rms": in_units(mean.expected**0.5, "expected RMS of observation minus prior"),
        "chi_square": unitless(mean.chi, "chi-square per observation"),
    }
    return xr.Dataset(results)


def desroziers(source: Source, *, by: By = None) -> xr.Dataset:
    """The errors of used observations and of the prior, as Desroziers et al. (2005) estimate them.

    With innovations d and residuals a, R = mean(a d) and H B H' = mean((d - a) d). Both are exact
    only if the gain was right; otherwise set the errors anew and repeat. `source` and `by` are as
    for `innovation_statistics`.

    Returns:
        `count`, and as standard deviations `observation_error` and `background_error` (NaN if the
        variance comes out negative), beside the `error` and `prior_spread` that were assumed.
    """
    groups = ObservationGroups(observations_of(source), by, "used")
    innovation, residual, variance = _departures(groups)
    mean = groups.means(
        r=residual * innovation,
        b=(innovation - residual) * innovation,
        error=variance,
        prior=groups["prior_spread"] ** 2,
    )
    root = mean.where(mean >= 0) ** 0.5
    results = {
        "count": unitless(mean["count"], "observations"),
        "observation_error": groups.in_units(root.r, "estimated observation error"),
        "error": groups.in_units(root.error, "assumed observation error"),
        "background_error": groups.in_units(root.b, "estimated background error"),
        "prior_spread": groups.in_units(root.prior, "prior spread at the observations"),
    }
    return xr.Dataset(results)


def degrees_of_freedom(source: Source, *, by: By = None) -> xr.Dataset:
    """Degrees of freedom for signal, trace(H K): how much the used observations told the analysis.

    `source` and `by` are as for `innovation_statistics`. Errors are taken as uncorrelated.

    Returns:
        `count`; `dfs`, the sum of (posterior_spread / error)², which is exact for a square-root
        filter and too high after RTPS, RTPP or other posterior inflation; `dfs_per_observation`;
        and `dfs_from_departures`, the sum of residual (innovation - residual) / error², which is
        noisier but needs no spread.
    """
    groups = ObservationGroups(observations_of(source), by, "used")
    innovation, residual, variance = _departures(groups)
    mean = groups.means(
        departures=residual * (innovation - residual) / variance,
        spread=groups["posterior_spread"] ** 2 / variance,
    )
    count, title = mean["count"], "degrees of freedom for signal"
    total = (mean * count).where(count > 0, 0.0)
    results = {
        "count": unitless(count, "observations"),
        "dfs": unitless(total.spread, title),
        "dfs_per_observation": unitless(mean.spread, f"{title} per observation"),
        "dfs_from_departures": unitless(total.departures, f"{title}, from departures"),
    }
    return xr.Dataset(results)


def _departures(groups: ObservationGroups) -> tuple[Array, Array, Array]:
    """Innovations, residuals, and the error variances of rows that have an innovation."""
    value, error = np.where(np.isfinite(groups["value"]), groups["value"], np.nan), groups["error"]
    innovation = value - groups["prior_mean"]
    variance = np.where((error > 0) & np.isfinite(innovation), error**2, np.nan)
    return innovation, value - groups["posterior_mean"], variance
