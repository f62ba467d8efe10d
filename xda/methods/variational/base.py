"""What variational methods share: screening, whitening, the minimisation and its record.

A method describes its first guess as a `Guess`, and gets the control vector from `solve`.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field
from functools import cache

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from xda.engine.blocks.reach import by_quantity
from xda.engine.method import Method
from xda.engine.step import Setup, Step
from xda.errors import warn
from xda.grid.layout import Arrays
from xda.grid.tasks import Tasks
from xda.grid.unchecked import with_values
from xda.grid.vector import StateVector
from xda.kernels.gaussian.minimise import TERMS, Limits, Minimum, Quadratic, minimise
from xda.obs.linear import is_interpolation, tangent_matrix
from xda.obs.plan import Plan
from xda.obs.status import Status, flag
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
class Guess:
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
        first: Guess,
        status: np.ndarray,
        again: Callable[[np.ndarray], Guess | None] | None = None,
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
            limits: (n,) from `check_limits`; by default those of the step's plan.
            background: How many leading controls count towards Jb, and not towards Jq.
        """
        table, status = step.table, status.copy()
        limits = check_limits(step.setup, step.plan) if limits is None else limits
        spread = _check_background(table, first, size, limits, status)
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
        correlation = setup.options.error_correlation
        self.blocks = [
            (np.searchsorted(self.used, rows), correlation.inverse_root(places))
            for rows, places in (correlation.blocks(table, self.used) if correlation else ())
            if correlation
        ]

    def apply(self, values: np.ndarray) -> np.ndarray:
        return self._decorrelated(values[self.used] / self.error)

    def adjoint(self, whitened: np.ndarray) -> np.ndarray:
        values = np.zeros(self.count)
        values[self.used] = self._decorrelated(whitened.copy()) / self.error
        return values

    def problem(self, guess: Guess) -> Quadratic:
        return Quadratic(
            self.apply(self.value - guess.values),
            lambda control: self.apply(guess.forward(control)),
            lambda whitened: guess.adjoint(self.adjoint(whitened)),
        )

    def _decorrelated(self, values: np.ndarray) -> np.ndarray:
        for rows, root in self.blocks:
            values[rows] = root @ values[rows]
        return values


def evaluate(plan: Plan, arrays: Arrays, table: Table) -> tuple[np.ndarray, np.ndarray]:
    """H (n,) of arrays in memory, averaged over any members, and each observation's status."""
    values, status = np.full(len(table), np.nan), table.given_status()
    flag(status, plan.status != 0, plan.status)
    for piece, sample in zip(plan.pieces, plan.run(Tasks(), arrays, table), strict=True):
        values[piece.rows] = sample.values.sum(axis=1) / sample.values.shape[1]
        known = status[piece.rows]
        status[piece.rows] = np.where(known != 0, known, sample.status)
    return values, status


def tangent_of(
    setup: Setup, plan: Plan, arrays: Arrays, table: Table, vector: StateVector, valid: np.ndarray
) -> tuple[csr_array, csr_array]:
    """The tangent of H and its transpose, which are kept for as long as they cannot change."""
    known = setup.kept.get(Guess)
    if known and known[0] is plan and known[1] is vector and np.array_equal(known[2], valid):
        return known[3]
    h = tangent_matrix(plan, arrays, table, vector)
    pair = h, h.T.tocsr()
    if is_interpolation(plan, vector):
        setup.kept[Guess] = plan, vector, valid, pair
    return pair


def check_limits(setup: Setup, plan: Plan) -> np.ndarray:
    """The background check's limit (n,) for each row of a plan; infinite where it has none."""
    limits = np.full(len(plan.table), np.inf)
    for piece in plan.pieces:
        limits[piece.rows] = by_quantity(setup.options.background_check, piece) or np.inf
    return limits


def _check_background(
    table: Table, guess: Guess, size: int, limits: np.ndarray, status: np.ndarray
) -> np.ndarray:
    """Flag in place, and return the spread (n,) that B implies, where it had to be found.

    Each costs an adjoint, so it is found only for what the observation's error alone would reject.
    """
    spread = np.full(len(table), np.nan)
    rows = np.flatnonzero((status == 0) & np.isfinite(limits))
    room = ((table["value"] - guess.values)[rows] / limits[rows]) ** 2 - table["error"][rows] ** 2
    rows, room = rows[room > 0], room[room > 0]
    if len(rows) <= max(_DRAWS, _EXACT_WORK // max(size, 1)):
        for row in rows:
            spread[row] = np.linalg.norm(guess.adjoint(np.eye(1, len(table), row)[0]))
    else:
        random = np.random.default_rng(0)
        draws = (guess.forward(random.standard_normal(size))[rows] for _ in range(_DRAWS))
        spread[rows] = np.sqrt(sum(draw**2 for draw in draws) / _DRAWS)
    status[rows[room > spread[rows] ** 2]] = Status.BACKGROUND_CHECK
    return spread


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
