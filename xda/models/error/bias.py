"""Removing a learnt systematic error from any model's forecasts."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.errors import SettingsError, StateError, suggest
from xda.grid.components import SOLE, split
from xda.grid.labels import attribute, holds_dates, time_coordinate
from xda.grid.times import elapsed
from xda.grid.unchecked import is_chunked, with_values
from xda.io.ensembles.agreement import same_units
from xda.io.files import open_file
from xda.kernels.spatial.points import LARGEST
from xda.models.checks import ROUNDING
from xda.models.error.noise import around, without_noise
from xda.models.forecast import output_of, time_dimension
from xda.models.protocol import Model, check_is_model
from xda.settings import Settings

FORMAT_KEY, FORMAT = "xda_model_bias_format", 1


@dataclass(frozen=True, eq=False)
class BiasCorrected(Settings):
    """A model, less the error that `fit_model_bias` learnt. Forecasts stay lazy.

    Each member's state-dependent part comes from its own forecast. Along a trajectory, the
    correction grows linearly from nothing at the start.

    Args:
        model: Any model.
        bias: The result of `fit_model_bias`, or the path it was saved to. It is held in memory.
        rescale: Accept forecasts of another length than was learnt, and scale the correction in
            proportion. Otherwise they are refused.
    """

    model: Model
    bias: xr.Dataset | Path | str
    rescale: bool = False

    def __post_init__(self) -> None:
        check_is_model(self.model)
        self._check_choice("rescale", False, True)
        bias, source = self.bias, "The bias"
        if isinstance(bias, str | os.PathLike):
            bias, source = open_file(bias), str(bias)
        if not isinstance(bias, xr.Dataset) or FORMAT_KEY not in bias.attrs:
            raise SettingsError(
                f"{source} is not a result of xda.fit_model_bias, or a path to one."
            )
        if bias.attrs[FORMAT_KEY] != FORMAT:
            raise SettingsError(
                f"{source} has format {bias.attrs[FORMAT_KEY]}, and this xda reads format "
                f"{FORMAT}. Fit it again, or upgrade xda."
            )
        needed, kinds = ["variable", "window", "dated"], ["mean_error"]
        if "diurnal_amplitude" in bias:
            needed += ["period", "phase"]
            kinds += ["diurnal"]
        if "regression" in bias:
            kinds += ["climate", "predictor", "response"]
        for name in np.ravel(bias.variables.get("variable", ())):
            needed += [f"{name}_{kind}" for kind in kinds]
        if lacking := [name for name in needed if name not in bias.variables]:
            raise SettingsError(f"{source} lacks {', '.join(lacking)}. Fit it again.")
        # Contents in place of a path, so that a resumed run notices a file that has changed.
        object.__setattr__(self, "bias", bias.compute().copy(deep=True))

    def _without_noise(self) -> "BiasCorrected":
        inner = without_noise(self.model)
        return self if inner is self.model else around(self, inner)

    @cached_property
    def _arrays(self) -> dict[Hashable, np.ndarray]:
        """The numbers, with zero at the points that are not corrected."""
        bias: Any = self.bias
        numbers = {n: v.values for n, v in bias.variables.items() if v.dtype.kind in "fi"}
        return {n: np.nan_to_num(v) if np.isnan(v).any() else v for n, v in numbers.items()}

    @cached_property
    def _grids(self) -> dict[str, tuple[Hashable, ...]]:
        bias: Any = self.bias
        return {str(n): bias[f"{n}_mean_error"].dims for n in np.ravel(bias["variable"])}

    def forecast(self, state: Any, start: Any, end: Any) -> Any:
        states, form = split(state)
        if SOLE not in states:
            raise StateError(
                "A bias is learnt for one component. Wrap that component's model in "
                "BiasCorrected, within a CoupledModel."
            )
        before, length = states[SOLE], self._checked_length(start, end)
        self._check_grids(before, [name for name in self._grids if name in before.variables])
        output = output_of(self.model, states, form, start, end)[SOLE]
        self._check_grids(output, list(self._grids))
        dim = time_dimension(output, before)
        final = {name: output.variables[name] for name in self._grids}
        if dim is not None:
            final = {name: v.isel({dim: -1}, missing_dims="ignore") for name, v in final.items()}
        learnt, values = float(self._arrays["window"]), {}
        # The phase is that of a learnt window with the same midpoint.
        for name, error in self._errors(final, end, (learnt - length) / 2).items():
            old, share = output.variables[name], length / learnt
            if dim is not None and dim in old.dims:
                times = output[time_coordinate(output, dim) or dim].values
                share = xr.Variable(dim, elapsed(times, start) / learnt)  # type: ignore[assignment]
            new = (old - error * share).data.astype(np.result_type(old.dtype, np.float32))
            values[name] = new.rechunk(old.chunks) if is_chunked(old) else new
        return form.join({SOLE: with_values(output, values)})

    def _errors(
        self, final: dict[str, xr.Variable], end: Any, shift: float
    ) -> dict[str, xr.Variable]:
        """The error of a forecast of the learnt length that arrives at `final`."""
        arrays, errors = self._arrays, {}
        for name, grid in self._grids.items():
            errors[name] = xr.Variable(grid, arrays[f"{name}_mean_error"])
        if "diurnal_amplitude" in arrays:
            period = float(arrays["period"])
            phase = phase_of(np.array([end]), period)[0] + shift / period
            series = arrays["diurnal_amplitude"].T
            now = [np.interp(phase, arrays["phase"], one, period=1) for one in series]
            for name in errors:
                errors[name] = errors[name] + np.tensordot(now, arrays[f"{name}_diurnal"], 1)
        if "regression" in arrays:
            first, *others = (self._projected(name, field) for name, field in final.items())
            total = sum(others, first).transpose(..., "predictor_mode")
            amplitudes = total.data @ arrays["regression"]
            for name, grid in self._grids.items():
                response, batch = arrays[f"{name}_response"], total.dims[:-1]
                if is_chunked(final[name]):
                    chunks = {dim: final[name].chunksizes[dim] for dim in grid}
                    response = xr.Variable(("predictor_mode", *grid), response).chunk(chunks).data
                part = xr.Variable((*batch, *grid), np.tensordot(amplitudes, response, 1))
                if lacking := [dim for dim in batch if dim not in final[name].dims]:
                    part = part.mean(lacking)
                errors[name] = part + errors[name]
        return errors

    def _projected(self, name: str, field: xr.Variable) -> xr.Variable:
        """A variable's contribution to the amplitudes of the predictors."""
        grid, field = self._grids[name], field.transpose(..., *self._grids[name])
        anomaly = field.data - self._arrays[f"{name}_climate"]
        anomaly = np.where(abs(anomaly) < LARGEST, anomaly, 0)
        predictor = np.moveaxis(self._arrays[f"{name}_predictor"], 0, -1)
        batch = field.dims[: field.ndim - len(grid)]
        return xr.Variable((*batch, "predictor_mode"), np.tensordot(anomaly, predictor, len(grid)))

    def _checked_length(self, start: Any, end: Any) -> float:
        dated, learnt = bool(self._arrays["dated"]), float(self._arrays["window"])
        if holds_dates(np.asarray(start)) != dated:
            kind = "dates" if dated else "plain numbers"
            raise SettingsError(f"The bias was learnt on {kind}, so it cannot start at {start}.")
        length, unit = float(elapsed(np.array([end]), start)[0]), " s" if dated else ""
        if not self.rescale and abs(length - learnt) > ROUNDING * learnt:
            raise SettingsError(
                f"The bias was learnt on forecasts of {learnt:g}{unit}, but that from {start} to "
                f"{end} lasts {length:g}{unit}. Fit it for this length, or set rescale=True."
            )
        return length

    def _check_grids(self, state: xr.Dataset, names: list[str]) -> None:
        bias: Any = self.bias
        for name in names:
            if name not in state.data_vars:
                hint = suggest(name, state.data_vars)
                raise StateError(f"The bias is for {name!r}, which the forecast lacks. {hint}")
            require_alike(bias, f"{name}_mean_error", state, name, self._grids[name], "The state")


