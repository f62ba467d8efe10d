"""Weigh: the ensemble transform of the ETKF, with the symmetric root, for many columns at once.

With N members, p observations and T = diag(taper[i]) for column i:

    S = (HX - mean HX) / (error sqrt(N - 1))        (p, N)
    d = (y - mean HX) / (error sqrt(N - 1))         (p,)
    A = I + S'TS,   w = A^-1 S'Td,   W[i] = A^-1/2 + w 1'

and posterior member m is mean + sum_n anomaly[n] W[i, n, m].
"""

import numpy as np
from scipy.linalg import qr_multiply, svd

from xda.errors import XdaError
from xda.kernels.arithmetic import multiply_add
from xda.kernels.compiling import kernel, plain
from xda.kernels.ensemble.inverse_root import eigenvalue_bound, inverse_root
from xda.kernels.product import matrices, padded, product

# Forming S'TS costs about its largest eigenvalue times the rounding unit. Past this, use the SVD.
_LARGEST_EIGENVALUE = 3e4
# In observation space that error is also multiplied by any disagreement among the observations.
_LARGEST_IN_OBSERVATION_SPACE = 1e3
# With more members than this, LAPACK's eigensolver is faster than the iteration.
_MOST_MEMBERS = 256
# Observations added to S'TS at a time: few enough to stay in the first-level cache.
_BATCH = 64
# A direction this small beside the rows it came from is rounding error.
_NOISE = 16 * np.finfo(np.float64).eps


