"""The local particle filter: resampling in observation space, then merging in each block."""

import math
from collections.abc import Collection, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from xda.covariance.inflation import Inflations, rescale, spread
from xda.covariance.localization import Localization, Taper
from xda.engine.blocks.pairs import Pairs
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.select import Selector
from xda.engine.blocks.update import block_kernel
from xda.engine.blocks.variable import Block, BlockVariable, VariableSettings
from xda.engine.draws import Draws, distinct_keys
from xda.engine.observed.innovations import Departures
from xda.engine.step import Step
from xda.engine.transform.local import LocalAnalysis, System, global_weights
from xda.engine.transform.method import TransformMethod
from xda.engine.transform.parameters import place_shares
from xda.engine.transform.regression import (
    SerialRegression,
    refuse_max_observations,
    select_in_order,
)
from xda.errors import SettingsError, warn
from xda.grid.horizontal.space import Space
from xda.grid.layout import Field
from xda.grid.tasks import Result
from xda.kernels.compiling import plain
from xda.kernels.particle.local_pf import merge_points, merge_rows, tempering
from xda.kernels.particle.resampling import SCHEMES, Scheme, effective_size, normalised, resample
from xda.kernels.random import generator
from xda.methods.particle.jitter import make_room_for_bounds
from xda.methods.particle.likelihood import GaussianLikelihood, Likelihood

_LEAST_GAIN = 1e-100  # so that observations which favour different particles leave some weight
_FEW = 40  # particles, beyond which the default tempering fades
_STEADIED = 200  # particles, beyond which the default mixing rises to 1 and its noise fades
_MOST_NOISE = 0.4  # more would part a nonlinear H(x) from its state, and mislead the next pass
_FIGURES = ("passes", "effective_sample_size", "likelihood_used")


@dataclass(frozen=True)
class LocalPF(TransformMethod):
    """The local particle filter of Poterjoy (2016) and Poterjoy, Wicker and Buehner (2019).

    Each point weighs the particles by the observations near it, and blends resampled with
    unchanged particles so as to have the mean and variance that its weights give.

    Args:
        localization: A taper or a `Localization`. Without one, all observations act at once.
        inflation: One inflation, or a list that is applied in order.
        effective_size: The share of the particles that the weights are to keep effective. Each
            likelihood is raised to a power below 1 where needed; 0 turns that off. By default 0.5
            for up to 40 particles, and 0.5 sqrt(40 / N) for more.
        mixing: The share of each resampling that is taken. Below 1, copies stay distinct, but
            correlations lag behind. By default it is 1 and noise parts the copies, except that up
            to about 200 localised particles take 0.3, unless an observation is sharp and alone.
        passes: The most times that the observations are gone through, each time with the part of
            the likelihood that tempering has left over. If some is left after that, it warns.
        likelihood: The distribution of the observations' errors; by default Gaussian.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        seed: With the time, it decides the resampling and any additive inflation.
    """

    localization: Taper | Localization | None = None
    inflation: Inflations = None
    _: KW_ONLY
    effective_size: float | None = None
    mixing: float | None = None
    passes: int = 40
    likelihood: Likelihood | None = None
    resampling: Scheme = "systematic"
    seed: int = 0

    is_linear: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.effective_size is not None:
            self._check_number("effective_size", 0, 0.99)
        if self.mixing is not None:
            self._check_number("mixing", 0, 1, above=True)
        self._check_integer("passes")
        self._check_choice("resampling", *SCHEMES)
        if not isinstance(self.likelihood, Likelihood | None):
            raise self._refuse("likelihood", "a Likelihood, such as xda.StudentLikelihood(4)")
        refuse_max_observations(self.locality, "LocalPF")

    @property
    def unsupported(self) -> Collection[str]:
        """Whitening makes only Gaussian errors independent."""
        return () if self.likelihood is None else ("error_correlation",)

    def least_size(self, members: int) -> float:
        """The effective size to keep. Tempering biases, so by default it fades as N grows."""
        if self.effective_size is None:
            return 0.5 * math.sqrt(members * min(members, _FEW))
        return self.effective_size * members

    def shares(self, gains: np.ndarray, crowd: np.ndarray) -> np.ndarray:
        """The mixing and the partners' share (p, 2) of each resampling, given its gains (p, N).

        Mixing below 1 holds the correlations near the prior's. That steadies a few localised
        particles under weak or crowded observations, and is a bias elsewhere. There partners part
        the copies instead. They keep the covariance, and blur the shape by a bandwidth.

        `crowd` (p,) is the sum of the tapers between each observation and all that are used.
        """
        if self.mixing is not None:
            return np.tile([self.mixing, 0.0], (len(gains), 1))
        few = min(_STEADIED / gains.shape[1], 1)
        dominant = (np.minimum(gains.var(axis=1), 1) / np.maximum(crowd, 1)) ** 2
        steadied = (1 - dominant) * few**2 * (self.locality is not None)
        copies = np.maximum(gains - 1, 0).mean(axis=1)
        noise = 1.2 * few ** (1 / 3) * np.sqrt((1 - steadied) * copies)
        return np.c_[1 - 0.7 * steadied, np.minimum(noise, _MOST_NOISE)]

    def local_analysis(
        self, step: Step, departures: list[Result], reach: Reach | None
    ) -> LocalAnalysis:
        keys = step.observation_keys(self.seed, "local resampling")
        placed = [keys[index] for index in reach.placed] if reach else []
        warned = step.setup.cached(Resampler, set[str])
        resampler = Resampler(self, step.draws(self.seed), placed, warned)
        return Merging(step, departures, reach, resampler)


