"""Operators of whole profiles: layer averages and averaging kernels."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
import xarray as xr

from xda.errors import ObservationError, SettingsError, UnitsError, suggest
from xda.grid.labels import attribute
from xda.grid.layout import units_in
from xda.grid.units import conversion, is_salinity, split_amount
from xda.grid.vertical.coordinate import log_pressure
from xda.kernels.spatial.points import average_layers, interpolate_levels
from xda.obs.operators import Operator

Along: TypeAlias = Literal["depth", "height", "pressure", "level"]
_KINDS = get_args(Along)


class _Profiles:
    """A variable's `values` and `levels` (n, K, N) and `surface` (n, N), measured `along`."""

    def __init__(self, state: xr.Dataset, name: str, along: str | None, ground: str | None) -> None:
        kind = next((kind for kind in _KINDS if f"{name}_{kind}" in state.coords), None)
        if kind is None:
            raise SettingsError(f"{name!r} has no levels, so it has no profile to work on.")
        self.along = along or kind
        if self.along != kind and {self.along, kind} != {"depth", "height"}:
            raise SettingsError(
                f"The operator works along {along}, but {name!r} is placed by {kind}. "
                f"If the state can give both, choose with vertical={along!r}."
            )
        members = state.sizes["member"]
        self.values, levels = (
            _by_member(state.variables[key], members) for key in (name, f"{name}_{kind}")
        )
        self.levels = self.measure(levels if self.along == kind else -levels)
        in_water = "depth" in (kind, self.along)
        self.surface = np.full((len(levels), members), 0.0 if in_water else np.nan)
        if ground is not None:
            scale = self._scale(attribute(state[ground], "units"), repr(ground))
            self.surface = self.measure(_by_member(state.variables[ground], members) * scale)

    def measure(self, values: np.ndarray) -> np.ndarray:
        return log_pressure(values) if self.along == "pressure" else values

    def place(self, obs: xr.Dataset, given: float | str, ndim: int = 1) -> np.ndarray:
        """A column of the observations, or a fixed amount, in the measure of the levels."""
        if isinstance(given, str) and given.lstrip()[:1] not in "+-.0123456789":
            values, units = _column(obs, given, ndim), attribute(obs[given], "units")
        else:
            number, units = split_amount(given)
            values = np.full(obs.sizes["obs"], number)
        return self.measure(values * self._scale(units, repr(given)))

    def _scale(self, units: str, what: str) -> float:
        if self.along == "level":
            return 1.0
        if self.along == "pressure" and not units:
            raise UnitsError(f"The pressure {what} could be Pa or hPa. Give it units.")
        try:
            return conversion(units or "m", "Pa" if self.along == "pressure" else "m")[0]
        except UnitsError as error:
            raise UnitsError(
                f"{what} must be a {self.along}: {error} If the state has another vertical "
                "coordinate, choose it with vertical=."
            ) from None


def _by_member(variable: xr.Variable, members: int) -> np.ndarray:
    sizes = {**variable.sizes, "member": members}
    return np.array(
        variable.set_dims(sizes).transpose("obs", ..., "member").values, float, order="C"
    )


def _column(obs: xr.Dataset, name: str, ndim: int) -> np.ndarray:
    """A column as (n,) or (n, L). One that lacks `obs` serves every observation."""
    if name not in obs.variables:
        hint = suggest(name, obs.variables)
        raise ObservationError(f"The operator needs the observations' column {name!r}. {hint}")
    variable = obs.variables[name].to_base_variable()
    variable = variable.set_dims({"obs": obs.sizes["obs"], **variable.sizes})
    if variable.ndim != ndim or variable.dtype.kind not in "fiu":
        wanted = "one number" if ndim == 1 else "a number at each retrieval level"
        raise ObservationError(f"The column {name!r} must hold {wanted} for each observation.")
    return variable.values.astype(float)


class _ProfileOperator(Operator):
    variable: str
    along: Along | None
    surface: str | None

    def __post_init__(self) -> None:
        self._check_choice("along", None, *_KINDS)

    @property
    def inputs(self) -> tuple[str, ...]:
        return (self.variable,) if self.surface is None else (self.variable, self.surface)

    @property
    def keeps_profiles(self) -> bool:
        return True


