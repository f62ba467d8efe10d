"""Rank histograms: where observations fall among the prior's members, given their errors."""

from numbers import Integral
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from scipy.special import ndtr

from xda.diagnostics.grouping import By
from xda.diagnostics.states import Source, is_run, shares_of, stages_of, weighted
from xda.diagnostics.tally import Statuses, Tally, default_status, observations_of
from xda.engine.analysis import Analysis
from xda.engine.analyze import observe
from xda.errors import ObservationError, SettingsError, StateError, StoreError
from xda.grid.components import components_of, is_coupled
from xda.grid.labels import member_dimension
from xda.grid.layout import Array, as_dataset
from xda.grid.tasks import is_lazy
from xda.obs.table import RESULT_COLUMNS, Table

_ROWS = 2**14  # share a stream of random numbers, however the input is chunked
_TITLES = {
    "members": "rank histogram of members with observation noise",
    "gaussian": "Gaussian probability integral transform of mean and spread",
}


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
    for name, number, least in (("bins", 2 if bins is None else bins, 2), ("seed", seed, 0)):
        if not isinstance(number, Integral) or number < least:
            raise SettingsError(f"{name} must be a whole number from {least}, not {number!r}.")
    found: tuple | None
    if obs is not None:
        obs, found = _of_ensemble(source, obs, options)
    else:
        obs = observations_of(source)
        found = None if members is False else _of_run(source, obs, members, options)
    tally = Tally(obs, by, default_status(source) if status is None else status)
    error = np.where(tally["error"] > 0, tally["error"], np.nan)
    if found is None or members is False:
        kind, bins = "gaussian", bins or 10
        place = ndtr(
            (tally["value"] - tally["prior_mean"]) / np.hypot(tally["prior_spread"], error)
        )
    else:
        hx, shares = (each.transpose("obs", ...).data for each in found)
        kind, bins = "members", bins or hx.shape[1] + 1
        place = _places((hx - tally["value"][:, None]) / error[:, None], shares, seed)
    rank = np.minimum(np.floor(place * bins), bins - 1)
    counts = tally.sums(rank[:, None] == np.arange(bins))[0].astype(int).rename(term="rank")
    lowest = {"long_name": "rank of the observation, from below the prior to above it"}
    counts = counts.assign_coords(rank=("rank", np.arange(bins), lowest)).rename("count")
    return counts.assign_attrs(long_name=_TITLES[kind], units="1", kind=kind)


def _of_ensemble(source: Any, obs: xr.Dataset, options: dict) -> tuple[xr.Dataset, tuple]:
    """The table with an ensemble's moments, and its H(x) and weights along `obs` and members."""
    if isinstance(source, Analysis) or is_run(source):
        raise SettingsError("A run or an Analysis has its own observations. Leave out obs.")
    state = next(iter(components_of(source).values())) if is_coupled(source) else as_dataset(source)
    shares, table = shares_of(state), Table.of(obs)
    hx = observe(source, obs, **options).variable
    mean, spread = weighted(hx, shares, str(member_dimension(state)))
    results = {"prior_mean": mean.data, "prior_spread": spread.data, "status": table.given_status()}
    return table.dataset(results), (hx + 0 * mean, shares.set_dims(hx.sizes))


def _of_run(source: Any, obs: xr.Dataset, insist: bool | None, options: dict) -> tuple | None:
    """The same from a run's stored priors, or None if they do not give what the analyses saw."""
    try:
        if not is_run(source):
            raise SettingsError(
                "An analysis keeps no prior members. Rank them with rank_histogram(prior, obs)."
            )
        prior, cycles = stages_of(source, members=True)["prior"], source["cycles"]
        if is_coupled(prior) or cycles["at_own_times"].any() or cycles["dropped"].any():
            raise StoreError(
                "The stored members cannot be ranked in a run that is coupled, has dropped some, "
                "or met observations at their own times. Use members=False."
            )
        prior = prior.to_dataset()
        inputs = obs.drop_vars([*RESULT_COLUMNS, "status"]).assign_coords(
            time=obs["cycle_time"].variable
        )
        inputs = inputs.assign(error=xr.ones_like(inputs["error"]))
        hx = observe(prior.drop_vars("log_weight", errors="ignore"), inputs, **options).variable
    except (SettingsError, StoreError, ObservationError, StateError):
        if insist or options:
            raise
        return None
    shares = shares_of(prior)
    if "time" in shares.dims:
        cycle = prior.indexes["time"].get_indexer(obs["cycle_time"].values)
        shares = shares.isel(time=xr.Variable("obs", cycle))
    # The stored members lack the prior inflation, which the stored spread has.
    mean, spread = weighted(hx, shares, str(member_dimension(prior)))
    stretch = obs.variables["prior_spread"] / spread.where(spread != 0, 1.0)
    return (hx - mean) * stretch + obs.variables["prior_mean"], shares.set_dims(hx.sizes)


def _places(gaps: Array, shares: Array, seed: int) -> Array:
    """From (H(x) - value) / error and weights (n, N), places (n,) that should be uniform."""
    if is_lazy(gaps):
        gaps, shares = (da.asarray(each).rechunk((_ROWS, -1)) for each in (gaps, shares))
        numbers = da.arange(gaps.numblocks[0], chunks=1)[:, None]
        return da.map_blocks(
            block_places, gaps, shares, numbers, seed, drop_axis=1, meta=np.empty(0)
        )
    blocks = [slice(start, start + _ROWS) for start in range(0, max(len(gaps), 1), _ROWS)]
    return np.concatenate([block_places(gaps[b], shares[b], i, seed) for i, b in enumerate(blocks)])


def block_places(gaps: np.ndarray, shares: np.ndarray, number: Any, seed: int) -> np.ndarray:
    """Rank r of N equal members lands at random in [r, r + 1) / (N + 1), which suits any bins."""
    rng, (size, count) = np.random.default_rng([seed, np.ravel(number)[0]]), gaps.shape
    below = (shares * (gaps + rng.normal(size=gaps.shape) < 0)).sum(axis=1)
    place = (count * below + rng.uniform(size=size)) / (count + 1)
    return np.where(np.isfinite(gaps).all(axis=1), place, np.nan)
