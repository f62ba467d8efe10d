"""Solving a problem, and measuring how far two results differ."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

import xda
from xda.engine.method import Method
from xda.engine.moments import mean_and_spread, member_weights
from xda.errors import XdaError, XdaWarning
from xda.grid.components import split
from xda.obs.table import RESULT_COLUMNS
from xda.testing.laws.catalogue import Subject, build
from xda.testing.laws.problems import CLIMATE, Problem

# Arrays by "group/name", such as "members/temp", "posterior/temp" or "observations/status".
Figures: TypeAlias = dict[str, xr.DataArray]

_SEEDS, _STANDARD_ERRORS = 12, 8.0  # chance exceeds that once in 10^7 values


class ViolationError(Exception):
    """A law is broken. The message says where, and by how much."""


class VacuousError(Exception):
    """The case could not have shown a violation."""


@dataclass(frozen=True, eq=False)
class Result:
    """An analysis or a run, in one form. `posterior` has each component's last ensemble."""

    posterior: dict[str, xr.Dataset]
    figures: Figures
    observations: xr.Dataset
    counts: xr.Dataset
    raw: Any
    warned: bool


@dataclass(frozen=True, eq=False)
class Trial:
    """What a check works with: a method, a problem, and how closely results must agree.

    `agreement` is "exact"; "moments", of the mean and spread alone; "mean"; or "distribution", of
    the mean and spread over many seeds.
    """

    subject: Subject
    problem: Problem
    random: np.random.Generator
    cutoff: str | float | None
    agreement: str
    tolerance: float

    def solve(self, problem: Problem, **more: Any) -> Result:
        return solve(build(self.subject, problem), problem, **more)

    def moved(self, problem: Problem, **more: Any) -> Result:
        """The result, once it is known that the observations changed the mean."""
        result = self.solve(problem, **more)
        for name in ("ssh", "temp"):
            if (after := result.figures.get(f"posterior/{name}")) is not None:
                change = (after - result.figures[f"prior/{name}"]).sel(statistic="mean")
                if (np.abs(change.values) > 1e-3 * problem.spreads[name]).any():
                    return result
        raise VacuousError("The analysis did not move the state.")

    def same(
        self,
        changed: Problem,
        back: Callable[[Figures], Figures] = lambda figures: figures,
        *,
        original: Problem | None = None,
        may_refuse: bool = False,
    ) -> None:
        """Require the original's figures of `changed`, once `back` has undone the change."""
        first = original or self.problem

        def pair(seed: int) -> tuple[Figures, Figures]:
            expected = (self.solve if seed else self.moved)(replace(first, seed=seed)).figures
            try:
                return expected, back(self.solve(replace(changed, seed=seed)).figures)
            except XdaError as error:
                if may_refuse:
                    raise
                raise ViolationError(f"Only the changed problem is refused: {error}") from error

        self.agree(pair)

    def agree(self, pair: Callable[[int], tuple[Figures, Figures]]) -> None:
        """Compare the expected and the found figures, which `pair` gives for a seed."""
        draws = [dict(self._aligned(*pair(0)))]
        if all(np.allclose(a, b, 0, self.tolerance, equal_nan=True) for a, b in draws[0].values()):
            return
        if self.agreement == "distribution":
            draws += [dict(self._aligned(*pair(seed))) for seed in range(1, _SEEDS)]
            with suppress(ViolationError):
                return self._compare(draws)
            # Resampling has rare outcomes, and a few seeds that miss them understate the scatter.
            draws += [dict(self._aligned(*pair(seed))) for seed in range(_SEEDS, 4 * _SEEDS)]
        self._compare(draws)

    def _compare(self, draws: list[dict[str, np.ndarray]]) -> None:
        in_distribution = len(draws) > 1
        for key in draws[0]:
            expected, found = np.stack([draw[key] for draw in draws], 1)
            if (lost := np.isnan(expected) != np.isnan(found)).any():
                raise ViolationError(f"{key} is NaN in only one result, at {lost.sum()} values.")
            gap = np.nan_to_num(np.abs(expected.mean(0) - found.mean(0)))
            allowed = self.tolerance
            if in_distribution:
                variance = np.nan_to_num(expected.var(0, ddof=1) + found.var(0, ddof=1))
                allowed = allowed + _STANDARD_ERRORS * np.sqrt(variance / len(draws))
            if (beyond := gap > allowed).any():
                raise ViolationError(
                    f"{key} differs by up to {gap[beyond].max():.2g} of its scale, at "
                    f"{beyond.sum()} of {gap.size} values"
                    + (f", in the mean of {len(draws)} seeds." if in_distribution else ".")
                )

    def _aligned(self, expected: Figures, found: Figures) -> Iterator[tuple[str, np.ndarray]]:
        """Pairs of arrays in the same order, in units of the variable's spread."""
        for key in expected:
            group, name = key.split("/")
            if key not in found or (self.agreement != "exact" and group == "members"):
                continue
            if self.agreement in ("mean", "distribution") and group not in ("posterior", "twin"):
                continue
            one = expected[key]
            if self.agreement == "mean":
                one = one.sel(statistic=["mean"])
            other = found[key]
            for dim, index in one.indexes.items():
                if not index.equals(other.indexes[dim]):
                    other = other.sel({dim: index})
            is_field = name in CLIMATE and group != "inflation"
            scale = self.problem.spreads[name] if is_field else 1.0
            yield key, np.stack([one.values, other.transpose(*one.dims).values]) / scale


