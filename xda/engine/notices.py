"""Signs that an analysis has gone wrong as a whole: nothing is used, or nothing fits.

`analyze` and `cycle` warn of these, and a report leads with them.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from xda.errors import warn
from xda.obs.status import Status

REMEDIES = {
    Status.MISSING_VALUE: "Check the column or variable that the values are read from.",
    Status.MISSING_POSITION: "Give each the position, level and time that the state needs.",
    Status.OUTSIDE_DOMAIN: "Check their coordinates, or select those inside the grid.",
    Status.OUTSIDE_LEVELS: "Check their levels' units and sign; `height` is above sea level.",
    Status.OUTSIDE_TIMES: "Check their times against the forecast's.",
    Status.LAND_OR_MISSING_STATE: "Check the mask, and whether the model has returned NaN.",
    Status.OUT_OF_REACH: "Check the localisation's cutoff and its units.",
    Status.OPERATOR_UNDEFINED: "Check what the operator returns for every member.",
    Status.DATE_NOT_IN_CALENDAR: "Move their dates into the model's calendar.",
    Status.PROVIDER_FLAG: "Check which of the provider's flags you accept.",
    Status.OUT_OF_RANGE: "Check the RangeCheck's limits against their units.",
    Status.BACKGROUND_CHECK: "Check their units and errors, and the ensemble's spread.",
}
# A cloudy swath, or a global file beside a regional model, rightly loses most of its rows so.
_USUAL = {Status.MISSING_VALUE, Status.PROVIDER_FLAG, Status.LAND_OR_MISSING_STATE}
_USUAL |= {Status.OUTSIDE_DOMAIN, Status.OUTSIDE_LEVELS, Status.OUTSIDE_TIMES}
FEW = 10  # observations, all of which may be lost by chance
_ALMOST_NONE = 0.05
FAR_OFF = 15.0  # for the median misfit over sqrt(spread² + error²), which should be 0.7
_CELSIUS_ZERO = 273.15

Tally = Counter[tuple[str, int]]  # of observations, by quantity and status


@dataclass(frozen=True)
class Finding:
    """One thing that looks wrong in a run."""

    kind: str  # such as "divergence" or "bias"
    subject: str  # the quantity or variable; "" for the whole run
    title: str
    evidence: str
    advice: str
    numbers: Mapping[str, float]  # those that the evidence quotes

    def __str__(self) -> str:
        return f"{self.title}. {self.evidence} {self.advice}"


def tally(quantity: np.ndarray, status: np.ndarray) -> Tally:
    if len(status) < 200:  # quicker for a toy model, whose every cycle is counted
        return Counter(zip(quantity.tolist(), status.tolist(), strict=True))
    codes, names = pd.factorize(quantity)
    counts = np.bincount(codes * len(Status) + status, minlength=len(names) * len(Status))
    cells = np.ndenumerate(counts.reshape(len(names), -1))
    return Counter({(str(names[row]), code): int(count) for (row, code), count in cells if count})


def unused(counts: Tally, least: int = 1, method: object = None) -> list[Finding]:
    """Whether none or almost none are used: of `least` or more in all, or else of some quantity."""
    by_quantity: dict[str, Counter[int]] = {}
    for (quantity, status), count in counts.items():
        by_quantity.setdefault(quantity, Counter())[status] += count
    if whole := _unused("", sum(by_quantity.values(), Counter()), least, method):
        return [whole]
    return [
        found for name, own in by_quantity.items() if (found := _unused(name, own, FEW, method))
    ]


def without_usual_losses(counts: Tally) -> Tally:
    return Counter({key: count for key, count in counts.items() if key[1] not in _USUAL})


def _unused(quantity: str, counts: Counter[int], least: int, method: object) -> Finding | None:
    lost = Counter({Status(code): n for code, n in counts.items() if code in REMEDIES})
    # What is passive has met the state, as it was meant to.
    used = counts[Status.USED] + (0 if counts[Status.USED] else counts[Status.PASSIVE])
    offered, unusual = used + lost.total(), sum(lost[code] for code in lost.keys() - _USUAL)
    judged = offered if used < FEW else used + unusual
    if offered < max(least, 1) or used >= _ALMOST_NONE * judged:
        return None
    if offered < FEW and lost.keys() == {Status.MISSING_VALUE}:  # a usual way to give none
        return None
    reasons = lost.most_common()
    cause = next((code for code, n in reasons if code not in _USUAL and n > used), reasons[0][0])
    named = f" The method is {method}." if method and cause is Status.OUT_OF_REACH else ""
    of = f" of {quantity!r}" if quantity else ""
    return Finding(
        "unused",
        quantity,
        f"{'Almost no' if used else 'No'} observation{of} is used",
        (f"Of {offered:,}, all but {used:,} are left out: " if used else "Left out: ")
        + ", ".join(f"{count:,} {code.label}" for code, count in reasons)
        + ".",
        REMEDIES[cause] + named,
        {"used": used, "observations": offered},
    )


def misfits(table: Any, results: Any) -> Iterator[Finding]:
    """By quantity, whether the observations are far from the prior. Both give columns (n,)."""
    value, error = np.asarray(table["value"]), np.asarray(table["error"])
    mean = np.asarray(results["prior_mean"])
    if not (far := abs(value - mean) > np.fmin(FAR_OFF * error, _CELSIUS_ZERO / 2)).any():
        return
    quantity = np.asarray(table["quantity"])
    spread, status = np.asarray(results["prior_spread"]), np.asarray(results["status"])
    for name in pd.unique(quantity[far]):
        columns = (each[quantity == name] for each in (value, error, mean, spread, status))
        if found := misfit(str(name), *columns):
            yield found


def misfit(
    quantity: str,
    value: np.ndarray,
    error: np.ndarray,
    mean: np.ndarray,
    spread: np.ndarray,
    status: np.ndarray,
) -> Finding | None:
    """Medians are compared, so that a few gross errors are left to the background check."""
    # Without a spread, as of a single state that runs freely, a passive row may lie anywhere.
    rows = np.isin(status, [Status.USED, Status.BACKGROUND_CHECK])
    rows = (rows | ((status == Status.PASSIVE) & (spread > 0))) & np.isfinite(mean)
    # A few that are left out do no harm, nor do a few under an ensemble without rain, say.
    if rows.sum() < FEW and not ((status == Status.USED) & (spread != 0)).any():
        return None
    value, error, mean, spread = (each[rows] for each in (value, error, mean, spread))
    gap, kelvin = abs(value - mean), np.maximum(value, mean)
    mixed = (abs(gap - _CELSIUS_ZERO) < 50) & (kelvin > 170) & (kelvin < 340)
    is_mixed = 2 * mixed.sum() > len(gap)
    # Some methods give a spread for only some rows, and those stand for the rest.
    known = np.isfinite(spread)
    if not len(gap) or not (known.any() or is_mixed):
        return None
    spread = np.where(known, spread, np.median(spread[known]) if known.any() else 0.0)
    allowed = np.hypot(spread, error)
    if not (ratio := float(np.median(gap / allowed))) > FAR_OFF:
        return None
    return Finding(
        "misfit",
        quantity,
        f"Observations of {quantity!r} are {ratio:,.0f} times further from the prior than its "
        "spread and their errors allow",
        f"The medians of {len(gap):,} are: value {np.median(value):.4g}, prior "
        f"{np.median(mean):.4g}, misfit {np.median(gap):.3g}, allowed {np.median(allowed):.3g}.",
        "They differ by about 273, as Celsius does from kelvin. Give both their `units`, and they "
        "are converted."
        if is_mixed
        else "Check their units, which are converted only if both they and the state name them. "
        "If those are right, the errors or the spread are too small.",
        {"ratio": ratio, "observations": len(gap)},
    )


def other_initial_time(dated: str, start: str) -> Finding:
    return Finding(
        "initial_time",
        "",
        "The initial state is for another time than the run's start",
        f"It is dated {dated}, but times[0] is {start}, and it is taken to be for that.",
        "Check `times` and the initial files. If this is meant, give the state the run's time.",
        {},
    )


def warn_of(findings: Iterable[Finding], analysis: str) -> None:
    """Once for an `analysis`, which is any token of it, however often a lazy one is computed."""
    for each in findings:
        _warn_once(str(each), analysis)


@lru_cache(256)
def _warn_once(message: str, analysis: str) -> None:
    warn(message)
