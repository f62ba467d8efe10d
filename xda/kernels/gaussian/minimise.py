"""Variational minimisation, by Gauss-Newton around conjugate gradients, or by L-BFGS.

    J(v) = v'v / 2 + d(v)'d(v) / 2

v (size,) is the control vector and d (p,) the whitened departures. Each outer loop takes
d(v + s) = d(v) - G s, and solves A s = g, with A = I + G'G and g = G'd - v.

The analysis error of v has the covariance A^-1. So no value of the state, nor any linear function
of it, is further from the minimum than sqrt(g' A^-1 g) of its own analysis errors. That is the
`distance`. Since A >= I, it is at most |g|, however the observations differ in their errors.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

TERMS = ("Jb", "Jq", "Jo", "gradient_norm")
_KEPT = 2**22  # values in the earlier vectors that a minimiser keeps
_ROUNDING = 1e-13  # the share of its first gradient below which a recurrence cannot be believed
_COST_NOISE = 1e-4  # a smaller share of the cost may be the rounding of a model's output
_TRIALS = 12  # in a line search
_PATIENCE = 30  # quasi-Newton iterations that lower neither the cost nor the gradient

Stop: TypeAlias = Literal["iterations", "outer_loops", "stalled"]


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The incremental problem about one control vector."""

    departures: np.ndarray  # d (p,)
    forward: Callable[[np.ndarray], np.ndarray] | None  # G, from (size,) to (p,), if it is known
    adjoint: Callable[[np.ndarray], np.ndarray]  # G'


Relinearise: TypeAlias = Callable[[np.ndarray], Quadratic | None]


@dataclass(frozen=True)
class Limits:
    """When to stop. Tolerances are shares of a first gradient, and `accuracy` is a distance."""

    iterations: int
    tolerance: float
    outer_loops: int
    outer_tolerance: float
    accuracy: float


@dataclass(frozen=True, eq=False)
class Minimum:
    control: np.ndarray  # (size,)
    history: list[np.ndarray]  # for each outer loop, (its iterations + 1, TERMS)
    final: np.ndarray  # (TERMS,) of the full cost at `control`
    distance: float  # at most so many analysis errors from the minimum
    stop: Stop  # what ended it, if it is not near enough


@dataclass(frozen=True, eq=False)
class _Point:
    """The full cost at one control vector. The gradient costs an adjoint, so it waits."""

    control: np.ndarray
    problem: Quadratic

    @cached_property
    def cost(self) -> float:
        d = self.problem.departures
        with np.errstate(over="ignore"):
            return float(self.control @ self.control + d @ d) / 2

    @cached_property
    def descent(self) -> np.ndarray:
        return self.problem.adjoint(self.problem.departures) - self.control

    @cached_property
    def norm(self) -> float:
        return float(np.linalg.norm(self.descent))

    def terms(self, split: int) -> np.ndarray:
        return _terms(self.control, self.problem.departures, self.descent, split)


def minimise(
    first: Quadratic,
    relinearise: Relinearise | None,
    size: int,
    limits: Limits,
    background: int | None = None,
) -> Minimum:
    """Minimise J from v = 0.

    Args:
        first: The problem about v = 0. If it has no `forward`, L-BFGS minimises the full cost.
        relinearise: The problem about any v, or None where that cannot be evaluated. Without this
            function the problem is linear.
        size: The length of v.
        limits: When to stop.
        background: How many leading controls count towards Jb. The rest count towards Jq.
    """
    split, point = size if background is None else background, _Point(np.zeros(size), first)
    terms = point.terms(split)
    if not np.isfinite(terms).all() or not point.norm:
        distance = 0.0 if np.isfinite(terms).all() else math.inf
        return Minimum(point.control, [terms[None]], terms, distance, "stalled")
    if relinearise is None:
        return _linear(point, limits, split)
    minimiser = _quasi_newton if first.forward is None else _gauss_newton
    return minimiser(point, relinearise, limits, split)


def _linear(point: _Point, limits: Limits, split: int) -> Minimum:
    """One loop, unless the gradient is so large that its rounding has to be corrected."""
    first, history = point.problem, []
    assert first.forward is not None
    target = min(limits.tolerance * point.norm, limits.accuracy)
    while True:
        step, rows = _conjugate_gradients(point, split, limits.iterations, target)
        history.append(rows)
        control, doubt = point.control + step, _ROUNDING * point.norm
        unfinished = not rows[-1, -1] <= target
        if unfinished or doubt <= limits.accuracy or len(history) == limits.outer_loops:
            stop: Stop = "iterations" if unfinished else "outer_loops"
            return Minimum(control, history, rows[-1], max(rows[-1, -1], doubt), stop)
        departures = first.departures - first.forward(control)
        point = _Point(control, Quadratic(departures, first.forward, first.adjoint))


