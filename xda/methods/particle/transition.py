"""One step of particles under Gaussian model error: where moves lead, and how well they fit."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xda.engine.observed.innovations import Departures, compare
from xda.engine.observed.whitening import whiten
from xda.engine.step import Step
from xda.grid.layout import Arrays
from xda.grid.vector import StateVector
from xda.kernels import random
from xda.obs.interpolation import Sample
from xda.obs.linear import is_interpolation, tangent_matrix


@dataclass(eq=False)
class Transition:
    """Moves z (N, r) take the deterministic forecasts in `step`, in memory, to f + z @ root."""

    step: Step
    vector: StateVector
    whole_root: np.ndarray  # (r, n) of this step's Q
    key: int  # decides this step's draws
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
    def shape(self) -> tuple[int, int]:
        return self.step.setup.layout.members, len(self.whole_root)

    @property
    def linear(self) -> bool:
        return is_interpolation(self.step.plan, self.vector)

    def normal(self, purpose: str) -> np.ndarray:
        """Standard normal draws (N, r)."""
        return random.normal(self._streams(purpose), np.arange(self.shape[1]))

    def uniform(self, purpose: str, count: int) -> np.ndarray:
        """Uniform draws (N, count)."""
        return random.uniform(self._streams(purpose), np.arange(count))

    def moved(self, z: np.ndarray, rounded: bool = True) -> Arrays:
        """The particles after these moves, `rounded` to the state's own precision."""
        prior, new = self.step.prior, self.vector.unpack(self.forecasts + z @ self.root)
        if rounded:
            new = {name: array.astype(prior[name].dtype, order="C") for name, array in new.items()}
        return prior.replace(new)

    def observe(self, arrays: Arrays) -> list[Sample]:
        return self.step.plan.run(self.step.tasks, arrays, self.step.table)

    @cached_property
    def rows(self) -> np.ndarray:
        """The rows of the table that are used (p,), in the order of the pieces."""
        pairs = zip(self.step.plan.pieces, self._found, strict=True)
        return np.concatenate([np.zeros(0, int), *(p.rows[f.status == 0] for p, f in pairs)])

    @cached_property
    def innovations(self) -> np.ndarray:
        """d(0) (N, p). Zero where h is undefined, which only makes a proposal less apt."""
        return np.nan_to_num(self._residuals(self._samples))

    def misfit(self, z: np.ndarray) -> np.ndarray:
        """d(z) = R^-1/2 (y - h(f + z @ root)) (N, p)."""
        return self._residuals(self.observe(self.moved(z, rounded=False)))

    def tangent(self) -> np.ndarray:
        """S = R^-1/2 H root' (p, r), about the mean of the forecasts."""
        step = self.step
        key = step.plan, self.valid.tobytes()
        known = step.setup.kept.get(Transition)
        if known is None or known[0] is not self.vector or known[1] != key or not self.linear:
            matrix = tangent_matrix(step.plan, step.prior, step.table, self.vector)
            known = step.setup.kept[Transition] = self.vector, key, matrix
        return self._whitened(known[2] @ self.root.T)

    def coordinates(self) -> np.ndarray:
        """The z (N, r) that come nearest to the forecasts' departures from their mean."""
        size = np.linalg.norm(self.root, axis=0)
        noisy = size > 0
        values = self.forecasts[:, noisy] / size[noisy]  # so that units do not matter
        root = self.root[:, noisy] / size[noisy]
        return np.linalg.lstsq(root.T, (values - values.mean(axis=0)).T, rcond=None)[0].T

    @cached_property
    def _samples(self) -> list[Sample]:
        return self.observe(self.step.prior)

    @cached_property
    def _found(self) -> list[Departures]:
        return compare(self.step, self._samples, None) if self.screened is None else self.screened

    def _streams(self, purpose: str) -> np.ndarray:
        layout, variables = self.step.setup.layout, self.step.prior.dataset.variables
        labels = variables[layout.member].values if layout.member in variables else None
        counters = np.arange(layout.members) if labels is None else random.labels(labels)
        return random.streams(random.key(self.key, purpose), counters)

    def _residuals(self, samples: list[Sample]) -> np.ndarray:
        hx = np.zeros((len(self.step.table), self.shape[0]))
        for piece, sample in zip(self.step.plan.pieces, samples, strict=True):
            hx[piece.rows] = sample.values
        return self._whitened(self.step.table["value"][:, None] - hx).T

    def _whitened(self, columns: np.ndarray) -> np.ndarray:
        """R^-1/2 times the used rows of `columns` (rows of the table, m)."""
        step, rows = self.step, self.rows
        scaled = np.zeros(columns.shape)
        scaled[rows] = columns[rows] / step.table["error"][rows, None]
        if step.setup.options.error_correlation is not None:
            pieces = step.plan.pieces
            pairs = zip(pieces, self._found, strict=True)
            whitened = whiten(step, [replace(f, anomalies=scaled[p.rows]) for p, f in pairs])
            for piece, each in zip(pieces, whitened, strict=True):
                scaled[piece.rows] = each.anomalies
        return scaled[rows]
