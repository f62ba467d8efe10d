"""Cycling a mean and a covariance. A filter supplies how they pass through the model and H."""

import math
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property

import dask.array as da
import numpy as np
import xarray as xr

from xda.covariance.inflation import Inflations, MultiplicativeInflation, as_inflations
from xda.engine.blocks.values import COUNTS, Slab, Treatment
from xda.engine.method import Method, Outcome
from xda.engine.observed.innovations import compare, report
from xda.engine.observed.whitening import whiten
from xda.engine.step import Setup, Step
from xda.engine.window import Forecast, Window
from xda.errors import ModelError, SettingsError
from xda.grid.labels import holds_dates
from xda.grid.layout import Arrays
from xda.grid.tasks import Tasks
from xda.grid.times import duration
from xda.grid.units import split_amount
from xda.grid.vector import StateVector
from xda.kernels.gaussian.kalman import compress, spread, symmetric, update
from xda.methods.kalman.estimate import (
    Belief,
    CovarianceLike,
    check_covariance,
    mean_and_root,
    require_small,
    root_of,
    vector_of,
)
from xda.models.error.noise import without_noise
from xda.obs.interpolation import Sample

_EITHER_SIDE = np.array([1.0, -1.0]) / math.sqrt(2)  # two members with mean 0 and spread 1


@dataclass(frozen=True, eq=False)
class Update:
    """The mean gains `weights @ root`, and the root becomes `transform @ root`."""

    root: np.ndarray  # (k, n) the prior's, with a row of zeros for each extra one of `project`
    weights: np.ndarray
    transform: np.ndarray
    observed: np.ndarray  # (k, p) the posterior root at the observations
    found: list
    used: bool
    counts: np.ndarray | None = None  # of a local update, which reaches only some points


