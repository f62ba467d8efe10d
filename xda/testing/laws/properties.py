"""What must be true of one result. Each function is one check."""

from dataclasses import replace
from typing import Any

import numpy as np

import xda
from xda.engine.method import Method
from xda.engine.moments import member_weights, weighted_moments
from xda.errors import XdaError
from xda.testing.laws.catalogue import MODEL_ERROR, build, fields_of, traits
from xda.testing.laws.model import Drift
from xda.testing.laws.problems import Problem, plain_problem
from xda.testing.laws.results import (
    Result,
    Trial,
    VacuousError,
    ViolationError,
    moments,
    observed,
    solve,
    whole,
)

# A reported figure is true of the state that was returned.


def posterior_at_observations(trial: Trial) -> None:
    """Where H cannot be applied to the posterior, xda's estimate is exact only at grid points."""
    problem = trial.problem
    result = trial.moved(problem)
    obs = result.observations
    last = obs["time"].values > problem.times[-2]
    if problem.options & {"hx", "window"}:
        last &= obs["on_grid"].values & (obs["quantity"].values != "heat")
    if problem.is_cycled:
        last &= (obs["time"].values == problem.times[-1]) | (obs["at_own_time"].values == 0)
    obs = obs.isel(obs=last & np.isfinite(obs["posterior_mean"].values))
    states = {k: v.drop_vars("time", errors="ignore") for k, v in result.posterior.items()}
    hx = observed(replace(problem, obs=problem.obs.isel(obs=obs["id"].values)), whole(states))
    true = {"posterior_mean": hx.values}
    if "member" in hx.dims:
        weights = member_weights(states["ocean"])
        weights = np.full(len(hx), 1 / len(hx)) if weights is None else weights
        true["posterior_mean"], spread = weighted_moments(hx.values, weights, 0)
        true |= {} if trial.agreement == "mean" else {"posterior_spread": spread}
    for name, values in true.items():
        gap = np.nan_to_num(np.abs(obs[name].values - values) / obs["error"].values)
        if gap.max(initial=0) > trial.tolerance:
            raise ViolationError(
                f"{name} of {obs['quantity'].values[gap.argmax()]} differs from H of the posterior "
                f"by {gap.max():.2g} errors."
            )


def recorded_moments(trial: Trial) -> None:
    result = trial.moved(trial.problem)
    true = moments("posterior", result.posterior)
    if "member" not in result.posterior["ocean"].dims:
        trial = replace(trial, agreement="mean")
    found = {key: result.figures[key].isel(time=-1) for key in true.keys() & result.figures.keys()}
    trial.agree(lambda seed: (true, found))


def status(trial: Trial) -> None:
    """An observation moves the state if, and only if, it is reported as used."""
    result = trial.moved(trial.problem)
    obs = result.observations
    used = obs["status"].values == 0
    # A particle that has all the weight keeps it, whatever any one observation says.
    is_collapsed = float(result.counts.get("effective_sample_size", np.inf)) < 1 + 1e-9
    for row in trial.random.permutation(np.flatnonzero(used))[: 0 if is_collapsed else 5]:
        _require_effect(trial, trial.problem, result, int(obs["id"][row]))
    if not used.all():
        kept = trial.problem.obs.isel(obs=np.sort(obs["id"].values[used]))
        members = {k: v for k, v in result.figures.items() if k.startswith(("members", "post"))}
        try:
            without = trial.solve(replace(trial.problem, obs=kept)).figures
        except XdaError:  # an option names a quantity that is now gone
            return
        trial.agree(lambda seed: (members, without))


def _require_effect(trial: Trial, problem: Problem, result: Result, row: int) -> None:
    def state(of: Result) -> np.ndarray:
        """Resampling can hide a change of weights, but not from the effective sample size."""
        own = ((of.figures.get(f"posterior/{name}"), sd) for name, sd in problem.spreads.items())
        parts = [field.values / spread for field, spread in own if field is not None]
        counts = of.raw["cycles"] if problem.is_cycled else of.counts  # of every cycle
        parts += [counts[k].values for k in ("effective_sample_size", "gamma") if k in counts]
        return np.nan_to_num(np.concatenate([part.ravel() for part in parts]))

    obs = problem.obs.copy(deep=True)
    obs["value"][row] += 0.5 * obs["error"][row]
    if np.abs(state(trial.solve(replace(problem, obs=obs))) - state(result)).max() < 1e-12:
        raise ViolationError(
            f"Observation {row}, of {obs['quantity'].values[row]}, is reported as used, but its "
            "value changes nothing."
        )


