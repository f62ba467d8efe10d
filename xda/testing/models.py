"""The checks that a model must pass to be cycled."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import xarray as xr

from xda.cycling.schedule import checked_times
from xda.engine.explicit.covariances import first_member
from xda.errors import ModelError, SettingsError, XdaError, suggest
from xda.grid.components import SOLE, split
from xda.grid.labels import member_dimension
from xda.grid.layout import as_dataset, floating_variables
from xda.grid.times import elapsed, later
from xda.kernels.random import numbered_generator
from xda.models.error.noise import without_noise
from xda.models.protocol import Model, Unguarded, check_is_model
from xda.settings import names
from xda.testing.linear_checks import LinearChecks, forecast_of

_CHECKS = ("determinism", "round_trip", "edits", "members", "restart", "tangent", "adjoint")
_EDIT = 1e-3  # of a variable's range: far above rounding, and too small to upset a model


def check_model(
    model: Model,
    state: xr.Dataset | xr.DataArray,
    start: Any,
    end: Any,
    *,
    middle: Any = None,
    variables: Sequence[str] | None = None,
    tolerance: float = 0.0,
    skip: Sequence[str] = (),
) -> list[str]:
    """Check that a model can be cycled, and raise a ModelError that names the first failure.

    | check | requires that |
    |---|---|
    | `output` | a forecast has the state's variables and dimensions, and no new NaN |
    | `input` | the state passed in is left unchanged |
    | `determinism` | the same forecast twice gives the same result |
    | `round_trip` | a forecast of no length returns the state |
    | `edits` | a small change to each variable changes the forecast |
    | `members` | a change to one member changes no other |
    | `restart` | two short forecasts equal one long one |
    | `tangent` | if there is one, it is the limit of differences between forecasts (Taylor test) |
    | `adjoint` | if there is one, it is the tangent's transpose (dot-product test) |

    Args:
        model: Anything with `forecast(state, start, end)`.
        state: A state, or to check `members` too, an ensemble. It is read into memory.
        start: The time of `state`.
        end: The end of a short forecast.
        middle: Where `restart` interrupts the forecast; by default half way.
        variables: Those that will be analysed; by default all that hold floating-point numbers.
        tolerance: The difference allowed beyond rounding, relative to a variable's largest value.
        skip: Checks that do not apply. `output` and `input` always do.

    Returns:
        The names of the checks that ran.
    """
    check_is_model(model)
    for name in set(names(skip)) - set(_CHECKS):
        raise SettingsError(f"skip: {name!r} cannot be skipped. {suggest(name, _CHECKS)}")
    if not tolerance >= 0:
        raise SettingsError(f"tolerance must be at least 0, not {tolerance!r}.")
    start, end = checked_times([start, end])
    if middle is None:
        middle = later(start, float(elapsed(np.array([end]), start)[0]) / 2)
    trial = _Trial(model, state, checked_times([start, middle, end]), variables, tolerance)
    left_out = {kind for kind in ("tangent", "adjoint") if getattr(model, kind, None) is None}
    if trial.state.sizes.get(trial.member, 1) < 2:
        left_out.add("members")
    chosen = [name for name in _CHECKS if name not in (*left_out, *names(skip))]
    for name in chosen:
        with _checking(name):
            getattr(trial, name)()
    return ["output", "input", *chosen]


class _CheckError(ModelError):
    """A failure that already names its check."""


@contextmanager
def _checking(name: str) -> Iterator[None]:
    try:
        yield
    except _CheckError:
        raise
    except XdaError as error:
        advice = f" If this does not apply, pass skip=[{name!r}]." if name in _CHECKS else ""
        raise _CheckError(f"The model fails the check {name!r}: {error}{advice}") from error


class _Trial:
    """One reference forecast, and the checks that compare others with it."""

    def __init__(
        self,
        model: Model,
        state: xr.Dataset | xr.DataArray,
        times: np.ndarray,
        variables: Sequence[str] | None,
        tolerance: float,
    ) -> None:
        self.state, self.tolerance = as_dataset(state).compute(), tolerance
        self.start, self.middle, self.end = times
        self.model = model
        self.form = split(state)[1]
        self.member = member_dimension(self.state)
        floating = floating_variables(self.state)
        self.names = floating if variables is None else names(variables)
        for name in set(self.names) - set(floating):
            raise SettingsError(f"variables: {name!r} is no field. {suggest(name, floating)}")
        if not self.names:
            raise SettingsError("The state has no floating-point variable to check.")
        with _checking("output"):
            self.reference = self.run(self.state, self.start, self.end)
            self.output()

    def run(self, state: xr.Dataset, start: Any, end: Any) -> xr.Dataset:
        given = state.copy(deep=True)
        result = forecast_of(Unguarded(self.model.forecast), self.form, given, start, end)
        with _checking("input"):
            for name in {*state.variables, *given.variables}:
                both = name in state.variables and name in given.variables
                if not both or not given.variables[name].identical(state.variables[name]):
                    raise ModelError(f"it changed {name!r} in the state it was given. Copy it.")
        return result.copy(deep=True)

    def output(self) -> None:
        for name in (*self.names, *self.state.indexes):
            old, new = self.state.variables[name], self.reference.variables[name]
            if dict(old.sizes) != dict(new.sizes):
                raise ModelError(f"{name!r} is along {dict(new.sizes)}, not {dict(old.sizes)}.")
            if old.attrs.get("units") != new.attrs.get("units", old.attrs.get("units")):
                raise ModelError(f"{name!r} changed its units to {new.attrs['units']!r}.")
            if name in self.names:
                if lost := int((np.isfinite(old) & ~np.isfinite(new)).sum()):
                    raise ModelError(f"{name!r} became NaN or infinite at {lost} points.")
            elif name != "time" and not old.equals(new):
                if old.dtype.kind != "f" or not np.allclose(old, new, rtol=1e-6, atol=0):
                    raise ModelError(f"the coordinate {name!r} changed its values or order.")

    def determinism(self) -> None:
        again = self.run(self.state, self.start, self.end)
        self.require_equal(again, self.reference, "between two identical forecasts")

    def round_trip(self) -> None:
        back = self.run(self.state, self.start, self.start)
        self.require_equal(back, self.state, "after a forecast of no length")

    def edits(self) -> None:
        for name in self.names:
            result = self.run(self.edited([name]), self.start, self.end)
            changed = set(self.differences(result, self.reference))
            is_parameter = set(self.state[name].dims) <= {self.member}
            if is_parameter and name not in self.differences(self.reference, self.state):
                changed.discard(name)  # it is only carried along
            if not changed:
                raise ModelError(
                    f"a change to {name!r} does not reach the forecast, so an analysis of it "
                    "would be lost. If it is only diagnosed, leave it out of `variables`."
                )

    def members(self) -> None:
        assert self.member is not None
        for index, others in ((0, slice(1, None)), (-1, slice(None, -1))):
            result = self.run(self.edited(self.names, index), self.start, self.end)
            self.require_equal(
                result.isel({self.member: others}),
                self.reference.isel({self.member: others}),
                "in other members when one member is changed",
            )

    def restart(self) -> None:
        try:
            half = self.run(self.state, self.start, self.middle)
        except _CheckError:
            raise
        except ModelError as error:
            raise ModelError(f"{error} `middle` chooses another time to stop at.") from error
        result = self.run(half, self.middle, self.end)
        when = f"when the forecast is restarted at {self.middle}: the state may lack a time level"
        self.require_equal(result, self.reference, when)

    def tangent(self) -> None:
        self.linear().taylor()

    def adjoint(self) -> None:
        self.linear().dot_product()

    def linear(self) -> LinearChecks:
        state = self.state if self.member is None else first_member(self.state, self.member)
        model = without_noise(self.model)
        span = self.start, self.end
        return LinearChecks(model, self.form.join({SOLE: state}), span, self.names, self.tolerance)

    def edited(self, chosen: list[str], member: int | None = None) -> xr.Dataset:
        state, random = self.state.copy(deep=True), numbered_generator(0)
        for name in chosen:
            field = state.variables[name]
            finite = field.values[np.isfinite(field.values)]
            scale = (np.ptp(finite) or np.abs(finite).max() or 1.0) if finite.size else 1.0
            if member is not None:
                if self.member not in field.dims:
                    continue
                field = field.isel({self.member: [member]})
            new = field + _EDIT * scale * random.uniform(0.5, 1.0, field.shape)
            state.variables[name][{} if member is None else {self.member: [member]}] = new
        return state

    def differences(self, first: xr.Dataset, second: xr.Dataset) -> dict[str, float]:
        """The largest difference in each variable that differs by more than is allowed."""
        found = {}
        for name in self.names:
            one, other = first.variables[name], second.variables[name]
            a, b = one.transpose(*other.dims).values, other.values
            gap = np.where((a == b) | (np.isnan(a) & np.isnan(b)), 0.0, np.abs(a - b)).max()
            rounding = max(1e-12, *(4 * np.finfo(np.result_type(v, "f4")).eps for v in (a, b)))
            if not gap <= (self.tolerance + rounding) * np.abs(b[np.isfinite(b)]).max(initial=0):
                found[name] = float(gap)
        return found

    def require_equal(self, first: xr.Dataset, second: xr.Dataset, when: str) -> None:
        if found := self.differences(first, second):
            gaps = [f"{name!r} differs by up to {gap:.3g}" for name, gap in found.items()]
            raise ModelError(f"{', '.join(gaps)} {when}.")
