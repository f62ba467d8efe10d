"""Scores of a run, an analysis or an ensemble against a known truth."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xda.diagnostics import states
from xda.diagnostics.averaging import Area, Averager
from xda.diagnostics.grouping import By, parse
from xda.diagnostics.states import Source
from xda.errors import SettingsError, StateError, suggest
from xda.grid.components import SOLE, Components, as_tree, split
from xda.grid.labels import attribute, member_dimension
from xda.grid.masks import MaskChoice
from xda.settings import names

Variables = str | Sequence[str] | None


def rmse(
    source: Source,
    truth: Any,
    *,
    by: By = None,
    area: Area = False,
    variables: Variables = None,
    mask: MaskChoice = None,
) -> Any:
    """The root mean square error of the ensemble mean.

    Args:
        source: A run, an `Analysis` (its posterior), an ensemble or a single state.
        truth: A single state on the same grid, at all of the source's times or with no time.
        by: What to keep apart: "time", "level", any dimension or variable, a list of these, or a
            mapping to bin edges, regions or a field of labels. The rest is averaged over.
        area: Weigh by cell areas: True finds them; or give a variable's name or a DataArray.
        variables: Those to score; by default all that the truth has.
        mask: Where the state is valid, as for `analyze`.

    Returns:
        A Dataset with each variable in its own units; for a run along `stage` (`prior`,
        `posterior`), and for coupled components a tree of these. Lazy if the input is.
    """
    return _Score("RMSE", _rmse, by, area, variables, mask).of(source, truth)


def bias(
    source: Source,
    truth: Any,
    *,
    by: By = None,
    area: Area = False,
    variables: Variables = None,
    mask: MaskChoice = None,
) -> Any:
    """The average of the ensemble mean minus the truth. Arguments and result are as for `rmse`."""
    return _Score("bias", _bias, by, area, variables, mask).of(source, truth)


def spread(
    source: Source,
    *,
    by: By = None,
    area: Area = False,
    variables: Variables = None,
    mask: MaskChoice = None,
) -> Any:
    """The root of the mean ensemble variance. It needs no truth, and is otherwise as `rmse`."""
    return _Score("spread", _spread, by, area, variables, mask).of(source, None)


def spread_and_error(
    source: Source,
    truth: Any,
    *,
    by: By = None,
    area: Area = False,
    variables: Variables = None,
    mask: MaskChoice = None,
) -> Any:
    """Both along `statistic` (`spread`, `rmse`), over the same points. Arguments are as for `rmse`.

    With N reliable members, the RMSE is sqrt(1 + 1 / N) times the spread.
    """
    return _Score("spread and RMSE", _both, by, area, variables, mask).of(source, truth)


def crps(
    source: Source,
    truth: Any,
    *,
    fair: bool = False,
    by: By = None,
    area: Area = False,
    variables: Variables = None,
    mask: MaskChoice = None,
) -> Any:
    """The continuous ranked probability score. A run needs `ensembles=True`.

    With `fair`, it estimates the score of an infinite ensemble, so that ensembles of different
    sizes compare. The other arguments and the result are as for `rmse`.
    """
    title, score = "fair CRPS" if fair else "CRPS", partial(_crps, fair=fair)
    return _Score(title, score, by, area, variables, mask).of(source, truth, members=True)


def _crps(state: xr.Dataset, name: str, true: Any, over: Averager, fair: bool) -> xr.DataArray:
    if "statistic" in state.dims:
        raise StateError("CRPS needs members: give a whole run made with ensembles=True.")
    weights, member = states.weights_of(state), member_dimension(state)
    if fair and state.sizes[member] < 2:
        raise StateError("The fair CRPS needs at least 2 members.")
    pointwise = xr.apply_ufunc(
        partial(_crps_of_errors, fair=fair),
        states.without_fills(state.variables[name]) - true,
        weights,
        input_core_dims=[[member], [member]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    return over.mean(pointwise)


def _crps_of_errors(errors: np.ndarray, weights: np.ndarray, fair: bool) -> np.ndarray:
    """sum w |e| - sum sum w w |e - e'| / 2 along the last axis, in N log N steps."""
    errors, weights = np.broadcast_arrays(np.where(weights > 0, errors, 0.0), weights)
    order = np.argsort(errors, axis=-1)
    errors, weights = (np.take_along_axis(each, order, -1) for each in (errors, weights))
    below = np.cumsum(weights, axis=-1)[..., :-1]
    apart = (np.diff(errors, axis=-1) * below * (1 - below)).sum(axis=-1)
    if fair:
        pairs = 1 - (weights**2).sum(axis=-1)
        apart = apart / np.where(pairs > 1e-12, pairs, np.nan)
    return (weights * np.abs(errors)).sum(axis=-1) - apart


