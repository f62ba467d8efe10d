"""The local particle filter: resampling in observation space, then merging in each block."""

from collections.abc import Callable, Collection
from dataclasses import KW_ONLY, dataclass
from functools import cached_property, partial

import numpy as np

from xda.covariance.inflation import Inflations
from xda.covariance.localization import Localization, Taper
from xda.engine.blocks.mapping import Block
from xda.engine.blocks.pairs import Pairs
from xda.engine.blocks.reach import Reach, Rules
from xda.engine.method import Method, Outcome
from xda.engine.observed.innovations import Departures
from xda.engine.step import Step
from xda.engine.transform.method import System, Transform, TransformMethod
from xda.engine.transform.regression import refuse_max_observations, select_in_order
from xda.errors import SettingsError
from xda.grid.tasks import Result
from xda.kernels import random
from xda.kernels.compiling import plain
from xda.kernels.particle.local_pf import merge_points, merge_rows, tempering
from xda.kernels.particle.resampling import SCHEMES, Scheme, normalised, resample
from xda.methods.ensemble.serial import InTurn
from xda.methods.particle.likelihood import GaussianLikelihood, Likelihood

_LEAST_GAIN = 1e-100  # so that observations which favour different particles leave some weight


@dataclass(frozen=True)
class LocalPF(Method):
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
        seed: With the cycle, it decides the resampling and any additive inflation.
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

    def __post_init__(self) -> None:
        self._check_number("effective_size", 0, 0.99)
        self._check_number("mixing", 0, 1, above=True)
        self._check_integer("passes")
        self._check_integer("seed", 0)
        self._check_choice("resampling", *SCHEMES)
        if not isinstance(self.likelihood, Likelihood | None):
            raise self._refuse("likelihood", "a Likelihood, such as xda.StudentLikelihood(4)")
        refuse_max_observations(self._driver.locality, "LocalPF")

    @property
    def unsupported(self) -> Collection[str]:
        """Whitening makes only Gaussian errors independent."""
        return () if self.likelihood is None else ("error_correlation",)

    @cached_property
    def _driver(self) -> "_Driver":
        return _Driver(self)

    def assimilate(self, step: Step) -> Outcome:
        step.require_ensemble(self)
        return self._driver.assimilate(step)


class _Driver(TransformMethod):
    """Kept apart from `LocalPF`, which is not linear, so that what reuses weights refuses it."""

    def __init__(self, method: LocalPF) -> None:
        self.method, self.seed = method, method.seed
        self.localization, self.inflation = method.localization, method.inflation
        self.__post_init__()

    def work(self, step: Step, found: list[Result], reach: Reach | None) -> Transform:
        return Merging(step, found, reach, Sampler(self.method, step.cycle))


@dataclass(frozen=True)
class Sampler:
    """The work in observation space, on the S (p, N) and d (p,) of `Departures`."""

    method: LocalPF
    cycle: int | None

    def locally(self, pairs: Pairs, s: np.ndarray, d: np.ndarray) -> System:
        """The gains and parents (p, passes, N) of each observation."""
        method, rng, x = self.method, self._generator(), np.array(s, order="C")
        gains, parents = self._nothing(*s.shape)
        left = s.any(axis=1).astype(float)  # the power of each likelihood that is still to come
        for stage in range(method.passes):
            if not left.any():
                break
            prior, weights, logs = x.copy(), np.ones(x.shape), self._logs(x, d[:, None])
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
                    k = parents[j, stage] = self._draw(power[j] * self._logs(x[j], d[j]), rng)
                    taper, g = tapers.data[near], gains[j, stage]
                    merge_rows(prior, x, weights, rows[near], taper, g, k, float(method.mixing))
        return gains, parents

    def globally(self, s: np.ndarray, d: np.ndarray, taper: np.ndarray) -> np.ndarray:
        """Gains and parents (1, 2, 1, passes, N), with all the observations taken as one."""
        method, rng, x, left = self.method, self._generator(), np.array(s, order="C"), 1.0
        gains, parents = self._nothing(1, s.shape[1])
        for stage in range(method.passes):
            logs = left * self._logs(x, d[:, None]).sum(axis=0)
            share = tempering(logs[None], method.effective_size * x.shape[1])[0]
            g = gains[0, stage] = _gains(share * logs)
            k = parents[0, stage] = self._draw(share * logs, rng)
            left *= 1 - share
            if not left:
                break
            rows, ones = np.arange(len(x)), np.ones(len(x))
            merge_rows(x.copy(), x, np.ones(x.shape), rows, ones, g, k, float(method.mixing))
        return np.array([[gains, parents]])

    def _generator(self) -> np.random.Generator:
        return random.generator(self.method.seed, "local resampling", self.cycle)

    def _nothing(self, count: int, members: int) -> System:
        shape = count, self.method.passes, members
        return np.zeros(shape), np.zeros(shape, np.int64)

    def _logs(self, s: np.ndarray, d: np.ndarray) -> np.ndarray:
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


class Merging(InTurn):
    """The serial filters' tasks, with gains and parents in place of S and U."""

    def __init__(
        self, step: Step, found: list[Result], reach: Reach | None, sampler: Sampler
    ) -> None:
        super().__init__(step, sampler.globally, found, reach, sampler.locally)
        self.mixing = float(sampler.method.mixing)

    @property
    def local_kernel(self) -> Callable[..., None]:
        return merge_locally

    @property
    def global_kernel(self) -> Callable[..., None]:
        return partial(merge_globally, mixing=self.mixing)

    def local_inputs(self, near: list[int]) -> tuple:
        return self.mixing, [self._solved[i] for i in near]


def merge_locally(
    block: Block, mixing: float, found: list[Departures], rules: Rules, memory: list | None
) -> None:
    for columns, gains, parents, taper, targets in select_in_order(block, found, rules, memory):
        for slab, first, last in targets:
            merge_points(slab.values, columns, first, last, gains, parents, taper, mixing)
            slab.reached[first:last, columns] = True


def merge_globally(block: Block, drawn: list[np.ndarray | None], mixing: float) -> None:
    for slab, each in zip(block.slabs, drawn, strict=True):
        if each is not None:
            _, rows, count = slab.values.shape
            inputs = plain(each[0]), plain(each[1], np.int64), np.ones((count, 1)), mixing
            merge_points(slab.values, np.arange(count), 0, rows, *inputs)
            slab.reached[:] = True
