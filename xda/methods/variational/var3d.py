"""3D-Var: the increment U v that minimises v'v / 2 + |R^-1/2 (y - H(x + U v))|² / 2."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import xarray as xr

from xda.covariance.models.base import Covariance, Root, check_is_covariance
from xda.engine.explicit.covariances import vector_of
from xda.engine.explicit.increments import add_increments, posterior_mean
from xda.engine.explicit.linear import observation_tangent
from xda.engine.step import Outcome, Step
from xda.grid.layout import Arrays
from xda.methods.variational.base import Linearisation, Solution, Variational, evaluate, screen
from xda.obs.linear import is_interpolation


@dataclass(frozen=True)
class Var3D(Variational):
    """Three-dimensional variational analysis of a single state, which it reads into memory.

    Given an ensemble, it shifts every member by the increment of their mean. If the model gives a
    trajectory, each observation meets it at its own time, and the increment holds throughout.

    Args:
        covariance: B, such as a `SpatialCovariance`.
        iterations: The most conjugate-gradient iterations in each outer loop; by default 2,000.
        tolerance: They go on until the gradient's norm is this share of its first.
        outer_loops: The most times that a nonlinear operator is linearised; by default 30.
        outer_tolerance: They go on until the full cost's gradient is this share of the first, or
            of 1 if that is larger.
        accuracy: Both also go on until no value is further from the minimum than this many of
            its analysis errors. That is what `converged` means, and it warns otherwise.
    """

    covariance: Covariance

    def __post_init__(self) -> None:
        super().__post_init__()
        check_is_covariance(self.covariance)

    def assimilate(self, step: Step) -> Outcome:
        guess = FirstGuess(step.in_memory())
        root = self.covariance.resolve(guess.vector, guess.valid, guess.step.prior)
        found = guess.solve(self, guess.held(root))[0]
        posterior, counts = add_increments(step, guess.vector.unpack(root.apply(found.control)))
        results = found.results
        if step.tasks.lazy and guess.linear:
            results["posterior_mean"] = posterior_mean(step, posterior, results["prior_mean"])
        else:
            loaded = posterior.dataset.compute() if step.tasks.lazy else posterior.dataset
            results["posterior_mean"] = guess.observed(Arrays(posterior.layout, loaded))
        return Outcome(
            posterior, results, counts, diagnostics=found.diagnostics, series=found.series
        )


class FirstGuess:
    """H of a prior's mean plus an increment, for a step in memory.

    H reads the trajectory if there is one, and otherwise the state. `vector` and `valid` are of the
    state; `read_vector` and `read_valid` are of what H reads.
    """

    def __init__(self, step: Step, observed: Sequence[str] = ()) -> None:
        """The vectors end with any `observed` variables, which are not analysed."""
        self.step, self._read = step, step.trajectory or step
        self.read_vector = self.vector = vector_of(step.setup)
        if observed:
            self.read_vector = self.vector = vector_of(step.setup, (*self.vector.slices, *observed))
        self.read_valid = self.valid = self.vector.valid(step.prior)
        self._places = None
        if step.trajectory is not None:
            self.read_vector = vector_of(self._read.setup, tuple(self.vector.slices))
            self.read_valid = self.read_vector.valid(self._read.prior)
            self._places = self._places_in_state()
        self.linear = is_interpolation(self._read.plan, self.read_vector)

    def held(self, root: Root) -> Root:
        """A root of the state as one of what H reads: its increment holds through the window."""
        return root if self._places is None else _Held(root, self._places)

    def solve(self, method: Variational, root: Root) -> tuple[Solution, Linearisation]:
        """Minimise over the controls of a root of what H reads. Also returns the first guess."""
        first, status = self.at(root, np.zeros(root.size))
        again = None if self.linear else lambda control: self.at(root, control)[0]
        screened = screen(self.step, root.size, first, status)
        return method.solve(self.step, root.size, first, screened, again), first

    def at(self, root: Root, control: np.ndarray) -> tuple[Linearisation, np.ndarray]:
        """The guess at a control, which is zero if H is linear, and the observations' status."""
        read = self._read
        arrays = read.prior
        if not self.linear:
            arrays = self._moved(root.apply(control) if control.any() else 0.0)
        values, status = evaluate(read.plan, arrays, read.table)
        about = arrays, self.read_vector, self.read_valid
        h = cache(lambda: observation_tangent(read.setup, read.plan, read.table, *about))
        return Linearisation(
            values, lambda v: h().matrix @ root.apply(v), lambda y: root.adjoint(h().transposed @ y)
        ), status

    def observed(self, posterior: Arrays) -> np.ndarray:
        """H of the analysis, as it stands after any bounds."""
        read, vector = self._read, self.vector
        if self._places is not None or not self.linear:
            with np.errstate(invalid="ignore"):
                change = (vector.pack(posterior) - vector.pack(self.step.prior)).mean(axis=0)
            change = np.where(self.valid, change, 0.0)
            posterior = self._moved(change if self._places is None else change[self._places])
        return evaluate(read.plan, posterior, read.table)[0]

    @cached_property
    def _mean(self) -> np.ndarray:
        return np.where(self.read_valid, self.read_vector.pack(self._read.prior), 0.0).mean(axis=0)

    def _moved(self, increment: np.ndarray | float) -> Arrays:
        """What H reads, with the mean plus `increment` in every member."""
        prior, vector = self._read.prior, self.read_vector
        new, valid = vector.unpack(self._mean + increment), vector.unpack(self.read_valid)
        return prior.replace({n: np.where(valid[n], new[n], prior[n]) for n in new})

    def _places_in_state(self) -> np.ndarray:
        """For each point of the trajectory's vector, its place in the state's."""
        member, parts = self.vector.layout.member, []
        for name, part in self.vector.slices.items():
            end, path = (
                {d: n for d, n in step.prior.dataset.variables[name].sizes.items() if d != member}
                for step in (self.step, self._read)
            )
            places = np.arange(part.start, part.stop).reshape(*end.values(), 1)[..., 0]
            variable = xr.Variable(tuple(end), places)
            gone = {dim: 0 for dim in end if end[dim] != path.get(dim)}
            parts.append(variable.isel(gone).set_dims(path).values.ravel())
        return np.concatenate(parts)


class _Held(Root):
    """A state's increment at every time: `places` gives each point's place in the state."""

    def __init__(self, root: Root, places: np.ndarray) -> None:
        self.root, self.places = root, places
        self.size, self.state_size = root.size, len(places)

    def _apply(self, v: np.ndarray) -> np.ndarray:
        return self.root.apply(v)[self.places]

    def _adjoint(self, x: np.ndarray) -> np.ndarray:
        sums = [np.bincount(self.places, column, self.root.state_size) for column in x.T]
        return self.root.adjoint(np.column_stack(sums))