def _rmse(state: xr.Dataset, name: str, true: xr.Variable, over: Averager) -> xr.DataArray:
    return over.mean((states.moments_of(state, name)[0] - true) ** 2) ** 0.5


def _bias(state: xr.Dataset, name: str, true: xr.Variable, over: Averager) -> xr.DataArray:
    return over.mean(states.moments_of(state, name)[0] - true)


def _spread(state: xr.Dataset, name: str, true: xr.Variable | None, over: Averager) -> xr.DataArray:
    variance = states.moments_of(state, name)[1] ** 2
    return over.mean(variance if true is None else variance + 0 * true) ** 0.5


def _both(*arguments: Any) -> xr.DataArray:
    return _along("statistic", [_spread(*arguments), _rmse(*arguments)], ["spread", "rmse"])


def _along(dim: str, scores: list[Any], labels: Iterable[Any]) -> Any:
    whole = xr.concat(scores, dim, "all", coords="minimal", compat="override", join="outer")
    return whole.assign_coords({dim: list(labels)})


@dataclass(frozen=True)
class _Score:
    """Applies a score of one variable to every stage, component and variable."""

    title: str
    score: Callable[..., xr.DataArray]
    by: By
    area: Area
    variables: Variables
    mask: MaskChoice
    applied: set = field(default_factory=set)  # the keys of `by` that some variable has
    labels: set = field(default_factory=set)  # and those that it could have been given

    def of(self, source: Source, truth: Any, members: bool = False) -> Any:
        if truth is None and self.score is not _spread:
            raise StateError("This needs a truth. With none, use innovation_statistics or spread.")
        stages = states.stages_of(source, members)
        parts = next(iter(stages.values()))
        truths = dict.fromkeys(parts) if truth is None else split(truth)[0]
        results = {}
        for component, chosen in self._chosen(parts, truths).items():
            own = [stage[component] for stage in stages.values()]
            scores = [self._of_state(state, truths[component], chosen) for state in own]
            results[component] = scores[0] if None in stages else _along("stage", scores, stages)
        for key in parse(self.by):
            if key not in self.applied:
                hint = suggest(key, self.labels)
                raise SettingsError(f"by: no variable lies along {key!r}. {hint}")
        return results[SOLE] if SOLE in results else as_tree(results)

    def _chosen(self, parts: Components, truths: Collection[str]) -> dict[str, list[str]]:
        """The components to score, each with its variables that were asked for, if any."""
        wanted = names(self.variables or ())
        known = {key for part in parts.values() for key in part.data_vars}
        for key in wanted:
            if key not in known:
                raise StateError(f"variables: {key!r} is not in the state. {suggest(key, known)}")
        if (SOLE in parts) != (SOLE in truths):
            raise StateError(
                "A coupled state needs a coupled truth, and a single state a single one."
            )
        own = {name: [key for key in wanted if key in part] for name, part in parts.items()}
        chosen = [name for name in parts if (own[name] if wanted else name in truths)]
        if lacking := [name for name in chosen or parts if name not in truths]:
            raise StateError(f"The truth has no component {' or '.join(map(repr, lacking))}.")
        return {name: own[name] for name in chosen}

    def _of_state(self, state: xr.Dataset, truth: Any, chosen: list[str]) -> xr.Dataset:
        truth = None if truth is None else states.truth_for(state, truth)
        keys, results = parse(self.by), {}
        for name in states.scored_variables(state, truth, chosen):
            over = Averager(state, name, keys, self.area, self.mask)
            true = None if truth is None else states.true_values(state, truth, name)
            results[name] = self.score(state, name, true, over)
            results[name].attrs = self._attributes(name, state.variables[name])
            self.applied.update(over.applied)
        self.labels.update({*state.dims, *state.coords} - {"statistic", member_dimension(state)})
        return xr.Dataset(results)

    def _attributes(self, name: str, variable: xr.Variable) -> dict[str, str]:
        weighing = "" if self.area is False else "area-weighted "
        subject = attribute(variable, "long_name") or name
        attrs = {"long_name": f"{weighing}{self.title} of {subject}"}
        return attrs | ({"units": units} if (units := attribute(variable, "units")) else {})
