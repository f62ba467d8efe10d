"""Ensemble optimal interpolation: the ETKF's update of the mean, with anomalies that never change.

With X the static anomalies, scaled so that B = X X', and S, d and T as in `etkf`:

    analysis = state + X (I + S'TS)^-1 S'Td
"""

import math
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xda.covariance.localization import Localization, Taper, as_localization
from xda.covariance.models.base import Nominal, Term
from xda.covariance.models.ensemble import check_is_ensemble, scaled_anomalies
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.update import Kernels
from xda.engine.explicit.factors import FactorEnsemble, analyse_locally
from xda.engine.explicit.screening import require_operators
from xda.engine.method import Method
from xda.engine.observed.whitening import whiten
from xda.engine.step import Outcome, Step
from xda.engine.transform.local import LocalAnalysis
from xda.grid.layout import as_dataset
from xda.grid.tasks import Result
from xda.grid.vector import StateVector
from xda.kernels.gaussian.optimal import mean_weights


@dataclass(frozen=True, eq=False)
class EnOI(Method):
    """Update a single state with the covariance of a static ensemble (Evensen 2003).

    Given an ensemble for a prior, it shifts every member by the increment of their mean.

    Args:
        ensemble: Members on the state's grid, such as past states. It may be lazy.
        alpha: Multiplies their covariance, as climatological spread exceeds a forecast's error.
        localization: A taper or a `Localization`, as for `LETKF`.
    """

    ensemble: xr.Dataset | xr.DataArray
    alpha: float = 1.0
    localization: Taper | Localization | None = None

    unsupported = ("hx", "log")

    def __post_init__(self) -> None:
        check_is_ensemble(self.ensemble, "EnOI")
        # A store knows a Dataset by its values even when it is lazy.
        object.__setattr__(self, "ensemble", as_dataset(self.ensemble))
        self._check_number("alpha", above=True)
        as_localization(self.localization)

    def assimilate(self, step: Step) -> Outcome:
        require_operators(self, step.setup)
        observed = [name for name in step.setup.only_observed(step.table) if name in self.ensemble]
        factors = FactorEnsemble.of(step, self, self._nominal, observed)
        return analyse_locally(step, factors, as_localization(self.localization), _kernels)

    def _nominal(self, vector: StateVector) -> Nominal:
        factors = {
            field.name: math.sqrt(self.alpha)
            * scaled_anomalies(self.ensemble, vector.layout, field)
            for field in vector.fields
        }
        return [(Term(len(factors[vector.fields[0].name])), factors)]


def _kernels(step: Step, departures: list[Result], reach: Reach | None) -> Kernels:
    return LocalAnalysis(step, _weigh, whiten(step, departures), reach).kernels


def _weigh(s: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """W = I + w 1', which moves all members alike."""
    return np.eye(s.shape[1]) + mean_weights(s, d, taper)[:, :, None]
