"""What particle methods share: weighing members, resampling them, and reporting on both.

H(x) is computed at once, even for a lazy prior, since the weights decide whose restart each member
takes. The fields stay lazy. A method is, in short:

    evidence = Evidence.of(step)
    return self.conclude(step, evidence, evidence.log_likelihood(self.likelihood))
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar, TypeAlias

import numpy as np
import xarray as xr

from xda.engine.blocks.mapping import Block, Companion, Kernel, map_together
from xda.engine.method import Method, Outcome
from xda.engine.moments import LOG_WEIGHT, log_weights, with_log_weights
from xda.engine.observed.innovations import Departures, compare, report
from xda.engine.observed.whitening import whiten
from xda.engine.step import Step
from xda.engine.window import Window
from xda.errors import ObservationError, StateError, warn
from xda.grid.blocks import block_slices
from xda.grid.horizontal.base import Grid
from xda.grid.labels import member_dimension
from xda.grid.layout import Array, Arrays
from xda.grid.tasks import Result, Tasks
from xda.grid.unchecked import is_chunked, with_values
from xda.kernels import random
from xda.kernels.particle.resampling import (
    SCHEMES,
    Scheme,
    effective_size,
    normalised,
    pick,
    resample,
    tempered,
)
from xda.methods.particle.likelihood import (
    GaussianLikelihood,
    Likelihood,
    LogDensity,
    residuals,
    user_log_density,
)
from xda.obs.interpolation import Sample

# shift(old, new) adds to `new` (N, m), the values after resampling, given those before it.
Shift: TypeAlias = Callable[[np.ndarray, np.ndarray], None]

_JITTER_TERMS = 8  # anomalies in each draw: nearly normal, at a cost linear in N
_JITTER_SIZE = 5.0  # the least effective size of the weights behind the jitter's covariance
_SLOT_LABELS = ("initial_position",)  # these belong to a member's place, as its label does


@dataclass(frozen=True, eq=False)
class Evidence:
    """Particles against the observations, piece by piece and in memory."""

    step: Step
    samples: list[Sample]
    found: list[Departures]

    @classmethod
    def of(cls, step: Step, particles: Arrays | None = None) -> "Evidence":
        """From the prior, or from other `particles` on the grid that H was planned for."""
        particles = (step.trajectory or step).prior if particles is None else particles
        samples, members = (
            step.plan.run(step.tasks, particles, step.table),
            step.setup.layout.members,
        )
        if step.tasks.lazy:
            parts = step.tasks.map(_with_status, [(sample, members) for sample in samples])
            whole = np.asarray(step.plan.collect(step.tasks, parts, members + 1))
            each = (whole[piece.rows] for piece in step.plan.pieces)
            samples = [Sample(part[:, :-1], part[:, -1].astype(np.int8)) for part in each]
            step = replace(step, tasks=Tasks())
        return cls(step, samples, compare(step, samples, None))

    @cached_property
    def whitened(self) -> list[Departures]:
        return whiten(self.step, self.found)

    @cached_property
    def residuals(self) -> np.ndarray:
        """R^-1/2 (value - H(x)) of the used observations (p, N)."""
        parts = [residuals(piece)[piece.status == 0] for piece in self.whitened]
        return np.concatenate([np.empty((0, self.step.setup.layout.members)), *parts])

    @cached_property
    def rows(self) -> np.ndarray:
        """The table's rows (p,) that are used, in the order of `residuals`."""
        pairs = zip(self.step.plan.pieces, self.found, strict=True)
        return np.concatenate([np.empty(0, int), *(p.rows[f.status == 0] for p, f in pairs)])

    def log_likelihood(self, likelihood: Likelihood | LogDensity | None = None) -> np.ndarray:
        """Each particle's (N,), up to a constant. The default is Gaussian."""
        likelihood = GaussianLikelihood() if likelihood is None else likelihood
        if isinstance(likelihood, Likelihood):
            return likelihood(self.residuals).sum(axis=0)
        if not len(self.rows):
            return np.zeros(self.step.setup.layout.members)
        pairs, table = zip(self.samples, self.found, strict=True), self.step.table
        hx = np.concatenate([sample.values[piece.status == 0] for sample, piece in pairs])
        value, error = table["value"][self.rows], table["error"][self.rows]
        return user_log_density(likelihood, value, hx, error).sum(axis=0)


