"""An analysis's gain, as combinations of its posterior members, since only those are forecast.

The Kalman posterior, with anomalies X_k (m, N) and Y_k (n, N) of H(x), has the gain
X_k Y_k' R^-1 / (N - 1). Relaxation, inflation or noise leave other anomalies, X and Y, which no
longer give it. So the Kalman posterior is found again from the prior's S and d, and fitted by least
squares as X_k = X G. Then the gain is X Z' R^-1 / (N - 1), and Z = Y_k G' takes the place of Y.

Without localisation one G is fitted to the whole state. With it, each observation's G is fitted to
the H(x) around it, so that no state is exchanged between blocks.
"""

from dataclasses import replace

import numpy as np

from xda.covariance.inflation import anomalies
from xda.engine.blocks.mapping import block_inputs, map_blocks
from xda.engine.blocks.reach import Reach
from xda.engine.blocks.update import update_state
from xda.engine.blocks.variable import OBSERVED, Block, VariableSettings
from xda.engine.inflation.resolved import inflated
from xda.engine.observed.innovations import Departures
from xda.engine.observed.samples import sample_settings
from xda.engine.setup import Setup
from xda.engine.step import Companion, Step
from xda.engine.transform.local import LocalAnalysis
from xda.engine.transform.method import TransformMethod
from xda.grid.layout import Arrays
from xda.grid.tasks import Result
from xda.kernels.ensemble.etkf import etkf_weights
from xda.kernels.threads import single_threaded_blas
from xda.methods.ensemble.enkf import GainMethod
from xda.obs.sample import Sample
from xda.obs.table import Table

# The ridge of a local fit, as a share of the variance that it is fitted to. Its few rows could be
# matched exactly, but only by combinations so large that they are noise everywhere else.
_LOCAL_RIDGE = 0.01
_ROUNDING = 1e-13


def gives_kalman_posterior(method: TransformMethod, setup: Setup, table: Table) -> bool:
    """Whether the posterior and its H(x) are the Kalman filter's, so that they hold the gain."""
    horizontal = method.locality is not None and method.locality.horizontal is not None
    return not (
        isinstance(method, GainMethod)
        or any(each.capped or not each.acts_on_prior for each in method.inflations)
        or (horizontal and not all(grid.positions for grid in setup.groups))
        or setup.only_observed(table)
    )


def posterior_hx(
    step: Step,
    method: TransformMethod,
    posterior: Arrays,
    samples: list[Result],
    departures: list[Result],
) -> list[Result]:
    """By piece, H of the posterior. Where that has not been analysed, the prior's H(x) is."""
    pieces, stale = step.plan.pieces, set(step.setup.only_observed(step.table))
    follows = [
        step.trajectory is None
        and piece.source.follows_state
        and not stale.intersection(piece.source.variables or stale)
        for piece in pieces
    ]
    after = step.observe(posterior) if any(follows) else list(samples)
    if all(follows):
        return after
    analysis = method.local_analysis(step, departures, method.reach(step))
    later = [each for each in method.resolved_inflation(step).on_samples if not each.acts_on_prior]
    draws = method.rotation(step)
    for index, piece in enumerate(pieces):
        if not follows[index]:
            settings = sample_settings(step, piece, later)
            after[index] = analysis.at_observations(index, samples[index], settings)
            if draws is not None:
                mixing = draws.rotation(step.setup.layout.members)
                after[index] = step.tasks.call(combined, after[index], mixing)
    return after


def fitted_hx(
    step: Step,
    method: TransformMethod,
    posterior: Arrays,
    samples: list[Result],
    departures: list[Result],
) -> list[Result]:
    """Z by piece, from the prior's H(x) and Departures as the analysis used them."""
    tasks, reach = step.tasks, method.reach(step)
    kalman = LocalAnalysis(step, etkf_weights, departures, reach)
    wanted = [
        kalman.at_observations(index, samples[index], sample_settings(step, piece, (), False))
        for index, piece in enumerate(step.plan.pieces)
    ]
    if _is_local(reach):
        actual = posterior_hx(step, method, posterior, samples, departures)
        rows = tasks.map(fitting_rows, zip(departures, actual, wanted, strict=True))
        fit, settings = LocalAnalysis(step, local_fit, rows, reach), VariableSettings(OBSERVED)
        return [fit.at_observations(index, each, settings) for index, each in enumerate(wanted)]
    prior = inflated(step, step.prior, method.resolved_inflation(step).on_state)
    state = update_state(step, Companion(prior, bounded=False), kalman.kernels).state
    matrix = tasks.call(global_fit, _triangles(step, posterior, state))
    return tasks.map(combined, [(each, matrix) for each in wanted])


