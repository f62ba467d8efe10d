"""Rank histograms: where observations fall among the prior's members, given their errors."""

from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from scipy.special import ndtr

from xda.diagnostics.grouping import By
from xda.diagnostics.observation_groups import (
    ObservationGroups,
    Statuses,
    default_status,
    observations_of,
    without_results,
)
from xda.diagnostics.states import Source, is_run, stages_of, weighted_mean_and_spread, weights_of
from xda.engine.analysis import Analysis
from xda.engine.analyze import observe
from xda.errors import ObservationError, SettingsError, StateError, StoreError
from xda.grid.components import SOLE, split
from xda.grid.labels import member_dimension
from xda.grid.layout import Array
from xda.grid.tasks import is_lazy
from xda.kernels.random import numbered_generator
from xda.obs.table import Table
from xda.settings import whole_number

_ROWS = 2**14  # share a stream of random numbers, however the input is chunked
_TITLES = {
    "members": "rank histogram of members with observation noise",
    "gaussian": "Gaussian probability integral transform of mean and spread",
}


class _Members(NamedTuple):
    """The prior at the observations, along `obs` and the members."""

    hx: xr.Variable
    weights: xr.Variable


def rank_histogram(
    source: Source,
    obs: xr.Dataset | None = None,
    *,
    by: By = None,
    status: Statuses | None = None,
    bins: int | None = None,
    members: bool | None = None,
    seed: int = 0,
    **options: Any,
) -> xr.DataArray:
    """Count observations by their place in the prior. It is flat if spread and errors are right.

    Args:
        source: A run, an `Analysis` or its `observations`; or an ensemble, with `obs`.
        obs: The observations to rank in an ensemble.
        by: As for `innovation_statistics`.
        status: As for `innovation_statistics`.
        bins: By default one more than there are members, or 10 without members.
        members: Rank among the members, each with noise of the observation's error; or if False,
            in a Gaussian of the stored mean and spread² + error². By default members, if kept.
        seed: Decides the noise.
        **options: The keyword arguments of `observe`, such as `operators`.

    Returns:
        Counts along `quantity` and `rank`. The attribute `kind` is "members" or "gaussian".
    """
    bins = None if bins is None else whole_number("bins", bins, 2)
    seed = whole_number("seed", seed, 0)
    found: _Members | None
    if obs is not None:
        obs, found = _of_ensemble(source, obs, options)
    else:
        obs = observations_of(source)
        found = None if members is False else _of_run(source, obs, members, options)
    groups = ObservationGroups(obs, by, default_status(source) if status is None else status)
    error = np.where(groups["error"] > 0, groups["error"], np.nan)
    if found is None or members is False:
        kind, bins = "gaussian", bins or 10
        innovation = groups["value"] - groups["prior_mean"]
        place = ndtr(innovation / np.hypot(groups["prior_spread"], error))
    else:
        hx, weights = (each.transpose("obs", ...).data for each in found)
        kind, bins = "members", bins or hx.shape[1] + 1
        place = _places((hx - groups["value"][:, None]) / error[:, None], weights, seed)
    rank = np.minimum(np.floor(place * bins), bins - 1)
    counts = groups.sums(rank[:, None] == np.arange(bins))[0].astype(int).rename(term="rank")
    lowest = {"long_name": "rank of the observation, from below the prior to above it"}
    counts = counts.assign_coords(rank=("rank", np.arange(bins), lowest)).rename("count")
    return counts.assign_attrs(long_name=_TITLES[kind], units="1", kind=kind)


def _of_ensemble(source: Any, obs: xr.Dataset, options: dict) -> tuple[xr.Dataset, _Members]:
    """The table with an ensemble's moments, and its members at the observations."""
    if isinstance(source, Analysis) or is_run(source):
        raise SettingsError("A run or an Analysis has its own observations. Leave out obs.")
    state = next(iter(split(source)[0].values()))
    weights, table = weights_of(state), Table.of(obs)
    hx = observe(source, obs, **options).variable
    mean, spread = weighted_mean_and_spread(hx, weights, str(member_dimension(state)))
    results = {"prior_mean": mean.data, "prior_spread": spread.data, "status": table.given_status()}
    return table.dataset(results), _Members(hx + 0 * mean, weights.set_dims(hx.sizes))


def _of_run(source: Any, obs: xr.Dataset, insist: bool | None, options: dict) -> _Members | None:
    """The members from a run's stored priors, or None if they do not give what the analyses saw."""
    try:
        if not is_run(source):
            raise SettingsError(
                "An analysis keeps no prior members. Rank them with rank_histogram(prior, obs)."
            )
        parts, cycles = stages_of(source, members=True)["prior"], source["cycles"]
        if SOLE not in parts or cycles["at_own_times"].any() or cycles["dropped"].any():
            raise StoreError(
                "The stored members cannot be ranked in a run that is coupled, has dropped some, "
                "or met observations at their own times. Use members=False."
            )
        prior = parts[SOLE].drop_vars("dropped")
        inputs = without_results(obs).assign_coords(time=obs["cycle_time"].variable)
        hx = observe(prior.drop_vars("log_weight", errors="ignore"), inputs, **options).variable
    except (SettingsError, StoreError, ObservationError, StateError):
        if insist or options:
            raise
        return None
    weights = weights_of(prior)
    if "time" in weights.dims:
        cycle = prior.indexes["time"].get_indexer(obs["cycle_time"].values)
        weights = weights.isel(time=xr.Variable("obs", cycle))
    # The stored members lack the prior inflation, which the stored spread has.
    mean, spread = weighted_mean_and_spread(hx, weights, str(member_dimension(prior)))
    stretch = obs.variables["prior_spread"] / spread.where(spread != 0, 1.0)
    return _Members((hx - mean) * stretch + obs.variables["prior_mean"], weights.set_dims(hx.sizes))


def _places(misfits: Array, weights: Array, seed: int) -> Array:
    """From (H(x) - value) / error and weights (n, N), places (n,) that should be uniform."""
    if is_lazy(misfits):
        misfits, weights = (da.asarray(each).rechunk((_ROWS, -1)) for each in (misfits, weights))
        numbers = da.arange(misfits.numblocks[0], chunks=1)[:, None]
        return da.map_blocks(
            block_places, misfits, weights, numbers, seed, drop_axis=1, meta=np.empty(0)
        )
    blocks = [slice(start, start + _ROWS) for start in range(0, max(len(misfits), 1), _ROWS)]
    return np.concatenate(
        [block_places(misfits[b], weights[b], i, seed) for i, b in enumerate(blocks)]
    )


def block_places(misfits: np.ndarray, weights: np.ndarray, number: Any, seed: int) -> np.ndarray:
    """Rank r of N equal members lands at random in [r, r + 1) / (N + 1), which suits any bins."""
    rng = numbered_generator(seed, np.ravel(number)[0])
    size, count = misfits.shape
    below = (weights * (misfits + rng.normal(size=misfits.shape) < 0)).sum(axis=1)
    place = (count * below + rng.uniform(size=size)) / (count + 1)
    return np.where(np.isfinite(misfits).all(axis=1), place, np.nan)
