"""Observations whose logarithm is far from linear in those of the state.

The logarithm of a sum follows whichever term is largest. If a small, uncertain term has to grow, a
regression found at the prior overshoots. So wherever an analysis moves H(x) far, the values that H
reads are analysed at the observation's place, and H is applied to them. If it then disagrees with
the regression, it is linearised about that posterior, and what the tangent misses joins its error.
"""

from dataclasses import dataclass, replace

import numpy as np

from xda.engine.blocks.update import BlockKernel
from xda.engine.blocks.variable import BlockVariable, VariableSettings
from xda.engine.observed.forms import PowerSample
from xda.engine.observed.innovations import Departures
from xda.engine.transform.local import analyse_at
from xda.grid.horizontal.space import Space
from xda.obs.sample import Sample
from xda.obs.sources import PieceInputs

_FAR, _FAR_IN_SPREADS = 0.3, 3.0  # from either change in the logarithm, H is tried
_DISAGREEMENT = 0.2  # in the logarithm, or half the change; beyond two posterior spreads
_STEP = 1e-5  # of the anomalies, for the tangent
_VALUES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Logarithms(PowerSample):
    """log |H(x) - a| (n, N), or its linearisation; NaN in the rows that keep their innovations."""

    missed: np.ndarray | None = None  # (n,) the variance that a tangent misses; NaN without one


def straightened(
    logs: Logarithms,
    after: Sample,
    own: Departures,
    inputs: PieceInputs,
    log: frozenset[str],
    space: Space,
    kernel: BlockKernel,
) -> Logarithms:
    """`logs` with a new tangent where one is needed. The `kernel` made `after` of them."""
    assert logs.form is not None
    assert logs.missed is not None
    values, missed = logs.values.copy(), logs.missed.copy()
    change = np.abs((after.values - values).mean(axis=1))
    far = change > np.minimum(_FAR, _FAR_IN_SPREADS * values.std(axis=1))
    tried = np.flatnonzero(far | ~np.isnan(missed))
    size = max(_VALUES_AT_ONCE // (inputs.width * values.shape[1]), 1)
    for rows in (tried[start : start + size] for start in range(0, len(tried), size)):
        read = _Read(inputs.apart(rows), logs.form[rows], log)
        posterior = read.analysed(own, rows, space, kernel)
        actual, predicted = read.logarithm(posterior), after.values[rows]
        allowed = np.minimum(_DISAGREEMENT, change[rows] / 2) + 2 * predicted.std(axis=1)
        curved = ~np.isnan(missed[rows]) | (np.abs((actual - predicted).mean(axis=1)) > allowed)
        if not curved.any():
            continue
        of_prior, of_posterior = (read.logarithm(x, posterior) for x in (read.prior, posterior))
        centre = of_posterior.mean(axis=1, keepdims=True)
        tangent = actual.mean(axis=1, keepdims=True) + (of_prior - centre) / _STEP
        rest = (actual - (of_posterior - centre) / _STEP).var(axis=1, ddof=1)
        curved &= np.isfinite(rest) & (np.ptp(tangent, axis=1) > 0)
        values[rows[curved]], missed[rows[curved]] = tangent[curved], rest[curved]
    return replace(logs, values=values, missed=missed)


class _Read:
    """What H reads for some rows: by variable, values (N or 1, points, rows)."""

    def __init__(self, inputs: PieceInputs, form: np.ndarray, log: frozenset[str]) -> None:
        self._inputs, self._form, self._log = inputs, form, log
        self.prior = {
            part.stencil.name: part.values.reshape(len(form), -1, part.values.shape[1]).T
            for part in inputs.parts
        }

    def analysed(
        self, own: Departures, rows: np.ndarray, space: Space, kernel: BlockKernel
    ) -> dict[str, np.ndarray]:
        def variables(measure: str | None, levels: np.ndarray | None) -> list[BlockVariable]:
            return [
                BlockVariable(
                    VariableSettings(name, x.shape[1:2], log=name in self._log, measure=measure),
                    x,
                    levels=levels,
                )
                for name, x in self.prior.items()
                if len(x) > 1
            ]

        done = analyse_at(own.locations, rows, space, variables, kernel)
        return self.prior | {variable.name: variable.close()[0] for variable in done}

    def logarithm(
        self, state: dict[str, np.ndarray], about: dict[str, np.ndarray] | None = None
    ) -> np.ndarray:
        """log |H - a| (rows, N): of a state, or a step towards it from the mean of another."""
        values = []
        with np.errstate(divide="ignore", invalid="ignore"):
            for part in self._inputs.parts:
                x, name = state[part.stencil.name], part.stencil.name
                if about is not None:
                    x = _near(x, about[name], name in self._log)
                values.append(np.ascontiguousarray(x.T).reshape(-1, len(x)))
            parts = (self._inputs.hx(values) - self._form[:, :1]) * self._form[:, 1:]
        return np.log(np.where(parts > 0, parts, np.nan))


def _near(values: np.ndarray, about: np.ndarray, log: bool) -> np.ndarray:
    linear = about.mean(axis=0) + _STEP * (values - about.mean(axis=0))
    if not log:
        return linear
    mean = np.log(about).mean(axis=0)
    return np.where(np.isfinite(mean), np.exp(mean + _STEP * (np.log(values) - mean)), linear)
