"""One step of particles under Gaussian model error: where moves lead, and how well they fit.

The model errors of a tree's components are independent, so its moves are theirs side by side.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from xda.engine.draws import member_counters
from xda.engine.explicit.linear import observation_tangent
from xda.engine.observed.innovations import Departures, compare, member_values
from xda.engine.observed.whitening import Decorrelation
from xda.engine.step import Step
from xda.grid.layout import Arrays
from xda.grid.vector import StateVector
from xda.kernels import random
from xda.methods.particle.observed import used_rows
from xda.methods.particle.undefined import values_by_member
from xda.obs.linear import is_interpolation
from xda.obs.sample import Sample


@dataclass(eq=False)
class ComponentTransition:
    """Moves z (N, r) take the deterministic forecasts in `step`, in memory, to f + z @ root."""

    step: Step
    vector: StateVector
    whole_root: np.ndarray  # (r, n) of this step's Q
    screened: list[Departures] | None = None  # by default, those of the forecasts

    @cached_property
    def forecasts(self) -> np.ndarray:
        return self.vector.pack(self.step.prior)

    @cached_property
    def valid(self) -> np.ndarray:
        return self.vector.valid(self.step.prior)

    @cached_property
    def root(self) -> np.ndarray:
        return self.whole_root if self.valid.all() else self.whole_root * self.valid

    @property
    def is_full(self) -> bool:
        """Whether the model error has a direction for each value that is analysed."""
        reached = np.abs(self.root).sum(axis=0) > 0
        enough = np.count_nonzero(self.root.any(axis=1)) >= np.count_nonzero(self.valid)
        return self.step.idle or bool(enough and reached[self.valid].all())

    @cached_property
    def rows(self) -> np.ndarray:
        """The rows of the table that are used (p,), in the order of the pieces."""
        return used_rows(self.step, self._departures)

    @cached_property
    def samples(self) -> list[Sample]:
        return self.step.observe(self.step.prior)

    def moved(self, z: np.ndarray, rounded: bool = True) -> Arrays:
        """The particles after these moves, `rounded` to the state's own precision."""
        prior, new = self.step.prior, self.vector.unpack(self.forecasts + z @ self.root)
        if rounded:
            new = {name: array.astype(prior[name].dtype, order="C") for name, array in new.items()}
        return prior.replace(new)

    def residuals(self, samples: list[Sample]) -> np.ndarray:
        """(y - h) / error (p, N)."""
        hx = member_values(self.step.plan, self.step.tasks, samples)
        return self._scaled(self.step.table["value"][:, None] - hx)

    def residuals_of(self, moved: Arrays) -> np.ndarray:
        """Those of moved particles, with NaN for each one whose h is undefined."""
        found = self.residuals(self.step.observe(moved))
        if not np.isnan(found).any():
            return found
        return self._scaled(self.step.table["value"][:, None] - values_by_member(self.step, moved))

    def tangent(self) -> np.ndarray:
        step = self.step
        about = step.prior, self.vector, self.valid
        h = observation_tangent(step.setup, step.plan, step.table, *about)
        return self._scaled(h.matrix @ self.root.T)

    def coordinates(self) -> np.ndarray:
        size = np.linalg.norm(self.root, axis=0)
        noisy = size > 0
        values = self.forecasts[:, noisy] / size[noisy]  # so that units do not matter
        root = self.root[:, noisy] / size[noisy]
        return np.linalg.lstsq(root.T, (values - values.mean(axis=0)).T, rcond=None)[0].T

    @cached_property
    def _departures(self) -> list[Departures]:
        return compare(self.step, self.samples) if self.screened is None else self.screened

    def _scaled(self, columns: np.ndarray) -> np.ndarray:
        """The used rows of `columns` (rows of the table, m), over their errors."""
        return columns[self.rows] / self.step.table["error"][self.rows, None]


class Transition:
    """The moves z (N, r) of the whole state, and its p used observations."""

    def __init__(self, components: Mapping[str, ComponentTransition], key: int) -> None:
        """`key` decides this step's draws."""
        self.components, self.key = components, key
        self._parts = list(components.values())
        self._step = self._parts[0].step
        self._cuts = np.cumsum([len(part.whole_root) for part in self._parts])
        self.shape = self._step.setup.layout.members, int(self._cuts[-1])

    @property
    def is_observed(self) -> bool:
        return any(len(part.rows) for part in self._parts)

    @property
    def is_full(self) -> bool:
        return all(part.is_full for part in self._parts)

    @property
    def linear(self) -> bool:
        return all(is_interpolation(part.step.plan, part.vector) for part in self._parts)

    def normal(self, purpose: str) -> np.ndarray:
        """Standard normal draws (N, r)."""
        return random.normal(self._streams(purpose), np.arange(self.shape[1]))

    def uniform(self, purpose: str, count: int) -> np.ndarray:
        """Uniform draws (N, count)."""
        return random.uniform(self._streams(purpose), np.arange(count))

    def moved(self, z: np.ndarray, rounded: bool = True) -> dict[str, Arrays]:
        """Each component's particles after these moves, `rounded` to its own precision."""
        moves = zip(self.components.items(), np.split(z, self._cuts[:-1], axis=1), strict=True)
        return {name: part.moved(own, rounded) for (name, part), own in moves}

    @cached_property
    def innovations(self) -> np.ndarray:
        """d(0) (N, p). Zero where h is undefined, which only makes a proposal less apt."""
        return np.nan_to_num(self._whitened([part.residuals(part.samples) for part in self._parts]))

    def misfit(self, z: np.ndarray) -> np.ndarray:
        """d(z) = R^-1/2 (y - h(f + z @ root)) (N, p)."""
        moved = zip(self._parts, self.moved(z, rounded=False).values(), strict=True)
        return self._whitened([part.residuals_of(arrays) for part, arrays in moved])

    def tangent(self) -> np.ndarray:
        """S = R^-1/2 H root' (p, r), about the mean of the forecasts."""
        return self._decorrelated(block_diag(*(part.tangent() for part in self._parts)))

    def coordinates(self) -> np.ndarray:
        """The z (N, r) that come nearest to the forecasts' departures from their mean."""
        return np.hstack([part.coordinates() for part in self._parts])

    def _whitened(self, scaled: list[np.ndarray]) -> np.ndarray:
        return self._decorrelated(np.concatenate(scaled)).T

    @cached_property
    def _decorrelated(self) -> Decorrelation:
        rows = np.concatenate([part.step.rows[part.rows] for part in self._parts])
        step = self._step
        return Decorrelation(step.setup.options.error_correlation, step.all_observations, rows)

    def _streams(self, purpose: str) -> np.ndarray:
        return random.streams(
            random.key(self.key, purpose), member_counters(self._step.prior.dataset)
        )
