"""Two equal quasi-geostrophic layers on a doubly periodic square grid of unit spacing.

With s = +1 in the upper layer and -1 in the lower, and F = 1 / (2 radius^2):

    q = lap(psi) + F (psi_other - psi)
    dq/dt = -J(psi, q) - s (shear / 2) dq/dx - (beta + s F shear) dpsi/dx
            - viscosity lap(lap(q)) - [lower layer] drag lap(psi)

Differences are centred, and J is Arakawa's (1966), which conserves energy and enstrophy. The
streamfunction itself is stepped, so that a restart from it is exact. Keep the order of the
arithmetic, for the reason given in `steps`.
"""

from functools import lru_cache

import numpy as np

from xda.kernels.arithmetic import multiply_add
from xda.kernels.compiling import kernel
from xda.kernels.threads import single_threaded_blas


def advance(
    psi: np.ndarray, parameters: np.ndarray, radius: float, viscosity: float, dt: float, steps: int
) -> np.ndarray:
    """`psi` (m, 2, n, n) after Runge-Kutta steps; `parameters` (m, 3) are shear, beta and drag."""
    coupling = 0.5 / radius**2
    basis, inverse = _inversion(psi.shape[-1], coupling)
    with single_threaded_blas():
        return _integrate(psi, parameters, coupling, viscosity, basis, inverse, dt, steps)


@lru_cache(maxsize=8)
def _inversion(n: int, coupling: float) -> tuple[np.ndarray, np.ndarray]:
    """The Hartley matrix (n, n), and psi / q (2, n, n) of the layers' sum and difference in it.

    The matrix is its own inverse and diagonalises the Laplacian. On small grids, products with it
    are quicker than Fourier transforms.
    """
    angle = 2 * np.pi / n * np.arange(n)
    phase = np.outer(angle, np.arange(n))
    along = 2 * np.cos(angle) - 2
    laplacian = along[:, None] + along
    eigenvalues = np.stack([laplacian, laplacian - 2 * coupling])
    eigenvalues[0, 0, 0] = np.inf  # the mean streamfunction moves nothing, and stays as it is
    return (np.cos(phase) + np.sin(phase)) / np.sqrt(n), 1 / eigenvalues


@kernel
def _wrap(a: np.ndarray) -> None:
    """Fill the halo of (n + 2, n + 2)."""
    n = len(a) - 2
    for j in range(1, n + 1):
        a[j, 0], a[j, n + 1] = a[j, n], a[j, 1]
    for i in range(n + 2):
        a[0, i], a[n + 1, i] = a[n, i], a[1, i]


@kernel
def _laplacian(a: np.ndarray, out: np.ndarray) -> None:
    n = len(a) - 2
    for j in range(n):
        below, here, above, result = a[j], a[j + 1], a[j + 2], out[j + 1]
        for i in range(n):
            result[i + 1] = below[i + 1] + above[i + 1] + here[i] + here[i + 2] - 4 * here[i + 1]
    _wrap(out)


@kernel
def _vorticity_tendency(
    psi: np.ndarray,
    parameters: np.ndarray,
    coupling: float,
    viscosity: float,
    work: np.ndarray,
    out: np.ndarray,
) -> None:
    """dq/dt (2, n, n), from `psi` (2, n + 2, n + 2) with its halo. `work` holds 4 such layers."""
    n = out.shape[1]
    relative, q, once, twice = work[0], work[1], work[2], work[3]
    for layer in range(2):
        p, other, sign = psi[layer], psi[1 - layer], 1.0 - 2.0 * layer
        flow, drag = sign * parameters[0] / 2, layer * parameters[2]
        gradient = multiply_add(sign * parameters[0], coupling, parameters[1])
        _laplacian(p, relative)
        for j in range(n + 2):
            for i in range(n + 2):
                q[j, i] = multiply_add(coupling, other[j, i] - p[j, i], relative[j, i])
        _laplacian(q, once)
        _laplacian(once, twice)
        for j in range(n):
            ps, pc, pn, qs, qc, qn = p[j], p[j + 1], p[j + 2], q[j], q[j + 1], q[j + 2]
            result = out[layer, j]
            for w in range(n):
                c, e = w + 1, w + 2
                across, along = pc[e] - pc[w], pn[c] - ps[c]
                jacobian = qn[c] * (across + pn[e] - pn[w])  # 12 J
                jacobian = multiply_add(qc[w], pn[w] - ps[w] + along, jacobian)
                jacobian = multiply_add(qn[e], pc[e] - pn[c], jacobian)
                jacobian = multiply_add(qs[w], pc[w] - ps[c], jacobian)
                jacobian = multiply_add(qn[w], pn[c] - pc[w], jacobian)
                jacobian = multiply_add(qs[e], ps[c] - pc[e], jacobian)
                jacobian = multiply_add(qs[c], ps[w] - (ps[e] + across), jacobian)
                jacobian = multiply_add(qc[e], ps[e] - pn[e] - along, jacobian)
                linear = 0.5 * multiply_add(flow, qc[e] - qc[w], gradient * across)
                result[w] = multiply_add(jacobian, -1 / 12, -linear)
            for w in range(n):
                damped = multiply_add(-viscosity, twice[j + 1, w + 1], result[w])
                result[w] = multiply_add(-drag, relative[j + 1, w + 1], damped)


@kernel
def _mix(a: np.ndarray, scale: float) -> None:
    """Layers (2, n, n) to their sum and difference, in place."""
    first, second = a[0].ravel(), a[1].ravel()
    for i in range(len(first)):
        first[i], second[i] = scale * (first[i] + second[i]), scale * (first[i] - second[i])


@kernel
def _invert(a: np.ndarray, basis: np.ndarray, inverse: np.ndarray, scratch: np.ndarray) -> None:
    """q to psi (2, n, n), in place."""
    _mix(a, 0.5)
    for mode in range(2):
        flat, factors = a[mode].ravel(), inverse[mode].ravel()
        np.dot(np.dot(basis, a[mode], scratch), basis, a[mode])
        for i in range(len(flat)):
            flat[i] *= factors[i]
        np.dot(np.dot(basis, a[mode], scratch), basis, a[mode])
    _mix(a, 1.0)


@kernel
def _integrate(
    states: np.ndarray,
    parameters: np.ndarray,
    coupling: float,
    viscosity: float,
    basis: np.ndarray,
    inverse: np.ndarray,
    dt: float,
    steps: int,
) -> np.ndarray:
    result, n = states.copy(), states.shape[-1]
    stage, work = np.zeros((2, n + 2, n + 2)), np.zeros((4, n + 2, n + 2))
    slope, total, scratch = np.zeros((2, n, n)), np.zeros(2 * n * n), np.zeros((n, n))
    flat_slope = slope.ravel()
    for row in range(len(result)):
        psi, flat = result[row], result[row].ravel()
        for _ in range(steps):
            for i in range(len(total)):
                total[i] = flat_slope[i] = 0.0
            for reach, weight in ((0.0, 1.0), (0.5, 2.0), (0.5, 2.0), (1.0, 1.0)):
                for layer in range(2):
                    for j in range(n):
                        for i in range(n):
                            ahead = multiply_add(reach * dt, slope[layer, j, i], psi[layer, j, i])
                            stage[layer, j + 1, i + 1] = ahead
                    _wrap(stage[layer])
                _vorticity_tendency(stage, parameters[row], coupling, viscosity, work, slope)
                _invert(slope, basis, inverse, scratch)
                for i in range(len(total)):
                    total[i] += weight * flat_slope[i]
            for i in range(len(total)):
                flat[i] += dt * total[i] / 6
    return result
