"""The solve in observation space of a gain whose covariances are tapered.

With S as in `etkf`, C the taper between observations and o the Schur product:

    (I + C o SS') U = D

Column m of D (p, N) is what member m is to be moved by. `serial.regress` applies U.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse
from scipy.linalg import LinAlgError, cho_factor, cho_solve
from scipy.sparse.linalg import splu

from xda.errors import SettingsError

_ALWAYS_DENSE = 500  # observations
_PAIRS_AT_ONCE = 50_000
# A valid taper leaves every eigenvalue at 1 or more. One near 0 would blow the gain up unnoticed.
_LEAST_EIGENVALUE = 0.5


def solve_tapered(S: np.ndarray, D: np.ndarray, upper: sparse.csr_array) -> np.ndarray:
    """U (p, N). `upper` (p, p) is C above its diagonal."""
    p = len(S)
    dense = p <= _ALWAYS_DENSE or upper.nnz > 0.1 * p * p
    factorise = _dense(S, upper) if dense else _sparse(S, upper)
    try:
        factorise(1 - _LEAST_EIGENVALUE)
        return factorise(1.0)(D)
    except LinAlgError:
        raise SettingsError(
            "The tapered covariance of the observations is indefinite. A Boxcar does that, as can "
            "a cutoff past half a periodic domain, a vertical taper where some observations have "
            "no level, or errors that vanish beside the spread. Use GaspariCohn with a shorter "
            "cutoff, or localize='observations'."
        ) from None


def _dense(S: np.ndarray, upper: sparse.csr_array) -> Callable:
    """A function that factorises C o SS' plus a multiple of I, and returns its solver."""
    covariance = upper.toarray()
    np.fill_diagonal(covariance, 1.0)
    covariance *= S @ S.T

    def factorise(noise: float) -> Callable:
        matrix = covariance.copy()
        matrix.flat[:: len(S) + 1] += noise
        factor = cho_factor(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        return partial(cho_solve, factor, check_finite=False)

    return factorise


def _sparse(S: np.ndarray, upper: sparse.csr_array) -> Callable:
    """As `_dense`."""
    pairs = upper.tocoo(copy=True)
    for start in range(0, pairs.nnz, _PAIRS_AT_ONCE):
        some = slice(start, start + _PAIRS_AT_ONCE)
        pairs.data[some] *= np.einsum("ij,ij->i", S[pairs.row[some]], S[pairs.col[some]])
    between, variance = pairs + pairs.T, np.einsum("ij,ij->i", S, S)

    def factorise(noise: float) -> Callable:
        matrix = (between + sparse.diags_array(variance + noise)).tocsc()
        try:
            lu = splu(matrix, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
        except RuntimeError as error:  # exactly singular
            raise LinAlgError from error
        # Without pivoting this is LDL', and D has the signs of the eigenvalues.
        if (lu.perm_r != lu.perm_c).any() or not (lu.U.diagonal() > 0).all():
            raise LinAlgError
        return lu.solve

    return factorise