@dataclass(frozen=True)
class GaussianFilter(Method):
    """A filter with a dense covariance. Subclasses define `project`, and `predict`.

    One that treats model error in its own way overrides `_forecast` in place of `predict`.
    """

    covariance: CovarianceLike = None
    model_error: CovarianceLike = None
    _: KW_ONLY
    model_error_per: float | str | None = None
    inflation: Inflations = None

    def __post_init__(self) -> None:
        for name in ("covariance", "model_error"):
            check_covariance(getattr(self, name), self._label(name))
        if not all(isinstance(each, MultiplicativeInflation) for each in self._inflations):
            raise self._refuse("inflation", "an xda.MultiplicativeInflation")
        if self.model_error_per is not None:
            if self.model_error is None or not split_amount(self.model_error_per)[0] > 0:
                raise self._refuse("model_error_per", "a positive time, given with model_error")

    @property
    def unsupported(self) -> Collection[str]:
        return ("hx", "log")

    def predict(self, window: Window, belief: Belief) -> tuple[xr.Dataset, np.ndarray]:
        """The mean state in memory at the window's end, and a root (k, n) without model error."""
        raise NotImplementedError

    def project(self, step: Step, belief: Belief) -> tuple[list[Sample], np.ndarray]:
        """The mean of H for each piece, and the root at the observations (k, p).

        Its first rows match those of `belief.root`. Any others are uncorrelated with the state.
        """
        raise NotImplementedError

    def begin(self, window: Window, initial: xr.Dataset) -> dict[str, xr.Dataset]:
        model = window.coupling.model
        if without_noise(model) is not model and self.model_error is None:
            raise SettingsError(
                f"{type(self).__name__} runs the model inside {type(model).__name__}, without its "
                "noise. Give the covariance of that noise as model_error=."
            )
        setup = window.coupling.setup(initial)
        vector = vector_of(setup)
        state, root, _ = self._start(vector, initial)
        single = vector_of(window.coupling.setup(state), tuple(vector.slices))
        self._model_error(window, single)  # a faulty one is refused before any forecast
        covariance = self._kept(Belief.of(single, state, root))[0]
        covariance.attrs["member_dimension"] = setup.layout.member or "member"
        return {"ensemble": state, "covariance": covariance}

    def advance(self, window: Window, state: xr.Dataset) -> tuple[Step, Outcome]:
        carried, coupling = window.carry["covariance"], window.coupling
        names = tuple(map(str, carried.variables["variable"].values))
        root = carried.variables["root"].values
        vector = vector_of(coupling.setup(state), names)
        belief = Belief.of(vector, state, root[root.any(axis=1)])
        state, root, points = self._forecast(window, belief, self._model_error(window, vector))
        step = window.step(Forecast(state))  # no trajectory: observations meet the window's end
        prior = Belief.of(vector_of(step.setup, names), state, root)
        if not np.isfinite(prior.root).all():
            raise ModelError(
                f"The covariance at {window.end} is not finite where the forecast is. The model "
                "or its tangent is unstable, or spreads missing values."
            )
        prior = replace(
            prior, root=compress(prior.root) if points is None else prior.root, points=points
        )
        posterior, outcome = self._analyse(step, prior)
        moments = {"prior": prior.moments(), "posterior": posterior.moments()}
        kept, diagnostics = self._kept(posterior, carried)
        carry = {"covariance": kept}
        return step, replace(outcome, carry=carry, moments=moments, diagnostics=diagnostics)

    def assimilate(self, step: Step) -> Outcome:
        setup, given = step.setup, step.prior.dataset
        vector = vector_of(setup)
        self._require_fits(vector)
        loaded = given.compute()
        state, root, basis = self._start(vector, loaded)
        own = Setup(state, step.table.columns, setup.options) if setup.layout.member else setup
        single = replace(Step.of(own, state, step.table), tasks=Tasks(), time=step.time)
        prior = Belief.of(vector_of(own, tuple(vector.slices)), state, root)
        change = self._update(single, prior)
        posterior, outcome = self._analyse(single, prior, change)
        arrays, count = Arrays(setup.layout, loaded), setup.layout.members
        series = {} if count > 1 else {"covariance": self._kept(posterior)[0]}
        if basis is not None:
            rows = symmetric(change.transform[:, : len(root)]) @ change.root[: len(root)]
            moves = math.sqrt(count - 1) * basis @ (rows - prior.root)
            values = vector.pack(arrays) + change.weights @ change.root + moves
        else:
            values = (prior.mean + change.weights @ change.root)[None]
        new, counts = _written(setup, vector, arrays, values, change)
        for name, array in new.items():
            if given.variables[name].chunks is not None:
                new[name] = da.from_array(array)
        return Outcome(step.prior.replace(new), outcome.results, counts, series=series)

    def _forecast(
        self, window: Window, belief: Belief, noise: np.ndarray
    ) -> tuple[xr.Dataset, np.ndarray, np.ndarray | None]:
        """As `predict`, with the rows of `noise` in the root, and any `Belief.points`."""
        state, root = self.predict(window, belief)
        return state, np.concatenate([root, noise]), None

    def _require_fits(self, vector: StateVector) -> None:
        require_small(vector, type(self).__name__)

    def _root(self, setting: str, vector: StateVector) -> np.ndarray:
        return root_of(getattr(self, setting), vector, self._label(setting))

    def _basis(self, anomalies: np.ndarray, vector: StateVector) -> np.ndarray:
        """Orthonormal combinations (N, r) of an ensemble's anomalies that serve as the root."""
        return np.eye(len(anomalies))

    def _kept(self, belief: Belief, like: xr.Dataset | None = None) -> tuple[xr.Dataset, dict]:
        """The covariance to carry, and diagnostics of what that leaves out."""
        return belief.dataset(like), {}

    def _start(
        self, vector: StateVector, given: xr.Dataset
    ) -> tuple[xr.Dataset, np.ndarray, np.ndarray | None]:
        """A single state in memory, the root of its covariance, and an ensemble's `_basis`."""
        name, layout = type(self).__name__, vector.layout
        self._require_fits(vector)
        if layout.members > 1 and self.covariance is not None:
            raise SettingsError(
                f"{name} takes its covariance from an ensemble. Leave out covariance=, or give "
                "a single state, such as the ensemble's mean."
            )
        if layout.members < 2 and self.covariance is None:
            raise SettingsError(
                f"{name} needs the covariance of a single state: give covariance=, or an ensemble."
            )
        state = given.compute()
        if layout.member is not None:
            state, root = mean_and_root(vector, state)
        if layout.members < 2:
            return state, self._root("covariance", vector), None
        basis = self._basis(root, vector)
        return state, basis.T @ root, basis

    def _model_error(self, window: Window, vector: StateVector) -> np.ndarray:
        """A root of this window's Q."""
        if self.model_error is None:
            return np.zeros((0, vector.size))
        root = self._root("model_error", vector)
        if self.model_error_per is None:
            return root
        per = duration(self.model_error_per, holds_dates(np.asarray(window.start)))
        return root * math.sqrt(window.length / per)

    def _update(self, step: Step, prior: Belief) -> Update:
        samples, observed = self.project(step, prior)
        root, pieces = prior.root, step.plan.pieces
        if len(observed) > len(root):
            root = np.pad(root, ((0, len(observed) - len(root)), (0, 0)))
        before = self._prior_factor
        found = compare(step, _with_spread(step, samples, before * observed), None)
        used = any((each.status == 0).any() for each in found)
        cycling = step.cycle is not None
        factor = math.prod(i.factor for i in self._inflations if used or i.acts_unobserved(cycling))
        weights, transform = np.zeros(len(root)), factor * np.eye(len(root))
        if used:
            scaled = []
            for piece, each in zip(pieces, found, strict=True):
                error = np.where(each.status == 0, step.table["error"][piece.rows], np.inf)
                scaled.append(replace(each, anomalies=(before * observed[:, piece.rows] / error).T))
            scaled = whiten(step, scaled)
            weights, transform = update(
                np.concatenate([each.anomalies for each in scaled]),
                np.concatenate([each.innovations for each in scaled]),
            )
            weights, transform = before * weights, factor * transform
        return Update(root, weights, transform, transform @ observed, found, used)

    def _analyse(
        self, step: Step, prior: Belief, change: Update | None = None
    ) -> tuple[Belief, Outcome]:
        change = change or self._update(step, prior)
        mean = prior.mean + change.weights @ change.root
        new, counts = _written(step.setup, prior.vector, prior.arrays, mean[None], change)
        arrays = prior.arrays.replace(new)
        after = _with_spread(step, step.plan.run(step.tasks, arrays, step.table), change.observed)
        posterior = Belief(prior.vector, arrays, change.transform @ change.root, prior.valid)
        return posterior, Outcome(arrays, report(step, change.found, after), counts)

    @cached_property
    def _inflations(self) -> tuple:
        return as_inflations(self.inflation)

    @cached_property
    def _prior_factor(self) -> float:
        return math.prod(i.factor for i in self._inflations if i.acts_on_prior)

    def _label(self, setting: str) -> str:
        return f"{type(self).__name__}: {setting}"


