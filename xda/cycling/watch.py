"""The checks on a running ensemble."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from xda.engine import notices
from xda.engine.request import Request
from xda.errors import ObservationError, SettingsError, warn
from xda.grid.components import Components
from xda.grid.conventions import has_role
from xda.grid.labels import holds_dates, placed_like, single_time
from xda.grid.times import elapsed, shown
from xda.obs.table import Table
from xda.settings import names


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


def run_faults(run: xr.DataTree) -> Iterator[notices.Finding]:
    """What a run with some cycles has noted of its times."""
    cycles, attrs = run.children["cycles"].variables, run.attrs
    inside, outside = int(cycles["observations"].sum()), attrs.get("observations_outside_times", 0)
    if not inside and outside:
        first, last = map(shown, cycles["time"].values[[0, -1]])
        yield notices.Finding(
            "unused",
            "",
            "No observation lay within the run's times",
            f"The windows end from {first} to {last}, and {outside:,} lay outside them.",
            "Check the year and the calendar of both.",
            {"used": 0, "observations": outside},
        )
    if "initial_state_time" in attrs:
        yield notices.other_initial_time(attrs["initial_state_time"], attrs["start_time"])


class ObservationWatch:
    """Warns, once for each, of observations that go unused or lie far from the prior."""

    def __init__(self, method: object) -> None:
        self._method, self._said = method, set[tuple[str, str]]()
        self._counts: notices.Tally = Counter()

    def check(self, table: Table, results: dict[str, Any], time: Any) -> None:
        found, status = list(notices.misfits(table, results)), results["status"]
        self._counts.update(counts := notices.tally(table["quantity"], status))
        if status.any():
            # A healthy run may well have one window in which all is cloud, or out of its domain.
            so_far = notices.unused(self._counts, notices.FEW, self._method)
            found += [each for each in so_far if not each.numbers["used"]]
            found += notices.unused(notices.without_usual_losses(counts), notices.FEW, self._method)
        if found:
            self._say(found, f"In the cycle to {shown(time)}")

    def finish(self, time: Any) -> None:
        self._say(
            notices.unused(self._counts, 1, self._method), f"In the cycles up to {shown(time)}"
        )

    def _say(self, found: list[notices.Finding], when: str) -> None:
        for each in found:
            if self._said.isdisjoint({(each.kind, each.subject), (each.kind, "")}):
                self._said.add((each.kind, each.subject))
                warn(f"{when}: {each}")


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
