"""The figures of a run that findings, tables and plots share."""

import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.diagnostics import scores
from xda.diagnostics.innovations import desroziers, innovation_statistics
from xda.diagnostics.plot.rows import value_units
from xda.diagnostics.reporting import sample
from xda.diagnostics.states import is_free_run, is_run
from xda.errors import SettingsError, StateError
from xda.grid.components import split
from xda.grid.labels import attribute
from xda.grid.times import find_times, shown
from xda.obs.status import Status

MOST_VARIABLES = 6
MOST_CYCLES = 400
_MOST_VALUES = 50_000_000  # of the means of those variables, over the cycles that are read
_COLUMNS = ["count", "mean", "square", "spread", "error", "chi"]


@dataclass(frozen=True, eq=False)
class MisfitSeries:
    """An observed quantity against the prior, or a variable's posterior against the truth.

    `cycles` has a row for each cycle with data: the `count` of values, the `mean` and mean
    `square` of their misfits, the `spread` and observation `error` as variances, and `chi`.
    """

    name: str
    units: str
    cycles: pd.DataFrame
    rows: xr.Dataset | None = None  # the observations, of every status
    status: str = "used"  # of those that are scored

    def observation_error(self, first: int, bias: float = 0.0) -> float:
        """Desroziers' estimate from cycle `first` on, without a bias. NaN unless they were used."""
        if self.rows is None or self.status != "used":
            return np.nan
        rows = self.rows.isel(obs=self.rows["cycle"].values >= first)
        return desroziers(rows.assign(value=rows["value"] - bias))["observation_error"].item()

    def amount(self, value: float) -> str:
        """A value in words, with its units."""
        number = f"{value:,.0f}" if 1000 <= abs(value) < 1e7 else f"{value:.3g}"
        return f"{number} {self.units}" if self.units not in ("", "1") else number


def pooled(cycles: pd.DataFrame) -> pd.Series:
    """The means over several cycles, and their total `count`."""
    count = cycles["count"].to_numpy(float)
    means = pd.Series(count @ cycles.to_numpy(float) / (count.sum() or np.nan), cycles.columns)
    means["count"] = count.sum()
    return means


