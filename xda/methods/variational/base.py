"""What variational methods share: screening, whitening, the minimisation and its record.

A method describes its first guess as a `Linearisation`, and gets the control vector from `solve`.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from xda.engine.method import Method
from xda.engine.observed.innovations import background_limits, check_background
from xda.engine.observed.whitening import Decorrelation
from xda.engine.setup import Setup
from xda.engine.step import Step
from xda.errors import warn
from xda.grid.layout import Arrays
from xda.grid.tasks import Tasks
from xda.grid.unchecked import with_values
from xda.kernels.gaussian.minimise import TERMS, Limits, Minimum, Quadratic, minimise
from xda.kernels.random import numbered_generator
from xda.obs.plan import Plan
from xda.obs.status import flag
from xda.obs.table import Table

_DRAWS = 200  # of B for the background check; its spread is then good to 5%
_EXACT_WORK = 10**6  # suspect observations times controls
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
    forward: Callable[[np.ndarray], np.ndarray]  # from (size,) to (n,)
    adjoint: Callable[[np.ndarray], np.ndarray]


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

    iterations: int = field(default=200, kw_only=True)
    tolerance: float = field(default=1e-6, kw_only=True)
    outer_loops: int = field(default=10, kw_only=True)
    outer_tolerance: float = field(default=1e-3, kw_only=True)

    def __post_init__(self) -> None:
        for name in ("iterations", "outer_loops"):
            self._check_integer(name)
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
        status: np.ndarray,
        again: Callable[[np.ndarray], Linearisation | None] | None = None,
        *,
        limits: np.ndarray | None = None,
        background: int | None = None,
    ) -> Solution:
        """Screen the observations against the first guess, and minimise.

        Args:
            step: Gives the observations and the options.
            size: The length of the control vector.
            first: The guess at a control of zero.
            status: (n,) from `evaluate`.
            again: The guess at any control, or None where it has none. Omit it if H is linear.
            limits: (n,) from `background_limits`; by default those of the step's plan.
            background: How many leading controls count towards Jb, and not towards Jq.
        """
        table, status = step.table, status.copy()
        spread = np.full(len(table), np.nan)
        if step.checks_background:
            limits = background_limits(step.setup, step.plan) if limits is None else limits
            misfit = table["value"] - first.values
            suspect = (status == 0) & (np.abs(misfit) > limits * table["error"])
            spread[suspect] = _implied_spread(first, size, np.flatnonzero(suspect))
            check_background(status, misfit, spread, table["error"], limits)
        whitening = Whitening(step.setup, table, status)
        limit = Limits(self.iterations, self.tolerance, self.outer_loops, self.outer_tolerance)

        def relinearise(control: np.ndarray) -> Quadratic | None:
            guess = again(control) if again else None
            return None if guess is None else whitening.problem(guess)

        found = minimise(whitening.problem(first), again and relinearise, size, limit, background)
        if not found.converged:
            self._warn(step, found)
        results = {
            "prior_mean": first.values,
            "prior_spread": spread,
            "posterior_mean": np.full(len(table), np.nan),
            "posterior_spread": np.full(len(table), np.nan),
            "status": status,
        }
        terms = tuple(name for name in TERMS if name != "Jq" or background is not None)
        diagnostics = {
            "converged": int(found.converged),
            "outer_loops": len(found.history),
            "iterations": sum(len(rows) - 1 for rows in found.history),
            **{name: found.final[TERMS.index(name)] for name in terms},
        }
        # A run needs the same shape in every cycle.
        shape = self.outer_loops, self.iterations + 1
        if step.cycle is None:
            shape = len(found.history), max(map(len, found.history))
        history = _history(found, terms, shape)
        if step.cycle is None:
            history.attrs = {"converged": int(found.converged)}
        return Solution(found.control, results, diagnostics, {"minimisation": history})

    def _warn(self, step: Step, found: Minimum) -> None:
        if len(found.history[-1]) > self.iterations:
            advice = f"Raise iterations={self.iterations}, or tolerance={self.tolerance:g}."
        elif len(found.history) == self.outer_loops:
            advice = f"Raise outer_loops={self.outer_loops}, or outer_tolerance."
        else:
            advice = "No step lowered the cost: check the derivatives, or raise outer_tolerance."
        # In a run the text never varies, so that Python shows it once.
        where = "in some cycles, where run['cycles'].converged is 0"
        if step.cycle is None:
            where = f"(the gradient went from {found.history[0][0, -1]:.3g} to "
            where += f"{found.final[-1]:.3g})"
        warn(f"{type(self).__name__} did not converge {where}. {advice}")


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
        return Quadratic(
            self.apply(self.value - guess.values),
            lambda control: self.apply(guess.forward(control)),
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


def _implied_spread(guess: Linearisation, size: int, rows: np.ndarray) -> Any:
    """The spread that B implies at some observations.

    Each costs an adjoint, so it is found only for what the observation's error alone would reject.
    """
    if len(rows) <= max(_DRAWS, _EXACT_WORK // max(size, 1)):
        return [np.linalg.norm(guess.adjoint(np.eye(1, len(guess.values), r)[0])) for r in rows]
    random = numbered_generator(0)
    draws = (guess.forward(random.standard_normal(size))[rows] for _ in range(_DRAWS))
    return np.sqrt(sum(draw**2 for draw in draws) / _DRAWS)


def _history(found: Minimum, terms: tuple[str, ...], shape: tuple[int, int]) -> xr.Dataset:
    values = np.full((len(TERMS), *shape), np.nan)
    for loop, rows in enumerate(found.history):
        values[:, loop, : len(rows)] = rows.T
    return with_values(_blank(terms, shape), {name: values[TERMS.index(name)] for name in terms})


@cache
def _blank(terms: tuple[str, ...], shape: tuple[int, int]) -> xr.Dataset:
    dims, zeros = ("outer_loop", "iteration"), np.broadcast_to(0.0, shape)
    return xr.Dataset(
        {name: (dims, zeros, {"long_name": _MEANINGS[name]}) for name in terms},
        {"outer_loop": np.arange(1, shape[0] + 1), "iteration": np.arange(shape[1])},
    )
