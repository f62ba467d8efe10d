"""An ensemble at some observations, treated as the variable that they observe."""

from collections.abc import Iterable

import numpy as np

from xda.covariance.inflation import Inflation, inflations_for
from xda.engine.blocks.variable import OBSERVED, VariableSettings
from xda.engine.step import Step
from xda.errors import UnitsError
from xda.grid.units import conversion
from xda.obs.plan import Piece


def sample_settings(
    step: Step, piece: Piece, inflations: Iterable[Inflation], bounded: bool = True
) -> VariableSettings:
    """For H(x) that cannot be found again: those of the variable that its quantity names."""
    setup, name = step.setup, step.setup.variable_of(piece)
    scale, offset = units_of_piece(step, piece, name).T
    alike = (scale == 1).all() and not offset.any()
    return VariableSettings(
        name or OBSERVED,
        inflations=inflations_for(inflations, name or OBSERVED, step.component),
        cycling=step.cycle is not None,
        log=name in setup.log and not offset.any(),
        bounds=setup.bounds.get(str(name)) if bounded and alike else None,
        caps=bounded,
    )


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