@dataclass(frozen=True, eq=False)
class Selection:
    """The members after an analysis: each takes its parent, is shifted, and has a weight."""

    log_weights: np.ndarray  # (N,) normalised
    effective_size: float  # before any resampling
    parents: np.ndarray | None = None  # (N,), or None without resampling
    shifts: tuple[Shift, ...] = ()

    def applied(self, old: np.ndarray) -> np.ndarray:
        """What becomes of values (N, m), such as H(x), if treated like any other variable."""
        new = old.copy() if self.parents is None else old[self.parents]
        for shift in self.shifts:
            shift(old, new)
        return new


@dataclass(frozen=True, eq=False)
class Jitter:
    """Noise for the copies, with a multiple of the ensemble's weighted covariance.

    Each draw is a normal combination of the anomalies of a few members, picked by their weights.
    """

    copies: np.ndarray  # (c,)
    weights: np.ndarray | None  # (N,) of the old members; None to draw from the new ones
    donors: np.ndarray  # (terms, c)
    factors: np.ndarray  # (terms, c)

    def __call__(self, old: np.ndarray, new: np.ndarray) -> None:
        centred = new - new.mean(axis=0) if self.weights is None else old - self.weights @ old
        terms = zip(self.donors, self.factors, strict=True)
        new[self.copies] += sum(factor[:, None] * centred[donor] for donor, factor in terms)


class ParticleMethod(Method):
    """A method with weighted members. Subclasses are dataclasses with some of these fields."""

    seed: int = 0
    resampling: Scheme = "systematic"
    threshold: float = 0.5
    regularization: float | None = 0.0
    cycling_regularization: ClassVar[float] = 0.0  # what None stands for while cycling

    def __post_init__(self) -> None:
        self._check_integer("seed", 0)
        self._check_choice("resampling", *SCHEMES)
        self._check_number("threshold", 0, 1)
        if self.regularization is not None:
            self._check_number("regularization")

    @property
    def respects_weights(self) -> bool:
        return True

    def begin(self, window: Window, initial: xr.Dataset) -> dict[str, xr.Dataset]:
        member = member_dimension(initial)
        if member is None or not initial.sizes[member]:
            return {"ensemble": initial}  # the analysis says what is wrong
        return {"ensemble": with_log_weights(initial, _log_weights(initial))}

    def conclude(
        self,
        step: Step,
        evidence: Evidence,
        increments: np.ndarray,
        particles: Arrays | None = None,
        counts: Array | None = None,
    ) -> Outcome:
        """Add `increments` (N,) to the prior's log weights, resample if need be, and report.

        `evidence` is the prior's. A method that has moved the members itself gives them as
        `particles`, with the `counts` of that move.
        """
        return self.outcome(step, evidence, self.select(step, increments), particles, counts)

    def select(self, step: Step, increments: np.ndarray) -> Selection:
        """The new weights, or if they are too uneven the parents and the jitter."""
        total = _log_weights(step.prior.dataset) + increments
        if not np.isfinite(total.max()):
            raise ObservationError(
                f"{_when(step)}no particle can have given these observations: every weight is zero "
                "or undefined. Check their values and errors, or use a likelihood with wider tails."
            )
        total, members = normalised(total), len(total)
        size = effective_size(total)
        if size >= self.threshold * members:
            return Selection(total, size)
        parents = self.parents(step, total)
        jitter = self.jitter(step, parents, total)
        return Selection(np.full(members, -np.log(members)), size, parents, jitter)

    def parents(self, step: Step, log_weights: np.ndarray) -> np.ndarray:
        rng = random.generator(self.seed, "resampling", step.cycle)
        return resample(np.exp(normalised(log_weights)), self.resampling, rng)

    def jitter(
        self, step: Step, parents: np.ndarray, log_weights: np.ndarray | None
    ) -> tuple[Shift, ...]:
        """The regularisation, from the old members with these weights, or else the new members."""
        members = len(parents)
        copies = np.flatnonzero(parents != np.arange(members))
        strength = self.regularization
        if strength is None:  # jitter serves the next forecast; a single analysis it only blurs
            strength = 0.0 if step.cycle is None else self.cycling_regularization
        if not strength or not len(copies):
            return ()
        values = sum(np.prod(field.shape, dtype=int) for field in step.setup.fields)
        bandwidth = strength * members ** (-1 / (values + 4))  # Scott's rule
        # A collapsed ensemble has no covariance, and without noise its copies would never part.
        floor = min(_JITTER_SIZE, members / 2)
        weights = None if log_weights is None else tempered(log_weights, floor)
        rng, shape = random.generator(self.seed, "jitter", step.cycle), (_JITTER_TERMS, len(copies))
        donors = pick(np.ones(members) if weights is None else weights, rng.random(shape))
        factors = rng.standard_normal(shape) * bandwidth / np.sqrt(_JITTER_TERMS)
        return (Jitter(copies, weights, donors, factors),)

    def outcome(
        self,
        step: Step,
        evidence: Evidence,
        chosen: Selection,
        particles: Arrays | None = None,
        counts: Array | None = None,
    ) -> Outcome:
        """Carry out a Selection on the prior, or on `particles`. See `conclude`."""
        layout, old = step.setup.layout, step.prior if particles is None else particles
        if LOG_WEIGHT in old.dataset.data_vars:
            raise StateError(f"{LOG_WEIGHT} must be a coordinate: use .set_coords({LOG_WEIGHT!r}).")
        self._report_collapse(step, chosen.effective_size)
        state = old.dataset if chosen.parents is None else inherit(old.dataset, chosen.parents)
        posterior = Arrays(layout, with_log_weights(state, chosen.log_weights))
        moved = chosen.parents is not None or bool(chosen.shifts)

        def work(grid: Grid) -> tuple[Kernel, list[tuple]]:
            return shift_block, [(chosen.shifts, moved)] * len(
                block_slices(step.setup.blocks(grid))
            )

        if moved or counts is None:
            donors = [Companion(old, bounded=False)] if chosen.shifts else []
            (new, *_), own = map_together(step, Companion(posterior), donors, work, False, None)
            posterior = posterior.replace(new) if moved else posterior
            counts = own if counts is None else np.maximum(counts, own)
        after: list[Result] = [
            Sample(chosen.applied(s.values.T).T, s.status) for s in evidence.samples
        ]
        altered = chosen.shifts or particles is not None or (moved and step.setup.bounds)
        if altered and step.trajectory is None:
            again = step.plan.run(step.tasks, posterior, step.table)
            for index, piece in enumerate(step.plan.pieces):
                after[index] = again[index] if piece.source.follows_state else after[index]
        diagnostics = {
            "effective_sample_size": chosen.effective_size,
            "resampled": float(chosen.parents is not None),
        }
        results = report(step, evidence.found, after, posterior)
        return Outcome(posterior, results, counts, diagnostics=diagnostics)

    def _report_collapse(self, step: Step, size: float) -> None:
        members = step.setup.layout.members
        if size < min(2, 1 + 0.1 * (members - 1)) and not step.setup.kept.get(ParticleMethod):
            step.setup.kept[ParticleMethod] = True  # once in a run
            warn(
                f"{_when(step)}the weights of {type(self).__name__} collapsed: {members} particles "
                f"count for {size:.2f}. If `effective_sample_size` is often so low, use more "
                "particles, fewer observations at a time, a heavy-tailed likelihood or LocalPF."
            )


