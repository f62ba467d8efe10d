"""Where sigma points go: along what H or the model reads, and inside an operator's domain."""

from dataclasses import replace

import numpy as np

from xda.engine.step import Step
from xda.kernels.gaussian.sigma import aligning, drawn_in
from xda.methods.kalman.estimate import Estimate
from xda.methods.kalman.sigma_members import as_members, sampled
from xda.obs.sources import Interpolated

_HALVINGS = 12


def turn_for_operators(step: Step, estimate: Estimate, noisy: np.ndarray) -> np.ndarray:
    """The orthogonal (r, r) that `aligning` gives for the values that operators take in.

    What the `noisy` rows interpolate counts too, since their noise need not enter linearly.
    """
    root, vector, usable = estimate.root, estimate.vector, step.table.given_status() == 0
    inputs, read = [np.zeros((len(root), 0))], np.zeros(vector.size, bool)
    for rows, source, _ in step.plan.quantities:
        if not isinstance(source, Interpolated):
            if usable[rows].any():  # a function may read anything
                return aligning(root)
        elif source.operator is not None or np.isin(rows, noisy).any():
            for part in (part for part in source.parts if part.field.name in vector.slices):
                places = vector.positions(part.field).ravel()
                for own, each in zip(source.pieces, part.linearize(estimate.arrays), strict=True):
                    kept = usable[rows[own]]
                    points, weights = places[each.points[kept]], each.weights[kept]
                    read[points[weights != 0]] = True
                    values = np.einsum("r...w,...w->r...", root[:, points], weights)
                    inputs.append(values.reshape(len(root), weights[..., 0].size))
    interpolated = np.hstack(inputs)
    return aligning(interpolated if interpolated.shape[1] <= read.sum() else root[:, read])


def observe_points(step: Step, estimate: Estimate, points: np.ndarray) -> tuple[np.ndarray, ...]:
    """H (m, p) at sigma points (m, n), its status (p,), and that of H at the central point alone.

    Where H is defined at the centre but not at every point, the points are drawn in until it is,
    and its values are extended from there as a parabola.
    """
    values, status = sampled(as_members(step, estimate, points))
    if not status.any():
        return values, status, status
    centre = estimate.arrays.replace(estimate.vector.unpack(points[0]))
    central, values = sampled(replace(step, prior=centre))[1], values.copy()
    for share in 0.5 ** np.arange(1, _HALVINGS + 1):
        if not (lost := (status != 0) & (central == 0)).any():
            break
        nearer, found = sampled(as_members(step, estimate, drawn_in(points, share)))
        values[:, lost], status[lost] = drawn_in(nearer[:, lost], 1 / share), found[lost]
    return values, status, central