def solve(method: Method, problem: Problem, **more: Any) -> Result:
    """`more` are further arguments of `analyze` or `cycle`."""
    prior, keywords = given_prior(problem), problem.keywords | more
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        if problem.is_cycled:
            arguments = prior, problem.model, problem.obs, method
            parts = _of_run(xda.cycle(*arguments, times=problem.times, progress=False, **keywords))
        else:
            if "hx" in problem.options:
                keywords["hx"] = observed(problem, prior)
                if len(problem.states) == 1:  # in a tree, operators also tell the component
                    keywords["operators"] = None
            parts = _of_analysis(xda.analyze(prior, problem.obs, method, **keywords), problem)
    posterior, figures, obs, counts, raw = parts
    for state in posterior.values():
        figures |= {f"members/{name}": field for name, field in state.data_vars.items()}
        if (weights := member_weights(state)) is not None:
            figures["members/weights"] = state["member"].copy(data=weights)
    if "total_impact" in counts:
        impact = xda.observations_with_impact(raw)["impact"].values
        figures["observations/impact"] = xr.DataArray(impact, {"id": obs["id"].values})
    ids = {"id": obs["id"].values}
    for name in (*RESULT_COLUMNS, "status"):
        column = obs[name].values
        if name != "status":  # in errors, and so in no units
            column = (column - obs["value"].values * name.endswith("mean")) / obs["error"].values
        figures[f"observations/{name}"] = xr.DataArray(column, ids)
    warned = any(issubclass(each.category, XdaWarning) for each in caught)
    return Result(posterior, figures, obs, counts, raw, warned)


def given_prior(problem: Problem) -> xr.Dataset | xr.DataTree:
    time = problem.times[0 if problem.is_cycled else 1]
    states = {name: state.assign_coords(time=time) for name, state in problem.states.items()}
    if "lazy" in problem.options:
        east, north = problem.axes
        states = {name: state.chunk({east: 3, north: 2}) for name, state in states.items()}
    return whole(states)


def whole(states: dict[str, xr.Dataset]) -> xr.Dataset | xr.DataTree:
    return states["ocean"] if len(states) == 1 else xr.DataTree.from_dict(states)


def observed(problem: Problem, state: Any) -> xr.DataArray:
    """H(x) of a state, at all the observations."""
    keywords = {k: v for k, v in problem.keywords.items() if k in ("mask", "operators")}
    return xda.observe(state, problem.obs, **keywords)


def moments(group: str, states: dict[str, xr.Dataset]) -> Figures:
    figures = {}
    for state in states.values():
        for name, values in mean_and_spread(state, map(str, state.data_vars)).items():
            dims = [dim for dim in state[name].dims if dim != "member"]
            labels = {"statistic": ["mean", "spread"], **{dim: state[dim].values for dim in dims}}
            figures[f"{group}/{name}"] = xr.DataArray(values, labels, list(labels))
    return figures


def _components(state: Any) -> dict[str, xr.Dataset]:
    if isinstance(state, xr.DataTree) and not state.children:
        state = state.to_dataset()
    return {name or "ocean": own.compute() for name, own in split(state)[0].items()}


def _of_analysis(analysis: Any, problem: Problem) -> tuple:
    analysis = analysis.compute(scheduler="synchronous")
    posterior = _components(analysis.posterior)
    figures = moments("prior", problem.states) | moments("posterior", posterior)
    for key, extra in analysis.extras.items():
        if key.startswith("inflation"):
            figures |= {f"inflation/{name}": field for name, field in extra.data_vars.items()}
    counts = analysis.counts.assign(analysis.diagnostics)
    return posterior, figures, analysis.observations, counts, analysis


def _of_run(run: xr.DataTree) -> tuple:
    figures: Figures = {}
    for group in ("prior", "posterior", "smoothed", "analysis", "inflation"):
        for state in _components(run[group]).values() if group in run.children else ():
            figures |= {f"{group}/{name}": field for name, field in state.data_vars.items()}
    obs, counts = (run[group].to_dataset().compute() for group in ("observations", "cycles"))
    return _components(run["ensemble"]), figures, obs, counts.isel(time=-1), run
