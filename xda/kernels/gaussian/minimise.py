"""Variational minimisation, by Gauss-Newton around conjugate gradients, or by L-BFGS.

    J(v) = v'v / 2 + d(v)'d(v) / 2

v (size,) is the control vector and d (p,) the whitened departures. Each outer loop takes
d(v + s) = d(v) - G s, and solves A s = g, with A = I + G'G and g = G'd - v.

The analysis error of v has the covariance A^-1. So no value of the state, nor any linear function
of it, is further from the minimum than sqrt(g' A^-1 g) of its own analysis errors. That is the
`distance`. Since A >= I, it is at most |g|, however the observations differ in their errors.

Rounding in d leaves a floor under that bound. It is spread over all directions, so once only it
remains, any one value is about as far from the minimum as one departure is rounded.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from xda.kernels.gaussian.probes import Departures, differences, rounding

TERMS = ("Jb", "Jq", "Jo", "gradient_norm")
_KEPT = 2**22  # values in the earlier vectors that a minimiser keeps
_ROUNDING = 1e-13  # the share of its first gradient below which a recurrence cannot be believed
_COST_NOISE = 1e-4  # a smaller share of the cost may be the rounding of a model's output
_TRIALS = 12  # in a line search
_PATIENCE = 30  # quasi-Newton iterations that lower neither the cost nor the gradient
_SECANT = 0.1  # background errors, of the differences that stand in for a tangent

Stop: TypeAlias = Literal["iterations", "outer_loops", "stalled", "rounding"]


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
    if first.forward is not None:
        return _gauss_newton(point, relinearise, limits, split)
    return _quasi_newton(point, relinearise, limits, split)


def departures_of(relinearise: Relinearise) -> Departures:
    return lambda control: None if (at := relinearise(control)) is None else at.departures


def _linear(point: _Point, limits: Limits, split: int) -> Minimum:
    """One loop, unless the gradient is so large that its rounding has to be corrected."""
    first, history = point.problem, []
    assert first.forward is not None
    wanted = min(limits.tolerance * point.norm, limits.accuracy)
    while True:
        doubt = _ROUNDING * point.norm
        target = max(wanted, doubt)
        step, rows = _conjugate_gradients(point, split, limits.iterations, target)
        history.append(rows)
        control, distance = point.control + step, max(rows[-1, -1], doubt)
        stop: Stop = "outer_loops"
        if rows[-1, -1] > target and len(rows) > limits.iterations:
            stop = "iterations"
        elif len(history) > 1 and not rows[-1, :-1].sum() < point.cost:
            stop = "rounding"
        if stop != "outer_loops" or distance <= limits.accuracy:
            break
        if len(history) == limits.outer_loops:
            break
        departures = first.departures - first.forward(control)
        point = _Point(control, Quadratic(departures, first.forward, first.adjoint))
    return Minimum(control, history, rows[-1], distance, stop)


def _gauss_newton(point: _Point, relinearise: Relinearise, limits: Limits, split: int) -> Minimum:
    least = min(limits.tolerance * point.norm, limits.accuracy / 2)
    enough, history = limits.outer_tolerance * max(point.norm, 1.0), []
    before, noise = math.inf, None
    for _ in range(limits.outer_loops):
        target = max(limits.tolerance * point.norm, least)
        step, rows = _conjugate_gradients(point, split, limits.iterations, target)
        history.append(rows)
        unfinished = rows[-1, -1] > target and len(rows) > limits.iterations
        stop: Stop = "iterations" if unfinished else "outer_loops"
        # With r the residual, g' A^-1 g = s'g + r' A^-1 r, which is sharper than |g|^2.
        distance = min(point.norm, math.sqrt(abs(step @ point.descent) + rows[-1, -1] ** 2))
        moved = _search(point, step, relinearise, 0.5)
        if not unfinished and (moved is None or distance > 0.7 * before):
            noise = _rounding(point, relinearise) if noise is None else noise
            if distance < 2 * np.linalg.norm(noise):
                point, stop = moved or point, "rounding"
                distance = min(distance, np.abs(noise).max())
                break
        if moved is None:
            stop = "stalled"
            break
        # A step from within the accuracy only brings it nearer.
        point, before = moved, distance
        distance = min(moved.norm, distance if distance <= limits.accuracy else np.inf)
        if distance <= limits.accuracy and point.norm <= enough:
            break
    return Minimum(point.control, history, point.terms(split), distance, stop)


def _rounding(point: _Point, relinearise: Relinearise) -> np.ndarray:
    return rounding(departures_of(relinearise), point.control, point.problem.departures)


def _conjugate_gradients(
    point: _Point, split: int, iterations: int, target: float
) -> tuple[np.ndarray, np.ndarray]:
    """The step that minimises the quadratic cost, and the TERMS after each iteration.

    Rounding brings back the directions of precise observations, which were dealt with first. So
    each residual is made orthogonal to as many of the first as there is room for. It ends
    early where a step would raise the cost, which only rounding or a wrong adjoint can cause.
    """
    problem, size = point.problem, len(point.control)
    assert problem.forward is not None
    departures, residual = problem.departures.copy(), point.descent.copy()
    step, direction, rows = np.zeros(size), residual.copy(), [point.terms(split)]
    earlier = np.empty((min(iterations, size, _KEPT // size), size))
    lowest = point.cost
    for count in range(iterations):
        if not (norm := rows[-1][-1]) > target:
            break
        if count < len(earlier):
            earlier[count] = residual / norm
        observed = problem.forward(direction)
        if not np.isfinite(observed).all():
            break
        pulled, known = direction + problem.adjoint(observed), earlier[: count + 1]
        with np.errstate(over="ignore", invalid="ignore"):
            length = norm**2 / (direction @ direction + observed @ observed)
            further = step + length * direction
            departures -= length * observed
            residual -= length * pulled
            residual -= (known @ residual) @ known
            terms = _terms(point.control + further, departures, residual, split)
        if not (np.isfinite(terms[-1]) and terms[:-1].sum() <= lowest * (1 + _COST_NOISE)):
            break
        step, lowest = further, min(lowest, terms[:-1].sum())
        rows.append(terms)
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
    if stop == "stalled" and point.norm > limits.accuracy and limits.outer_loops > 1:
        if point.norm < 10 * np.linalg.norm(point.problem.adjoint(_rounding(point, relinearise))):
            found = _by_differences(point, relinearise, limits, split)
            return replace(found, history=[np.array(rows), *found.history])
    return Minimum(point.control, [np.array(rows)], rows[-1], point.norm, stop)


def _by_differences(point: _Point, relinearise: Relinearise, limits: Limits, split: int) -> Minimum:
    """Gauss-Newton without a tangent. Its long differences see through what stalls L-BFGS."""
    departures = departures_of(relinearise)

    def with_tangent(control: np.ndarray, at: Quadratic | None) -> Quadratic | None:
        if at is None:
            return None

        def forward(v: np.ndarray) -> np.ndarray:
            length = _SECANT / np.abs(v).max()
            return differences(departures, control, at.departures, length * v)[0] / length

        return replace(at, forward=forward)

    first = with_tangent(point.control, point.problem)
    assert first is not None
    tolerance, loops = limits.accuracy / (2 * point.norm), limits.outer_loops - 1
    limits = replace(limits, tolerance=tolerance, outer_loops=loops, outer_tolerance=math.inf)
    start = _Point(point.control, first)
    return _gauss_newton(start, lambda v: with_tangent(v, relinearise(v)), limits, split)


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
