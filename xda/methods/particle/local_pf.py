"""The local particle filter: resampling in observation space, then merging in each block."""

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
from xda.errors import SettingsError
from xda.grid.horizontal.space import Space
from xda.grid.layout import Field
from xda.grid.tasks import Result
from xda.kernels.compiling import plain
from xda.kernels.particle.local_pf import merge_points, merge_rows, tempering
from xda.kernels.particle.resampling import SCHEMES, Scheme, normalised, resample
from xda.kernels.random import generator
from xda.methods.particle.likelihood import GaussianLikelihood, Likelihood

_LEAST_GAIN = 1e-100  # so that observations which favour different particles leave some weight


@dataclass(frozen=True)
class LocalPF(TransformMethod):
    """The local particle filter of Poterjoy (2016) and Poterjoy, Wicker and Buehner (2019).

    Each point weighs the particles by the observations near it, and blends resampled with
    unchanged particles so as to have the mean and variance that its weights give.

    Args:
        localization: A taper or a `Localization`. Without one, all observations act at once.
        inflation: One inflation, or a list that is applied in order.
        effective_size: The share of the particles that the weights are to keep effective. Each
            likelihood is raised to a power below 1 where needed; 0 turns that off.
        mixing: The share of each resampling that is taken. Below 1, copies stay distinct.
        passes: How often the observations may be gone through, each time with the part of the
            likelihood that tempering has left over.
        likelihood: The distribution of the observations' errors; by default Gaussian.
        resampling: "systematic", "stratified", "residual" or "multinomial".
        seed: With the time, it decides the resampling and any additive inflation.
    """

    localization: Taper | Localization | None = None
    inflation: Inflations = None
    _: KW_ONLY
    effective_size: float = 0.5
    mixing: float = 0.3
    passes: int = 3
    likelihood: Likelihood | None = None
    resampling: Scheme = "systematic"
    seed: int = 0

    is_linear: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("effective_size", 0, 0.99)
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

    def local_analysis(
        self, step: Step, departures: list[Result], reach: Reach | None
    ) -> LocalAnalysis:
        keys = step.observation_keys(self.seed, "local resampling")
        placed = [keys[index] for index in reach.placed] if reach else []
        return Merging(step, departures, reach, Resampler(self, step.draws(self.seed), placed))