@dataclass(frozen=True)
class LayerAverage(_ProfileOperator):
    """The mean of a variable over a layer, weighted by thickness (in pressure, by mass).

    The profile is linear between levels. A layer that it does not wholly cover is flagged.

    Args:
        variable: The state variable.
        top: One bound: a column of the observations, or an amount such as "500 hPa".
        bottom: The other bound. Lengths without units are metres; pressures need units.
        along: What the bounds measure; by default, whatever places the variable's levels.
        surface: In air, the variable that holds the surface's pressure or height. The lowest
            level then serves down to it. In water, the top level always serves up to depth 0.
    """

    variable: str
    top: float | str = "top"
    bottom: float | str = "bottom"
    along: Along | None = None
    surface: str | None = None

    def result_units(self, state: xr.Dataset) -> str | None:
        return units_in(state, self.variable)

    def evaluate(self, state: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        profiles = _Profiles(state, self.variable, self.along, self.surface)
        bounds = np.stack([profiles.place(obs, self.top), profiles.place(obs, self.bottom)], axis=1)
        bounds, log = np.sort(bounds, axis=1), profiles.along == "pressure"
        means = average_layers(profiles.values, profiles.levels, profiles.surface, bounds, log)
        return xr.DataArray(means, dims=("obs", "member"))


@dataclass(frozen=True)
class AveragingKernel(_ProfileOperator):
    """A retrieval: y = y_a + sum_k w_k A_k (x_k - a_k), x being the profile at its levels.

    Arguments after `variable` name columns of the observations, unless they say otherwise.

    Args:
        variable: The state variable.
        kernel: A, along `obs` and the retrieval's levels.
        levels: Where those levels lie. To pad a retrieval, put NaN here and NaN or 0 in A.
        apriori: The a-priori profile a; zero by default. It needs one of the next two.
        apriori_value: y_a, what the retrieval gives for the a-priori profile.
        weights: w, such as a column's pressure weights; 1 by default. Then y_a = sum_k w_k a_k.
        units: No column, but the units in which the kernel takes profiles; by default, the
            observations' own.
        along: As for `LayerAverage`.
        surface: As for `LayerAverage`.
    """

    variable: str
    kernel: str = "kernel"
    levels: str = "levels"
    apriori: str | None = None
    apriori_value: str | None = None
    weights: str | None = None
    units: str | None = None
    along: Along | None = None
    surface: str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.apriori and not (self.apriori_value or self.weights):
            raise SettingsError(
                "AveragingKernel: with apriori, give apriori_value (what the retrieval gives for "
                "that profile) or weights (which sum the profile to that value)."
            )

    def evaluate(self, state: xr.Dataset, obs: xr.Dataset) -> xr.DataArray:
        profiles = _Profiles(state, self.variable, self.along, self.surface)
        targets = profiles.place(obs, self.levels, ndim=2)
        (size, count), real = targets.shape, ~np.isnan(targets)

        def column(name: str | None, default: float) -> np.ndarray:
            values = np.full(targets.shape, default) if name is None else _column(obs, name, 2)
            if values.shape != targets.shape:
                raise ObservationError(f"{name!r} and {self.levels!r} differ in their levels.")
            return values

        rows = np.repeat(np.arange(size), count)
        x, _ = interpolate_levels(
            profiles.values, profiles.levels, profiles.surface, rows, targets.ravel()
        )
        x = _in_units(x.reshape(size, count, -1), state[self.variable], obs, self.units)
        kernel, weights = column(self.kernel, 1.0), column(self.weights, 1.0)
        prior = column(self.apriori, 0.0)
        if self.apriori:
            prior = _in_units(prior, obs[self.apriori], obs, self.units)
        # A weight at a level that has no position leaves the retrieval undefined.
        gain = np.where(real, kernel * weights, np.nan_to_num(kernel * weights))[..., None]
        change = np.where(gain == 0, 0.0, gain * (x - prior[..., None])).sum(axis=1)
        if self.apriori_value:
            start = _column(obs, self.apriori_value, 1)
            start = _in_units(start, obs[self.apriori_value], obs, None)
        else:
            start = np.where(real, weights * prior, 0.0).sum(axis=1)
        start = np.where(real.any(axis=1), start, np.nan)
        return xr.DataArray(start[:, None] + change, dims=("obs", "member"))


def _in_units(
    values: np.ndarray, labelled: xr.DataArray, obs: xr.Dataset, units: str | None
) -> np.ndarray:
    """`values` (n, ...) in `units`, or else in each observation's own."""
    source, usual = attribute(labelled, "units"), attribute(obs["value"], "units")
    labels = obs["units"].values if "units" in obs and not units else np.full(len(values), "")
    result = values.copy()
    for label in np.unique(labels):
        if source and (target := units or str(label) or usual):
            scale, offset = conversion(
                source,
                target,
                is_salinity(getattr(labelled, "name", ""), attribute(labelled, "standard_name")),
            )
            result[labels == label] = values[labels == label] * scale + offset
    return result
