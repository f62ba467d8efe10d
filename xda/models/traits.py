"""What xda knows of its own models, for methods that run them in unusual ways."""

from typing import Any

import numpy as np

from xda.grid.components import is_coupled, split
from xda.grid.labels import holds_dates
from xda.grid.times import duration
from xda.models.builtin.base import BuiltinModel
from xda.models.builtin.two_scale import TwoScaleLorenz96
from xda.models.error.online_bias import BiasEstimated
from xda.models.external.model import ExternalModel
from xda.models.forcing import unwrapped
from xda.models.python.coupled import CoupledModel


def time_step(model: Any, start: Any) -> float | None:
    """In the measure of `elapsed`. None for a model that may know only whole windows."""
    if isinstance(model, BiasEstimated):
        return time_step(model.model, start)
    if isinstance(model, BuiltinModel):
        return model.dt * (1.0 if model.time_unit is None else duration(model.time_unit, True))
    if isinstance(model, TwoScaleLorenz96):
        return model.dt
    if isinstance(model, CoupledModel) and model.every is not None:
        return duration(model.every, holds_dates(np.array([start])))
    return None


def limits_spread(model: Any) -> bool:
    """Whether it holds some variable's spread to a floor, and so would undo a shrinking."""
    model = unwrapped(model)
    if isinstance(model, CoupledModel):
        return any(map(limits_spread, model.models.values()))
    return isinstance(model, BiasEstimated)


def programs_in(model: Any, alone: bool = False) -> list[ExternalModel]:
    """The external programs that a model runs; if `alone`, only where it runs nothing else."""
    model = unwrapped(model)
    if isinstance(model, BiasEstimated):
        return programs_in(model.model, alone)
    if isinstance(model, CoupledModel):
        parts = [programs_in(each, alone) for each in model.models.values()]
        return [] if alone and not all(parts) else [each for part in parts for each in part]
    return [model] if isinstance(model, ExternalModel) else []


def with_model_fields(model: Any, state: Any) -> Any:
    """A run's first state, with the bias fields that its model would add in the first forecast."""
    model = unwrapped(model)
    if isinstance(model, BiasEstimated):
        return model.augmented(state)
    if not (isinstance(model, CoupledModel) and is_coupled(state) and limits_spread(model)):
        return state
    parts, form = split(state)
    return form.join({n: with_model_fields(model.models.get(n), s) for n, s in parts.items()})