def combined(sample: Sample, weights: np.ndarray) -> Sample:
    return replace(sample, values=sample.values @ weights)


def _is_local(reach: Reach | None) -> bool:
    """Whether the weights differ between points or variables."""
    if reach is None:
        return False
    given = reach.localization
    return any((given.horizontal, given.vertical, given.variables, given.max_observations))


def fitting_rows(piece: Departures, actual: Sample, wanted: Sample) -> Departures:
    """The piece with Y for its anomalies and Y_k for its innovations, in units of Y's spread."""
    y, target = (anomalies(each.values.T).T for each in (actual, wanted))
    size = np.linalg.norm(y, axis=1, keepdims=True)
    counts = (piece.status == 0)[:, None] & (size > 0) & np.isfinite(target)
    y, target = (np.divide(v, size, np.zeros(y.shape), where=counts) for v in (y, target))
    return replace(piece, anomalies=y, innovations=target)


def local_fit(y: np.ndarray, target: np.ndarray, taper: np.ndarray) -> np.ndarray:
    """G' (c, N, N) for which y G is nearest to the target (p, N), under each taper (c, p)."""
    members = y.shape[1]
    products = np.array([(y.T * weight) @ np.hstack([y, target]) for weight in taper])
    gram, cross = products[..., :members], products[..., members:]
    variance = np.trace(gram, axis1=1, axis2=2)
    ridge = np.where(variance > 0, _LOCAL_RIDGE * variance, 1.0)
    fit = np.linalg.solve(gram + ridge[:, None, None] * np.eye(members), cross)
    # A ridge shrinks the fit, and with it every impact, so its size is put back.
    whole, found = taper @ np.einsum("pn,pn->p", target, target), (fit * cross).sum(axis=(1, 2))
    fit *= np.divide(whole, found, np.ones(len(taper)), where=found > 0)[:, None, None]
    return fit.transpose(0, 2, 1).copy()


def _triangles(step: Step, actual: Arrays, wanted: Arrays) -> list[Result]:
    """For each variable, R of the QR decomposition of [X | X_k]: all that a fit needs of them."""
    found = []
    for field in step.setup.fields:
        pair = [block_inputs(step, field, arrays=each) for each in (actual, wanted)]
        blocks = map_blocks(step, field.grid, block_triangle, pair, [()] * len(pair[0]))
        found.append(step.tasks.reduce(merged_triangle, blocks))
    return found


def block_triangle(block: Block) -> np.ndarray:
    valid = np.logical_and(*(each.valid for each in block.variables))
    return merged_triangle([np.hstack([anomalies(v.values[:, valid]).T for v in block.variables])])


def merged_triangle(parts: list[np.ndarray]) -> np.ndarray:
    rows = np.concatenate(parts)
    with single_threaded_blas():
        return np.asarray(np.linalg.qr(rows, mode="r")) if len(rows) > rows.shape[1] else rows


def global_fit(triangles: list[np.ndarray]) -> np.ndarray:
    """G' (N, N). Variables count alike, whatever their units."""
    members = triangles[0].shape[1] // 2
    rows = np.concatenate([t / (np.linalg.norm(t[:, :members]) or 1.0) for t in triangles])
    x, target = rows[:, :members], rows[:, members:]
    with single_threaded_blas():
        u, values, vt = np.linalg.svd(x, full_matrices=False)
        kept = values > _ROUNDING * values.max(initial=0.0)
        u, values, vt = u[:, kept], values[kept], vt[kept]
        along = u.T @ target
        # Directions weaker than the misfit say nothing, and an exact fit is left exact.
        ridge = np.sum((target - u @ along) ** 2) / members
        return (vt.T * (values / (values**2 + ridge)) @ along).T
