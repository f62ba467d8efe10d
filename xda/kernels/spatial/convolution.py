"""Sparse square roots of correlations: each point is a weighted sum of nearby lattice nodes.

With weights k(distance), the correlation is k convolved with itself. Rows are scaled to norm 1, so
that the variance is exact wherever a point lies.
"""

import math

import numpy as np

from xda.kernels.compiling import kernel

_WIDEST = 0.25  # radians between nodes on the sphere, and periods along a periodic axis


def cartesian_nodes(
    points: np.ndarray, periods: np.ndarray, spacing: float, reach: float
) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (m, k) of a regular lattice, with all within `reach` of points, and their areas."""
    counts = [max(math.ceil(p / spacing), round(2 / _WIDEST)) if p else 0 for p in periods]
    steps = np.array([p / n if n else spacing for p, n in zip(periods, counts, strict=True)])
    cells = _distinct(np.rint(points / steps).astype(np.int64))
    for axis, count in enumerate(counts):
        most = min(math.ceil(reach / steps[axis]), count or math.inf)
        shifts = np.arange(-most, most + 1)[:, None] * (np.arange(len(counts)) == axis)
        cells = (cells[:, None] + shifts.astype(np.int64)).reshape(-1, len(counts))
        if count:
            cells[:, axis] %= count
        cells = _distinct(cells)
    return cells * steps, np.full(len(cells), steps.prod())


def sphere_nodes(points: np.ndarray, spacing: float, reach: float) -> tuple[np.ndarray, np.ndarray]:
    """Nodes (m, 3) evenly spaced on parallels, and their areas (m,). Lengths are radians."""
    rings = math.ceil(np.pi / min(spacing, _WIDEST))
    step = np.pi / rings

    def count(ring: np.ndarray) -> np.ndarray:
        return np.ceil(2 * rings * np.sin((ring + 0.5) * step)).astype(np.int64) + 1

    turn = np.arctan2(points[:, 1], points[:, 0]) / (2 * np.pi)
    ring = np.minimum(np.arccos(points[:, 2].clip(-1, 1)) // step, rings - 1).astype(np.int64)
    most = min(math.ceil(reach / step), rings)
    ring = (ring[:, None] + np.arange(-most, most + 1)).clip(0, rings - 1)
    place = np.rint(turn[:, None] * count(ring)).astype(np.int64) % count(ring)
    ring, place = _distinct(np.stack([ring.ravel(), place.ravel()], axis=1)).T
    # Near a pole, the way along a parallel is up to pi times longer than the way across.
    along = np.arange(-4 * most, 4 * most + 1)
    polar = np.minimum(ring, rings - 1 - ring) < 4 * most
    which, offset = np.nonzero(polar[:, None] | (np.abs(along) <= most + 1))
    place = (place[which] + along[offset]) % count(ring)[which]
    ring, place = _distinct(np.stack([ring[which], place], axis=1)).T
    sine, angle = np.sin((ring + 0.5) * step), 2 * np.pi * place / count(ring)
    nodes = np.stack([sine * np.cos(angle), sine * np.sin(angle), np.cos((ring + 0.5) * step)], 1)
    # The midpoint rule overweights the rings next to the poles (Euler-Maclaurin).
    return nodes, 2 * np.pi * step * sine / count(ring) * np.where(ring % (rings - 1), 1, 11 / 12)


def _distinct(rows: np.ndarray) -> np.ndarray:
    """The distinct rows; many times quicker than numpy.unique along an axis."""
    rows = rows[np.lexsort(rows.T)]
    return rows[np.concatenate([[True], (rows[1:] != rows[:-1]).any(axis=1)])]


def correlation_root(correlation: np.ndarray, dropped: float = 1e-12) -> np.ndarray:
    """R (n, rank) with rows of norm 1, from the eigenvalues above `dropped` times the largest."""
    values, vectors = np.linalg.eigh(correlation)
    kept = values > dropped * values[-1]
    root = vectors[:, kept] * np.sqrt(values[kept])
    return root / np.linalg.norm(root, axis=1, keepdims=True)


@kernel
def divide_by_land(
    starts: np.ndarray,
    members: np.ndarray,
    wet: np.ndarray,
    link_starts: np.ndarray,
    links: np.ndarray,
    lengths: np.ndarray,
    everywhere: bool,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Divide the points that each node reaches into connected bodies of water.

    Node j reaches `members[starts[j]:starts[j + 1]]`, nearest first. `links` and their `lengths`
    join neighbouring points, as a CSR matrix. Nodes that reach no land are passed over unless
    `everywhere`. For each member it returns the entry of its body's nearest member (-1 on land),
    and the shortest ways (2, entries) from that one: through water, and ignoring land.
    """
    anchor, ways = np.full(len(members), -1), np.zeros((2, len(members)))
    entry, walked = np.full(len(wet), -1), np.zeros(len(members), np.bool_)
    way, queue = np.empty(len(wet)), np.empty(len(wet) + 1, np.int64)
    queued = np.zeros(len(wet), np.bool_)
    for node in range(len(starts) - 1):
        low, high, coastal = starts[node], starts[node + 1], everywhere
        for e in range(low, high):
            entry[members[e]] = e
            coastal |= not wet[members[e]]
        for first in range(low, high):
            if not coastal:
                anchor[first] = low
            if anchor[first] >= 0 or not wet[members[first]]:
                continue
            for over_land in range(2):
                for e in range(low, high):
                    way[members[e]] = np.inf
                queue[0], head, tail = members[first], 0, 1
                way[members[first]] = 0.0
                while head != tail:
                    here = queue[head]
                    head, queued[here] = (head + 1) % len(queue), False
                    for link in range(link_starts[here], link_starts[here + 1]):
                        there, further = links[link], way[here] + lengths[link]
                        open_ = entry[there] >= low and (wet[there] or over_land == 1)
                        if open_ and further < way[there] * (1 - 1e-9):
                            way[there] = further
                            if not queued[there]:
                                queue[tail], queued[there] = there, True
                                tail = (tail + 1) % len(queue)
                for e in range(low, high):
                    if over_land == 0 and way[members[e]] < np.inf:
                        anchor[e], walked[e] = first, True
                    if anchor[e] == first:
                        ways[over_land, e] = way[members[e]]
    return anchor, ways, walked
