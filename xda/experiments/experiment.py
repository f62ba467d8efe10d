"""What a twin experiment is, and what one line of its results is made from."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr

from xda.cycling.schedule import require_cycles
from xda.engine.method import Method
from xda.experiments.twin import grid_network, synthetic_observations, truth_run
from xda.models.builtin.base import BuiltinModel
from xda.models.protocol import Model


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """A truth, its observations and a first ensemble, all decided by a seed.

    Args:
        name: What `xda twin` calls it.
        summary: One line on the set-up.
        model: Draws the initial states, and runs the truth and the forecasts unless overridden.
        window: The time between analyses.
        error: The standard deviation of the observations' errors.
        initial_spread: That of the members around the truth. With None they are independent of it.
        diverged_above: The RMSE at which a run has lost the truth, such as half the climate's.
        burn_in: The cycles before scoring starts.
        cycles: The cycles scored.
        every: Observe every so many grid points, as in `grid_network`.
        network: Makes the network from the truth run, in place of `error` and `every`.
        operators: As for `observe`. They serve both the truth and the forecasts.
        observations_per_window: The evenly spaced times at which the network observes.
        truth_model: Runs the truth in place of `model`.
        forecast_model: Runs the forecasts in place of `model`.
    """

    name: str
    summary: str
    model: BuiltinModel
    window: float
    error: float
    initial_spread: float | None
    diverged_above: float
    burn_in: int
    cycles: int = 2000
    every: int | Mapping[str, int] = 1
    network: Callable[[xr.Dataset], xr.Dataset] | None = None
    operators: Mapping[str, Any] | None = None
    observations_per_window: int = 1
    truth_model: Model | None = None
    forecast_model: Model | None = None

    @property
    def options(self) -> dict[str, Any]:
        """The keyword arguments that `observe` and `cycle` need."""
        return {} if self.operators is None else {"operators": self.operators}

    def simulate(self, seed: int) -> tuple[xr.Dataset, xr.Dataset]:
        """The truth at the start and at each analysis, and all the observations."""
        parts = self.observations_per_window
        require_cycles(self.burn_in + self.cycles)
        times = np.arange((self.burn_in + self.cycles) * parts + 1) / parts * self.window
        truth = truth_run(
            self.truth_model or self.model, self.model.initial_state(seed=seed), times
        )
        if self.network is None:
            network = grid_network(truth, error=self.error, every=self.every)
        else:
            network = self.network(truth)
        obs = synthetic_observations(truth, network, seed=seed, **self.options)
        return truth.isel(time=slice(None, None, parts)), obs

    def initial(self, members: int | None, seed: int) -> xr.Dataset:
        """The first ensemble, or with `members=None` a single state drawn as a member is."""
        ensemble = self.model.initial_state(members or 1, seed=seed, spread=self.initial_spread)
        return ensemble.isel(member=0, drop=True) if members is None else ensemble


@dataclass(frozen=True)
class Row:
    """One method on one experiment.

    Args:
        experiment: Where it runs.
        label: Its name among that experiment's rows.
        method: The method, or a function of the experiment that makes one which is costly to
            build, such as from a climatology. With None the ensemble runs freely.
        members: The size of the first ensemble, or None for a single state.
        reference: The RMSE that others reach.
        source: Whose figure that is.
        group: The part of the run to score.
        options: Further keyword arguments of `cycle`.
        model: Makes a model for this row's forecasts, in place of the experiment's.
        may_diverge: It is there for comparison, and its divergence is a result, not a fault.
    """

    experiment: Experiment
    label: str
    method: Method | Callable[[Experiment], Method] | None
    members: int | None
    reference: float | None = None
    source: str = ""
    group: str = "posterior"
    options: Mapping[str, Any] = field(default_factory=dict)
    model: Callable[[], Model] | None = None
    may_diverge: bool = False

    def built_method(self) -> Method | None:
        if self.method is None or isinstance(self.method, Method):
            return self.method
        return self.method(self.experiment)
