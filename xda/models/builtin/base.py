"""What the built-in models share: labels, times and parameters around a stepping kernel."""

import dataclasses
import math
import sys
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import xarray as xr

from xda.errors import ModelError, SettingsError, StateError
from xda.grid.times import duration, elapsed, later
from xda.grid.unchecked import is_chunked, with_values
from xda.kernels.compiling import plain
from xda.kernels.random import numbered_generator
from xda.memory import require_memory
from xda.models.increments import arranged
from xda.settings import Settings

if TYPE_CHECKING:
    from xda.models.external.model import ExternalModel

_MOST_STEPS = 10**9  # in a forecast, which cannot be interrupted
_ROUNDING = 1e-5  # of a step


@dataclass(frozen=True, kw_only=True)
class BuiltinModel(Settings):
    """An autonomous model of one field. Subclasses supply its grid and its step, on plain arrays.

    Args:
        dt: The time step. A window must be a whole number of steps.
        output_every: Also give output at this interval, in model time, from each window's start.
        time_unit: What one unit of model time lasts, such as "5 days", to run on dates.
    """

    variable: ClassVar[str] = "u"
    long_name: ClassVar[str]
    parameters: ClassVar[tuple[str, ...]]  # the settings that a state may override

    dt: float = 1.0
    output_every: float | None = None
    time_unit: str | None = None

    def __post_init__(self) -> None:
        self._check_number("dt", above=True)
        for name in self.parameters:
            self._check_number(name, -math.inf)
        if self.output_every is not None:
            self._check_number("output_every", above=True)
            if not self._whole_steps(self.output_every):
                raise self._refuse("output_every", f"a multiple of dt = {self.dt:g}")
        if not self._unit > 0:
            raise self._refuse("time_unit", "a positive length of time")

    def _axes(self) -> dict[str, xr.Variable]:
        """The field's coordinates, in the order of the kernel's dimensions."""
        raise NotImplementedError

    def _advance(self, values: np.ndarray, parameters: np.ndarray, steps: int) -> np.ndarray:
        """New states (m, *grid), from `values` and their `parameters` (m, p)."""
        raise NotImplementedError

    def _draw(self, random: np.random.Generator) -> tuple[np.ndarray, float]:
        """A random field, and how long to run it for to reach the attractor."""
        raise NotImplementedError

    def initial_state(
        self, members: int | None = None, *, seed: int = 0, spread: float | None = None
    ) -> xr.Dataset:
        """A random state, on the attractor if there is one, or an ensemble of such states.

        Args:
            members: The ensemble's size; None for a single state.
            seed: Decides the state. A member does not depend on how many there are.
            spread: Make the members from this seed's single state, plus white noise with this
                standard deviation. Without it they are independent of that state and each other.
        """
        if members is not None and not (isinstance(members, Integral) and members >= 1):
            raise SettingsError(f"members must be a whole number from 1, not {members!r}.")
        if not (isinstance(seed, Integral) and seed >= 0):
            raise SettingsError(f"seed must be a whole number from 0, not {seed!r}.")
        if spread is not None and not (members and isinstance(spread, Real) and spread >= 0):
            raise SettingsError(f"spread needs members, and must be at least 0, not {spread!r}.")
        require_states(members or 1, math.prod(map(len, self._grid.values())))
        single, *streams = (numbered_generator(seed, k) for k in range(1 + (members or 0)))
        independent = members is not None and spread is None
        fields, spin_ups = zip(*map(self._draw, streams if independent else [single]), strict=True)
        parameters = [getattr(self, name) for name in self.parameters]
        steps = math.ceil(spin_ups[0] / self.dt)
        values = self._run(np.stack(fields), *parameters, stops=(steps,))[..., 0]
        if not np.isfinite(values).all():
            raise ModelError(f"{self} blew up while spinning up. Choose a smaller dt.")
        if spread is not None:
            values = np.stack([r.normal(values[0], spread) for r in streams])
        axes, attrs = self._axes(), {"long_name": self.long_name}
        if members is None:
            return xr.Dataset({self.variable: (tuple(axes), values[0], attrs)}, axes)
        field = ("member", *axes), values, attrs
        return xr.Dataset({self.variable: field}, {"member": np.arange(members), **axes})

    def forecast(self, state: Any, start: Any, end: Any) -> Any:
        """A state or ensemble at `end`, lazy if it was; along `time` with `output_every`."""
        return self.forced(state, None, start, end)

    def forced(self, state: Any, increment: Any, start: Any, end: Any) -> Any:
        """A forecast in which each step gets an equal share of `increment`.

        Half of the share is added before the step and half after it, which is a constant forcing
        to second order in dt. Variables that the model does not advance get theirs at once.
        """
        if isinstance(increment, xr.DataArray):
            increment = increment.to_dataset(name=self.variable)
        if isinstance(state, xr.DataArray):
            result = self.forced(state.to_dataset(name=self.variable), increment, start, end)
            return result[self.variable].rename(state.name)
        steps, forcing = self._steps(start, end), None
        if increment is not None:
            if not steps:
                raise ModelError(f"There is no step from {start} to {end} to take an increment.")
            given = arranged(increment, state)
            forcing = given.pop(self.variable, None)
            state = with_values(state, {n: state.variables[n].data + v for n, v in given.items()})
        if self.output_every is None:
            values = self._values(state, (steps,), forcing)[..., 0]
            result = with_values(state, {self.variable: values})
            stamp = state.variables.get("time")
            return result if stamp is None or stamp.ndim else result.assign_coords(time=end)
        if state.sizes.get("time") == 1:
            if forcing is not None and "time" in (dims := self._field(state).dims):
                forcing = forcing.squeeze(dims.index("time"))
            state = state.isel(time=0)
        if "time" in state.sizes:
            raise StateError("With output_every, start from one time: state.isel(time=-1).")
        every = round(self.output_every / self.dt)
        stops = (*range(every, steps, every), steps)
        times = [*(later(start, stop * self.dt * self._unit) for stop in stops[:-1]), end]
        old = state.variables.get(self.variable)
        values = np.moveaxis(self._values(state, stops, forcing), -1, 0)
        field = xr.Variable(("time", *old.dims), values, old.attrs)
        return state.drop_vars("time", errors="ignore").assign(
            {self.variable: field, "time": times}
        )

    def external(self, **options: Any) -> "ExternalModel":
        """This model as a program, run once for each member, with `ExternalModel`'s options."""
        # Imported only here, or every run of `python -m xda.models` would take a sixth longer.
        from xda.models.external.model import ExternalModel

        command = [sys.executable, "-m", "xda.models", type(self).__name__]
        command += ["{input}", "{output}", "{start}", "{end}"]
        for setting in dataclasses.fields(self):
            if (value := getattr(self, setting.name)) is not None:
                command.append(f"--{setting.name.replace('_', '-')}={value}")
        if self.time_unit is not None:
            command.append("--seconds={seconds}")  # the dates' calendar is not in their text
        if options.get("increment") is not None:
            command.append("--increment={increment}")
        return ExternalModel(command, **options)

    @cached_property
    def _unit(self) -> float:
        return 1.0 if self.time_unit is None else duration(self.time_unit, dated=True)

    @cached_property
    def _grid(self) -> dict[str, np.ndarray]:
        return {dim: axis.values for dim, axis in self._axes().items()}

    def _whole_steps(self, span: float) -> int | None:
        steps = span / self.dt
        whole = math.isfinite(steps) and abs(steps - round(steps)) <= _ROUNDING
        return round(steps) if whole else None

    def _steps(self, start: Any, end: Any) -> int:
        name, numbers = type(self).__name__, isinstance(start, Real) and isinstance(end, Real)
        if numbers != (self.time_unit is None):
            raise SettingsError(
                f"{name} cannot run from {start} to {end}: times are plain numbers, or dates if "
                "time_unit says what one unit of model time lasts, as in time_unit='5 days'."
            )
        span = float(end) - float(start) if numbers else elapsed(np.array([end]), start)[0]
        steps = self._whole_steps(span / self._unit)
        if steps is None or steps < 0:
            raise ModelError(
                f"{name} cannot run from {start} to {end}, which is "
                f"{span / self._unit / self.dt:.8g} steps of dt = {self.dt:g}. "
                "Make each window a whole number of steps forward."
            )
        if steps > _MOST_STEPS:
            raise ModelError(
                f"{name} cannot run from {start} to {end}, which is {steps:.3g} steps of dt = "
                f"{self.dt:g}; the limit is {_MOST_STEPS:,}. Check the units of the times."
            )
        return steps

    def _field(self, state: xr.Dataset) -> xr.Variable:
        field = state.variables.get(self.variable)
        for dim, expected in self._grid.items():
            axis = state.variables.get(dim)
            fits = field is not None and field.sizes.get(dim) == len(expected)
            if not fits or (axis is not None and (axis.values != expected).any()):
                raise StateError(
                    f"{self} needs a variable {self.variable!r} along {dim!r} = 0, 1, ..., "
                    f"{len(expected) - 1}, as initial_state() makes. This state has "
                    f"{list(state.data_vars)} along {dict(state.sizes)}."
                )
        assert field is not None
        return field

    def _values(self, state: xr.Dataset, stops: tuple[int, ...], forcing: Any = None) -> Any:
        """The field after each number of steps: (*its own dimensions, len(stops))."""
        field, grid = self._field(state), tuple(self._grid)
        batch = tuple(dim for dim in field.dims if dim not in grid)
        lazy, parameters = is_chunked(field), []
        for name in self.parameters:
            own = state.variables.get(name)
            if own is None:
                parameters.append(getattr(self, name))
                continue
            if not set(own.dims) <= set(batch):
                raise StateError(
                    f"The parameter {name!r} lies along {own.dims}, but it takes one value for "
                    f"each state, along {batch}."
                )
            if own.dims != batch:
                own = own.set_dims({dim: field.sizes[dim] for dim in batch})
            parameters.append(own.data if lazy else own.values)
        order = [field.dims.index(dim) for dim in (*batch, *grid)]
        back = [*map(order.index, range(len(order))), len(order)]
        data = field.data.transpose(order)
        dtype = field.dtype if field.dtype.kind == "f" else np.dtype(float)
        core, signature = ",".join(grid), ",()" * len(parameters)
        if forcing is not None:
            parameters.append(
                forcing.transpose(order) if lazy else np.asarray(forcing).transpose(order)
            )
            signature += f",({core})"
        if not lazy:
            result = self._run(data, *parameters, stops=stops)
            return result.transpose(back).astype(dtype, order="C", copy=False)
        import dask.array as da

        result = da.apply_gufunc(
            self._run,
            f"({core}){signature}->({core},stop)",
            data.rechunk(dict.fromkeys(range(len(batch), data.ndim), -1)),
            *parameters,
            output_dtypes=float,
            output_sizes={"stop": len(stops)},
            allow_rechunk=True,
            stops=stops,
        )
        return result.transpose(back).astype(dtype).rechunk((*field.data.chunks, -1))

    def _run(self, values: np.ndarray, *parameters: Any, stops: tuple[int, ...]) -> np.ndarray:
        """From (*batch, *grid) to (*batch, *grid, len(stops)). An increment may follow the rest."""
        half = None
        if len(parameters) > len(self.parameters):
            half = np.reshape(parameters[-1], (-1, *values.shape[-len(self._grid) :]))
            half, parameters = half.astype(float) / (2 * stops[-1]), parameters[:-1]
        split = values.ndim - len(self._grid)
        table = np.empty((*values.shape[:split], len(parameters)))
        for index, parameter in enumerate(parameters):
            table[..., index] = parameter
        table = table.reshape(-1, len(parameters))
        result, done = np.empty((len(stops), *values.shape)), 0
        current = plain(values).reshape(-1, *values.shape[split:])
        for index, stop in enumerate(stops):
            if half is None:
                current = self._advance(current, table, stop - done)
            else:
                for _ in range(stop - done):
                    current = self._advance(plain(current + half), table, 1) + half
            result[index], done = current.reshape(values.shape), stop
        return result.transpose(*range(1, result.ndim), 0)


def require_states(members: int, size: int) -> None:
    """Refuse more than could be made: a few copies of each member, and its random generator."""
    what = f"{members:,} state{'s' * (members > 1)} of {size:,} values"
    require_memory(members * (32.0 * size + 1000), what, "Ask for fewer, or for a smaller model.")


def periodic_axis(name: str, size: int) -> xr.Variable:
    """0, 1, ..., size - 1, and round again."""
    require_states(1, size)
    return xr.Variable(name, np.arange(float(size)), {"axis": name.upper(), "modulo": float(size)})
