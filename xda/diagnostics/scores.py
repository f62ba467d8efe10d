"""Scores of a run, an analysis or an ensemble against a known truth."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr

from xda.diagnostics import states
from xda.diagnostics.averaging import Area, Averager
from xda.diagnostics.grouping import By, parse
from xda.diagnostics.states import Source
from xda.errors import SettingsError, StateError, suggest
from xda.grid.components import as_tree, components_of, is_coupled
from xda.grid.labels import attribute, member_dimension
from xda.grid.layout import as_dataset
from xda.grid.masks import MaskChoice
from xda.settings import names

Variables = str | Sequence[str] | None

_SAME_LABELS: dict[str, Any] = {"coords": "minimal", "compat": "override", "join": "outer"}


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
    return _Score("RMSE", _rmse, by, area, variables, mask).of(source, _required(truth))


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
    return _Score("bias", _bias, by, area, variables, mask).of(source, _required(truth))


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
    return _Score("spread and RMSE", _both, by, area, variables, mask).of(source, _required(truth))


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

    def score(state: xr.Dataset, name: str, true: xr.Variable, over: Averager) -> xr.DataArray:
        if "statistic" in state.dims:
            raise StateError("CRPS needs members: give a whole run made with ensembles=True.")
        weights, member = states.weights_of(state), member_dimension(state)
        if fair and state.sizes[member] < 2:
            raise StateError("The fair CRPS needs at least 2 members.")
        pointwise = xr.apply_ufunc(
            _crps,
            states.without_fills(state.variables[name]) - true,
            weights,
            kwargs={"fair": fair},
            input_core_dims=[[member], [member]],
            dask="parallelized",
            output_dtypes=[float],
            dask_gufunc_kwargs={"allow_rechunk": True},
        )
        return over.mean(pointwise)

    title = "fair CRPS" if fair else "CRPS"
    return _Score(title, score, by, area, variables, mask).of(
        source, _required(truth), members=True
    )


def _crps(errors: np.ndarray, weights: np.ndarray, fair: bool) -> np.ndarray:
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
    both = xr.concat([_spread(*arguments), _rmse(*arguments)], "statistic", **_SAME_LABELS)
    return both.assign_coords(statistic=["spread", "rmse"])


def _required(truth: Any) -> Any:
    if truth is None:
        raise StateError("This needs a truth. Without one, use innovation_statistics or spread.")
    return truth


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
        stages = states.stages_of(source, members)
        dropped = None
        if members and None not in stages:
            dropped = source["cycles"].to_dataset().variables["dropped"]  # type: ignore[index]
        if is_coupled(first := next(iter(stages.values()))):
            result = self._of_components(first, stages, truth, dropped)
        else:
            result = self._of_stages(stages, truth, dropped)
        for key in parse(self.by):
            if key not in self.applied:
                hint = suggest(key, self.labels)
                raise SettingsError(f"by: no variable lies along {key!r}. {hint}")
        return result

    def _of_components(self, tree: Any, stages: dict, truth: Any, dropped: Any) -> Any:
        truths, results = {} if truth is None else components_of(truth), {}
        wanted = names(self.variables or ())
        known = {key for part in tree.children.values() for key in part.data_vars}
        for key in wanted:
            if key not in known:
                raise StateError(f"variables: {key!r} is in no component. {suggest(key, known)}")
        for name, part in tree.children.items():
            chosen = [key for key in wanted if key in part.data_vars]
            if chosen or (not wanted and (truth is None or name in truths)):
                if truth is not None and name not in truths:
                    raise StateError(f"The truth has no component {name!r}.")
                own = {stage: each[name] for stage, each in stages.items()}
                score = replace(self, variables=chosen)
                results[name] = score._of_stages(own, truths.get(name), dropped)
        if not results:
            raise StateError(f"The truth has none of the components {', '.join(tree.children)}.")
        return as_tree(results)

    def _of_stages(self, stages: dict, truth: Any, dropped: xr.Variable | None) -> xr.Dataset:
        results = []
        for stage in stages.values():
            state = as_dataset(stage)
            if dropped is not None:
                dims = ("time", member_dimension(state))
                state = state.assign_coords(dropped=(dims, dropped.data))
            results.append(self._of_state(state, truth))
        if None in stages:
            return results[0]
        whole = xr.concat(results, "stage", data_vars="all", **_SAME_LABELS)
        return whole.assign_coords(stage=list(stages))

    def _of_state(self, state: xr.Dataset, truth: Any) -> xr.Dataset:
        truth = None if truth is None else states.truth_for(state, truth)
        keys, results = parse(self.by), {}
        for name in states.scored_variables(state, truth, self.variables):
            over = Averager(state, name, keys, self.area, self.mask)
            true = None if truth is None else states.true_values(state, truth, name)
            results[name] = self.score(state, name, true, over)
            results[name].attrs = self._attributes(name, state.variables[name])
            self.applied.update(over.applied)
        self.labels.update({*state.dims, *state.coords} - {"statistic", member_dimension(state)})
        return xr.Dataset(results)

    def _attributes(self, name: str, variable: xr.Variable) -> dict[str, str]:
        weighing = "" if self.area is False else "area-weighted "
        attrs = {
            "long_name": f"{weighing}{self.title} of {attribute(variable, 'long_name') or name}"
        }
        return attrs | ({"units": units} if (units := attribute(variable, "units")) else {})
