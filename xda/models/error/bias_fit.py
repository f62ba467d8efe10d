"""Learning a model's systematic error from its forecasts and a reanalysis."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import dask
import numpy as np
import pandas as pd
import xarray as xr

from xda.errors import SettingsError, StateError, suggest, warn
from xda.grid.labels import attribute, holds_dates, is_time, member_dimension, time_coordinate
from xda.grid.layout import as_dataset
from xda.grid.masks import MaskChoice, find_mask
from xda.grid.tasks import is_lazy
from xda.grid.times import duration, elapsed
from xda.kernels.spatial.points import LARGEST
from xda.models.checks import ROUNDING
from xda.models.error.bias import FORMAT, FORMAT_KEY, phase_of, require_alike
from xda.models.error.bias_modes import Modes, fit_modes, square_root
from xda.models.increments import forcible
from xda.settings import names

_MOST_TIMES = 10_000  # if there are more points still, as the work grows with the cube
_PARTS = ("mean", "state_dependent", "diurnal", "residual")


def fit_model_bias(
    forecast: xr.Dataset | xr.DataArray,
    reanalysis: xr.Dataset | xr.DataArray,
    *,
    window: float | str | None = None,
    period: float | str | None = None,
    phases: int = 24,
    diurnal_modes: int = 4,
    state_modes: int = 10,
    variables: str | Sequence[str] | None = None,
    mask: MaskChoice = None,
) -> xr.Dataset:
    """Learn a model's mean, diurnal and state-dependent error, for `BiasCorrected`.

    This is the low-dimensional method of Danforth et al. (2007). Lazy input is read block by
    block, three times.

    Args:
        forecast: Forecasts of one length, each started from the reanalysis, along their valid
            times. Members are averaged.
        reanalysis: The best estimate of the truth on the same grid, at those times at least.
        window: The forecasts' length, such as "6 h". By default, the even spacing of their times.
        period: That of the diurnal part. By default a day for dates, and none for plain numbers.
        phases: The most phases to tell apart. Times at more than these are put in so many bins.
        diurnal_modes: The most EOFs of the diurnal part; 0 for none.
        state_modes: The most singular vectors of the state-dependent part; 0 for none.
        variables: Those to correct. By default, every field of the forecast.
        mask: As for `analyze`. Masked and missing points are neither used nor corrected.

    Returns:
        The patterns and amplitudes, in memory, and the share of each variable's mean square error
        that each part has `explained`. Save it with `to_netcdf` or `to_zarr`.
    """
    counts = {"phases": phases, "diurnal_modes": diurnal_modes, "state_modes": state_modes}
    for key, value in counts.items():
        low = 2 if key == "phases" else 0
        if not isinstance(value, Integral) or isinstance(value, bool) or value < low:
            raise SettingsError(f"{key} must be a whole number from {low}, not {value!r}.")
    forecast, reanalysis = _paired(forecast, reanalysis)
    times = forecast["time"].values
    dated = holds_dates(times)
    length = _window(times, window)
    cycle = _length("period", "1 day" if period is None and dated else period, dated)
    labels, phase = _phases(times, cycle if diurnal_modes else None, phases)

    chosen = forcible(forecast) if variables is None else list(dict.fromkeys(names(variables)))
    if not chosen:
        raise StateError("The forecast has no field to correct. Name some with variables=.")
    fields = [_Field.of(name, forecast, reanalysis, mask) for name in chosen]
    for field, statistics in zip(fields, dask.compute(*(f.summary() for f in fields)), strict=True):
        field.settle(*statistics)
    forecasts, errors = _coordinates(fields)
    modes = fit_modes(forecasts, errors, phase, diurnal_modes, state_modes)

    bias = xr.Dataset(attrs={FORMAT_KEY: FORMAT, "training_times": len(times)})
    parts = dask.compute(*(field.patterns(modes, phase) for field in fields))
    for field, (patterns, _) in zip(fields, parts, strict=True):
        source = forecast[field.name].isel(time=0, drop=True)
        units = attribute(source, "units")
        for kind, (dims, values) in patterns.items():
            if values.size:
                attrs = {"units": units} if units and kind != "predictor" else {}
                bias[f"{field.name}_{kind}"] = (*dims, *source.dims), values, attrs
        grid = {n: (c.dims, c.values, c.attrs) for n, c in source.coords.items() if c.ndim}
        bias = bias.assign_coords(grid)
    bias["explained"] = ("variable", "part"), np.array([shares for _, shares in parts])
    bias["explained"].attrs["long_name"] = "share of the mean square error in training"
    bias["dated"] = (), np.int8(dated), {"long_name": "1 if lengths of time are in seconds"}
    bias["window"] = (), length, {"long_name": "length of the forecasts"}
    if modes.amplitudes.size:
        bias["period"] = (), cycle, {"long_name": "period of the diurnal part"}
        bias["diurnal_amplitude"] = ("phase", "diurnal_mode"), modes.amplitudes
        bias["phase"] = "phase", labels, {"long_name": "valid time as a share of the period"}
    if modes.regression.size:
        bias["singular_value"] = "state_mode", modes.singular_values
        bias["regression"] = ("predictor_mode", "state_mode"), modes.regression
    return bias.assign_coords(variable=np.array(chosen, object), part=np.array(_PARTS, object))


@dataclass
class _Field:
    """One variable's training data (T, *grid), which `settle` turns into scaled anomalies."""

    name: str
    forecasts: Any
    errors: Any
    inside: Any

    @classmethod
    def of(
        cls, name: str, forecast: xr.Dataset, reanalysis: xr.Dataset, mask: MaskChoice
    ) -> "_Field":
        for what, data in (("forecast", forecast), ("reanalysis", reanalysis)):
            timed = [n for n, v in data.data_vars.items() if "time" in v.dims]
            if name not in timed:
                raise StateError(f"The {what} has no {name!r} along time. {suggest(name, timed)}")
        ours = forecast.variables[name].transpose("time", ...)
        require_alike(forecast, name, reanalysis, name, ours.dims[1:], "The reanalysis")
        if reanalysis.variables[name].ndim != ours.ndim:
            raise StateError(f"{name!r} lies along {reanalysis[name].dims} in the reanalysis only.")
        f, r = ours.data, reanalysis.variables[name].transpose(*ours.dims).data
        valid = find_mask(forecast, name, mask)
        inside = True if valid is None else valid.set_dims(dict(ours.sizes)).data
        if is_lazy(f) or is_lazy(r):  # each block holds all times
            chunks = {0: -1} | dict.fromkeys(range(1, f.ndim), "auto")
            f = dask.array.asarray(f).rechunk(chunks)
            r = dask.array.asarray(r).rechunk(f.chunks)
        usable = inside & (abs(f) < LARGEST) & (abs(r) < LARGEST)
        f, r = (np.where(usable.all(axis=0), x, 0).astype(float) for x in (f, r))
        return cls(name, f, f - r, usable)

    def summary(self) -> tuple[Any, ...]:
        moments = [(x.mean(axis=0), x.var(axis=0).sum()) for x in (self.forecasts, self.errors)]
        return self.inside.all(axis=0), self.inside.any(axis=0).sum(), *moments

    def settle(self, whole: np.ndarray, ever: int, forecasts: tuple, errors: tuple) -> None:
        points = int(whole.sum())
        if not points:
            raise StateError(
                f"No point of {self.name!r} has a forecast and a reanalysis at every time. "
                "Drop the times that are missing, with .dropna('time', how='all')."
            )
        if ever > points:
            warn(f"{ever - points} points of {self.name!r} have gaps, and will not be corrected.")
        self.inside, self.climate, self.mean = whole, forecasts[0], errors[0]
        # Variation at the level of rounding must not be scaled up to compete with the rest.
        noise = 1e-24 * float((self.climate**2).sum() + forecasts[1])
        self.scales = [np.sqrt(v / points) if v > noise else 1.0 for _, v in (forecasts, errors)]
        self.forecasts = (self.forecasts - self.climate) * ((forecasts[1] > noise) / self.scales[0])
        self.errors = (self.errors - self.mean) * ((errors[1] > noise) / self.scales[1])

    def patterns(self, modes: Modes, phase: np.ndarray) -> tuple[dict[str, tuple], Any]:
        """The patterns in the variable's units, and the share of the error in each part."""
        errors, scale = self.errors, self.scales[1]
        response, diurnal = _mixed(modes.responses.T, errors), _mixed(modes.diurnal.T, errors)
        rest = errors - _mixed(modes.state_series, response)
        left = (errors, rest, rest - _mixed(modes.amplitudes[phase], diurnal))
        squares = [(x**2).sum() * scale**2 / len(phase) for x in left]
        mean = (self.mean**2).sum()
        total = np.maximum(mean + squares[0], np.finfo(float).tiny)
        shares = mean, squares[0] - squares[1], squares[1] - squares[2], squares[2]
        predictor = _mixed(modes.predictors.T, self.forecasts) / self.scales[0]
        patterns = {
            "mean_error": ((), self.mean),
            "diurnal": (("diurnal_mode",), diurnal * scale),
            "climate": ((), self.climate),
            "predictor": (("predictor_mode",), predictor),
            "response": (("state_mode",), response * scale),
        }
        masked = {k: (d, np.where(self.inside, v, np.nan)) for k, (d, v) in patterns.items()}
        return masked, [share / total for share in shares]


