"""Changes to a problem that must leave its analysis as it was. Each function is one check."""

import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xda
from xda.obs.status import Status
from xda.testing.laws.model import HOUR
from xda.testing.laws.problems import FAR_NORTH, WINDOW, Problem
from xda.testing.laws.results import (
    Figures,
    Result,
    Trial,
    VacuousError,
    ViolationError,
    moments,
)

# Reorder the variables, dimensions, levels or components.


def reorder_variables(trial: Trial) -> None:
    trial.same(trial.problem.with_states(lambda state: state[list(state.data_vars)[::-1]]))


def reorder_dimensions(trial: Trial) -> None:
    def shuffled(state: xr.Dataset) -> xr.Dataset:
        return state.transpose(*trial.random.permutation(list(map(str, state.dims))).tolist())

    trial.same(trial.problem.with_states(shuffled))


def reorder_levels(trial: Trial) -> None:
    upwards = dict.fromkeys(("depth", "depth_w", "height"), slice(None, None, -1))
    trial.same(trial.problem.with_states(lambda s: s.isel(upwards, missing_dims="ignore")))


def reorder_components(trial: Trial) -> None:
    trial.same(replace(trial.problem, states=dict(reversed(trial.problem.states.items()))))


def rechunk(trial: Trial) -> None:
    trial.same(replace(trial.problem, options=trial.problem.options ^ {"lazy"}))


# Reorder the observations or the members.


def reorder_observations(trial: Trial) -> None:
    obs = trial.problem.obs
    trial.same(replace(trial.problem, obs=obs.isel(obs=trial.random.permutation(obs.sizes["obs"]))))


def reorder_members(trial: Trial) -> None:
    states = trial.problem.states
    order = trial.random.permutation(states["ocean"].sizes["member"])
    trial.same(replace(trial.problem, states={k: v.isel(member=order) for k, v in states.items()}))


# Add observations that are not used.


def add_missing(trial: Trial) -> None:
    _add_unused(trial, trial.problem, value=np.nan)


def add_rejected(trial: Trial) -> None:
    limit = trial.problem.keywords.get("background_check", 10)
    _add_unused(trial, trial.problem.with_keywords(background_check=limit), value=90.0)


def add_passive(trial: Trial) -> None:
    _add_unused(trial, trial.problem, status=np.int8(Status.PASSIVE))


def add_outside(trial: Trial) -> None:
    _add_unused(trial, trial.problem, **{trial.problem.axes[1]: 30 * trial.problem.zoom})


