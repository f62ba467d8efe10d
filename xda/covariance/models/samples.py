"""Anomalies of samples that may have gaps, and the warning for points that B cannot cover."""

import numpy as np

from xda.errors import warn
from xda.grid.layout import Array
from xda.kernels.spatial.points import blank_fills


def centred(samples: np.ndarray) -> np.ndarray:
    """Samples (N, ...) less the mean of those that each point has. Gaps and fill values are NaN."""
    values = np.array(samples, float, order="C")
    blank_fills(values.reshape(-1))
    values -= np.fmax.reduce(values, axis=0)  # so that equal samples have no anomalies at all
    known = ~np.isnan(values)
    values -= values.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
    return values


def covariance_factors(samples: Array) -> Array:
    """X (N, ...) with X'X the sample covariance; lazy if the samples are.

    A point's mean and variance are those of the n samples that it has, and a gap counts as no
    anomaly, which keeps X'X a covariance. X is NaN where n is below 2.
    """
    if not isinstance(samples, np.ndarray):
        return samples.rechunk({0: -1}).map_blocks(covariance_factors, meta=np.zeros(0))
    values = centred(samples)
    gaps = np.isnan(values)
    count = len(values) - gaps.sum(axis=0)
    values[gaps] = 0.0
    values /= np.sqrt(np.where(count > 1, count - 1, np.nan))
    return values


def warn_of_gaps(lacking: np.ndarray, wet: np.ndarray, cause: str, outcome: str) -> None:
    """Warn if `lacking`, which broadcasts against `wet`, holds at any point of the state."""
    if count := np.count_nonzero(lacking & wet):
        warn(
            f"{cause} at {count:,} of the {np.count_nonzero(wet):,} points where the state has a "
            f"value, so {outcome}. Fill the gaps, or mask these points."
        )
