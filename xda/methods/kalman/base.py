"""Cycling a mean and a covariance. A filter supplies how they pass through the model and H."""

import math
from collections.abc import Collection
from dataclasses import KW_ONLY, dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import xarray as xr

from xda.covariance.inflation import Inflations, MultiplicativeInflation, as_inflations
from xda.engine.blocks.variable import COUNTS, UPDATED, BlockVariable, VariableSettings
from xda.engine.explicit.covariances import (
    CovarianceLike,
    check_covariance,
    mean_and_root,
    require_small,
    root_of,
    vector_of,
)
from xda.engine.explicit.increments import observed_moments
from xda.engine.explicit.model_error import (
    check_model_error_per,
    error_period,
    model_step,
    require_noise_described,
    step_ends,
)
from xda.engine.explicit.screening import flag_unanalysed, reads_unanalysed, require_operators
from xda.engine.method import Checkpoint, Method
from xda.engine.observed.innovations import Departures, Stacked, compare, report
from xda.engine.observed.whitening import whiten
from xda.engine.setup import Setup
from xda.engine.step import Outcome, Outcomes, Step, Steps
from xda.engine.window import Window
from xda.errors import ModelError, SettingsError
from xda.grid.components import Components
from xda.grid.layout import Arrays
from xda.grid.tasks import Tasks
from xda.grid.times import later
from xda.grid.vector import StateVector
from xda.kernels.gaussian.kalman import compress, spread, symmetric, update
from xda.methods.kalman.estimate import Estimate
from xda.models.forecast import Forecast
from xda.obs.sample import Sample

_EITHER_SIDE = np.array([1.0, -1.0]) / math.sqrt(2)  # two members with mean 0 and spread 1