def counts(trial: Trial) -> None:
    problem, masks = trial.problem, trial.problem.keywords.get("mask", {})
    result = trial.moved(problem)
    obs = result.observations
    last = obs["time"].values > problem.times[-2]
    claims = []
    if problem.is_cycled:
        used = np.count_nonzero(last & (obs["status"].values == 0))
        claims += [("observations", result.counts["observations"], last.sum(), last.sum())]
        claims += [("used", result.counts["used"], used, used)]
    for label in result.counts["variable"].values:
        own, name = result.counts.sel(variable=label), label.split("/")[-1]
        after, mean = result.figures[f"members/{name}"], result.figures[f"posterior/{name}"]
        change = (mean - result.figures[f"prior/{name}"]).sel(statistic="mean")
        change = change.isel(time=-1, missing_dims="ignore")
        valid = change.notnull() & (masks.get(name, 1) != 0)
        if build(trial.subject, problem).selects_members:  # masked values follow their particle
            change = change.where(valid)
        masked, moved = int((~valid).sum()), int((abs(change) > 1e-9 * problem.spreads[name]).sum())
        claims += [(f"masked of {name}", own["masked"], masked, masked)]
        if trial.agreement != "exact":  # more than the update moves the mean
            moved = 0
        claims += [(f"updated of {name}", own["updated"], moved, valid.size - masked)]
        bounds = [b for b in problem.keywords.get("bounds", {}).get(name, ()) if b is not None]
        at_bounds = int((after.isin(bounds) & valid).sum())
        least = at_bounds * (not problem.is_cycled)  # an earlier cycle may have put them there
        claims += [(f"clamped of {name}", own["clamped"], least, at_bounds)]
    for what, reported, least, most in claims:
        if not least <= int(reported) <= most:
            true = least if least == most else f"{least} to {most}"
            raise ViolationError(
                f"The count {what} is {int(reported)}, but the state shows {true}."
            )


def converged(trial: Trial) -> None:
    """Beside one very precise observation, iterating further must not move a converged result."""
    obs = trial.problem.obs.copy(deep=True)
    obs["error"][-1] *= 10.0 ** -trial.random.integers(5)
    problem = replace(trial.problem, obs=obs)
    result = trial.moved(problem)
    flags = [value for key, value in result.counts.items() if str(key).endswith("converged")]
    if not flags or not all(flags) or result.warned:
        raise VacuousError("It reports no convergence.")
    further = solve(_tightened(build(trial.subject, problem)), problem).figures
    means = replace(trial, agreement="mean", tolerance=0.02)
    means.agree(lambda seed: (further, result.figures))


def _tightened(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _tightened(item) for key, item in value.items()}
    if not isinstance(value, Method):
        return value
    tight = {"tolerance": 1e-14, "outer_tolerance": 1e-12}
    settings = {
        name: tight.get(name) or _tightened(getattr(value, name)) for name in fields_of(value)
    }
    return type(value)(**settings)


def variance_kept(trial: Trial) -> None:
    """With every variable scaled to the same total variance, the root holds that share of it."""
    result = trial.moved(trial.problem)
    if "variance_kept" not in result.counts:
        raise VacuousError("It reports no kept variance.")
    covariance, shares = result.raw["covariance"].to_dataset(), []
    for index, name in enumerate(covariance["variable"].values):
        rows = slice(int(covariance["start"][index]), int(covariance["stop"][index]))
        spread = result.figures[f"posterior/{name}"].isel(time=-1).sel(statistic="spread")
        shares.append(np.nansum(covariance["root"].values[:, rows] ** 2) / float((spread**2).sum()))
    if abs(np.mean(shares) - (reported := float(result.counts["variance_kept"]))) > 1e-6:
        raise ViolationError(f"variance_kept is {reported:.4f}, and truly {np.mean(shares):.4f}.")


# Long runs, and many members.


def unobserved_spread(trial: Trial) -> None:
    """One growing value is observed, and its truth wanders in a way that the model does not know.

    Each new direction among the members that is observed takes about 1 / N of the variance of
    everything else, by chance correlation. A chaotic model brings new directions without end, and
    no finite ensemble keeps its spread. Here the model keeps the direction, so only a method's own
    noise renews it, about 20 times in all. That costs 100 members a tenth of their spread.

    A method that can agree only in distribution gets 1,000 members, and a model that is right.
    """
    problem, random, model = trial.problem, trial.random, Drift(0.0, growth=1.007)
    truth = np.cumsum(random.normal(0, 0.03, problem.windows))
    if trial.agreement == "distribution":
        seed = int(random.integers(2**20))
        problem = plain_problem(seed, problem.options, trial.cutoff, 1000, problem.windows)
        truth, model = 0 * truth, Drift(0.0)
    obs = problem.obs.assign(value=("obs", truth + random.normal(0, 0.08, problem.windows)))
    ocean = problem.states["ocean"].copy(deep=True)
    ocean["ssh"][:] = ocean["ssh"][:, :1, :1].values - 0.3  # or the other columns would blow up
    ocean["twin"][:] = _without_correlation(ocean["twin"].values, ocean["ssh"].values[:, 0, 0])
    errors = {"ocean": ocean.assign(twin=0 * ocean["twin"])}
    problem = replace(
        problem,
        states=problem.states | {"ocean": ocean},
        samples=problem.samples | errors,
        obs=obs,
        model=model,
    )
    spread = trial.moved(problem).figures["posterior/twin"].sel(statistic="spread")
    ratios = (spread / ocean["twin"].std("member", ddof=1)).values
    if not (ratios.min() > 0.5 and ratios.max() < 2):
        raise ViolationError(
            f"The spread of what is not observed goes between {ratios.min():.2g} and "
            f"{ratios.max():.2g} times its first."
        )