def _mixed(weights: np.ndarray, fields: Any) -> Any:
    """(a, b) times (b, *grid)."""
    if not weights.size:
        return np.broadcast_to(0.0, (len(weights), *fields.shape[1:]))
    return np.tensordot(weights, fields, axes=1)


def _coordinates(fields: list[_Field]) -> list[np.ndarray]:
    """Forecasts and errors as rows with their inner products: themselves, if those are shorter."""
    groups = [[f.forecasts for f in fields], [f.errors for f in fields]]
    count, points = len(groups[0][0]), sum(field.mean.size for field in fields)
    if min(count, points) > _MOST_TIMES:
        raise StateError(
            f"{count:,} times are too many for this state. Use {_MOST_TIMES:,} at most."
        )
    if points <= count:
        return [np.hstack([x.reshape(count, -1) for x in xs]) for xs in dask.compute(*groups)]
    grams = [sum(np.tensordot(x, x, (tuple(range(1, x.ndim)),) * 2) for x in xs) for xs in groups]
    return [square_root(gram) for gram in dask.compute(*grams)]


def _paired(forecast: Any, reanalysis: Any) -> tuple[xr.Dataset, xr.Dataset]:
    """Both along the forecast's `time`, without members."""
    if isinstance(forecast, xr.DataArray) and isinstance(reanalysis, xr.DataArray):
        reanalysis = reanalysis.rename(forecast.name)
    ours, theirs = _along_time(forecast, "forecast"), _along_time(reanalysis, "reanalysis")
    times = ours["time"].values
    wanted, offered = elapsed(times, times[0]), elapsed(theirs["time"].values, times[0])
    slack = ROUNDING * np.diff(wanted).min()
    rows = pd.Index(offered).get_indexer(wanted, "nearest", tolerance=slack)
    if (rows < 0).any():
        raise StateError(
            f"The reanalysis has no state at {times[rows < 0][0]}. Label forecasts by the time "
            "they are valid for, and select those that the reanalysis covers."
        )
    return ours, theirs.isel(time=rows)


