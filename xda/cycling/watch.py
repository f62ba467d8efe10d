"""The checks on a running ensemble."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xda.engine import notices
from xda.engine.request import Request
from xda.errors import ObservationError, SettingsError, warn
from xda.grid.blocks import group_indices
from xda.grid.components import Components
from xda.grid.conventions import has_role
from xda.grid.labels import holds_dates, placed_like, single_time
from xda.grid.times import elapsed, shown
from xda.settings import names

_COLUMNS = ("quantity", "value", "error", "prior_mean", "prior_spread", "status")
_BARREN = 3  # windows in a row with observations, none of which is used


def check_biases(request: Request) -> None:
    """Notice estimated biases that the run's options would spoil."""
    for component, state in request.states.items():
        options = request.options[component]
        for name in map(str, state.data_vars):
            if (owner := placed_like(state, name)) == name:
                continue
            if owner in names(options.log):
                raise SettingsError(
                    f"{name!r} could make {owner!r} negative, which log= cannot analyse. "
                    "Leave it out of BiasEstimated's std, or use bounds= in place of log=."
                )
            chosen = None if options.variables is None else names(options.variables)
            if component in request.idle or (chosen and not {name, owner} & set(chosen)):
                warn(
                    f"{owner!r} is not analysed, so {name!r} is never learnt and only disturbs it. "
                    "Give BiasEstimated a std for each analysed variable alone."
                )


def initial_time(states: Components, start: Any) -> dict[str, str]:
    """Warn if the state says that it is not for `start`. Returns that as attributes of the run."""
    for time in (each for each in map(single_time, states.values()) if each is not None):
        try:
            gap = abs(elapsed(np.array([time]), start)[0])
        except (ObservationError, TypeError, ValueError):  # it keeps a clock of another kind
            continue
        # Dates that were stored as floating-point days are rounded.
        slack = 1.0 if holds_dates(np.asarray(start)) else 1e-6 * abs(float(start)) + 1e-12
        if gap > slack:
            warn(str(notices.other_initial_time(shown(time), shown(start))))
            return {"initial_state_time": shown(time), "start_time": shown(start)}
    return {}


def run_faults(run: xr.DataTree, rows: Any, cycle: np.ndarray) -> list[notices.Finding]:
    """What `cycle` has warned of, found again from some `rows` of observations and their cycles."""
    cycles, attrs = run.children["cycles"].variables, run.attrs
    times, counts, found = cycles["time"].values, cycles["observations"].values, []
    outside = attrs.get("observations_outside_times", 0)
    if outside and (not counts.any() or (not counts[-1] and outside >= notices.FEW)):
        first = np.flatnonzero(counts).max(initial=-1) + 1
        found.append(
            notices.Finding(
                "unused",
                "",
                "No observation lay within the run's " + ("last windows" if first else "times"),
                f"They end from {shown(times[first])} to {shown(times[-1])}, and {outside:,} "
                "observations lay outside the run's times.",
                "Check the year and the calendar of both.",
                {"used": 0, "observations": outside},
            )
        )
    watch = ObservationWatch(None, is_new=len(cycle) == 0 or not counts[: cycle[0]].any())
    columns = {name: np.asarray(rows[name]) for name in _COLUMNS} if len(cycle) else {}
    for group in group_indices(cycle):
        own = {name: column[group] for name, column in columns.items()}
        found += watch.check(own, own, times[cycle[group[0]]])
    found += watch.finish(times[-1])
    if "initial_state_time" in attrs:
        found.append(notices.other_initial_time(attrs["initial_state_time"], attrs["start_time"]))
    return found


class ObservationWatch:
    """Finds, once for each, observations that go unused or lie far from the prior.

    Only of a run that `is_new` is it news that few of a large file lie where they can be used.
    """

    def __init__(self, method: object, is_new: bool) -> None:
        self._method, self._is_new, self._found = method, is_new, set[tuple[str, str]]()
        self._counts: notices.Tally = Counter()
        self._barren: list[notices.Tally] = []  # of the latest windows, in which none was used

    def check(self, table: Any, results: Any, time: Any) -> list[notices.Finding]:
        """After one window. Both give columns (n,)."""
        found, status = list(notices.misfits(table, results)), results["status"]
        if not len(status):
            return []
        self._counts.update(counts := notices.tally(table["quantity"], status))
        self._barren = [*self._barren[1 - _BARREN :], counts] if status.all() else []
        if status.any():
            # A healthy run may well have one window in which all is cloud, or out of its domain.
            found += self._unused(notices.without_usual_losses(counts), notices.FEW, True)
            found += self._unused(self._counts, notices.FEW, False)
            if len(self._barren) == _BARREN:
                found += self._unused(sum(self._barren, Counter()), notices.FEW, False)
        return self._news(found, f"In the cycle to {shown(time)}. ") if found else []

    def finish(self, time: Any) -> list[notices.Finding]:
        found = self._unused(self._counts, 1, self._is_new)
        return self._news(found, f"In the cycles up to {shown(time)}. ")

    def _unused(self, counts: notices.Tally, least: int, almost: bool) -> list[notices.Finding]:
        found = notices.unused(counts, least, self._method)
        return [each for each in found if almost or not each.numbers["used"]]

    def _news(self, found: list[notices.Finding], when: str) -> list[notices.Finding]:
        news = []
        for each in found:
            if self._found.isdisjoint({(each.kind, each.subject), (each.kind, "")}):
                self._found.add((each.kind, each.subject))
                news.append(replace(each, evidence=when + each.evidence))
        return news


class MissingValueWatch:
    """Notices a model that starts to return NaN, which an analysis would only skip."""

    def __init__(self, states: Iterable[xr.Dataset]) -> None:
        # Where flats dry, the tide changes the number of masked points.
        self._dries = any(has_role(name, "wet_now") for each in states for name in each.variables)
        self._masked: int | None = None
        self._warned = False

    def check(self, counts: dict[str, Any], time: Any) -> None:
        skipped, masked = int(counts["skipped"].sum()), int(counts["masked"].sum())
        lost = 0 if self._masked is None or self._dries else masked - self._masked
        if (skipped or lost > 0) and not self._warned:
            self._warned = True
            what = f"{skipped} points were missing in some members"
            what = what if skipped else f"{lost} more points were missing in every member"
            warn(
                f"At {time}, {what} and not analysed. The model may be unstable; "
                "`skipped` and `masked` in run['cycles'] count them in every cycle."
            )
        self._masked = masked
