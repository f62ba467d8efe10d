"""Time stepping of the Lorenz systems and of linear advection. Each row is one state.

Keep the order of the arithmetic. A stored twin experiment resumes only from the same initial state
and observations, and chaos turns a change in the last bit into other ones.
"""

import numpy as np

from xda.kernels.arithmetic import multiply_add
from xda.kernels.compiling import kernel

# A number picks the system, since Numba cannot cache a kernel that is handed a function.
LORENZ63, LORENZ96 = 0, 1


@kernel
def tendency(system: int, u: np.ndarray, parameters: np.ndarray, out: np.ndarray) -> None:
    """du/dt (n,).

    LORENZ63, with (sigma, rho, beta):  sigma (y - x),  x (rho - z) - y,  x y - beta z
    LORENZ96, with (F,):                (u[i+1] - u[i-2]) u[i-1] - u[i] + F, periodic in i
    """
    if system == LORENZ63:
        out[0] = parameters[0] * (u[1] - u[0])
        out[1] = multiply_add(u[0], parameters[1] - u[2], -u[1])
        out[2] = multiply_add(u[0], u[1], -parameters[2] * u[2])
    else:
        n = len(u)
        for i in range(n):  # negative indices wrap round
            out[i] = multiply_add(u[i + 1 - n] - u[i - 2], u[i - 1], -u[i]) + parameters[0]


@kernel
def runge_kutta(
    system: int, states: np.ndarray, parameters: np.ndarray, dt: float, steps: int
) -> np.ndarray:
    """`states` (m, n) after classical fourth-order steps, each with its `parameters` (m, p)."""
    result, n = states.copy(), states.shape[1]
    stage, slope, total = np.empty(n), np.empty(n), np.empty(n)
    for row in range(len(result)):
        u, own = result[row], parameters[row]
        for _ in range(steps):
            tendency(system, u, own, slope)
            for i in range(n):
                total[i] = slope[i]
            for reach, weight in ((0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                for i in range(n):
                    stage[i] = multiply_add(reach * dt, slope[i], u[i])
                tendency(system, stage, own, slope)
                for i in range(n):
                    total[i] += weight * slope[i]
            for i in range(n):
                u[i] += dt * total[i] / 6
    return result


def advect(states: np.ndarray, cells: np.ndarray, steps: int) -> np.ndarray:
    """Periodic `states` (m, n), each moved by its `cells` (m,) in every step.

    Wavenumber k is multiplied by exp(-i k cells) in a step, which is exact. The two-cell wave has
    no phase, and takes the real part. The adjoint is the same step with `-cells`.
    """
    n = states.shape[1]
    result, k = np.empty_like(states), 2 * np.pi * np.fft.rfftfreq(n)
    for row, move in enumerate(cells):
        if steps == 0 or float(move).is_integer():
            result[row] = np.roll(states[row], int(move) * steps if steps else 0)
            continue
        factor = np.exp(-1j * k * (move * steps))
        if n % 2 == 0:
            factor[-1] = np.cos(np.pi * move) ** steps
        result[row] = np.fft.irfft(np.fft.rfft(states[row]) * factor, n)
    return result
