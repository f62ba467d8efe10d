"""An ensemble at some observations, treated as the variable that they observe."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from xda.covariance.inflation import Inflation, inflations_for
from xda.engine.blocks.variable import OBSERVED, BlockVariable, VariableSettings
from xda.engine.step import Step
from xda.errors import UnitsError
from xda.grid.units import conversion
from xda.obs.interpolation import Sample
from xda.obs.plan import Piece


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
    return SampleSettings(
        name or OBSERVED,
        inflations=inflations_for(inflations, name or OBSERVED, step.component),
        cycling=step.cycle is not None,
        log=comparable and name in setup.log,
        bounds=setup.bounds.get(str(name)) if bounded and comparable else None,
        caps=bounded,
        units=units if comparable and (units != (1, 0)).any() else None,
    )


def as_variable(
    sample: Sample, settings: VariableSettings, levels: np.ndarray | None = None
) -> BlockVariable:
    """H(x) as a variable whose columns are the observations."""
    values, units = sample.values, getattr(settings, "units", None)
    values = values if units is None else (values - units[:, 1:]) / units[:, :1]
    return BlockVariable(settings, values.T, levels=levels)


def as_values(variable: BlockVariable) -> np.ndarray:
    """What has become of `as_variable`, as (n, N) in the observations' units."""
    values, units = variable.close()[0].T, getattr(variable.settings, "units", None)
    return np.ascontiguousarray(values if units is None else values * units[:, :1] + units[:, 1:])


def units_of_piece(step: Step, piece: Piece, name: str | None) -> np.ndarray:
    """The scale and offset (n, 2) from a variable's units to each row's; NaN if there are none."""
    factors = np.tile([1.0, 0.0], (len(piece.rows), 1))
    field = None if name is None else step.setup.layout.field(name)
    if field is not None and field.units:
        for units, rows in step.table.take(piece.rows).by_units().items():
            try:
                salinity = "salinity" in field.standard_name
                factors[rows] = conversion(field.units, units or field.units, salinity)
            except UnitsError:  # H(x) from elsewhere may be of anything
                factors[rows] = np.nan
    return factors
