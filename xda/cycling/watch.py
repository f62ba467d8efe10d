"""The checks on a running ensemble."""

from collections.abc import Iterable
from typing import Any

import xarray as xr

from xda.engine.request import Request
from xda.errors import SettingsError, warn
from xda.grid.conventions import has_role
from xda.grid.labels import placed_like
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
