"""Incremental 4D-Var. With U and V the roots of B and Q, the trajectory through the stops k is

    x_0 = x_b + U v_0        x_k = M_k(x_k-1) + sqrt(share of the k-th leg) V v_k

and J = v'v / 2 + sum_k |R^-1/2 (y_k - H(x_k))|² / 2. Only the weak constraint has v_k, at
the end of each of the model's steps, or of the window if those are not known.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xda.covariance.models.base import Covariance, Root, check_is_covariance
from xda.engine.explicit.covariances import mean_and_root, vector_of
from xda.engine.explicit.increments import add_increments
from xda.engine.explicit.linear import ObservationTangent, observation_tangent
from xda.engine.explicit.model_error import (
    check_model_error_per,
    error_period,
    model_step,
    require_noise_described,
    step_ends,
)
from xda.engine.method import Checkpoint
from xda.engine.step import Outcome, Outcomes, Step, Steps
from xda.engine.window import Window
from xda.errors import ModelError, SettingsError
from xda.grid.components import Components
from xda.grid.layout import Arrays
from xda.grid.tasks import Tasks
from xda.grid.times import elapsed, later
from xda.methods.variational.base import Linearisation, Variational, evaluate, screen
from xda.methods.variational.trajectory import Trajectory, trajectory_type
from xda.models.builtin.advection import Advection
from xda.models.builtin.lorenz import Lorenz63, Lorenz96
from xda.models.builtin.tangent import linear_part
from xda.models.checks import ROUNDING
from xda.models.error.noise import without_noise
from xda.models.protocol import Model
from xda.obs.plan import Plan
from xda.obs.table import Table

# Up to these sizes, one batch of tangents (or without any, of adjoints) gives the Jacobian, and the
# inner loop needs no model.
MOST_DENSE_CONTROLS = 100
_MOST_DENSE_VALUES = 10**6

_Tangents: TypeAlias = Callable[[int], ObservationTangent]  # of H, by stop


@dataclass(frozen=True)
class Var4D(Variational):
    """Four-dimensional variational analysis, for `cycle` and a model with an adjoint.

    The posterior is the end of the analysed trajectory. The run is of a single state, in memory;
    an initial ensemble gives its mean. With a tangent too, it is incremental; without, L-BFGS
    minimises the full cost.

    Args:
        covariance: B at the start of the assimilation window.
        model_error: Q, the covariance of the model's error over one window, which makes the
            constraint weak. Each of the model's steps gets its share; if they are not known, the
            window's end gets it all.
        model_error_per: The time over which the error reaches Q, if it is not one window.
        lag: The assimilation window spans this many cycles and slides by one. Only the newest
            observations enter the cost, so each is used once.
        time_step: The model can stop only at multiples of this from a window's start, and each
            observation meets it at the nearest. A built-in model's own step is the default;
            other models are stopped at every observation's time, and need it for `model_error`.
        iterations: As for `Var3D`, as are the tolerances, `outer_loops` and `accuracy`.
    """

    covariance: Covariance
    model_error: Covariance | None = None
    model_error_per: float | str | None = None
    lag: int = 1
    time_step: float | str | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_is_covariance(self.covariance)
        self._check_integer("lag")
        if self.model_error is not None:
            check_is_covariance(self.model_error, "model_error")
            if self.lag > 1:
                raise self._refuse("lag", "1 with model_error (make the windows longer)")
        check_model_error_per(self)
        self._check_duration("time_step")

    @property
    def unsupported(self) -> Collection[str]:
        # With a lag, the next cycle does not start from the posterior that bounds would clamp.
        return ("hx", "log") if self.lag == 1 else ("hx", "log", "bounds")

    def assimilate(self, step: Step) -> Outcome:
        raise SettingsError(
            "Var4D runs the model through a window. Use it in xda.cycle, or give analyze a Var3D."
        )

    def begin(self, window: Window, initial: Components) -> Checkpoint:
        name = window.only_component(self, "its control vector and adjoint are of one Dataset")
        inner = without_noise(window.model)
        if linear_part(inner, "adjoint") is None:
            raise SettingsError(
                f"Var4D needs the model's adjoint, and this {type(inner).__name__} has none. "
                "Give xda.FunctionModel an adjoint, or use xda.EnVar, which needs none."
            )
        require_noise_described(self, window)
        state, setup = initial[name].compute(), window.setups.of(name, initial[name])
        if setup.layout.member is not None:
            state = mean_and_root(vector_of(setup), state)[0]
        return {name: {"ensemble": state}}

    def advance(self, window: Window, states: Components) -> tuple[Steps, Outcomes]:
        ((name, state),) = states.items()
        carried, earlier = window.carry.get(name, {}), []
        if "window_times" in carried:
            earlier = list(carried["window_times"].variables["time"].values)
        # Of the earlier times, only this window's start and the next one's need a stop.
        problem = _Problem(self, window, name, carried.get("window_start", state), earlier[:2])
        setup, table, prior = problem.setup, window.table, problem.trajectory()
        plan = problem.groups[max(problem.groups)].plan if problem.groups else setup.plan(table)
        step = Step(
            setup, prior.arrays(-1), table, plan, Tasks(), cycle=window.cycle, time=window.end
        )
        first, status = problem.guess(prior)
        plans = [(group.rows, group.plan) for group in problem.groups.values()]
        screened = screen(step, problem.size, first, status, problem.again, plans)
        if self.model_error is not None and problem.step is None:
            self._warn_of_steps(problem, screened.status == 0)
        background = None if self.model_error is None else problem.root.size
        verify = not _has_exact_adjoint(window.model)
        found = self.solve(
            step, problem.size, first, screened, problem.again, background=background, verify=verify
        )
        trajectory = problem.trajectory(found.control)
        end, vector = trajectory.arrays(-1), problem.analysed
        with np.errstate(invalid="ignore"):
            change = vector.pack(end) - vector.pack(step.prior)
        clamped, counts = add_increments(step, vector.unpack(change))
        posterior, carry = end.replace({key: clamped[key] for key in vector.slices}), {}
        if self.lag > 1:
            drop = int(len(earlier) + 1 == self.lag)
            starts = [*earlier, window.start][drop:]
            carry["window_start"] = trajectory.states[drop]
            carry["window_times"] = xr.Dataset({"time": ("lag", np.array(starts))})
        trajectory.states[-1] = posterior.dataset
        own = np.abs(problem.offsets) <= ROUNDING * window.length
        results = found.results | {
            "posterior_mean": problem.guess(trajectory)[0].values,
            "time_offset": np.where(own, 0.0, problem.offsets),
            "at_own_time": own.astype(np.int8),
        }
        diagnostics = found.diagnostics | {"moved_in_time": (~own).sum()}
        outcome = Outcome(
            posterior,
            results,
            counts,
            carry=carry,
            diagnostics=diagnostics,
            joint_diagnostics={"at_own_times": 1},
            series=found.series,
        )
        return {name: step}, {name: outcome}

    def _warn_of_steps(self, problem: "_Problem", used: np.ndarray) -> None:
        window = problem.window
        inside = np.count_nonzero(used & (problem.met > 0) & (problem.met < window.length))
        if inside or window.length > error_period(self, window) * (1 + ROUNDING):
            problem.setup.warn_once(
                "time_step",
                "Var4D does not know this model's step, so it adds all of a window's model error "
                f"at its end. It is not carried through the window, and the {inside} "
                f"observation(s) inside the window to {window.end} see none of it. Give "
                "time_step=, and it is added in every step.",
            )


def _has_exact_adjoint(model: Model) -> bool:
    """Whether it is built in. A subclass may have its own forecast."""
    return type(without_noise(model)) in (Advection, Lorenz63, Lorenz96)


class _Group(NamedTuple):
    """The observations that meet the trajectory at one stop."""

    rows: np.ndarray
    table: Table
    plan: Plan


class _Controls(NamedTuple):
    """The part of the control vector that adds `scale` U v to the state at one stop."""

    root: Root
    part: slice
    scale: float


class _Problem:
    """One assimilation window: its stops, its controls, and H along any trajectory."""

    def __init__(
        self, method: Var4D, window: Window, name: str, state: xr.Dataset, earlier: list
    ) -> None:
        self.window, self.state = window, state
        self.setup = setup = window.setups.of(name, state)
        self.analysed = vector_of(setup)
        self.vector = vector_of(setup, tuple(setup.layout.state_variables()))
        arrays = Arrays(setup.layout, state)
        self.valid = self.vector.valid(arrays)
        spans = (self.vector.slices[key] for key in self.analysed.slices)
        self.places = np.concatenate([np.arange(span.start, span.stop) for span in spans])
        self.root = method.covariance.resolve(self.analysed, self.valid[self.places], arrays)

        since = np.minimum(elapsed(window.table["time"], window.start), window.length)
        self.step = model_step(method, window)
        self.met = met = _nearest_stops(since, window, self.step)
        self.offsets = np.nan_to_num(met - since)
        ends = np.zeros(0)  # of the legs that get model error, whatever is observed
        if method.model_error is not None:
            ends = step_ends(window, self.step or window.length)
        stops = np.unique([0.0, window.length, *met, *ends])
        inside = [later(window.start, stop) for stop in stops[1:-1]]
        self.times = [*earlier, window.start, *inside, window.end]
        self.groups: dict[int, _Group] = {}  # by stop
        for stop in np.unique(met):
            rows = np.flatnonzero(met == stop)
            part = window.table if len(rows) == len(met) else window.table.take(rows)
            number = len(earlier) + int(np.searchsorted(stops, stop))
            self.groups[number] = _Group(rows, part, setup.plan(part))

        self._tangent = linear_part(without_noise(window.model), "tangent") is not None
        self.size = self.root.size
        self.controls = {0: _Controls(self.root, slice(0, self.size), 1.0)}  # by stop
        if method.model_error is not None:
            q = method.model_error.resolve(self.analysed, self.valid[self.places], arrays)
            shares = np.diff(ends, prepend=0.0) / error_period(method, window)
            for end, share in zip(np.searchsorted(stops, ends).tolist(), shares, strict=True):
                self.controls[end] = _Controls(q, slice(self.size, self.size + q.size), share**0.5)
                self.size += q.size
        self._latest: tuple[np.ndarray, Trajectory] | None = None

    def trajectory(self, control: np.ndarray | None = None) -> Trajectory:
        control = np.zeros(self.size) if control is None else control
        if self._latest is None or not np.array_equal(control, self._latest[0]):

            def increment(stop: int) -> np.ndarray | None:
                moves = stop in self.controls and control.any()
                return self._increment(stop, control[:, None])[0] if moves else None

            kind = trajectory_type(self.window.model, self.state, self.valid)
            run = kind(self.window, self.vector, self.valid, self.state, self.times, increment)
            self._latest = control, run
        return self._latest[1]

    def again(self, control: np.ndarray) -> Linearisation | None:
        """None if the step has made the model blow up, so that a shorter one is tried."""
        try:
            return self.guess(self.trajectory(control))[0]
        except ModelError:
            return None

    def guess(self, trajectory: Trajectory) -> tuple[Linearisation, np.ndarray]:
        count = len(self.window.table)
        values, status = np.empty(count), np.empty(count, np.int8)
        for stop, (rows, table, plan) in self.groups.items():
            values[rows], status[rows] = evaluate(plan, trajectory.arrays(stop), table)

        @cache
        def h(stop: int) -> ObservationTangent:
            _, table, plan = self.groups[stop]
            about = trajectory.arrays(stop), self.vector, self.valid
            return observation_tangent(self.setup, plan, table, *about)

        def forward(controls: np.ndarray) -> np.ndarray:
            return self._forward(trajectory, h, controls)

        def adjoint(weights: np.ndarray) -> np.ndarray:
            return self._adjoint(trajectory, h, weights)

        @cache
        def jacobian() -> np.ndarray:
            return forward(np.eye(self.size)) if self._tangent else adjoint(np.eye(count)).T

        batch = self.size if self._tangent else count
        largest = batch * max(self.vector.size, self.size, count)
        if batch <= MOST_DENSE_CONTROLS and largest <= _MOST_DENSE_VALUES:
            return Linearisation(values, lambda v: jacobian() @ v, lambda y: y @ jacobian()), status
        return Linearisation(
            values,
            (lambda v: forward(v[:, None])[:, 0]) if self._tangent else None,
            lambda y: adjoint(y[:, None])[:, 0],
        ), status

    def _increment(self, stop: int, controls: np.ndarray) -> np.ndarray:
        """What controls (size, m) add to the state at a stop: (m, vector.size)."""
        root, part, scale = self.controls[stop]
        rows = np.zeros((controls.shape[1], self.vector.size))
        rows[:, self.places] = scale * root.apply(controls[part]).T
        return rows

    def _forward(self, trajectory: Trajectory, h: _Tangents, controls: np.ndarray) -> np.ndarray:
        """From controls (size, m) to observations (n, m)."""
        observed = np.zeros((len(self.window.table), controls.shape[1]))
        moves = self._increment(0, controls)
        for stop in range(max(self.groups, default=-1) + 1):
            if stop:
                moves = trajectory.linear("tangent", stop, moves)
                if stop in self.controls:
                    moves += self._increment(stop, controls)
            if stop in self.groups:
                observed[self.groups[stop].rows] = h(stop).matrix @ moves.T
        return observed

    def _adjoint(self, trajectory: Trajectory, h: _Tangents, weights: np.ndarray) -> np.ndarray:
        """From observations (n, m) to controls (size, m)."""
        count = weights.shape[1]
        controls, sensitivity = np.zeros((self.size, count)), np.zeros((count, self.vector.size))
        for stop in range(max(self.groups, default=-1), -1, -1):
            if stop in self.groups:
                sensitivity += (h(stop).transposed @ weights[self.groups[stop].rows]).T
            if stop in self.controls:
                root, part, scale = self.controls[stop]
                controls[part] = scale * root.adjoint(sensitivity[:, self.places].T)
            if stop:
                sensitivity = trajectory.linear("adjoint", stop, sensitivity)
        return controls


def _nearest_stops(since: np.ndarray, window: Window, step: float | None) -> np.ndarray:
    """When (n,) each observation meets the model, from the window's start."""
    met = since if step is None else np.round(since / step) * step
    at_end = ~(window.length - met > ROUNDING * window.length)
    return np.where(at_end, window.length, met)