@dataclass(frozen=True, eq=False)
class Update:
    """The mean gains `weights @ root`, and the root becomes `transform @ root`."""

    root: np.ndarray  # (k, n) the prior's, with a row of zeros for each extra one of `project`
    weights: np.ndarray
    transform: np.ndarray
    observed: np.ndarray  # (k, p) the posterior root at the observations
    departures: list[Departures]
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
    time_step: float | str | None = None

    def __post_init__(self) -> None:
        for name in ("covariance", "model_error"):
            check_covariance(getattr(self, name), self._label(name))
        for each in self._inflations:
            if not isinstance(each, MultiplicativeInflation) or each.capped or each.entries:
                wanted = "an xda.MultiplicativeInflation, of one factor and not capped"
                raise self._refuse("inflation", wanted)
        check_model_error_per(self)
        self._check_duration("time_step")

    @property
    def unsupported(self) -> Collection[str]:
        return ("hx", "log")

    def predict(self, window: Window, estimate: Estimate) -> tuple[xr.Dataset, np.ndarray]:
        """The mean state in memory at the window's end, and a root (k, n) without model error."""
        raise NotImplementedError

    def project(self, step: Step, estimate: Estimate) -> tuple[list[Sample], np.ndarray]:
        """The mean of H for each piece, and the root at the observations (k, p).

        Its first rows match those of `estimate.root`. Any others are uncorrelated with the state.
        """
        raise NotImplementedError

    def begin(self, window: Window, initial: Components) -> Checkpoint:
        name = window.only_component(self, "its one covariance would have to span them all")
        require_noise_described(self, window)
        setup = window.setups.of(name, initial[name])
        state, root, _ = self._start(setup, initial[name])
        first = Estimate.of(window.setups.of(name, state), vector_of(setup).slices, state, root)
        self._model_error(window, first)  # a faulty one is refused before any forecast
        covariance = self._carried(first)[0]
        covariance.attrs["member_dimension"] = setup.layout.member or "member"
        return {name: {"ensemble": state, "covariance": covariance}}

    def advance(self, window: Window, states: Components) -> tuple[Steps, Outcomes]:
        ((name, state),) = states.items()
        carried = window.carry[name]["covariance"]
        names = [str(key) for key in carried.variables["variable"].values]
        root = carried.variables["root"].values
        start = Estimate.of(window.setups.of(name, state), names, state, root[root.any(axis=1)])

        noise, prior = self._model_error(window, start), start
        for leg in self._legs(window):
            if prior is not start:
                prior = replace(prior, root=self._reduced(prior))
            share = math.sqrt(leg.length / window.length)
            state, root, points = self._forecast(leg, prior, share * noise)
            prior = Estimate.of(window.setups.of(name, state), names, state, root)
            if not np.isfinite(prior.root).all():
                raise ModelError(
                    f"The covariance at {leg.end} is not finite where the forecast is. The model "
                    "or its tangent is unstable, or spreads missing values."
                )
        steps = window.steps({name: Forecast(state)})  # observations meet the window's end
        root = compress(prior.root) if points is None else prior.root
        prior = replace(prior, root=root, points=points)

        posterior, outcome = self._analyse(steps[name], prior, self._update(steps[name], prior))
        moments = {"prior": prior.moments(), "posterior": posterior.moments()}
        kept, diagnostics = self._carried(posterior, carried)
        carry = {"covariance": kept}
        return steps, {
            name: replace(outcome, carry=carry, moments=moments, diagnostics=diagnostics)
        }

    def assimilate(self, step: Step) -> Outcome:
        setup, given, vector = step.setup, step.prior.dataset, vector_of(step.setup)
        self._require_fits(vector)
        loaded = given.compute()
        state, root, basis = self._start(setup, loaded)
        own = Setup(state, step.table.columns, setup.options) if setup.layout.member else setup
        single = replace(step.with_prior(own, state), tasks=Tasks())
        prior = Estimate.of(own, vector.slices, state, root)
        change = self._update(single, prior)
        posterior, outcome = self._analyse(single, prior, change)

        arrays, count = Arrays(setup.layout, loaded), setup.layout.members
        series = {} if count > 1 else {"covariance": self._carried(posterior)[0]}
        if basis is not None:
            rows = symmetric(change.transform[:, : len(root)]) @ change.root[: len(root)]
            moves = math.sqrt(count - 1) * basis @ (rows - prior.root)
            values = vector.pack(arrays) + change.weights @ change.root + moves
        else:
            values = (prior.mean + change.weights @ change.root)[None]
        new, counts = _masked_and_bounded(setup, vector, arrays, values, change)
        results = outcome.results
        if basis is not None:
            results = results | self._of_members(step, arrays.replace(new), results)
            if basis.shape[1] < min(count - 1, vector.size):  # they have modes beyond the root's
                inflation = (1 - self._prior_factor**-2) * results["prior_spread"] ** 2
                results["prior_spread"] = np.sqrt(
                    observed_moments(step, arrays)[1] ** 2 + inflation
                )
        return Outcome(step.replaced(new), results, counts, series=series)

    def _of_members(self, step: Step, posterior: Arrays, results: dict) -> dict:
        """H of the members, which have bounds, modes and variables that the Gaussian lacks."""
        names = "posterior_mean", "posterior_spread"
        return {
            name: np.where(np.isnan(found), results[name], found)
            for name, found in zip(names, observed_moments(step, posterior), strict=True)
        }

    def _legs(self, window: Window) -> list[Window]:
        """The parts of a window, after each of which its share of the model error is added."""
        as_rate = self.time_step is not None or self.model_error_per is not None
        if not as_rate or (step := model_step(self, window)) is None:
            return [window]
        inside = (later(window.start, end) for end in step_ends(window, step)[:-1])
        edges = pairwise([window.start, *inside, window.end])
        return [replace(window, start=start, end=end) for start, end in edges]

    def _reduced(self, estimate: Estimate) -> np.ndarray:
        """The root that goes on from one leg to the next."""
        return compress(estimate.root)

    def _forecast(
        self, window: Window, estimate: Estimate, noise: np.ndarray
    ) -> tuple[xr.Dataset, np.ndarray, np.ndarray | None]:
        """As `predict`, with the rows of `noise` in the root, and any `Estimate.points`."""
        state, root = self.predict(window, estimate)
        return state, np.concatenate([root, noise]), None

    def _require_fits(self, vector: StateVector) -> None:
        require_small(vector, type(self).__name__)

    def _root(
        self, setting: str, setup: Setup, vector: StateVector, state: Arrays | None = None
    ) -> np.ndarray:
        return root_of(getattr(self, setting), setup, vector, self._label(setting), state)

    def _basis(self, anomalies: np.ndarray, vector: StateVector) -> np.ndarray:
        """Orthonormal combinations (N, r) of an ensemble's anomalies that serve as the root."""
        return np.eye(len(anomalies))

    def _carried(
        self, estimate: Estimate, like: xr.Dataset | None = None
    ) -> tuple[xr.Dataset, dict]:
        """The covariance to carry, and diagnostics of what that leaves out."""
        return estimate.dataset(like), {}

    def _start(
        self, setup: Setup, given: xr.Dataset
    ) -> tuple[xr.Dataset, np.ndarray, np.ndarray | None]:
        """A single state in memory, the root of its covariance, and an ensemble's `_basis`."""
        name, layout, vector = type(self).__name__, setup.layout, vector_of(setup)
        self._require_fits(vector)
        require_operators(self, setup)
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
            return state, self._root("covariance", setup, vector), None
        basis = self._basis(root, vector)
        return state, basis.T @ root, basis

    def _model_error(self, window: Window, estimate: Estimate) -> np.ndarray:
        """A root of this window's Q."""
        if self.model_error is None:
            return np.zeros((0, estimate.vector.size))
        root = self._root("model_error", estimate.setup, estimate.vector, estimate.arrays)
        return root * math.sqrt(window.length / error_period(self, window))

    def _update(self, step: Step, prior: Estimate) -> Update:
        return self._update_by(step, prior, *self.project(step, prior))

    def _update_by(
        self, step: Step, prior: Estimate, samples: list[Sample], observed: np.ndarray
    ) -> Update:
        """The update, from what `project` gives."""
        root, pieces = prior.root, step.plan.pieces
        if (reads := reads_unanalysed(step.setup, step.plan)).any():
            samples = [replace(sample, status=sample.status.copy()) for sample in samples]
            for piece, sample in zip(pieces, samples, strict=True):
                flag_unanalysed(sample.status, reads[piece.rows], spread(observed[:, piece.rows]))
        if len(observed) > len(root):
            root = np.pad(root, ((0, len(observed) - len(root)), (0, 0)))
        before = self._prior_factor
        departures = compare(step, _with_spread(step, samples, before * observed))
        used = any((each.status == 0).any() for each in departures)
        cycling = step.cycle is not None
        factor = math.prod(i.number for i in self._inflations if used or i.acts_unobserved(cycling))
        weights, transform = np.zeros(len(root)), factor * np.eye(len(root))
        if used:
            scaled = []
            for piece, each in zip(pieces, departures, strict=True):
                error = np.where(each.status == 0, step.table["error"][piece.rows], np.inf)
                scaled.append(replace(each, anomalies=(before * observed[:, piece.rows] / error).T))
            whitened = Stacked.of(whiten(step, scaled))
            weights, transform = update(whitened.s, whitened.d)
            weights, transform = before * weights, factor * transform
        return Update(root, weights, transform, transform @ observed, departures, used)

    def _analyse(self, step: Step, prior: Estimate, change: Update) -> tuple[Estimate, Outcome]:
        mean = prior.mean + change.weights @ change.root
        new, counts = _masked_and_bounded(
            step.setup, prior.vector, prior.arrays, mean[None], change
        )
        arrays = prior.arrays.replace(new)
        after = _with_spread(step, self._observe_state(step, arrays), change.observed)
        posterior = replace(prior, arrays=arrays, root=change.transform @ change.root, points=None)
        return posterior, Outcome(arrays, report(step, change.departures, after), counts)

    def _observe_state(self, step: Step, arrays: Arrays) -> list[Sample]:
        return step.observe(arrays)

    @cached_property
    def _inflations(self) -> tuple:
        return as_inflations(self.inflation)

    @cached_property
    def _prior_factor(self) -> float:
        return math.prod(i.number for i in self._inflations if i.acts_on_prior)

    def _label(self, setting: str) -> str:
        return f"{type(self).__name__}: {setting}"


