"""Observations that a method with an explicit covariance cannot use."""

import numpy as np
import xarray as xr

from xda.engine.setup import Setup
from xda.errors import SettingsError
from xda.obs.plan import Plan
from xda.obs.status import Status, flag


def reads_unanalysed(setup: Setup, plan: Plan) -> np.ndarray:
    """Whether H of each row (n,) may read a variable that `variables=` leaves out."""
    reads = np.zeros(len(plan.table), bool)
    if left_out := setup.unanalysed:
        for rows, source, _ in plan.quantities:
            reads[rows] = source.variables is None or not left_out.isdisjoint(source.variables)
    return reads


def flag_unanalysed(status: np.ndarray, reads: np.ndarray, response: np.ndarray) -> None:
    """Flag, in place, what `reads_unanalysed` and has no `response` to the covariance."""
    flag(status, reads & (response == 0), Status.OUT_OF_REACH)


def require_operators(method: object, setup: Setup) -> None:
    """Refuse an H(x) that was computed elsewhere, for a method that takes H of other states."""
    for quantity, operator in (setup.options.operators or {}).items():
        if isinstance(operator, xr.DataArray):
            raise SettingsError(
                f"H(x) for {quantity!r} was computed elsewhere, but {type(method).__name__} has to "
                "apply H to other states. Give an operator, or use a method such as LETKF."
            )
