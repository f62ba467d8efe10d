"""Observation impact while cycling: each analysis is verified against a later one."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xda.diagnostics.sensitivity.efso import (
    IMPACT,
    Forecasts,
    as_filter,
    impacts,
    reconciled,
    scaled_innovations,
    weighted_anomalies,
)
from xda.diagnostics.sensitivity.gain import fitted_hx, gives_kalman_posterior, posterior_hx
from xda.diagnostics.sensitivity.norm import Norm, check_norm, resolve_norm
from xda.engine.blocks.reach import Reach
from xda.engine.method import Checkpoint, Method
from xda.engine.observed.innovations import compare, member_values
from xda.engine.step import Outcome, Outcomes, Step, Steps
from xda.engine.transform.logarithms import in_logarithms
from xda.engine.window import Window
from xda.errors import SettingsError, StoreError
from xda.grid.components import Components
from xda.grid.labels import member_dimension
from xda.grid.layout import Array
from xda.obs.plan import Plan
from xda.obs.table import Table

# In the checkpoint, by the age in windows of the analysis that they come from.
_FORECAST, _TABLE, _POSTERIOR = (f"impact_{kind}_{{}}" for kind in ("forecast", "table", "hx"))
# A group of a run has one shape, so impacts go to the narrowest of a few that holds them.
_GROUP, _NARROWEST = "impact_up_to_", 64
_SUMS = ("error_change", "total_impact", "estimated_change")


@dataclass(frozen=True)
class ObservationImpact(Method):
    """An ensemble Kalman filter that also finds each observation's impact on the forecast.

    The analyses are those of `method`. Each cycle costs `lead` more ensemble forecasts.
    `observations_with_impact` reads the result.

    Args:
        method: Such as `LETKF(...)`.
        lead: The forecasts' length in windows. They are verified against the analysis then.
        norm: Weights by variable, as for `observation_impact`.
        area: Multiply the weights by each column's share of a rectilinear grid's area.
    """

    method: Method
    lead: int = 4
    norm: Norm = None
    area: bool = False

    def __post_init__(self) -> None:
        as_filter(self.method)
        check_norm(self.norm, self.area)
        self._check_integer("lead")

    @property
    def unsupported(self) -> Collection[str]:
        return (*self.method.unsupported, "error_correlation")

    def assimilate(self, step: Step) -> Outcome:
        raise SettingsError(
            "ObservationImpact needs a model, so it serves xda.cycle. For one analysis, use its "
            "method alone and then xda.observation_impact."
        )

    def begin(self, window: Window, initial: Components) -> Checkpoint:
        name = window.only_component(self, "its norm and its weights are those of one Dataset")
        resolve_norm(window.setups.of(name, initial[name]), self.norm, self.area)  # refuses early
        return self.method.begin(window, initial)

    def advance(self, window: Window, states: Components) -> tuple[Steps, Outcomes]:
        steps, outcomes = self.method.advance(window, states)
        ((name, step),) = steps.items()
        outcome, before, forecasts = outcomes[name], step.carry, {1: step.prior.dataset}
        carry = {
            # With the flags that excuse a missing error.
            _TABLE.format(0): step.table.dataset({"status": step.table.given_status()}),
            _POSTERIOR.format(0): self._hx(step, outcome),
        }
        # Fewer than `lead` at the start of a run, or of a branch that had another method before.
        waited = sum(_FORECAST.format(age) in before for age in range(1, self.lead + 1))
        for age in range(1, waited + 1):
            forecasts[age + 1] = window.forecast({name: before[_FORECAST.format(age)]})[name].state
            if age < self.lead:
                carry |= {k.format(age): before[k.format(age - 1)] for k in (_TABLE, _POSTERIOR)}
        carry |= {_FORECAST.format(age): f for age, f in forecasts.items() if age <= self.lead}
        series, sums = {}, dict.fromkeys(_SUMS, np.nan)
        if waited == self.lead:
            valid_now = Forecasts(
                forecasts[self.lead], forecasts[self.lead + 1], outcome.posterior.dataset
            )
            obs, waiting = (before[key.format(self.lead - 1)] for key in (_TABLE, _POSTERIOR))
            table = Table.of(obs)
            impact, change = self._verify(step, valid_now, table, waiting)
            estimate = impact.sum()
            if not gives_kalman_posterior(as_filter(self.method), step.setup, step.table):
                impact = reconciled(impact, change)
            series = _padded(impact, window.cycle - self.lead)
            sums = dict(zip(_SUMS, (change, impact.sum(), estimate), strict=True))
        outcomes[name] = replace(
            outcome,
            carry=outcome.carry | carry,
            series=outcome.series | series,
            diagnostics=outcome.diagnostics | sums,
        )
        return steps, outcomes

    def _hx(self, step: Step, outcome: Outcome) -> xr.Dataset:
        """The posterior H(x) or its stand-in, and scaled innovations, to wait for verification."""
        method = as_filter(self.method)
        tasks, layout, reach = step.tasks, step.setup.layout, method.reach(step)
        kalman = gives_kalman_posterior(method, step.setup, step.table)
        if kalman and not step.trajectory and all(p.source.follows_state for p in step.plan.pieces):
            after = step.observe(outcome.posterior)
        else:
            inflation = method.resolved_inflation(step)
            samples = inflation.observe()
            weighed = in_logarithms(step, inflation, samples, compare(step, samples, reach), reach)
            find = posterior_hx if kalman else fitted_hx
            after = find(step, method, outcome.posterior, samples, weighed)
        hx = member_values(step.plan, tasks, after)
        scaled = scaled_innovations(step, reach, outcome.results)
        labels = step.prior.dataset.variables.get(layout.member)
        return xr.Dataset(
            {
                "hx": (("obs", "member"), hx),
                "scaled_innovation": ("obs", scaled),
                "label": ("member", np.arange(layout.members) if labels is None else labels.values),
            }
        )

    def _verify(
        self, now: Step, states: Forecasts, table: Table, waiting: xr.Dataset
    ) -> tuple[Array, Array]:
        setup = now.setup
        # A plan of its own, since the Setup's is kept for the next analysis.
        plan = Plan(setup.layout, table, setup.blocks, setup.options.operators)
        tasks = setup.tasks(*states, waiting)
        locality = as_filter(self.method).locality
        reach = None if locality is None else Reach(setup, plan, locality)
        hx, scaled = (waiting.variables[name].data for name in ("hx", "scaled_innovation"))
        member = member_dimension(states.forecast)
        if states.forecast.sizes[member] != hx.shape[1]:  # some have been dropped since
            hx = hx[:, np.isin(waiting["label"].values, states.forecast[member].values)]
        jobs = []
        for piece in plan.pieces:
            size = (len(piece.rows),)
            (values,) = tasks.split(hx[piece.rows], (size, (hx.shape[1],)))
            jobs.append((values, *tasks.split(scaled[piece.rows], (size,))))
        step = replace(now, table=table, plan=plan, tasks=tasks, trajectory=None)
        weights = resolve_norm(setup, self.norm, self.area)
        return impacts(step, reach, tasks.map(weighted_anomalies, jobs), states, weights)


def observations_with_impact(run: xr.DataTree) -> xr.Dataset:
    """The observations of a run of `ObservationImpact`, with the column `impact`.

    It is negative where an observation helped, 0 where it was not used, and NaN in the last `lead`
    windows, whose forecasts are yet to be verified.
    """
    children = run.children if isinstance(run, xr.DataTree) else {}
    groups = {name: child.to_dataset() for name, child in children.items()}
    if not any(str(name).endswith("total_impact") for name in groups.get("cycles", ())):
        raise StoreError("This is no run of xda.ObservationImpact(method), so it has no impacts.")
    ends = np.cumsum([0, *groups["cycles"]["observations"].values])
    impact = np.full(ends[-1], np.nan)
    for name, child in children.items():
        if name.startswith(_GROUP):
            group = child.leaves[0].to_dataset()  # in a tree, that of its one component
            for cycle, row in zip(group["cycle"].values, group["impact"].values, strict=True):
                impact[ends[cycle - 1] : ends[cycle]] = row[: ends[cycle] - ends[cycle - 1]]
    return groups["observations"].assign(impact=("obs", impact, IMPACT))


def _padded(impact: Array, cycle: int) -> dict[str, xr.Dataset]:
    """One cycle's impacts, as a row of the group that fits them."""
    width = max(_NARROWEST, 1 << (len(impact) - 1).bit_length())
    row = np.concatenate([impact, np.full(width - len(impact), np.nan)])
    row = row.rechunk(min(width, 2**18)) if hasattr(row, "rechunk") else row
    about = {"long_name": "the cycle whose observations these are, counted from 1"}
    group = xr.Dataset({"impact": ("row", row, IMPACT), "cycle": ((), cycle, about)})
    return {f"{_GROUP}{width}": group}