def etkf_weights(S: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """Weights W (c, N, N) from finite S (p, N), d (p,) and taper (c, p); see the module.

    Each column is solved in ensemble space or in observation space, whichever is cheaper, or by
    `etkf_weights_svd` if it is too ill-conditioned for either. A column that no observation
    reaches gets the identity exactly.
    """
    S, d, taper = _checked(S, d, taper)
    W = np.empty((len(taper), S.shape[1], S.shape[1]))
    solved = np.zeros(len(taper), dtype=np.bool_)
    if _solve_columns(S, d, taper, W, solved) == len(taper):
        return W
    if S.shape[1] > _MOST_MEMBERS:
        for i in np.flatnonzero(~solved):
            solved[i] = _by_eigenvectors(S, d, taper[i], W[i])
    if not solved.all():
        W[~solved] = etkf_weights_svd(S, d, taper[~solved])
    return W


def etkf_weights_svd(S: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """The same as `etkf_weights`, from the SVD of T^1/2 S: slower, but S'TS is never formed."""
    S, d, taper = _checked(S, d, taper)
    rows, group = _distinct(S)
    W = np.tile(np.eye(S.shape[1]), (len(taper), 1, 1))
    for out, weight in zip(W, taper, strict=True):
        if weight.any():
            out += _svd_increment(*_triangle(*_merged(rows, group, d, weight)))
    return W


def shorten(S: np.ndarray, d: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """At most N rows with the same S'S and S'd, keeping the digits that forming S'S would lose.

    `d` is (p,) or (p, k).
    """
    R, projected, pivots = _triangle(*_merged(*_distinct(plain(S)), d, np.ones(len(d))))
    return R[:, np.argsort(pivots)], projected


def _distinct(S: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of S, and which of them each row is."""
    as_bytes = S.view(np.dtype((np.void, S.itemsize * S.shape[1]))).ravel()
    _, first, group = np.unique(as_bytes, return_index=True, return_inverse=True)
    return S[first], group


def _merged(
    rows: np.ndarray, group: np.ndarray, d: np.ndarray, weight: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """B = T^1/2 S and e = T^1/2 d, with the repeats of an observation added up into one.

    Left apart, rounding makes them differ, and with small errors that would pass for information.
    """
    total = np.bincount(group, weight)
    local = np.flatnonzero(total > 0)
    root = np.sqrt(total[local])
    sums = np.array([np.bincount(group, weight * each)[local] for each in np.atleast_2d(d.T)])
    return rows[local] * root[:, None], (sums / root).T.reshape(-1, *d.shape[1:])


def _checked(S: np.ndarray, d: np.ndarray, taper: np.ndarray) -> tuple[np.ndarray, ...]:
    S, d, taper = plain(S), plain(d), plain(taper)
    if S.ndim != 2 or not d.shape == taper.shape[1:] == S.shape[:1]:
        raise XdaError(
            f"S, d and taper must be (p, N), (p,) and (c, p), not {S.shape}, {d.shape} "
            f"and {taper.shape}."
        )
    return S, d, taper


def _by_eigenvectors(S: np.ndarray, d: np.ndarray, weight: np.ndarray, W: np.ndarray) -> bool:
    """Fill one column's W from the eigendecomposition of S'TS, if that is accurate."""
    local = weight > 0
    root = np.sqrt(weight[local])
    B = S[local] * root[:, None]
    values, V = np.linalg.eigh(B.T @ B)
    w = V @ ((root * d[local]) @ B @ V / (1.0 + np.abs(values)))
    W[:] = (V / np.sqrt(1.0 + np.abs(values))) @ V.T + w[:, None]
    return bool(values[-1] <= _LARGEST_EIGENVALUE)


def _triangle(B: np.ndarray, e: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R, Q'e and the pivots of B[:, pivots] = QR."""
    # Largest rows first, then a pivoted QR: each row is then perturbed only relative to its own
    # size, so precise observations do not drown the others.
    squares = np.einsum("pn,pn->p", B, B)
    order = np.argsort(-squares)
    projected, R, pivots = qr_multiply(B[order], e[order].T, pivoting=True)
    remaining = np.sqrt(np.cumsum(squares[order[::-1]]))[::-1]
    R[np.abs(R.diagonal()) <= _NOISE * remaining[: len(R)]] = 0.0
    return R, projected.T, pivots


def _svd_increment(R: np.ndarray, projected: np.ndarray, pivots: np.ndarray) -> np.ndarray:
    """W - I for one column, from its `_triangle`."""
    # Unlike the default driver, this one keeps the small singular values of a graded matrix.
    V, s, Ut = svd(R.T, full_matrices=False, lapack_driver="gesvd")
    V = V[np.argsort(pivots)]
    shrink = 1.0 / np.hypot(1.0, s)
    w = V @ (s * shrink * shrink * (Ut @ projected))
    return (V * (shrink - 1.0)) @ V.T + w[:, None]


@kernel
def _solve_columns(
    S: np.ndarray, d: np.ndarray, taper: np.ndarray, W: np.ndarray, solved: np.ndarray
) -> int:
    """Fill W[i] wherever iteration is accurate and fast, mark those in `solved`, and count them."""
    p, N = S.shape
    local, roots = np.empty(p, np.intp), np.empty(p)
    total = 0
    for i in range(len(taper)):
        count = 0
        for k in range(p):
            local[count], roots[count] = k, taper[i, k]
            count += taper[i, k] > 0.0
        for k in range(count):
            roots[k] = np.sqrt(roots[k])
        # Observation space takes two inverse roots, so it must be clearly the smaller.
        if count == 0 or 3 * padded(count) <= 2 * padded(N):
            solved[i] = _in_observation_space(S, d, local[:count], roots[:count], W[i])
        if not solved[i] and N <= _MOST_MEMBERS:
            solved[i] = _in_ensemble_space(S, d, local[:count], roots[:count], W[i])
        total += solved[i]
    return total


@kernel
def _in_ensemble_space(
    S: np.ndarray, d: np.ndarray, local: np.ndarray, roots: np.ndarray, W: np.ndarray
) -> bool:
    """W from G = B'B and b = B'e, where B = T^1/2 S and e = T^1/2 d on the `local` rows."""
    N = S.shape[1]
    n = padded(N)
    B, G, b = matrices(1, _BATCH, n)[0], matrices(1, n, n)[0], np.zeros(n)
    for start in range(0, len(local), _BATCH):
        count = min(_BATCH, len(local) - start)
        for k in range(count):
            row, root = local[start + k], roots[start + k]
            e = root * d[row]
            for m in range(N):
                value = root * S[row, m]
                B[k, m] = value
                b[m] = multiply_add(e, value, b[m])
            for m in range(N, n):
                B[k, m] = 0.0
        product(B, B, G, count, True, start > 0)
    bound = eigenvalue_bound(G)
    if not bound <= _LARGEST_EIGENVALUE:
        return False

    Z = inverse_root(G, bound)
    w = _times(Z, _times(Z, b))
    # b grows with G and magnifies the rounding in Z; one refinement takes that out again.
    residual = _times(G, w)
    for m in range(n):
        residual[m] = b[m] - w[m] - residual[m]
    correction = _times(Z, _times(Z, residual))
    for m in range(N):
        shift = w[m] + correction[m]
        for k in range(N):
            W[m, k] = Z[m, k] + shift
    return True


@kernel
def _in_observation_space(
    S: np.ndarray, d: np.ndarray, local: np.ndarray, roots: np.ndarray, W: np.ndarray
) -> bool:
    """W from Z = (I + BB')^-1/2: w = (ZB)'Ze, and A^-1/2 = I - C'C with C = (I + Z)^-1/2 ZB."""
    N, count = S.shape[1], len(local)
    n, q = padded(N), padded(count)
    work, Bt, G = matrices(3, q, n), matrices(1, N, q)[0], matrices(1, q, q)[0]
    B, ZB, C, e = work[0], work[1], work[2], np.zeros(q)
    for k in range(q):
        for m in range(n):
            B[k, m] = roots[k] * S[local[k], m] if k < count and m < N else 0.0
    for k in range(count):
        e[k] = roots[k] * d[local[k]]
    for m in range(N):
        for k in range(q):
            Bt[m, k] = B[k, m]
    product(Bt, Bt, G, N, True, False)
    bound = eigenvalue_bound(G)
    if not bound <= _LARGEST_IN_OBSERVATION_SPACE:
        return False

    Z = inverse_root(G, bound)
    product(Z, B, ZB, count, False, False)
    product(inverse_root(Z, 1.0), ZB, C, count, False, False)
    CtC = matrices(1, n, n)[0]
    product(C, C, CtC, count, True, False)
    w = _times(ZB, _times(Z, e))
    for m in range(N):
        shift = w[m]
        for k in range(N):
            W[m, k] = shift - CtC[m, k]
        W[m, m] += 1.0
    return True


@kernel
def _times(M: np.ndarray, x: np.ndarray) -> np.ndarray:
    """M'x."""
    out = np.zeros(M.shape[1])
    for k in range(M.shape[0]):
        factor = x[k]
        for m in range(M.shape[1]):
            out[m] = multiply_add(factor, M[k, m], out[m])
    return out
