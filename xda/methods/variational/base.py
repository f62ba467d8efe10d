"""What variational methods share: screening, whitening, the minimisation and its record.

A method describes its first guess as a `Linearisation`, screens the observations against it, and
gets the control vector from `solve`.
"""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xda.engine.explicit.screening import flag_unanalysed, reads_unanalysed
from xda.engine.method import Method
from xda.engine.notices import FAR_OFF
from xda.engine.observed.innovations import background_limits, check_background
from xda.engine.observed.whitening import Decorrelation
from xda.engine.setup import Setup
from xda.engine.step import Step
from xda.grid.layout import Arrays
from xda.grid.tasks import Tasks
from xda.grid.unchecked import with_values
from xda.kernels.gaussian.minimise import TERMS, Limits, Minimum, Quadratic, departures_of, minimise
from xda.kernels.gaussian.probes import adjoint_ratio
from xda.kernels.random import numbered_generator
from xda.obs.plan import Plan
from xda.obs.status import flag
from xda.obs.table import Table

_DRAWS = 200  # of B for the background check; its spread is then good to 5%
_EXACT_WORK = 10**6  # suspect observations times controls
# By setting: the default limit, and how much of that a run records in every cycle.
_LIMITS = {"outer_loops": (30, 10), "iterations": (2000, 200)}
_MEANINGS = {
    "Jb": "background term of the cost",
    "Jq": "model error term of the cost",
    "Jo": "observation term of the cost",
    "gradient_norm": "norm of the cost's gradient in control space",
}


@dataclass(frozen=True, eq=False)
class Linearisation:
    """H (n,) at one control vector, in the observations' units, with its derivative."""

    values: np.ndarray
    forward: Callable[[np.ndarray], np.ndarray] | None  # from (size,) to (n,), if it is known
    adjoint: Callable[[np.ndarray], np.ndarray]


class Screened(NamedTuple):
    status: np.ndarray  # (n,)
    spread: np.ndarray  # (n,) that B implies, where the background check needed it


@dataclass(frozen=True, eq=False)
class Solution:
    """A control vector, and the parts of an Outcome that describe how it was found."""

    control: np.ndarray
    results: dict[str, np.ndarray]  # `posterior_mean` is the method's to fill in
    diagnostics: dict[str, float]
    series: dict[str, xr.Dataset]


