"""The keyword arguments that `analyze`, `observe` and `cycle` share."""

import math
from collections.abc import Mapping, Sequence, Sized
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any, TypeAlias

import xarray as xr

from xda.covariance.correlation import ErrorCorrelation
from xda.errors import SettingsError, suggest
from xda.grid.masks import MaskChoice
from xda.grid.vertical.levels import VerticalChoice
from xda.obs.operators import Operators

Bounds: TypeAlias = Mapping[str, Sequence[float | None]]


@dataclass(frozen=True, kw_only=True)
class Options:
    """`analyze` documents them."""

    variables: Sequence[str] | None = None
    positions: Sequence[str] = ()
    mask: MaskChoice = None
    operators: Operators | None = None
    hx: xr.DataArray | None = None
    bounds: Bounds | None = None
    log: Sequence[str] = ()
    background_check: float | Mapping[str, float] | None = None
    vertical: VerticalChoice = None
    error_correlation: ErrorCorrelation | None = None

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "Options":
        """Options for a whole run, from keyword arguments."""
        known = [option.name for option in fields(cls) if option.name != "hx"]
        for name in given.keys() - known:
            raise SettingsError(f"A run has no option {name!r}. {suggest(name, known)}")
        return cls(**given)

    def is_given(self, name: str) -> bool:
        value = getattr(self, name)
        return value is not None and not (isinstance(value, Sized) and len(value) == 0)

    def check(self) -> None:
        """Refuse what fits no state. These are the options of one component."""
        limits = self.background_check
        each = limits.values() if isinstance(limits, Mapping) else [limits]
        if limits is not None and not all(map(_is_positive, each)):
            raise SettingsError(
                f"background_check must be a positive number, or one by quantity, not {limits!r}."
            )
        if not isinstance(self.error_correlation, ErrorCorrelation | None):
            raise SettingsError("error_correlation must be an xda.ErrorCorrelation.")
        if not isinstance(self.operators, Mapping | None):
            raise SettingsError("operators must be a mapping from quantities to operators.")

    def numeric_bounds(self) -> dict[str, tuple[float, float]]:
        """`bounds`, with infinity for None."""
        return {name: _interval(name, pair) for name, pair in (self.bounds or {}).items()}


def _is_positive(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and float(value) > 0


def _interval(name: str, pair: Any) -> tuple[float, float]:
    try:
        low, high = pair
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
    except (TypeError, ValueError):
        low = high = math.nan
    if not low < high:
        raise SettingsError(f"bounds for {name!r} must be (lowest, highest), not {pair!r}.")
    return low, high