class RunStatistics:
    """A run with at least one cycle, and its truth if there is one."""

    def __init__(self, run: xr.DataTree, truth: Any, spin_up: int | None) -> None:
        if not is_run(run):
            raise SettingsError("This tree is no run. Give what xda.cycle or open_run returns.")
        self.run, self.truth = run, truth
        self.counts = run["cycles"].to_dataset()
        self.times = self.counts["time"].values
        if not isinstance(spin_up, Integral | None) or (spin_up or 0) < 0:
            raise SettingsError(f"spin_up is a number of cycles, 0 or more, not {spin_up!r}.")
        self.spin_up = len(self.times) // 3 if spin_up is None else int(spin_up)
        self.is_free = is_free_run(run)
        self.is_ensemble = "dropped" in self.counts and int(self.counts["members"].max()) > 1
        self.sample = sample.sample_observations(run)
        self.all_variables = sample.state_variables(run)
        known = set() if truth is None else set(sample.labelled_variables(truth))
        if truth is not None and not known & self.all_variables.keys():
            raise StateError(
                f"The truth has {', '.join(sorted(known)) or 'no variable'}, but the run has "
                f"{', '.join(self.all_variables)}. Give its variables the run's names."
            )
        observed = set(self.sample.counts.index)
        order = sorted(self.all_variables, key=lambda n: (n not in known, n not in observed))
        self.variables = order[:MOST_VARIABLES]
        self.with_truth = [name for name in self.variables if name in known]

    def when(self, cycle: int) -> str:
        return f"cycle {cycle + 1} (time {shown(self.times[cycle])})"

    @cached_property
    def observed(self) -> list[MisfitSeries]:
        return [self._observed(name, rows) for name, rows in self.sample.by_quantity()]

    def _observed(self, name: str, rows: xr.Dataset) -> MisfitSeries:
        status = rows["status"].values
        passive = (status == Status.PASSIVE).any() and not (status == Status.USED).any()
        spread = rows["prior_spread"]
        # Variational methods give a spread only for some rows, and a lone state has none.
        scored = status == (Status.PASSIVE if passive else Status.USED)
        if spread[scored].isnull().any() or not (self.is_ensemble or spread.any()):
            rows = rows.assign(prior_spread=spread * np.nan)
        which = "passive" if passive else "used"
        if not scored.any():
            return MisfitSeries(name, "", pd.DataFrame(columns=_COLUMNS, dtype=float), rows)
        found = innovation_statistics(rows, by="cycle", status=which).isel(quantity=0)
        frame = _frame(
            found["cycle"].values,
            count=found["count"],
            mean=found["innovation_mean"],
            square=found["innovation_rms"] ** 2,
            spread=found["prior_spread"] ** 2,
            error=found["error"] ** 2,
            chi=found["chi_square"],
        )
        units = value_units(self.run, rows, str(rows["quantity"].values[0]))
        return MisfitSeries(name, units, frame, rows, which)

    @cached_property
    def read_cycles(self) -> np.ndarray:
        """Those whose fields are read: evenly spaced among the ones that the truth has."""
        cycles = np.arange(len(self.times))
        truths = split(self.truth)[0] if self.with_truth else {}
        for part in truths.values():
            if "time" in part.coords:
                cycles = cycles[find_times(np.unique(part["time"].values), self.times[cycles]) >= 0]
        if not len(cycles):
            raise StateError(
                f"The truth has none of the run's times, {shown(self.times[0])} to "
                f"{shown(self.times[-1])}. Give it a coordinate `time` with some of them."
            )
        size = sum(self._points(name) for name in self.variables)
        most = np.clip(_MOST_VALUES // max(size, 1), 6, MOST_CYCLES)
        return cycles[sample.evenly(len(cycles), int(most))]

    @cached_property
    def thinned(self) -> xr.DataTree:
        return sample.at_cycles(self.run, self.read_cycles, self.sample.rows.isel(obs=slice(0)))

    @cached_property
    def verified(self) -> list[MisfitSeries]:
        return [self._verified(name) for name in self.with_truth]

    def _verified(self, label: str) -> MisfitSeries:
        both = self._score(scores.spread_and_error, label, self.truth).sel(stage="posterior")
        mean = self._score(scores.bias, label, self.truth).sel(stage="posterior")
        spread, square = (both.sel(statistic=key).values ** 2 for key in ("spread", "rmse"))
        spread = spread if self.is_ensemble or spread.any() else spread * np.nan
        with np.errstate(divide="ignore", invalid="ignore"):
            chi = square / spread
        count = np.isfinite(square) * self._points(label)
        frame = _frame(
            self.read_cycles,
            count=count,
            mean=mean,
            square=square,
            spread=spread,
            error=0 * square,
            chi=chi,
        )
        return MisfitSeries(label, attribute(self.all_variables[label], "units"), frame)

    @cached_property
    def spread_change(self) -> dict[str, tuple[float, float]]:
        """Each variable's spread in the first prior and the last posterior."""
        ends = sample.at_cycles(self.run, np.unique([0, len(self.times) - 1]), xr.Dataset())
        found = {name: self._score(scores.spread, name, run=ends) for name in self.variables}
        return {
            name: (float(each.sel(stage="prior")[0]), float(each.sel(stage="posterior")[-1]))
            for name, each in found.items()
        }

    def _score(self, score: Any, label: str, *truth: Any, run: Any = None) -> xr.DataArray:
        name = str(self.all_variables[label].name)
        found = score(self.thinned if run is None else run, *truth, by="time", variables=[name])
        return found[label].compute()

    def _points(self, name: str) -> int:
        sizes = self.all_variables[name].sizes
        return math.prod(size for dim, size in sizes.items() if dim not in ("time", "statistic"))


def _frame(cycles: np.ndarray, **columns: Any) -> pd.DataFrame:
    frame = pd.DataFrame({name: np.asarray(columns[name], float) for name in _COLUMNS}, cycles)
    return frame[frame["count"] > 0]
