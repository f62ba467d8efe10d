"""An ensemble at some observations, treated as the variable that they observe."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from xda.covariance.inflation import Inflation, inflations_for
from xda.engine.blocks.variable import OBSERVED, BlockVariable, VariableSettings
from xda.engine.observed.forms import logarithms_of, units_of_piece
from xda.engine.step import Step
from xda.obs.plan import Piece
from xda.obs.sample import Sample


@dataclass(frozen=True)
class SampleSettings(VariableSettings):
    """Those of the variable that some H(x) stands for, which hold in that variable's units."""

    units: np.ndarray | None = None  # (n, 2): see `units_of_piece`


def sample_settings(
    step: Step, piece: Piece, inflations: Iterable[Inflation], bounded: bool = True
) -> SampleSettings:
    """For H(x) that cannot be found again: those of the variable that its quantity names."""
    setup, name = step.setup, step.setup.variable_of(piece)
    units = units_of_piece(step, piece, name)
    comparable = not np.isnan(units).any()
    like = setup.analysed_as(piece) or OBSERVED
    return SampleSettings(
        like,
        inflations=inflations_for(inflations, like, step.component),
        cycling=step.cycle is not None,
        log=name in setup.log,
        bounds=setup.bounds.get(str(name)) if bounded and comparable else None,
        caps=bounded,
        units=units if comparable else None,
    )


class SampleVariable:
    """H(x) in the terms in which its variable is analysed, as a variable with a column a row."""

    def __init__(self, sample: Sample, settings: VariableSettings) -> None:
        self._settings, units = settings, getattr(settings, "units", None)
        self._units = np.array([[1.0, 0.0]]) if units is None else units
        self._form = form = getattr(sample, "form", None) if settings.log else None
        if form is None:
            self.values = (sample.values - self._units[:, 1:]) / self._units[:, :1]
        else:
            logs = logarithms_of(sample.values, form)
            self._linear = np.isnan(logs[:, :1])
            self.values = np.where(self._linear, sample.values, logs)

    def open(self, measure: str | None = None, levels: np.ndarray | None = None) -> BlockVariable:
        bounds = self._settings.bounds if self._form is None else None
        settings = replace(self._settings, log=False, bounds=bounds, measure=measure)
        return BlockVariable(settings, self.values.T, levels=levels)

    def close(self, variable: BlockVariable) -> np.ndarray:
        """What has become of it, as (n, N) in the observations' units."""
        values, form = np.ascontiguousarray(variable.close()[0].T), self._form
        if form is None:
            return values * self._units[:, :1] + self._units[:, 1:]
        whole = np.exp(np.where(self._linear, 0, values)) * form[:, 1:] + form[:, :1]
        if (bounds := self._settings.bounds) is not None:
            whole = whole.clip(*(each * self._units[:, :1] + self._units[:, 1:] for each in bounds))
        return np.where(self._linear, values, whole)
