"""Optimal interpolation: analysis = x + B H' (H B H' + R)^-1 (y - H(x)), with B prescribed."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xda.covariance.localization import Localization, Taper, as_localization
from xda.covariance.models.base import Covariance, Root, check_is_covariance
from xda.engine.explicit.covariances import vector_of
from xda.engine.explicit.factors import FactorEnsemble, analyse_locally
from xda.engine.explicit.increments import add_increments, posterior_mean
from xda.engine.explicit.screening import flag_unanalysed, reads_unanalysed, require_operators
from xda.engine.method import Method
from xda.engine.observed.innovations import background_limits, check_background, compare, report
from xda.engine.step import Outcome, Step
from xda.errors import SettingsError
from xda.grid.vector import StateVector
from xda.kernels.gaussian.optimal import solve
from xda.methods.kalman.local_oi import local_oi_kernels
from xda.methods.kalman.local_oi_modes import mode_count, observe_modes
from xda.obs.linear import tangent_matrix
from xda.obs.plan import Plan
from xda.obs.sources import Interpolated

MOST_OBSERVATIONS = 5000
MOST_WORK = 10**9  # observations times the values in the state or control vector


@dataclass(frozen=True)
class OI(Method):
    """Optimal interpolation of a single state, with a prescribed covariance.

    Given an ensemble for a prior, it shifts every member by the increment of their mean.

    Args:
        covariance: B, such as a `SpatialCovariance`.
        localization: With None, the analysis is the exact best linear unbiased estimate; it reads
            the state into memory, and takes at most 5,000 observations. With a taper or a
            `Localization`, each column is analysed lazily from the observations near it, with the
            covariance's nominal correlation, which takes no notice of land.
    """

    covariance: Covariance
    localization: Taper | Localization | None = None

    def __post_init__(self) -> None:
        check_is_covariance(self.covariance)
        as_localization(self.localization)

    @property
    def unsupported(self) -> Collection[str]:
        return ("hx", "log") if self.localization is None else ("hx", "log", "error_correlation")

    def assimilate(self, step: Step) -> Outcome:
        require_operators(self, step.setup)
        if self.localization is None:
            return self._globally(step)
        factors = FactorEnsemble.of(step, self, self.covariance.nominal)
        terms, localization = factors.terms, as_localization(self.localization)
        width = 1 + sum(term.count * mode_count(term) for term in terms)
        assert localization is not None
        modes = partial(observe_modes, terms, localization), width
        return analyse_locally(step, factors, localization, partial(local_oi_kernels, terms), modes)

    def _globally(self, given: Step) -> Outcome:
        table, options = given.table, given.setup.options
        if len(table) > MOST_OBSERVATIONS:
            raise _too_large(f"at most {MOST_OBSERVATIONS:,} observations, not {len(table):,}")
        # The background check waits for the spread that B implies.
        step = replace(given.in_memory(), checks_background=False)
        samples = step.observe()
        results = report(step, compare(step, samples), samples)
        projection = _Projection.of(step, self.covariance)
        hbh = projection.hbh

        status, misfit = results["status"], table["value"] - results["prior_mean"]
        variance = np.where(np.isnan(results["prior_mean"]), np.nan, hbh.diagonal().clip(0))
        flag_unanalysed(status, reads_unanalysed(step.setup, step.plan), variance)
        limits = background_limits(step.setup, step.plan)
        check_background(status, misfit, np.sqrt(variance), table["error"], limits)

        used = np.flatnonzero(status == 0)
        error, correlation = table["error"][used], np.eye(len(used))
        if options.error_correlation is not None:
            for rows, places in options.error_correlation.blocks(table, used):
                options.error_correlation.inverse_root(places)  # refuses an indefinite block
                within = np.searchsorted(used, rows)
                correlation[np.ix_(within, within)] = options.error_correlation.between(places)
        across = hbh[used] / error[:, None]
        right = np.column_stack([misfit[used] / error, across])
        solved = solve(across[:, used] / error + correlation, right)
        z = np.zeros(len(table))
        z[used] = solved[:, 0] / error
        increments = projection.vector.unpack(projection.increment(z))
        posterior, counts = add_increments(given, increments)
        explained = np.einsum("ij,ij->j", across, solved[:, 1:])
        results["prior_spread"] = np.sqrt(variance)
        results["posterior_spread"] = np.sqrt((variance - explained).clip(0))
        results["posterior_mean"] = posterior_mean(given, posterior, results["prior_mean"])
        return Outcome(posterior, results, counts)


class _Projection:
    """H B H' and B H', which are kept from cycle to cycle while neither can have changed."""

    @classmethod
    def of(cls, step: Step, covariance: Covariance) -> "_Projection":
        setup, vector = step.setup, vector_of(step.setup)
        plan = setup.plan(step.table)
        root = covariance.resolve(vector, vector.valid(step.prior), step.prior)
        if not all(_is_constant(source) for _, source, _ in plan.quantities):
            return cls(step, plan, vector, root)
        return setup.cached(cls, lambda: cls(step, plan, vector, root), plan, root)

    def __init__(self, step: Step, plan: Plan, vector: StateVector, root: Root) -> None:
        self.vector, self.root = vector, root
        count, size = len(step.table), max(vector.size, root.size)
        if count * size > MOST_WORK:
            raise _too_large(f"at most {MOST_WORK // size:,} observations of a state this large")
        self._h = tangent_matrix(plan, step.prior, step.table, vector)
        self.hbh, batches, self._bh = np.empty((count, count)), root.batches(count), None
        for part in batches:
            bh = root.apply(root.adjoint(self._h[part].T.toarray()))
            self.hbh[:, part], self._bh = self._h @ bh, bh if len(batches) == 1 else None

    def increment(self, z: np.ndarray) -> np.ndarray:
        """B H' z."""
        if self._bh is not None:
            return self._bh @ z
        return self.root.apply(self.root.adjoint(self._h.T @ z))


def _is_constant(source: object) -> bool:
    if not isinstance(source, Interpolated) or source.operator is not None or not source.field:
        return False
    return source.field.vertical is None or source.field.vertical.levels is not None


def _too_large(limit: str) -> SettingsError:
    return SettingsError(
        f"Without localization, OI takes {limit}. Give localization=xda.GaspariCohn(...), or use "
        "Var3D with the same covariance."
    )