def _with_spread(step: Step, samples: list[Sample], observed: np.ndarray) -> list[Sample]:
    """Pairs of members that have the mean and spread of H, to be screened as any ensemble is."""
    pairs = spread(observed)[:, None] * _EITHER_SIDE
    return [
        Sample(sample.values + pairs[piece.rows], sample.status)
        for piece, sample in zip(step.plan.pieces, samples, strict=True)
    ]


def _masked_and_bounded(
    setup: Setup, vector: StateVector, arrays: Arrays, values: np.ndarray, change: Update
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """New plain arrays within their bounds, with masked points as they were, and the COUNTS."""
    new, counts = vector.unpack(values), np.zeros((len(setup.fields), len(COUNTS)), int)
    for index, field in enumerate(setup.fields):
        if (name := field.name) in new:
            settings = VariableSettings(name, field.row_shape, bounds=setup.bounds.get(name))
            mask = arrays.mask(field)
            variable = BlockVariable(
                settings, arrays[name], None if mask is None else np.asarray(mask)
            )
            np.copyto(
                variable.values, new[name].reshape(variable.values.shape), where=variable.valid
            )
            variable.reached[:] = True
            new[name], counts[index] = variable.close()
    counts[:, UPDATED] *= change.used
    if change.counts is not None:
        counts[:, UPDATED] = change.counts[:, UPDATED]
    return new, counts