@dataclass(frozen=True)
class Variational(Method):
    """A method that minimises a cost in control space. `Var3D` documents the settings."""

    iterations: int | None = field(default=None, kw_only=True)
    tolerance: float = field(default=1e-6, kw_only=True)
    outer_loops: int | None = field(default=None, kw_only=True)
    outer_tolerance: float = field(default=1e-3, kw_only=True)
    accuracy: float = field(default=0.01, kw_only=True)

    def __post_init__(self) -> None:
        for name in _LIMITS:
            self._check_integer(name, optional=True)
        self._check_number("accuracy", above=True)
        for name in ("tolerance", "outer_tolerance"):
            self._check_number(name, above=True)
            if getattr(self, name) >= 1:
                raise self._refuse(name, "a share of the first gradient, between 0 and 1")

    @property
    def unsupported(self) -> Collection[str]:
        return ("hx", "log")

    def solve(
        self,
        step: Step,
        size: int,
        first: Linearisation,
        screened: Screened,
        again: Callable[[np.ndarray], Linearisation | None] | None = None,
        *,
        background: int | None = None,
        verify: bool = False,
    ) -> Solution:
        """Minimise the cost.

        Args:
            step: Gives the observations and the options.
            size: The length of the control vector.
            first: The guess at a control of zero.
            screened: From `screen`.
            again: The guess at any control, or None where it has none. Omit it if H is linear.
            background: How many leading controls count towards Jb, and not towards Jq.
            verify: Whether to test the adjoint against differences of `again`.
        """
        table = step.table
        whitening = Whitening(step.setup, table, screened.status)
        loops, iterations = (getattr(self, name) or most for name, (most, _) in _LIMITS.items())
        limits = Limits(iterations, self.tolerance, loops, self.outer_tolerance, self.accuracy)

        def relinearise(control: np.ndarray) -> Quadratic | None:
            guess = again(control) if again else None
            return None if guess is None else whitening.problem(guess)

        problem, ratio = whitening.problem(first), None
        if verify and len(whitening.used):
            departures = departures_of(relinearise)
            ratio = adjoint_ratio(departures, problem.departures, problem.adjoint, size)
        found = minimise(problem, again and relinearise, size, limits, background)
        converged = int(found.distance <= self.accuracy and ratio is None)
        if ratio is not None:
            self._warn_of_adjoint(step, ratio)
        elif not converged:
            self._warn(step, found, limits)
        results = {
            "prior_mean": first.values,
            "prior_spread": screened.spread,
            "posterior_mean": np.full(len(table), np.nan),
            "posterior_spread": np.full(len(table), np.nan),
            "status": screened.status,
        }
        terms = tuple(name for name in TERMS if name != "Jq" or background is not None)
        diagnostics = {
            "converged": converged,
            "outer_loops": len(found.history),
            "iterations": sum(len(rows) - 1 for rows in found.history),
            **{name: found.final[TERMS.index(name)] for name in terms},
        }
        if step.cycle is None:
            history = _history(found, terms, (len(found.history), max(map(len, found.history))))
            history.attrs = {"converged": converged, "distance": float(found.distance)}
        else:  # a run needs the same shape in every cycle
            loops, iterations = (getattr(self, name) or kept for name, (_, kept) in _LIMITS.items())
            history = _history(found, terms, (loops, iterations + 1))
        return Solution(found.control, results, diagnostics, {"minimisation": history})

    def _warn_of_adjoint(self, step: Step, ratio: float) -> None:
        step.setup.warn_once(
            "adjoint",
            f"{type(self).__name__}: in the window to {step.time}, the model's adjoint or tangent "
            f"gives {ratio:.4g} times the slope that differences of its forecasts give. The "
            "analysis is then not the cost's minimum, and run['cycles'].converged is 0 wherever "
            "that is so. Unless it is meant to be approximate, test it with "
            "xda.testing.check_model.",
        )

    def _warn(self, step: Step, found: Minimum, limits: Limits) -> None:
        advice = "No step lowered the cost: check that H and the model are smooth, and any adjoint."
        if found.stop == "rounding":
            advice = (
                "Rounding prevents progress: compute the model and H in double precision, give "
                "the most precise observations larger errors, or raise accuracy."
            )
        elif found.stop != "stalled":
            advice = f"Raise {found.stop}={getattr(limits, found.stop)}."
        when, later = "", ""
        if step.cycle is not None:
            when, later = f" at {step.time}", " run['cycles'].converged shows every cycle."
        step.setup.warn_once(
            "converged",
            f"{type(self).__name__} did not converge{when}: the analysis may be "
            f"{found.distance:.2g} of its errors from the minimum, and accuracy={self.accuracy:g}. "
            f"The gradient went from {found.history[0][0, -1]:.3g} to {found.final[-1]:.3g}. "
            f"{advice}{later}",
        )


def screen(
    step: Step,
    size: int,
    first: Linearisation,
    status: np.ndarray,
    again: Callable[[np.ndarray], Linearisation | None] | None = None,
    plans: Sequence[tuple[Any, Plan]] | None = None,
) -> Screened:
    """Flag what the controls cannot move, and what fails the background check.

    `status` (n,) is from `evaluate`. `plans` are those of some rows each, if not the step's for
    all. The other arguments are those of `Variational.solve`.
    """
    table, status = step.table, status.copy()
    spread, limits = np.full(len(table), np.nan), np.full(len(table), np.inf)
    reads = np.zeros(len(table), bool)
    for rows, plan in [(slice(None), step.plan)] if plans is None else plans:
        limits[rows] = background_limits(step.setup, plan)
        reads[rows] = reads_unanalysed(step.setup, plan)
    if reads.any():
        control = numbered_generator(0).standard_normal(size)
        if first.forward is not None:
            flag_unanalysed(status, reads, first.forward(control))
        elif again is not None and (moved := again(control)) is not None:
            flag_unanalysed(status, reads, moved.values - first.values)
    if step.checks_background:
        misfit = table["value"] - first.values
        suspect = (status == 0) & (np.abs(misfit) > limits * table["error"])
        suspect[_some_far_off(table, misfit, status)] = True
        spread[suspect] = _implied_spread(first, size, np.flatnonzero(suspect))
        check_background(status, misfit, spread, table["error"], limits)
    return Screened(status, spread)