def _along_time(given: Any, what: str) -> xr.Dataset:
    data = as_dataset(given)
    dims = [dim for dim, size in data.sizes.items() if size > 2 and is_time(data, dim)]
    name = time_coordinate(data, dims[0]) if len(dims) == 1 else None
    if name is None:
        raise StateError(
            f"The {what} needs one labelled dimension of 3 or more times, not {dict(data.sizes)}."
        )
    times = data[name].values
    if not (np.diff(elapsed(times, times[0])) > 0).all():
        raise StateError(f"The {what}'s times must rise, each once. Use .sortby({name!r}).")
    data = data.drop_vars([n for n, c in data.coords.items() if dims[0] in c.dims or n == "time"])
    data = data.rename({} if dims[0] == "time" else {dims[0]: "time"}).assign_coords(time=times)
    member = member_dimension(data)
    return data if member is None else data.mean(member, skipna=False, keep_attrs=True)


def _length(key: str, amount: float | str | None, dated: bool) -> float | None:
    length = None if amount is None else duration(amount, dated)
    if length is not None and not 0 < length < np.inf:
        raise SettingsError(f"{key} must be a positive length of time, not {amount!r}.")
    return length


def _window(times: np.ndarray, window: float | str | None) -> float:
    if (length := _length("window", window, holds_dates(times))) is not None:
        return length
    steps = np.diff(elapsed(times, times[0]))
    if np.ptp(steps) > ROUNDING * steps.mean():
        raise SettingsError("The forecasts' times are uneven, so give their length as window=.")
    return float(steps.mean())


def _phases(times: np.ndarray, period: float | None, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The phases that are told apart, as shares of the period, and which of them each time has."""
    shares = np.zeros(len(times)) if period is None else phase_of(times, period)
    labels, index = np.unique(shares.round(6) % 1, return_inverse=True)
    if len(labels) > most:
        index = np.unique(np.floor(labels[index] * most + 1e-4), return_inverse=True)[1]
        labels = np.bincount(index, shares.round(6) % 1) / np.bincount(index)
    if np.bincount(index).min() < 2:
        raise StateError(
            f"{len(times)} times are too few to average at each of {len(labels)} phases. "
            "Train for longer, lower phases=, or set diurnal_modes=0."
        )
    return labels, index
