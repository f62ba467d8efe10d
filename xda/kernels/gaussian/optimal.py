"""Weigh: the linear solves of optimal interpolation. d is whitened, and T is the taper."""

import numpy as np
from scipy.linalg.lapack import dposv

from xda.errors import ObservationError

_BATCH = 2**21  # values in the matrices that are solved together
_FEW = 32  # observations in a column; with more, a call to LAPACK for each column is quicker
_ILL_CONDITIONED = 1e7  # the trace of S'TS past which the normal equations lose too many digits


def mean_weights(S: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """w (c, N) = (I + S'TS)^-1 S'Td, from S (p, N), d (p,) and taper (c, p)."""
    w, step = np.empty((len(taper), S.shape[1])), max(_BATCH // S.size, 1)
    for start in range(0, len(taper), step):
        part = taper[start : start + step]
        mild = (part @ np.einsum("pn,pn->p", S, S)).max() < _ILL_CONDITIONED
        if mild and len(S) <= 4 * S.shape[1] and np.count_nonzero(part, axis=1).max() < S.shape[1]:
            w[start : start + step] = local_weights(S @ S.T, d, part) @ S
        elif mild:
            A = (S.T * part[:, None]) @ S + np.eye(S.shape[1])
            w[start : start + step] = np.linalg.solve(A, ((part * d) @ S)[..., None])[..., 0]
        else:
            root = np.sqrt(part)
            u, values, vt = np.linalg.svd(root[..., None] * S, full_matrices=False)
            along = np.einsum("cpk,cp->ck", u, root * d) * values / (1 + values**2)
            w[start : start + step] = np.einsum("ck,ckn->cn", along, vt)
    return w


def local_weights(C: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """z (c, p) = (C + T^-1)^-1 d, which is 0 where the taper is; C (p, p) is the whitened HBH'."""
    z, active = np.zeros(taper.shape), taper > 0
    most = max(int(active.sum(axis=1).max()), 1)
    if most > _FEW:
        for column in np.flatnonzero(active.any(axis=1)):
            rows = np.flatnonzero(active[column])
            A = C.take(rows, axis=0).take(rows, axis=1)
            A.flat[:: len(rows) + 1] += 1 / taper[column, rows]
            _, found, indefinite = dposv(A.T, d[rows], lower=True)
            z[column, rows] = solve(A, d[rows]) if indefinite else found
        return z
    chosen = np.argsort(~active, axis=1, kind="stable")[:, :most]
    step, diagonal = max(_BATCH // most**2, 1), np.arange(most)
    for start in range(0, len(taper), step):
        rows = chosen[start : start + step]
        columns = np.arange(start, start + len(rows))[:, None]
        root = np.sqrt(taper[columns, rows])
        A = C.take(rows[:, :, None] * len(C) + rows[:, None])
        A *= root[:, :, None]
        A *= root[:, None]
        A[:, diagonal, diagonal] += 1
        z[columns, rows] = root * solve(A, (root * d[rows])[..., None])[..., 0]
    return z


def solve(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """A^-1 b for a whitened HBH' + R."""
    try:
        return np.linalg.solve(A, b)
    except np.linalg.LinAlgError:
        raise ObservationError(
            "HBH' + R is singular: coincident observations have errors that vanish beside the "
            "background's. Merge them with Superobs, or raise their errors."
        ) from None
