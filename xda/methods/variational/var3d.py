"""3D-Var: the increment U v that minimises v'v / 2 + |R^-1/2 (y - H(x + U v))|² / 2."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import xarray as xr

from xda.covariance.models.base import Covariance, Root, check_is_covariance
from xda.engine.explicit.covariances import vector_of
from xda.engine.explicit.increments import add_increments, posterior_mean
from xda.engine.explicit.linear import observation_tangent
from xda.engine.step import Outcome, Step
from xda.grid.layout import Arrays
from xda.methods.variational.base import Linearisation, Variational, evaluate
from xda.obs.linear import is_interpolation


@dataclass(frozen=True)
class Var3D(Variational):
    """Three-dimensional variational analysis of a single state, which it reads into memory.

    Given an ensemble, it shifts every member by the increment of their mean. If the model gives a
    trajectory, each observation meets it at its own time, and the increment holds throughout.

    Args:
        covariance: B, such as a `SpatialCovariance`.
        iterations: The most conjugate-gradient iterations in each outer loop.
        tolerance: They stop once the gradient's norm is this share of the first.
        outer_loops: The most times that a nonlinear operator is linearised.
        outer_tolerance: They stop once the full cost's gradient is this share of the first, or
            of 1 if that is larger.
    """

    covariance: Covariance

    def __post_init__(self) -> None:
        super().__post_init__()
        check_is_covariance(self.covariance)

    def assimilate(self, step: Step) -> Outcome:
        guesses = FirstGuess(step)
        root = self.covariance.resolve(guesses.vector, guesses.valid)
        return guesses.analyse(self, root)


class FirstGuess:
    """H of a prior's mean plus an increment that holds through the window, in memory."""

    def __init__(self, given: Step) -> None:
        self.given, self.step = given, given.in_memory()
        self.vector = vector_of(given.setup)
        self.valid = self.vector.valid(self.step.prior)
        # H reads the trajectory if there is one, whose points map onto those of the state.
        self._read = read = self.step.trajectory or self.step
        self._vector, self._valid, self._places = self.vector, self.valid, None
        if read is not self.step:
            self._vector = vector_of(read.setup, tuple(self.vector.slices))
            self._valid, self._places = self._vector.valid(read.prior), self._held()
        self.linear = is_interpolation(read.plan, self._vector)
        self._mean = None
        if not self.linear:
            self._mean = np.where(self._valid, self._vector.pack(read.prior), 0.0).mean(axis=0)

    def analyse(self, method: Variational, root: Root) -> Outcome:
        """Minimise over the controls of `root`, and add the increment to every member."""
        first, status = self.guess(root)
        again = None if self.linear else lambda control: self.guess(root, control)[0]
        found = method.solve(self.step, root.size, first, status, again)
        increment = root.apply(found.control)
        posterior, counts = add_increments(self.given, self.vector.unpack(increment))
        results, step = found.results, self.given
        if step.tasks.lazy and self.linear:
            after = posterior_mean(step, posterior, first.values)
        else:
            loaded = posterior.dataset.compute() if step.tasks.lazy else posterior.dataset
            after = self._after(Arrays(posterior.layout, loaded))
        results["posterior_mean"] = after
        return Outcome(
            posterior, results, counts, diagnostics=found.diagnostics, series=found.series
        )

    def guess(
        self, root: Root, control: np.ndarray | None = None
    ) -> tuple[Linearisation, np.ndarray]:
        """The guess at a control, by default zero, and the observations' status there."""
        read, places = self._read, self._places
        arrays = read.prior
        if self._mean is not None:
            increment = np.zeros(root.state_size) if control is None else root.apply(control)
            arrays = self._moved(increment)
        values, status = evaluate(read.plan, arrays, read.table)
        h = cache(
            lambda: observation_tangent(
                read.setup, read.plan, read.table, arrays, self._vector, self._valid
            )
        )

        def forward(control: np.ndarray) -> np.ndarray:
            increment = root.apply(control)
            return h().matrix @ (increment if places is None else increment[places])

        def adjoint(weights: np.ndarray) -> np.ndarray:
            x = h().transposed @ weights
            return root.adjoint(x if places is None else np.bincount(places, x, root.state_size))

        return Linearisation(values, forward, adjoint), status

    def _moved(self, increment: np.ndarray) -> Arrays:
        """What H reads, with the mean plus `increment` in every member."""
        prior, vector = self._read.prior, self._vector
        held = increment if self._places is None else increment[self._places]
        mean = vector.pack(prior).mean(axis=0) if self._mean is None else self._mean
        new, valid = vector.unpack(mean + held), vector.unpack(self._valid)
        return prior.replace({n: np.where(valid[n], new[n], prior[n]) for n in new})

    def _after(self, posterior: Arrays) -> np.ndarray:
        """H of the analysis, as it stands after any bounds."""
        read, vector = self._read, self.vector
        if self._places is not None or not self.linear:
            with np.errstate(invalid="ignore"):
                change = (vector.pack(posterior) - vector.pack(self.step.prior)).mean(axis=0)
            posterior = self._moved(np.where(self.valid, change, 0.0))
        return evaluate(read.plan, posterior, read.table)[0]

    def _held(self) -> np.ndarray:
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