def phase_of(times: np.ndarray, period: float) -> np.ndarray:
    """Shares of a period, counted from 0 or from the midnight that began the year 2000."""
    origin: Any = np.datetime64("2000-01-01") if times.dtype.kind == "M" else 0.0
    if times.dtype.kind == "O":
        origin = times[0].replace(year=2000, month=1, day=1, hour=0, minute=0, second=0)
        origin = origin.replace(microsecond=0)
    return elapsed(times, origin) / period % 1


def require_alike(
    model: xr.Dataset, key: str, other: xr.Dataset, name: str, dims: Sequence[Hashable], what: str
) -> None:
    """Refuse `other[name]` unless it has the units of `model[key]`, and its grid along `dims`."""
    ours, theirs = model.variables[key], other.variables[name]
    differing = [dim for dim in dims if theirs.sizes.get(dim) != ours.sizes[dim]]
    for label in model.coords:
        a, b = model.variables[label], other.variables.get(label)
        if differing or b is None or not a.ndim or not set(a.dims) == set(b.dims) <= set(dims):
            continue
        x, y = a.values, (b if a.dims == b.dims else b.transpose(*a.dims)).values
        if numeric := x.dtype.kind == y.dtype.kind == "f":
            x, y = x.astype(np.float32), y.astype(np.float32)
        if not np.array_equal(x, y, equal_nan=numeric):
            differing.append(label)
    if differing:
        raise StateError(
            f"{what} has {name!r} on another grid than the training forecasts: {differing[0]!r} "
            "differs. Put the training data on the model's grid, with sel or interp_like."
        )
    units = attribute(ours, "units"), attribute(theirs, "units")
    if all(units) and not same_units(*units):
        raise StateError(f"{what} has {name!r} in {units[1]!r}, not {units[0]!r}. Convert it.")