@dataclass(frozen=True)
class Resampler:
    """The work in observation space, on the S (p, N) and d (p,) of `Departures`."""

    method: LocalPF
    draws: Draws
    keys: list[np.ndarray]  # of the observations, in each piece that has positions

    def locally(self, pairs: Pairs, s: np.ndarray, d: np.ndarray) -> System:
        """The gains and parents (p, passes, N) of each observation."""
        method, x = self.method, np.array(s, order="C")
        gains, parents = self._zeros(*s.shape)
        left = s.any(axis=1).astype(float)  # the power of each likelihood that is still to come
        keys = distinct_keys(np.concatenate(self.keys)[pairs.order], left > 0)
        for stage in range(method.passes):
            if not left.any():
                break
            prior, weights, logs = x.copy(), np.ones(x.shape), self._log_likelihoods(x, d[:, None])
            nearby, remaining = np.zeros(x.shape), left[:, None] * logs
            for first, tapers in pairs.batches(every=True):
                nearby += tapers.T @ remaining[first : first + tapers.shape[0]]
            power = left * tempering(nearby, method.effective_size * x.shape[1])
            left -= power
            gains[power > 0, stage] = _gains(power[:, None] * logs)[power > 0]
            for first, tapers in pairs.batches(every=stage + 1 < method.passes):
                starts, rows = tapers.indptr.tolist(), plain(tapers.indices, np.int64)
                for i in np.flatnonzero(power[first : first + tapers.shape[0]]).tolist():
                    j, near = first + i, slice(starts[i], starts[i + 1])
                    logs_now = power[j] * self._log_likelihoods(x[j], d[j])
                    k = parents[j, stage] = self._draw(logs_now, generator(keys[j], stage))
                    taper, g = tapers.data[near], gains[j, stage]
                    merge_rows(prior, x, weights, rows[near], taper, g, k, float(method.mixing))
        return gains, parents

    def globally(self, s: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
        """Gains and parents (1, 2, 1, passes, N), with all the observations taken as one."""
        method, x, left = self.method, np.array(s, order="C"), 1.0
        rng = self.draws.generator("local resampling")
        gains, parents = self._zeros(1, s.shape[1])
        for stage in range(method.passes):
            logs = left * self._log_likelihoods(x, d[:, None]).sum(axis=0)
            share = tempering(logs[None], method.effective_size * x.shape[1])[0]
            g = gains[0, stage] = _gains(share * logs)
            k = parents[0, stage] = self._draw(share * logs, rng)
            left *= 1 - share
            if not left:
                break
            rows, ones = np.arange(len(x)), np.ones(len(x))
            merge_rows(x.copy(), x, np.ones(x.shape), rows, ones, g, k, float(method.mixing))
        return np.array([[gains, parents]])

    def _zeros(self, count: int, members: int) -> System:
        shape = count, self.method.passes, members
        return np.zeros(shape), np.zeros(shape, np.int64)

    def _log_likelihoods(self, s: np.ndarray, d: np.ndarray) -> np.ndarray:
        logs = (self.method.likelihood or GaussianLikelihood())((d - s) * (s.shape[-1] - 1) ** 0.5)
        if not np.isfinite(logs).all():
            raise SettingsError(
                f"LocalPF: {self.method.likelihood!r} gave a log density that is not finite, and "
                "so cannot be tempered. Use a likelihood that is nowhere zero."
            )
        return logs

    def _draw(self, logs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        weights = np.exp(logs - logs.max())
        return resample(weights / weights.sum(), self.method.resampling, rng)


def _gains(logs: np.ndarray) -> np.ndarray:
    return np.maximum(np.exp(normalised(logs)) * logs.shape[-1], _LEAST_GAIN)


class Merging(SerialRegression):
    """The serial filters' tasks, with gains and parents in place of S and U."""

    def __init__(
        self, step: Step, departures: list[Result], reach: Reach | None, resampler: Resampler
    ) -> None:
        super().__init__(step, resampler.globally, departures, reach, resampler.locally)
        self.mixing = float(resampler.method.mixing)

    def local_kernel(self, near: list[int], selector: Selector) -> Result:
        pieces = [self.solved[index] for index in near]
        return block_kernel(self.step, merge_locally, self.mixing, pieces, selector)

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
        pieces = [self.solved[i] for i in placed], [self.departures[i] for i in placed]
        where = self.step.setup.layout.space, self.reach.selector
        return block_kernel(self.step, merge_parameters, self.mixing, *pieces, *where, drawn)

    def global_kernel(self, names: Sequence[str]) -> Result:
        drawn = [self.global_weights(name) for name in names]
        return block_kernel(self.step, merge_globally, self.mixing, drawn)


def merge_locally(
    block: Block, mixing: float, pieces: list[Departures], selector: Selector
) -> None:
    for (columns, gains, parents, taper), target in select_in_order(block, pieces, selector):
        values = target.variable.values
        merge_points(values, columns, target.first, target.last, gains, parents, taper, mixing)
        target.mark_reached(columns)


def merge_parameters(
    block: Block,
    mixing: float,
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
        merge_locally(at_places, mixing, pieces, selector)
        shares = place_shares(variable, at_places, unsolved, selector)[:, None]
        mean = copies.values @ shares
        # Each place copies other particles, so their mean would have lost spread that they keep.
        rescale(mean, spread(mean), np.sqrt(spread(copies.values) ** 2 @ shares))
        values[...] = mean
        variable.reached[:] = copies.reached.any(axis=1).reshape(variable.reached.shape)
    merge_globally(block, mixing, drawn)


def merge_globally(block: Block, mixing: float, drawn: list[np.ndarray | None]) -> None:
    names = dict.fromkeys(variable.name for variable in block.variables)  # companions repeat them
    by_name = dict(zip(names, drawn, strict=True))
    for variable in block.variables:
        if (each := by_name[variable.name]) is not None:
            _, rows, count = variable.values.shape
            gains, parents, taper = plain(each[0]), plain(each[1], np.int64), np.ones((count, 1))
            merge_points(variable.values, np.arange(count), 0, rows, gains, parents, taper, mixing)
            variable.reached[:] = True