@dataclass(frozen=True)
class Resampler:
    """The work in observation space, on the S (p, N) and d (p,) of `Departures`.

    It gives a record for each observation: its `gains` (passes, N), `parents` (passes, 2, N) and
    `shares` (passes, 2), the least effective `size` of its weights, and the power that is `left`.
    """

    method: LocalPF
    draws: Draws
    keys: list[np.ndarray]  # of the observations, in each piece that has positions
    warned: set[str]  # shared by the analyses of a run

    def locally(self, pairs: Pairs, s: np.ndarray, d: np.ndarray) -> System:
        """S as it is, and the records (p,)."""
        x, stages, sizes = np.array(s, order="C"), [], np.full(len(s), float(s.shape[1]))
        left = s.any(axis=1).astype(float)  # the power of each likelihood that is still to come
        keys = distinct_keys(np.concatenate(self.keys)[pairs.order], left > 0)
        crowd = np.zeros(len(s))
        for first, tapers in pairs.batches(every=True):
            crowd += tapers.T @ left[first : first + tapers.shape[0]]
        for stage in range(self.method.passes):
            if not left.any():
                break
            prior, weights, logs = x.copy(), np.ones(x.shape), self._log_likelihoods(x, d[:, None])
            nearby, remaining = np.zeros(x.shape), left[:, None] * logs
            for first, tapers in pairs.batches(every=True):
                nearby += tapers.T @ remaining[first : first + tapers.shape[0]]
            power = left * tempering(nearby, self.method.least_size(s.shape[1]))
            left -= power
            gains = np.where(power[:, None] > 0, _gains(power[:, None] * logs), 0.0)
            parents = np.zeros((len(x), 2, x.shape[1]), np.int64)
            shares = self.method.shares(gains, crowd)
            for first, tapers in pairs.batches(every=True):
                starts, rows = tapers.indptr.tolist(), plain(tapers.indices, np.int64)
                for i in np.flatnonzero(power[first : first + tapers.shape[0]]).tolist():
                    j, near = first + i, slice(starts[i], starts[i + 1])
                    logs_now = power[j] * self._log_likelihoods(x[j], d[j])
                    k = parents[j] = self._draw(logs_now, generator(keys[j], stage))
                    taper = tapers.data[near]
                    merge_rows(prior, x, weights, rows[near], taper, gains[j], k, shares[j])
            stages.append((gains, parents, shares))
            sizes = np.minimum(sizes, weights.sum(axis=1) ** 2 / (weights**2).sum(axis=1))
        return s, self._records(stages, sizes, left, s.shape[1])

    def globally(self, s: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
        """One record (1, 1), with all the observations taken as one."""
        x, stages, left, size = np.array(s, order="C"), [], 1.0, float(s.shape[1])
        rng = self.draws.generator("local resampling")
        for _ in range(self.method.passes):
            logs = left * self._log_likelihoods(x, d[:, None]).sum(axis=0)
            share = tempering(logs[None], self.method.least_size(s.shape[1]))[0]
            g, k = _gains(share * logs), self._draw(share * logs, rng)
            shares = self.method.shares(g[None], np.ones(1))
            stages.append((g[None], k[None], shares))
            left, size = left * (1 - share), min(size, effective_size(share * logs))
            if not left:
                break
            rows, ones = np.arange(len(x)), np.ones(len(x))
            merge_rows(x.copy(), x, np.ones(x.shape), rows, ones, g, k, shares[0])
        return self._records(stages, np.array([size]), np.array([left]), s.shape[1])[None]

    def _records(
        self,
        stages: Sequence[tuple],
        sizes: np.ndarray,
        left: np.ndarray,
        members: int,
    ) -> np.ndarray:
        shape = len(stages), members
        draws = [
            ("gains", float, shape),
            ("parents", np.int64, (len(stages), 2, members)),
            ("shares", float, (len(stages), 2)),
        ]
        records = np.zeros(len(left), [*draws, ("size", float), ("left", float)])
        records["size"], records["left"] = sizes, left
        for stage, drawn in enumerate(stages):
            for (name, *_), values in zip(draws, drawn, strict=True):
                records[name][:, stage] = values
        if left.any() and not self.warned:
            self.warned.add("left")
            warn(
                f"LocalPF could not assimilate the whole likelihood in {len(stages)} passes: up to "
                f"{left.max():.1%} of an observation's weight was left out. Raise `passes` or use "
                "more particles, and look for observations far outside the ensemble. "
                "`likelihood_used` has the figure of each analysis."
            )
        return records

    def _log_likelihoods(self, s: np.ndarray, d: np.ndarray) -> np.ndarray:
        logs = (self.method.likelihood or GaussianLikelihood())((d - s) * (s.shape[-1] - 1) ** 0.5)
        if not np.isfinite(logs).all():
            raise SettingsError(
                f"LocalPF: {self.method.likelihood!r} gave a log density that is not finite, and "
                "so cannot be tempered. Use a likelihood that is nowhere zero."
            )
        return logs

    def _draw(self, logs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Parents and partners (2, N). Chance must decide whom a member is blended with."""
        order, parents = rng.permutation(len(logs)), np.empty(len(logs), np.int64)
        weights = np.exp(logs[order] - logs.max())
        parents[order] = order[resample(weights / weights.sum(), self.method.resampling, rng)]
        return np.stack([parents, rng.permutation(parents)])


def _gains(logs: np.ndarray) -> np.ndarray:
    return np.maximum(np.exp(normalised(logs)) * logs.shape[-1], _LEAST_GAIN)


class Merging(SerialRegression):
    """The serial filters' tasks, with the records of a Resampler in place of U."""

    def __init__(
        self, step: Step, departures: list[Result], reach: Reach | None, resampler: Resampler
    ) -> None:
        super().__init__(step, resampler.globally, departures, reach, resampler.locally)
        self._unplaced: list[Result] = []

    def figures(self) -> dict[str, Result]:
        """The diagnostics, once the kernels have been made."""
        tasks, members = self.step.tasks, self.step.setup.layout.members
        found = tasks.call(summary, list(self.solved.values()), self._unplaced, members)
        return dict(zip(_FIGURES, tasks.join([found], ((len(_FIGURES),),), float), strict=True))

    def local_kernel(self, near: list[int], selector: Selector) -> Result:
        pieces = [self.solved[index] for index in near]
        return block_kernel(self.step, merge_locally, pieces, selector)

    def parameter_kernel(
        self, fields: Sequence[Field], by_level: bool, placed: list[int]
    ) -> Result:
        assert self.reach is not None
        direct = sorted(set(range(len(self.departures))) - set(placed))
        if by_level and direct:
            raise SettingsError(
                f"LocalPF cannot localise {fields[0].name!r} in the vertical alone. Give the "
                "state and the observations a horizontal position, or use LETKF."
            )
        seen = ([index for index in self.reach.updating(f.name) if index in direct] for f in fields)
        drawn = [
            self.step.tasks.call(global_weights, self.weigh, self.system(tuple(s))) for s in seen
        ]
        self._unplaced += drawn
        pieces = [self.solved[i] for i in placed], [self.departures[i] for i in placed]
        where = self.step.setup.layout.space, self.reach.selector
        return block_kernel(self.step, merge_parameters, *pieces, *where, drawn)

    def global_kernel(self, names: Sequence[str]) -> Result:
        drawn = [self.global_weights(name) for name in names]
        self._unplaced += drawn
        return block_kernel(self.step, merge_globally, drawn)


def summary(pieces: list[Departures], drawn: list[np.ndarray | None], members: int) -> np.ndarray:
    """The most passes, the least effective size, and the least share of a likelihood used."""
    passes, size, left = 0, float(members), 0.0
    for records in (*(piece.innovations for piece in pieces), *drawn):
        if records is not None and len(records):
            passes = max(passes, records["gains"].shape[1])
            size, left = min(size, records["size"].min()), max(left, records["left"].max())
    return np.array([passes, size, 1 - left])


def merge_locally(block: Block, pieces: list[Departures], selector: Selector) -> None:
    for (columns, _, records, taper), target in select_in_order(block, pieces, selector):
        values = target.variable.values
        merge_points(values, columns, target.first, target.last, *_draws(records), taper)
        target.mark_reached(columns)
    for variable in block.variables:
        make_room_for_bounds(variable)


def merge_parameters(
    block: Block,
    pieces: list[Departures],
    unsolved: list[Departures],
    space: Space,
    selector: Selector,
    drawn: list[np.ndarray | None],
) -> None:
    """Merge a copy at each observation's place, and combine them. Direct observations follow."""
    for variable in block.variables:
        places = [
            np.asarray(piece.locations.points)[piece.status == 0]
            for piece in pieces
            if piece.locations and piece.locations.may_update(variable.name)
        ]
        if not (count := sum(map(len, places))):
            continue
        values = variable.values.reshape(len(variable.values), -1, 1)
        settings = VariableSettings(
            variable.name, values.shape[1:2], measure=variable.settings.measure
        )
        copies = BlockVariable(settings, values.repeat(count, axis=2), levels=variable.levels)
        at_places = Block(space, np.concatenate(places), [copies])
        merge_locally(at_places, pieces, selector)
        shares = place_shares(variable, at_places, unsolved, selector)[:, None]
        mean = copies.values @ shares
        # Each place copies other particles, so their mean would have lost spread that they keep.
        rescale(mean, spread(mean), np.sqrt(spread(copies.values) ** 2 @ shares))
        values[...] = mean
        variable.reached[:] = copies.reached.any(axis=1).reshape(variable.reached.shape)
    merge_globally(block, drawn)


def merge_globally(block: Block, drawn: list[np.ndarray | None]) -> None:
    for variable, each in block.paired(drawn):
        if each is not None:
            _, rows, count = variable.values.shape
            columns, taper = np.arange(count), np.ones((count, 1))
            merge_points(variable.values, columns, 0, rows, *_draws(each), taper)
            variable.reached[:] = True
        make_room_for_bounds(variable)


def _draws(records: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return plain(records["gains"]), plain(records["parents"], np.int64), plain(records["shares"])