def _gauss_newton(point: _Point, relinearise: Relinearise, limits: Limits, split: int) -> Minimum:
    least = min(limits.tolerance * point.norm, limits.accuracy / 2)
    enough, history = limits.outer_tolerance * max(point.norm, 1.0), []
    for _ in range(limits.outer_loops):
        target = max(limits.tolerance * point.norm, least)
        step, rows = _conjugate_gradients(point, split, limits.iterations, target)
        history.append(rows)
        stop: Stop = "iterations" if rows[-1, -1] > target else "outer_loops"
        # With r the residual, g' A^-1 g = s'g + r' A^-1 r, which is sharper than |g|^2.
        distance = min(point.norm, math.sqrt(abs(step @ point.descent) + rows[-1, -1] ** 2))
        moved = _search(point, step, relinearise, 0.5)
        if moved is None:
            stop = "stalled"
            break
        # A step from within the accuracy only brings it nearer.
        point, distance = (
            moved,
            min(moved.norm, distance if distance <= limits.accuracy else np.inf),
        )
        if distance <= limits.accuracy and point.norm <= enough:
            break
    return Minimum(point.control, history, point.terms(split), distance, stop)


def _conjugate_gradients(
    point: _Point, split: int, iterations: int, target: float
) -> tuple[np.ndarray, np.ndarray]:
    """The step that minimises the quadratic cost, and the TERMS after each iteration.

    Rounding brings back the directions of precise observations, which were dealt with first. So
    each residual is made orthogonal to as many of the first as there is room for.
    """
    problem, size = point.problem, len(point.control)
    assert problem.forward is not None
    departures, residual = problem.departures.copy(), point.descent.copy()
    step, direction, rows = np.zeros(size), residual.copy(), [point.terms(split)]
    earlier = np.empty((min(iterations, size, _KEPT // size), size))
    for count in range(iterations):
        if not (norm := rows[-1][-1]) > target:
            break
        if count < len(earlier):
            earlier[count] = residual / norm
        observed = problem.forward(direction)
        length = norm**2 / (direction @ direction + observed @ observed)
        step += length * direction
        departures -= length * observed
        residual -= length * (direction + problem.adjoint(observed))
        known = earlier[: count + 1]
        residual -= (known @ residual) @ known
        rows.append(_terms(point.control + step, departures, residual, split))
        direction = residual + (rows[-1][-1] / norm) ** 2 * direction
    return step, np.array(rows)


def _quasi_newton(point: _Point, relinearise: Relinearise, limits: Limits, split: int) -> Minimum:
    """L-BFGS. Its line search is nearly exact, so on a linear problem it is conjugate gradients."""
    enough = min(limits.outer_tolerance * max(point.norm, 1.0), limits.accuracy)
    room = min(max(_KEPT // (2 * len(point.control)), 10), 200)
    pairs: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=room)
    rows, lowest, idle = [point.terms(split)], np.array([point.cost, point.norm]), 0
    while point.norm > enough and len(rows) <= limits.iterations and idle < _PATIENCE:
        moved = _search(point, _inverse_hessian(point.descent, pairs), relinearise, 0.1)
        if moved is None:
            if not pairs:
                break
            pairs.clear()
            continue
        change, bend = moved.control - point.control, point.descent - moved.descent
        if change @ bend > 0:
            pairs.append((change, bend))
        point, now = moved, np.array([moved.cost, moved.norm])
        rows.append(point.terms(split))
        lowest, idle = np.minimum(lowest, now), 0 if (now < lowest).any() else idle + 1
    stop: Stop = "iterations" if len(rows) > limits.iterations else "stalled"
    return Minimum(point.control, [np.array(rows)], rows[-1], point.norm, stop)


def _inverse_hessian(vector: np.ndarray, pairs: deque[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """The two-loop recursion, from earlier steps s and the changes y that they made in -g."""
    vector, shares = vector.copy(), []
    for s, y in reversed(pairs):
        shares.append(s @ vector / (s @ y))
        vector -= shares[-1] * y
    if pairs:
        s, y = pairs[-1]
        vector *= s @ y / (y @ y)
    for s, y in pairs:
        vector += (shares.pop() - y @ vector / (s @ y)) * s
    return vector


def _search(
    point: _Point, step: np.ndarray, relinearise: Relinearise, flat: float
) -> _Point | None:
    """A lower point along `step`, if possible with no more than the share `flat` of the slope."""
    slope = float(point.descent @ step)
    if not slope > 0:
        return None
    noise, length = _COST_NOISE * point.cost, min(1.0, 2 * point.cost / slope)  # as J >= 0
    best, low, low_slope, high, found = None, 0.0, slope, math.inf, 0
    for _ in range(_TRIALS):
        control = point.control + length * step
        problem = relinearise(control)
        trial = None if problem is None else _Point(control, problem)
        if trial is None or not trial.cost <= (best or point).cost + noise:
            rise = math.nan if trial is None else trial.cost - point.cost + slope * length
            share = min(max(slope * length / (2 * rise), 0.1), 0.5) if rise > 0 else 0.5
            high, length = length, low + share * (length - low)
            continue
        now = float(trial.descent @ step)
        # Where rounding hides a fall in the cost, the mean of the two slopes still shows it.
        if trial.cost < point.cost or abs(now) < 0.9 * slope:
            best, found = trial, found + 1
            if abs(now) <= flat * slope or found == 3:
                break
        aim = length + now * (length - low) / (low_slope - now) if low_slope > now else 4 * length
        if now > 0:
            low, low_slope = length, now
        else:
            high = length
        length = min(aim, 100 * length) if low < aim < high else (low + high) / 2
    return best


def _terms(v: np.ndarray, d: np.ndarray, gradient: np.ndarray, split: int) -> np.ndarray:
    b, q = v[:split], v[split:]
    return np.array([b @ b / 2, q @ q / 2, d @ d / 2, np.sqrt(gradient @ gradient)])
