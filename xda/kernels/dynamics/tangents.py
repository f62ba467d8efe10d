"""Tangents and adjoints of the discrete schemes in `steps`, parameters included.

Each acts about one `state` (n,) with its `parameters` (p,), on rows (m, n + p) that hold a change
to the state and then to the parameters, which the step leaves as they are.
"""

import numpy as np

from xda.kernels.compiling import kernel
from xda.kernels.dynamics.steps import LORENZ63, advect, tendency

_REACH = (0.0, 0.5, 0.5, 1.0)  # of each Runge-Kutta stage, along the slope of the one before
_WEIGHT = (1 / 6, 1 / 3, 1 / 3, 1 / 6)


@kernel
def _stages(
    system: int, state: np.ndarray, parameters: np.ndarray, dt: float, steps: int
) -> np.ndarray:
    """The states (steps, 4, n) at which the scheme takes its slopes."""
    n = len(state)
    stages, u, slope = np.empty((steps, 4, n)), state.copy(), np.zeros(n)
    for step in range(steps):
        for s in range(4):
            for i in range(n):
                stages[step, s, i] = stages[step, 0, i] + _REACH[s] * dt * slope[i] if s else u[i]
            tendency(system, stages[step, s], parameters, slope)
            for i in range(n):
                u[i] += _WEIGHT[s] * dt * slope[i]
    return stages


@kernel
def runge_kutta_tangent(
    system: int, state: np.ndarray, parameters: np.ndarray, rows: np.ndarray, dt: float, steps: int
) -> np.ndarray:
    """M applied to each row. The rows run along the last axis inside, so that loops vectorise."""
    stages, n, m = _stages(system, state, parameters, dt, steps), len(state), len(rows)
    total = rows.T.copy()
    first, d, k = np.empty((n, m)), np.empty((n, m)), np.zeros((n, m))
    for step in range(steps):
        for s in range(4):
            u, reach, weight = stages[step, s], _REACH[s] * dt, _WEIGHT[s] * dt
            for i in range(n):
                for j in range(m):
                    if s == 0:
                        first[i, j] = total[i, j]
                    d[i, j] = first[i, j] + reach * k[i, j]
            if system == LORENZ63:
                sigma, rho, beta = parameters[0], parameters[1], parameters[2]
                for j in range(m):
                    x, y, z = d[0, j], d[1, j], d[2, j]
                    k[0, j] = sigma * (y - x) + (u[1] - u[0]) * total[3, j]
                    k[1, j] = x * (rho - u[2]) - u[0] * z - y + u[0] * total[4, j]
                    k[2, j] = x * u[1] + u[0] * y - beta * z - u[2] * total[5, j]
            else:
                for i in range(n):  # negative indices wrap round
                    ahead, behind, far = d[i + 1 - n], d[i - 1], d[i - 2]
                    speed, slope = u[i - 1], u[i + 1 - n] - u[i - 2]
                    for j in range(m):
                        carried = (ahead[j] - far[j]) * speed + slope * behind[j]
                        k[i, j] = carried - d[i, j] + total[n, j]
            for i in range(n):
                for j in range(m):
                    total[i, j] += weight * k[i, j]
    return total.T.copy()


@kernel
def runge_kutta_adjoint(
    system: int, state: np.ndarray, parameters: np.ndarray, rows: np.ndarray, dt: float, steps: int
) -> np.ndarray:
    """M' applied to each row."""
    stages, n = _stages(system, state, parameters, dt, steps), len(state)
    result, last, k, g = rows.copy(), np.empty(n), np.empty(n), np.zeros(n)
    for row in range(len(result)):
        total = result[row]
        for step in range(steps - 1, -1, -1):
            for i in range(n):
                last[i] = total[i]
            for s in range(3, -1, -1):
                u, reach = stages[step, s], _REACH[(s + 1) % 4]
                for i in range(n):
                    k[i] = dt * (_WEIGHT[s] * last[i] + reach * g[i])
                if system == LORENZ63:
                    sigma, rho, beta = parameters[0], parameters[1], parameters[2]
                    g[0] = -sigma * k[0] + (rho - u[2]) * k[1] + u[1] * k[2]
                    g[1] = sigma * k[0] - k[1] + u[0] * k[2]
                    g[2] = -u[0] * k[1] - beta * k[2]
                    total[3] += (u[1] - u[0]) * k[0]
                    total[4] += u[0] * k[1]
                    total[5] -= u[2] * k[2]
                else:
                    for i in range(n):
                        g[i] = u[i - 2] * k[i - 1] - u[i + 1 - n] * k[i + 2 - n] - k[i]
                        g[i] += (u[i + 2 - n] - u[i - 1]) * k[i + 1 - n]
                        total[n] += k[i]
                for i in range(n):
                    total[i] += g[i]
    return result


def advect_linear(
    state: np.ndarray, speed: float, rows: np.ndarray, dt: float, steps: int, adjoint: bool
) -> np.ndarray:
    """M or M' applied to each row, for `advect` by speed * dt cells in a step."""
    n, move, result = len(state), speed * dt, rows.copy()
    k = 2 * np.pi * np.fft.rfftfreq(n)
    factor = -1j * k * steps * np.exp(-1j * k * (move * steps))
    if n % 2 == 0 and steps:
        factor[-1] = -np.pi * steps * np.sin(np.pi * move) * np.cos(np.pi * move) ** (steps - 1)
    by_speed = dt * np.fft.irfft(np.fft.rfft(state) * factor, n)
    result[:, :n] = advect(rows[:, :n], np.full(len(rows), -move if adjoint else move), steps)
    if adjoint:
        result[:, n] += rows[:, :n] @ by_speed
    else:
        result[:, :n] += rows[:, n:] * by_speed
    return result
