"""The warnings of a single analysis, which must not make a lazy one read anything.

Of a lazy analysis, what positions and times tell is said at once. An ensemble filter's misfits are
judged within its graph, so that computing the posterior alone warns too. The rest waits until the
observations have been computed.
"""

import uuid
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from xda.covariance.localization import as_localization
from xda.engine import notices
from xda.engine.blocks.reach import Reach
from xda.engine.method import Method
from xda.engine.step import Step, Steps
from xda.errors import warn
from xda.grid.labels import holds_dates
from xda.grid.layout import Array
from xda.grid.tasks import is_lazy
from xda.grid.times import elapsed, shown
from xda.obs.status import flag
from xda.obs.table import Table

_DAY = 86_400.0
_MONTH = 31 * _DAY  # a monthly mean may be dated at either end of its observations


def watched(steps: Steps, method: Method) -> Steps:
    """The steps, after a look at their times. Lazy ones will judge their own misfits."""
    for step in steps.values():
        _check_times(step, method)
    token = uuid.uuid4().hex
    return steps | {
        name: replace(step, judged_as=token)
        for name, step in steps.items()
        if step.tasks.lazy and method.ensemble_filter(name)
    }


def check_results(
    steps: Steps, table: Table, results: dict[str, Array], method: Method
) -> Callable[[Any], None] | None:
    """Warn of what can be seen now. Returns what checks the computed observations for the rest."""
    misfits, token = not all(step.judged_as for step in steps.values()), uuid.uuid4().hex
    if not any(map(is_lazy, results.values())):
        _check(method, token, True, misfits, table.columns | results)
        return None
    known = notices.tally(table["quantity"], _known_status(steps, table, method))
    notices.warn_of(found := notices.unused(known, method=method), token)
    return partial(_check, repr(method), token, not found, misfits)


def _check(method: object, token: str, unused: bool, misfits: bool, columns: Any) -> None:
    if misfits:
        notices.warn_of(notices.misfits(columns, columns), token)
    if unused and (status := np.asarray(columns["status"])).any():
        counts = notices.tally(np.asarray(columns["quantity"]), status)
        notices.warn_of(notices.unused(counts, method=method), token)


def _known_status(steps: Steps, table: Table, method: Method) -> np.ndarray:
    """As far as positions alone tell."""
    status = table.given_status()
    for name, step in steps.items():
        own = status[step.rows]
        flag(own, step.plan.status != 0, step.plan.status)
        reach = _reach(step, method.for_component(name)) if len(steps) == 1 else None
        for piece in reach.locations if reach else ():
            own[piece.rows] = np.where(own[piece.rows] == 0, piece.status, own[piece.rows])
        status[step.rows] = own
    return status


def _reach(step: Step, method: Any) -> Reach | None:
    if method and (local := method.ensemble_filter(step.component)):
        return local.reach(step)
    localization = as_localization(getattr(method, "localization", None))
    return None if localization is None else Reach.of(step, localization)


def _check_times(step: Step, method: Method) -> None:
    table, local = step.table, method.ensemble_filter(step.component)
    if step.time is None or "time" not in table or (local and getattr(local.locality, "time", 0)):
        return
    times = table["time"][table.given_status() == 0]
    if not (holds_dates(np.asarray(step.time)) and holds_dates(times) and len(times)):
        return  # plain numbers do not say what is long
    gaps = abs(elapsed(times, step.time))
    far = np.flatnonzero(gaps > _MONTH + _bounds_length(step))
    if 2 * len(far) > len(times):
        middle = far[np.argsort(gaps[far])[len(far) // 2]]
        warn(
            f"The prior is for {shown(step.time)}, but {len(far):,} of {len(times):,} observations "
            f"are over a month from that: typically {gaps[middle] / _DAY:,.0f} days, as at "
            f"{shown(times[middle])}. They are assimilated as if they were at the prior's time. "
            "Select them by time, or drop the prior's `time` if this is meant."
        )


def _bounds_length(step: Step) -> float:
    """The seconds over which the prior is a mean, if it says."""
    variables = step.prior.dataset.variables
    for each in variables.values():
        bounds = variables.get(each.attrs.get("bounds", each.encoding.get("bounds")))
        if each.size == 1 and bounds is not None and holds_dates(bounds):
            ends = bounds.values.ravel()
            return float(elapsed(ends[-1:], ends[0])[0])
    return 0.0
