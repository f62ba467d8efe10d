"""A mean state and a dense covariance, and how a run carries them."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr

from xda.engine.explicit.covariances import vector_of
from xda.engine.explicit.linear import observation_tangent
from xda.engine.moments import mean_and_spread
from xda.engine.setup import Setup
from xda.engine.step import Step
from xda.grid.layout import Array, Arrays
from xda.grid.unchecked import with_values
from xda.grid.vector import StateVector
from xda.kernels.gaussian.kalman import compress, spread

_DIMS = {"matrix": ("row", "column"), "root": ("mode", "column")}
_MEANINGS = {"matrix": "error covariance", "root": "square root of the matrix"}


@dataclass(frozen=True, eq=False)
class Estimate:
    """A Gaussian: a single state in memory, and a `root` (r, n) of its covariance."""

    setup: Setup
    vector: StateVector
    arrays: Arrays
    root: np.ndarray  # P = root' root; zero at points that are not `valid`
    valid: np.ndarray  # (n,)
    points: np.ndarray | None = None  # (r + 1, n) sigma points behind the root, kept for H

    @classmethod
    def of(
        cls, setup: Setup, names: Iterable[str], state: xr.Dataset, root: np.ndarray
    ) -> "Estimate":
        """`names` are the variables that the root spans, in its order."""
        vector, arrays = vector_of(setup, tuple(names)), Arrays(setup.layout, state)
        valid = vector.valid(arrays)
        root = root if valid.all() else np.where(valid, root, 0.0)
        return cls(setup, vector, arrays, root, valid)

    @cached_property
    def mean(self) -> np.ndarray:
        return self.vector.pack(self.arrays)[0]

    def ensemble(self, points: np.ndarray, dtype: type | None = None) -> xr.Dataset:
        """Vectors (m, n) as members, in `dtype` or in the state's own."""
        state, slices = self.arrays.dataset, self.vector.slices
        if dtype is not None:
            state = with_values(state, {n: state.variables[n].values.astype(dtype) for n in slices})
        # Labels are slow to make. They are reused if nothing else can change between cycles.
        others = [name for name in state.variables if name not in slices]
        if any(state.variables[n].size < 2 or n not in state.coords for n in others):
            return self.vector.ensemble(state, points)
        key = self.vector, len(points), *(state.variables[name].dtype for name in slices)
        labelled = self.setup.cached(key, lambda: self.vector.ensemble(state, points))
        old = labelled.variables
        values = {
            n: points[:, p].reshape(old[n].shape).astype(old[n].dtype) for n, p in slices.items()
        }
        return with_values(labelled, values)

    def observed_root(self, step: Step) -> np.ndarray:
        """The root at the observations (r, p), by the tangent of H about the mean."""
        about = self.arrays, self.vector, self.valid
        h = observation_tangent(step.setup, step.plan, step.table, *about)
        return (h.matrix @ self.root.T).T

    def moments(self) -> dict[str, Array]:
        """As `mean_and_spread`, with the spread from the covariance."""
        state, deviations = self.arrays.dataset, np.where(self.valid, spread(self.root), np.nan)
        slices, both = self.vector.slices, np.array([self.mean, deviations])
        others = [name for name in self.vector.layout.state_variables() if name not in slices]
        moments = mean_and_spread(state, others) if others else {}
        for name, part in slices.items():
            old = state.variables[name]
            moments[name] = both[:, part].reshape(2, *old.shape).astype(old.dtype)
        return moments

    def dataset(self, like: xr.Dataset | None = None, rank: int | None = None) -> xr.Dataset:
        """The covariance as users see it and as a run carries it, with the labels of `like`.

        With `rank`, the root has at most that many rows, and there is no matrix.
        """
        size, root = self.vector.size, compress(self.root)
        padded = np.zeros((min(rank or size, size), size))
        padded[: len(root)] = root
        values = {"root": padded} if rank else {"matrix": padded.T @ padded, "root": padded}
        if like is not None:
            return with_values(like, values)
        slices = self.vector.slices
        variables: dict[str, tuple] = {
            name: (_DIMS[name], array, {"long_name": _MEANINGS[name]})
            for name, array in values.items()
        }
        variables["start"] = "variable", [part.start for part in slices.values()]
        variables["stop"] = "variable", [part.stop for part in slices.values()]
        return xr.Dataset(variables, {"variable": list(slices)})
