"""Observation operators that act on the state interpolated to each observation."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import xarray as xr

from xda.errors import SettingsError
from xda.grid.layout import Layout
from xda.obs.table import Table
from xda.settings import Settings


class Operator(Settings):
    """The base of observation operators: H as a function of some variables at the observations.

    Write a frozen dataclass of settings that defines `inputs` and `evaluate`, and pass it in
    `operators={quantity: ...}`. xda interpolates the inputs, and calls `evaluate` on one piece of
    the observations at a time, perhaps on a dask worker. So a row's result must depend on that row
    alone, and a member's on that member alone. Methods that need a tangent difference `evaluate`.
    """

    @property
    def inputs(self) -> tuple[str, ...]:
        """The names or standard names of the variables that `evaluate` needs.

        Observations are divided into pieces by the blocks of the first.
        """
        raise NotImplementedError

    @property
    def keeps_profiles(self) -> bool:
        """Whether inputs are interpolated in the horizontal only.

        A variable with levels then keeps its vertical dimension, and has a coordinate
        `<variable>_depth` or `_height` (m), `_pressure` (Pa) or `_level` that places each value.
        """
        return False

    def result_units(self, state: xr.Dataset) -> str | None:
        """The units of the result, which is then converted to those of the observations.

        None means that they are the same. `state` is the whole state: read only its attributes.
        """
        return None

    def geometry(self, layout: Layout, table: Table) -> dict[str, np.ndarray]:
        """Columns (n,) that depend on the grid alone, which `evaluate` then finds in `obs`."""
        return {}

    def evaluate(self, state: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        """H(x) along `obs` and `member`, in either order. A row that holds NaN is flagged.

        Args:
            state: Each of `inputs` along `obs` and `member`, in memory and with its attributes.
                One that has no members in the state lacks `member` here too, if another has them.
            obs: These observations, with all their columns.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class PointOperator(Operator):
    """Your own operator, linear or not, of one variable or several.

    Args:
        function: Called as `function(state, obs)` on a piece of the observations at a time.
            `state` holds `variables` interpolated to them, along `obs` and `member`.
        variables: The state variables that the function needs.
        units: The units of its result, if they may differ from the observations'.
        profiles: Interpolate horizontally only, and keep the vertical dimension.
    """

    function: Callable[[xr.Dataset, xr.Dataset], xr.DataArray]
    variables: Sequence[str]
    units: str | None = None
    profiles: bool = False

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise self._refuse("function", "callable")
        if not self.inputs:
            raise SettingsError("PointOperator: name at least one of the state's variables.")

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.variables,) if isinstance(self.variables, str) else tuple(self.variables)

    @property
    def keeps_profiles(self) -> bool:
        return self.profiles

    def result_units(self, state: xr.Dataset) -> str | None:
        return self.units

    def evaluate(self, state: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        return self.function(state, obs)


WholeOperator: TypeAlias = Callable[[xr.Dataset, xr.Dataset], xr.DataArray]
Operators: TypeAlias = Mapping[str, Operator | WholeOperator | xr.DataArray | str]