class Whitening:
    """R^-1/2, from all n observations to those that are used."""

    def __init__(self, setup: Setup, table: Table, status: np.ndarray) -> None:
        self.used, self.count = np.flatnonzero(status == 0), len(table)
        self.value, self.error = table["value"], table["error"][self.used]
        self._decorrelated = Decorrelation(setup.options.error_correlation, table, self.used)

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self._decorrelated(values[self.used] / self.error)

    def adjoint(self, whitened: np.ndarray) -> np.ndarray:
        values = np.zeros(self.count)
        values[self.used] = self._decorrelated(whitened.copy()) / self.error
        return values

    def problem(self, guess: Linearisation) -> Quadratic:
        forward = guess.forward
        return Quadratic(
            self.apply(self.value - guess.values),
            None if forward is None else lambda control: self.apply(forward(control)),
            lambda whitened: guess.adjoint(self.adjoint(whitened)),
        )


def evaluate(plan: Plan, arrays: Arrays, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """H (n,) of arrays in memory, averaged over any members, and each observation's status."""
    values, status = np.full(len(table), np.nan), table.given_status()
    flag(status, plan.status != 0, plan.status)
    for piece, sample in zip(plan.pieces, plan.run(Tasks(), arrays, table), strict=True):
        values[piece.rows] = sample.values.sum(axis=1) / sample.values.shape[1]
        known = status[piece.rows]
        status[piece.rows] = np.where(known != 0, known, sample.status)
    return values, status


def _some_far_off(table: Table, misfit: np.ndarray, status: np.ndarray) -> list[int]:
    """A few rows of each quantity that mostly lies far off: only their spread can tell why."""
    used, rows = status == 0, list[int]()
    far = used & (np.abs(misfit) > FAR_OFF * table["error"])
    for quantity in set(table["quantity"][far]):
        own = np.flatnonzero(used & (table["quantity"] == quantity))
        if 2 * np.count_nonzero(far[own]) >= len(own):
            rows += own[:: 1 + len(own) // 5].tolist()
    return rows


def _implied_spread(guess: Linearisation, size: int, rows: np.ndarray) -> Any:
    """The spread that B implies at some observations.

    Each costs an adjoint, so it is found only for what the observation's error alone would reject.
    """
    if guess.forward is None or len(rows) <= max(_DRAWS, _EXACT_WORK // max(size, 1)):
        return [np.linalg.norm(guess.adjoint(np.eye(1, len(guess.values), r)[0])) for r in rows]
    random = numbered_generator(0)
    draws = (guess.forward(random.standard_normal(size))[rows] for _ in range(_DRAWS))
    return np.sqrt(sum(draw**2 for draw in draws) / _DRAWS)


def _history(found: Minimum, terms: tuple[str, ...], shape: tuple[int, int]) -> xr.Dataset:
    values = np.full((len(TERMS), *shape), np.nan)
    for loop, rows in enumerate(found.history[: shape[0]]):
        values[:, loop, : len(rows)] = rows[: shape[1]].T
    return with_values(_blank(terms, shape), {name: values[TERMS.index(name)] for name in terms})


@cache
def _blank(terms: tuple[str, ...], shape: tuple[int, int]) -> xr.Dataset:
    dims, zeros = ("outer_loop", "iteration"), np.broadcast_to(0.0, shape)
    return xr.Dataset(
        {name: (dims, zeros, {"long_name": _MEANINGS[name]}) for name in terms},
        {"outer_loop": np.arange(1, shape[0] + 1), "iteration": np.arange(shape[1])},
    )