def _with_spread(step: Step, samples: list[Sample], observed: np.ndarray) -> list[Sample]:
    """Pairs of members that have the mean and spread of H, to be screened as any ensemble is."""
    pairs = spread(observed)[:, None] * _EITHER_SIDE
    return [
        Sample(sample.values + pairs[piece.rows], sample.status)
        for piece, sample in zip(step.plan.pieces, samples, strict=True)
    ]


def _written(
    setup: Setup, vector: StateVector, arrays: Arrays, values: np.ndarray, change: Update
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """New plain arrays within their bounds, with masked points as they were, and the COUNTS."""
    new, counts = vector.unpack(values), np.zeros((len(setup.fields), len(COUNTS)), int)
    for index, field in enumerate(setup.fields):
        if (name := field.name) in new:
            treatment = Treatment(name, math.prod(field.row_shape), bounds=setup.bounds.get(name))
            mask = arrays.mask(field)
            slab = Slab(treatment, arrays[name], None if mask is None else np.asarray(mask))
            np.copyto(slab.values, new[name].reshape(slab.values.shape), where=slab.valid)
            slab.reached[:] = True
            new[name], counts[index] = slab.close()
    updated = list(COUNTS).index("updated")
    counts[:, updated] *= change.used
    if change.counts is not None:
        counts[:, updated] = change.counts[:, updated]
    return new, counts
