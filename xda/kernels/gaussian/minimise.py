"""Incremental variational minimisation: Gauss-Newton outer loops around conjugate gradients.

    J(v) = v'v / 2 + d(v)'d(v) / 2

v (size,) is the control vector and d (p,) the whitened departures. Each outer loop takes
d(v + s) = d(v) - G s, and solves (I + G'G) s = G'd - v with a few vectors of memory.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

TERMS = ("Jb", "Jq", "Jo", "gradient_norm")
_HALVINGS = 8


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The incremental problem about one control vector."""

    departures: np.ndarray  # d (p,)
    forward: Callable[[np.ndarray], np.ndarray]  # G, from (size,) to (p,)
    adjoint: Callable[[np.ndarray], np.ndarray]  # G'


@dataclass(frozen=True)
class Limits:
    """When to stop. Tolerances are shares of the first gradient's norm."""

    iterations: int
    tolerance: float
    outer_loops: int
    outer_tolerance: float


@dataclass(frozen=True, eq=False)
class Minimum:
    control: np.ndarray  # (size,)
    history: list[np.ndarray]  # for each outer loop, (its iterations + 1, TERMS)
    final: np.ndarray  # (TERMS,) of the full cost at `control`
    converged: bool


def minimise(
    first: Quadratic,
    relinearise: Callable[[np.ndarray], Quadratic | None] | None,
    size: int,
    limits: Limits,
    background: int | None = None,
) -> Minimum:
    """Minimise J from v = 0. A step that raises the full cost is halved until it lowers it.

    Args:
        first: The problem about v = 0.
        relinearise: The problem about any v, or None where that cannot be evaluated. Without this
            function the problem is linear, and takes one outer loop.
        size: The length of v.
        limits: When to stop.
        background: How many leading controls count towards Jb. The rest count towards Jq.
    """
    split, control, problem = size if background is None else background, np.zeros(size), first
    descent = problem.adjoint(problem.departures) - control
    terms = _terms(control, problem.departures, descent, split)
    target, history = limits.tolerance * terms[-1], []
    if not np.isfinite(terms).all() or not terms[-1]:
        return Minimum(control, [terms[None]], terms, bool(np.isfinite(terms).all()))
    enough = limits.outer_tolerance * max(terms[-1], 1.0)
    for _ in range(limits.outer_loops):
        step, rows = _inner(problem, control, descent, split, limits.iterations, target)
        history.append(rows)
        if relinearise is None:
            return Minimum(step, history, rows[-1], bool(rows[-1, -1] <= target))
        for _ in range(_HALVINGS + 1):
            trial = control + step
            moved = relinearise(trial)
            if moved is not None and _cost(trial, moved.departures) <= terms[:-1].sum():
                break
            step /= 2
        else:
            break
        control, problem = trial, moved
        descent = problem.adjoint(problem.departures) - control
        terms = _terms(control, problem.departures, descent, split)
        if not terms[-1] > enough:
            break
    return Minimum(control, history, terms, bool(terms[-1] <= enough))


def _inner(
    problem: Quadratic,
    control: np.ndarray,
    descent: np.ndarray,
    split: int,
    iterations: int,
    target: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The step that minimises the quadratic cost, and the TERMS after each iteration."""
    departures, residual = problem.departures.copy(), descent.copy()
    rows, latest = [_terms(control, departures, residual, split)], list[Any]()

    def hessian(direction: np.ndarray) -> np.ndarray:
        observed = problem.forward(direction)
        latest[:] = direction, observed, direction + problem.adjoint(observed)
        return latest[-1]

    def record(step: np.ndarray) -> None:
        # SciPy shows only the step. The rest follows from its last product, with no further one.
        direction, observed, curved = latest
        length = (residual @ direction) / (direction @ curved)
        residual[:] -= length * curved
        departures[:] -= length * observed
        rows.append(_terms(control + step, departures, residual, split))

    operator = LinearOperator((len(control),) * 2, hessian, dtype=float)
    step, _ = cg(operator, descent, rtol=0, atol=target, maxiter=iterations, callback=record)
    return step, np.array(rows)


def _cost(control: np.ndarray, departures: np.ndarray) -> float:
    return float(control @ control + departures @ departures) / 2


def _terms(v: np.ndarray, d: np.ndarray, gradient: np.ndarray, split: int) -> np.ndarray:
    b, q = v[:split], v[split:]
    return np.array([b @ b / 2, q @ q / 2, d @ d / 2, np.sqrt(gradient @ gradient)])
