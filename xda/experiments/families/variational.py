"""Variational methods

B is a share of the covariance of a free run that no truth shares: 0.02 for 3D-Var and OI, and for
EnOI, which has 400 of its 2,000 states. For 4D-Var the shares are, from the top, 0.015, 0.002,
0.0003 and 0.004, chosen with the lags for Lorenz-63 on short runs of another seed. The factors that
DAPPER's source gives beside its figures, 0.2 and 0.02, are too large as shares of the climate.
Each 4D-Var window slides by one observation time, and is scored at its end.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from xda.covariance.models.matrix import MatrixCovariance
from xda.engine.method import Method
from xda.experiments.experiment import Experiment, Row
from xda.experiments.setups import LORENZ63_EVERY_8, LORENZ63_EVERY_25, LORENZ96, LORENZ96_EVERY_4
from xda.methods.ensemble.enoi import EnOI
from xda.methods.kalman.oi import OI
from xda.methods.variational.var3d import Var3D
from xda.methods.variational.var4d import Var4D
from xda.models.builtin.base import BuiltinModel

_SEED = 1000  # of the climatology, which no truth shares


@cache
def _climate(model: BuiltinModel) -> xr.Dataset:
    """2,000 states of a free run, one unit of time apart, as an ensemble."""
    run = replace(model, output_every=1.0).forecast(model.initial_state(seed=_SEED), 0.0, 2000.0)
    return run.drop_vars("time").rename(time="member")


def climate_share(experiment: Experiment, share: float) -> MatrixCovariance:
    return MatrixCovariance(share * np.cov(_climate(experiment.model)["u"].values.T))


def _static(kind: Callable[..., Method], share: float, **settings: Any) -> Callable[..., Method]:
    return lambda on: kind(climate_share(on, share), **settings)


def _enoi(experiment: Experiment) -> Method:
    return EnOI(_climate(experiment.model).isel(member=slice(400)), 0.02)


def _var4d(experiment: Experiment, share: float, lag: int, reference: float, source: str) -> Row:
    method = _static(
        Var4D, share, lag=lag, iterations=40, outer_loops=20, outer_tolerance=0.05, tolerance=0.01
    )
    return Row(experiment, f"4D-Var, lag {lag}", method, None, reference, source)


ROWS = (
    Row(LORENZ96, "3D-Var", _static(Var3D, 0.02, iterations=40), None, 0.431, "DAPPER"),
    Row(LORENZ96, "OI", _static(OI, 0.02), None),
    Row(LORENZ96, "EnOI", _enoi, None),
    _var4d(LORENZ96_EVERY_4, 0.015, 1, 0.46, "DAPPER's source"),
    _var4d(LORENZ96_EVERY_4, 0.002, 4, 0.37, "DAPPER's source"),
    _var4d(LORENZ63_EVERY_8, 0.0003, 6, 0.31, "Kalnay"),
    _var4d(LORENZ63_EVERY_25, 0.004, 2, 0.53, "Kalnay"),
)