def add_out_of_reach(trial: Trial) -> None:
    """Their operator gives them a value, far from every column."""

    def remote(ensemble: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        corner = ensemble["ssh"].isel(dict.fromkeys(problem.axes, 0), drop=True)
        return corner.isel(time=-1, missing_dims="ignore").expand_dims(obs=obs.sizes["obs"])

    problem = trial.problem
    far = {problem.axes[1]: FAR_NORTH[-1] * problem.zoom, "quantity": "remote", "units": "m"}
    key = "ocean/remote" if len(problem.states) > 1 else "remote"
    _add_unused(trial, problem, {key: remote}, value=0.5, error=0.1, **far)


def _add_unused(trial: Trial, problem: Problem, operators: Any = None, **columns: Any) -> None:
    """Copies of some rows, at a time of their own, and with other `columns`."""
    rows = problem.obs.isel(obs=trial.random.choice(problem.obs.sizes["obs"], 4, replace=False))
    ends = problem.times[np.searchsorted(problem.times, rows["time"].values)]
    columns |= {"time": ends - HOUR, "report": 0.5 + np.arange(4)}
    more = problem.with_rows(_with_columns(rows, **columns), trial.random)

    def flagged(figures: Figures) -> Figures:
        status = figures["observations/status"].drop_sel(
            id=problem.obs["id"].values, errors="ignore"
        )
        if used := int((status == 0).sum()):
            raise ViolationError(f"{used} of the added observations are reported as used.")
        return figures

    trial.same(more.with_operators(**operators) if operators else more, flagged, original=problem)


def _with_columns(obs: xr.Dataset, **columns: Any) -> xr.Dataset:
    size = obs.sizes["obs"]
    return obs.assign({k: ("obs", np.broadcast_to(v, size).copy()) for k, v in columns.items()})


# Add something independent, with observations of its own.


def add_variable(trial: Trial) -> None:
    original, joined = _with_twin(trial, "ocean")
    trial.same(joined, original=original)


def add_component(trial: Trial) -> None:
    original, joined = _with_twin(trial, "ice")
    trial.same(joined, original=original, may_refuse=True)


def add_region(trial: Trial) -> None:
    (original, other), north = _independent(trial.problem), trial.problem.axes[1]
    latitudes = FAR_NORTH * original.zoom

    def extended(state: Any, rows: Any) -> Any:
        rows = rows.isel({north: [0, 1]}).assign_coords({north: latitudes})
        if isinstance(state, xr.DataArray):
            return xr.concat([state, rows], north)
        return xr.concat([state, rows], north, "minimal", "minimal", "override")

    def both(role: str) -> dict[str, xr.Dataset]:
        return {k: extended(v, getattr(other, role)[k]) for k, v in getattr(original, role).items()}

    joined = replace(original, states=both("states"), samples=both("samples"))
    if masks := original.keywords.get("mask"):
        joined = joined.with_keywords(mask={k: extended(v, v) for k, v in masks.items()})
    rows = original.rows("ssh")
    rows = _with_columns(rows, report=rows["report"].values + 1e3, **{north: latitudes.mean()})
    trial.same(joined.with_rows(rows, trial.random), original=original)


def variable_stays_uncorrelated(trial: Trial) -> None:
    _uncorrelated(trial, _with_twin(trial, "ocean")[1])


def component_stays_uncorrelated(trial: Trial) -> None:
    _uncorrelated(trial, _with_twin(trial, "ice")[1])


def _independent(problem: Problem) -> tuple[Problem, Problem]:
    """Two versions whose 15 members are all pairs of 5 of the first and 3 of the second.

    Any function of the one then has a sample correlation of exactly 0 with any of the other.
    """

    def version(members: np.ndarray) -> Problem:
        return problem.with_states(lambda s: s.isel(member=members).assign_coords(member=range(15)))

    return version(np.arange(15) // 3), version(5 + np.arange(15) % 3)


def _with_twin(trial: Trial, component: str) -> tuple[Problem, Problem]:
    """A problem without and with `twin`, which is placed and observed as `ssh` is."""
    original, other = _independent(trial.problem)

    def both(role: str) -> dict[str, xr.Dataset]:
        states, twin = getattr(original, role), getattr(other, role)["ocean"]["ssh"]
        return states | {component: states.get(component, xr.Dataset()).assign(twin=twin)}

    joined = replace(original, states=both("states"), samples=both("samples"))
    if analysed := original.keywords.get("variables"):
        joined = joined.with_keywords(variables=[*analysed, "twin"])
    if masks := original.keywords.get("mask"):
        joined = joined.with_keywords(mask=masks | {"twin": masks["ssh"]})
    rows = _with_columns(original.rows("ssh"), quantity="twin")
    return original, joined.with_rows(rows, trial.random)


def _uncorrelated(trial: Trial, problem: Problem) -> None:
    def pair(seed: int) -> tuple[Figures, Figures]:
        figures = (trial.solve if seed else trial.moved)(replace(problem, seed=seed)).figures
        ssh, twin = figures["members/ssh"], figures["members/twin"]
        if "member" not in ssh.dims:
            raise VacuousError("The result has no members.")
        weights = figures.get("members/weights")
        correlation = xr.corr(ssh, twin, "member", weights).fillna(0).reset_coords(drop=True)
        found = {"twin/correlation": correlation, "twin/mean correlation": correlation.mean()}
        return {key: 0 * value for key, value in found.items()}, found

    trial.agree(pair)


# Give H(x) in another way.


def point_operator(trial: Trial) -> None:
    same = xda.PointOperator(lambda state, obs: state["temp"], ["temp"], units="degC")
    trial.same(trial.problem.with_operators(temp=same))


def function_operator(trial: Trial) -> None:
    def interpolated(ensemble: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        mask = trial.problem.keywords.get("mask")
        return xda.observe(ensemble[["ssh"]], obs, mask=mask and mask["ssh"])

    trial.same(trial.problem.with_operators(ssh=interpolated), _but_reasons, may_refuse=True)


def given_hx(trial: Trial) -> None:
    """The posterior at the observations is then an estimate, which the law of reports checks."""

    def back(figures: Figures) -> Figures:
        return {k: v for k, v in _but_reasons(figures).items() if "/posterior_" not in k}

    trial.same(
        replace(trial.problem, options=trial.problem.options | {"hx"}), back, may_refuse=True
    )


def _but_reasons(figures: Figures) -> Figures:
    """Whether H(x) is NaN on land or for another reason, only interpolation knows."""
    return {key: value for key, value in figures.items() if key != "observations/status"}


# Change units, or shift in longitude.

_UNITS = {"temp": (1.0, 273.15, "K"), "ssh": (1e3, 0.0, "mm"), "chl": (1e-6, 0.0, "kg m-3")}


def state_units(trial: Trial) -> None:
    def converted(state: xr.Dataset) -> xr.Dataset:
        own = {name: each for name, each in _UNITS.items() if name in state}
        return state.assign(
            {k: (state[k] * a + b).assign_attrs(units=units) for k, (a, b, units) in own.items()}
        )

    def back(figures: Figures) -> Figures:
        for key, field in figures.items():
            group, name = key.split("/")
            if name in _UNITS and group != "inflation":
                factor, offset, _ = _UNITS[name]
                is_mean = field["statistic"] == "mean" if "statistic" in field.dims else 1
                figures[key] = (field - offset * is_mean) / factor
        return figures

    problem = trial.problem.with_states(converted)
    spreads = {k: problem.spreads[k] * factor for k, (factor, _, _) in _UNITS.items()}
    bounds = {
        name: [each and each * _UNITS[name][0] + _UNITS[name][1] for each in pair]
        for name, pair in problem.keywords.get("bounds", {}).items()
    }
    problem = replace(problem, spreads=problem.spreads | spreads)
    trial.same(problem.with_keywords(bounds=bounds or None), back)


def observation_units(trial: Trial) -> None:
    obs = trial.problem.obs
    rows = zip(obs["quantity"].values, obs["units"].values, strict=True)
    each = [_UNITS.get(quantity, (1.0, 0.0, units)) for quantity, units in rows]
    factor, offset, units = map(np.array, zip(*each, strict=True))
    value, error = obs["value"].values * factor + offset, obs["error"].values * factor
    trial.same(
        replace(trial.problem, obs=_with_columns(obs, value=value, error=error, units=units))
    )


def level_units(trial: Trial) -> None:
    def in_cm(state: xr.Dataset) -> xr.Dataset:
        dims = {"depth", "depth_w", "height"} & set(state.dims)
        return state.assign_coords(
            {d: (d, state[d].values * 100, state[d].attrs | {"units": "cm"}) for d in dims}
        )

    def back(figures: Figures) -> Figures:
        return {
            key: v.assign_coords(
                {d: v[d] / 100 for d in ("depth", "depth_w", "height") if d in v.dims}
            )
            for key, v in figures.items()
        }

    trial.same(trial.problem.with_states(in_cm), back)


def shift_longitude(trial: Trial) -> None:
    """By an angle that is exact in binary, and that puts 0 or 180 degrees inside the grid."""
    problem, east = trial.problem, trial.problem.axes[0]
    angle = float(trial.random.choice([-20.25, 170.5, 341.75]))

    def shifted(field: Any) -> Any:
        dims = {east, "lon_u"} & set(field.dims)
        return field.assign_coords({d: (d, field[d].values + angle, field[d].attrs) for d in dims})

    def back(figures: Figures) -> Figures:
        known = {d: s[d] for s in problem.states.values() for d in (east, "lon_u") if d in s.dims}
        own = {str(n): s for s in problem.states.values() for n in s.data_vars}
        for key, field in figures.items():
            dims = known.keys() & set(field.dims)
            figures[key] = field.assign_coords({d: own[key.split("/")[1]][d].values for d in dims})
        return figures

    places = problem.obs[east].values + angle
    places = (places + 180) % 360 - 180 if east == "lon" else places
    changed = replace(
        problem.with_states(shifted), obs=_with_columns(problem.obs, **{east: places})
    )
    if masks := problem.keywords.get("mask"):
        changed = changed.with_keywords(mask={name: shifted(v) for name, v in masks.items()})
    trial.same(changed, back)


# Cycle in one run, in a chain of runs, or by hand.


def chain_of_runs(trial: Trial) -> None:
    _window_by_window(trial, trial.solve)


def by_hand(trial: Trial) -> None:
    def one_window(problem: Problem) -> Result:
        states = {k: problem.model.forecast(v, *problem.times) for k, v in problem.states.items()}
        options = problem.options - {"cycled", "hx"}
        return trial.solve(replace(problem, states=states, options=options))

    _window_by_window(trial, one_window)


def _window_by_window(trial: Trial, one_window: Callable[[Problem], Result]) -> None:
    problem = trial.problem
    expected, states, learnt = trial.moved(problem), problem.states, problem.learnt
    for start in problem.times[:-1]:
        time = problem.obs["time"].values
        obs = problem.obs.isel(obs=(start < time) & (time <= start + WINDOW))
        own = replace(problem, states=states, obs=obs, start=start, windows=1, learnt=learnt)
        result = one_window(own)
        states = result.posterior
        learnt = {
            key.removeprefix("inflation/"): value.isel(time=-1, missing_dims="ignore")
            for key, value in result.figures.items()
            if key.startswith("inflation/")
        }
    last = {key: value for key, value in expected.figures.items() if key.startswith("members")}
    last |= moments("posterior", expected.posterior)
    trial.agree(lambda seed: (last, result.figures | moments("posterior", states)))


def resumed_run(trial: Trial) -> None:
    expected = trial.moved(trial.problem).figures
    with tempfile.TemporaryDirectory() as folder:
        trial.solve(replace(trial.problem, windows=1), store=Path(folder, "run.zarr"))
        found = trial.solve(trial.problem, store=Path(folder, "run.zarr")).figures
        trial.agree(lambda seed: (expected, found))


def fresh_draws(trial: Trial) -> None:
    """Where the seed matters, so must the date."""
    problem = trial.problem
    first = trial.moved(problem).figures["members/ssh"].values

    def differs(other: Problem) -> bool:
        found = trial.solve(other).figures["members/ssh"].values
        return not np.allclose(found, first, 0, 1e-6 * problem.spreads["ssh"], equal_nan=True)

    def later(days: int) -> Problem:
        obs = _with_columns(problem.obs, time=problem.obs["time"].values + 24 * HOUR * days)
        return replace(problem, obs=obs, start=problem.start + 24 * HOUR * days)

    # Resampling has few outcomes, so two draws can well be alike.
    if all(differs(replace(problem, seed=seed)) for seed in range(1, 4)):
        if not any(differs(later(days)) for days in range(1, 9)):
            raise ViolationError("The seed changes the members, but on nine dates they are alike.")