def inherit(state: xr.Dataset, parents: np.ndarray) -> xr.Dataset:
    """Give each member all that its parent has, `source_file` included, except its label."""
    member, taken = member_dimension(state), {}
    for name, variable in state.variables.items():
        if member in variable.dims and name not in state.xindexes and name not in _SLOT_LABELS:
            new: Array = np.take(variable.data, parents, axis=variable.dims.index(member))
            taken[name] = new.rechunk(variable.chunks) if is_chunked(variable) else new
    return with_values(state, taken)


def shift_block(block: Block, shifts: Sequence[Shift], moved: bool) -> None:
    """The slabs are those of the resampled members and then, if there are shifts, the old ones."""
    half = len(block.slabs) // 2 if shifts else len(block.slabs)
    for slab in block.slabs[:half]:
        slab.reached[:] = moved
    for slab, donor in zip(block.slabs[:half], block.slabs[half:], strict=False):
        # Where an old member is missing, all count as zero: there are no anomalies to shift by.
        old = np.where(donor.valid, donor.values, 0.0).reshape(len(donor.values), -1)
        for shift in shifts:
            shift(old, slab.values.reshape(old.shape))


def _log_weights(state: xr.Dataset) -> np.ndarray:
    given, members = log_weights(state), state.sizes[member_dimension(state)]
    return np.full(members, -np.log(members)) if given is None else given


def _with_status(sample: Sample, members: int) -> np.ndarray:
    values = np.broadcast_to(sample.values, (len(sample.values), members))
    return np.column_stack([values, sample.status])


def _when(step: Step) -> str:
    return "In this analysis " if step.cycle is None else f"At {step.time}, "