def _without_correlation(values: np.ndarray, other: np.ndarray) -> np.ndarray:
    other = (other - other.mean()) / np.linalg.norm(other - other.mean())
    return values - np.multiply.outer(other, np.tensordot(other, values, 1))


def kalman_filter(trial: Trial) -> None:
    """In the mean of 6 ensembles of 400, whose sampling error is about 0.03 spreads at most."""
    errors, members = [], trial.problem.states["ocean"].sizes["member"]
    noisy = "model_error" in traits(build(trial.subject, trial.problem))
    for seed in trial.random.integers(2**20, size=6).tolist():
        problem = plain_problem(seed, trial.problem.options, trial.cutoff, members)
        figures = trial.moved(problem := replace(problem, seed=seed)).figures
        ocean, obs = problem.states["ocean"], problem.obs
        x = np.hstack([ocean[name].values.reshape(members, -1) for name in ocean.data_vars])
        p = np.cov(x.T) * (1 + MODEL_ERROR**2 * noisy)
        gain = p[0] / (p[0, 0] + obs["error"].item() ** 2)
        mean = x.mean(0) + gain * (obs["value"].item() - x[:, 0].mean())
        spread = np.sqrt(p.diagonal() - gain * p[0])
        found = np.hstack(
            [figures[f"posterior/{n}"].values.reshape(2, -1) for n in ocean.data_vars]
        )
        errors.append((found - [mean, spread]) / spread)
    in_mean, in_spread = np.abs(np.mean(errors, 0)).max(1)
    if in_mean > 0.15 or (not in_spread < 0.1 and trial.agreement != "mean"):
        raise ViolationError(
            f"Against the Kalman filter, the mean is off by {in_mean:.2f} spreads, and the spread "
            f"by {in_spread:.0%}."
        )


# Spoil one member or sample.


def nan_member(trial: Trial) -> None:
    _spoil(trial, trial.problem, "states", np.nan)


def nan_sample(trial: Trial) -> None:
    _spoil(trial, trial.problem, "samples", np.nan)


def member_outside_domain(trial: Trial) -> None:
    """The operator is the identity, but is undefined below -1."""
    operator = xda.PointOperator(lambda state, obs: state["ssh"].where(state["ssh"] > -1), ["ssh"])
    _spoil(trial, trial.problem.with_operators(ssh=operator), "states", -3.0)


def _spoil(trial: Trial, problem: Problem, role: str, value: float) -> None:
    """One value, at a point where `ssh` is observed."""
    healthy, row = trial.moved(problem), problem.rows("ssh").isel(obs=0)
    if healthy.figures["observations/status"].sel(id=row["id"].item()):
        raise VacuousError("The observation is not used in any case.")
    ocean = getattr(problem, role)["ocean"].copy(deep=True)
    ocean["ssh"].loc[{"member": 3, **{axis: row[axis].item() for axis in problem.axes}}] = value
    spoilt = replace(problem, **{role: getattr(problem, role) | {"ocean": ocean}})
    try:
        result = trial.solve(spoilt)
    except XdaError as error:
        if not any(word in str(error) for word in ("ssh", "member")):
            raise ViolationError(f"The refusal names no variable or member: {error}") from error
        return
    for key, field in result.figures.items():
        if key.startswith("posterior/"):
            mean, before = (f.sel(statistic="mean") for f in (field, healthy.figures[key]))
            lost = np.isnan(mean.values) & ~np.isnan(before.values)
            if lost.sum() > (key == "posterior/ssh") * problem.windows:
                raise ViolationError(f"One spoilt value made {key} NaN at {lost.sum()} values.")
    is_used = result.figures["observations/status"].sel(id=row["id"].item()) == 0
    if is_used and (healthy.warned or not result.warned):
        _require_effect(trial, spoilt, result, row["id"].item())
