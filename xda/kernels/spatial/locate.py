"""Finding the cell that holds each point, and the point's weights on that cell's corners."""

import numpy as np

from xda.kernels.compiling import kernel

LEAF = 4  # cells in each leaf of the tree of boxes

# The planes in which a cell's edges are straight; a cell may allow both.
FLAT = 1  # that of the positions themselves
TANGENT = 2  # the one that touches the sphere at the target, so edges are great circles

_ON_EDGE = 1e-9  # as a fraction of a cell
_NEAR_EDGE = 0.01  # the most that rounding may excuse


@kernel
def _barycentric(x: np.ndarray, y: np.ndarray, a: int, b: int, c: int, w: np.ndarray) -> float:
    """Put the origin's weights on corners a, b, c into w (4,), and return the least of them."""
    wa, wb, wc = x[b] * y[c] - x[c] * y[b], x[c] * y[a] - x[a] * y[c], x[a] * y[b] - x[b] * y[a]
    area = wa + wb + wc
    extent = (x[b] - x[a]) ** 2 + (y[b] - y[a]) ** 2 + (x[c] - x[a]) ** 2 + (y[c] - y[a]) ** 2
    if not abs(area) > 1e-10 * extent + 1e-12 * (abs(x[a] * y[b]) + abs(x[b] * y[a])):
        return -np.inf
    w[6 - a - b - c] = 0.0
    w[a], w[b], w[c] = wa / area, wb / area, wc / area
    return min(w[a], w[b], w[c])


@kernel
def _within(x: np.ndarray, y: np.ndarray, w: np.ndarray) -> float:
    """Barycentric weights in the half of a quadrilateral nearer the origin; the least of them."""
    first = (x[1] - x[0]) * (y[2] - y[0]) - (y[1] - y[0]) * (x[2] - x[0])
    second = (x[2] - x[0]) * (y[3] - y[0]) - (y[2] - y[0]) * (x[3] - x[0])
    k = 0 if first * second >= 0 else 1  # the diagonal that stays inside a concave cell
    one = _barycentric(x, y, k, k + 1, k + 2, w)
    other = _barycentric(x, y, k, k + 2, (k + 3) % 4, w)
    return other if other >= one else _barycentric(x, y, k, k + 1, k + 2, w)


@kernel
def _bilinear(x: np.ndarray, y: np.ndarray, w: np.ndarray) -> None:
    """Solve (1-s)(1-t) p0 + s(1-t) p1 + st p2 + (1-s)t p3 = 0 by Newton's method.

    w becomes those four products, unless no solution in the unit square is found.
    """
    s, t = 0.5, 0.5
    twist_x, twist_y = x[0] - x[1] + x[2] - x[3], y[0] - y[1] + y[2] - y[3]
    for _ in range(20):
        xs, ys = x[1] - x[0] + t * twist_x, y[1] - y[0] + t * twist_y
        xt, yt = x[3] - x[0] + s * twist_x, y[3] - y[0] + s * twist_y
        fx, fy = x[0] + s * xs + t * (x[3] - x[0]), y[0] + s * ys + t * (y[3] - y[0])
        jacobian = xs * yt - xt * ys
        ds, dt = (fx * yt - fy * xt) / jacobian, (fy * xs - fx * ys) / jacobian
        s, t = s - ds, t - dt
        if abs(ds) + abs(dt) < 1e-11:
            if max(abs(s - 0.5), abs(t - 0.5)) <= 0.5 + _ON_EDGE:
                w[0], w[1], w[2], w[3] = (1 - s) * (1 - t), s * (1 - t), s * t, (1 - s) * t
            return


@kernel
def find_cells(
    boxes: np.ndarray,
    cells: np.ndarray,
    planes: np.ndarray,
    sizes: np.ndarray,
    nodes: np.ndarray,
    node_points: np.ndarray,
    targets: np.ndarray,
    points: np.ndarray,
    period: float,
    slack: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The cell (n,) that holds each target, or -1, and its weights (n, 4).

    cells (C, 4) index nodes (P, 2); a triangle repeats its last corner. node_points (P, k) and
    points (n, k) embed the nodes and the targets (n, 2). boxes (2 L, 2, k) is a binary heap of
    low and high corners, whose leaf L + j bounds the j-th run of LEAF cells. The first position
    has this `period`, if not 0. Of cells that overlap, the one of least size (C,) is taken.
    A target that misses every cell by a distance of at most `slack` is on the outline.
    """
    found = np.full(len(targets), -1, np.int64)
    weights = np.zeros((len(targets), 4))
    leaves = len(boxes) // 2
    stack = np.empty(128, np.int64)
    x, y, w = np.empty(4), np.empty(4), np.empty(4)
    for i in range(len(targets)):
        best_miss, best_size = _NEAR_EDGE, np.inf
        stack[0], top = 1, 1
        while top:
            top -= 1
            box, holds = stack[top], True
            for k in range(points.shape[1]):
                holds &= boxes[box, 0, k] <= points[i, k] <= boxes[box, 1, k]
            if not holds:
                continue
            if box < leaves:
                stack[top], stack[top + 1] = 2 * box, 2 * box + 1
                top += 2
                continue
            for cell in range((box - leaves) * LEAF, min((box - leaves + 1) * LEAF, len(cells))):
                for plane in range(FLAT, TANGENT + 1):
                    if not planes[cell] & plane:
                        continue
                    if plane == FLAT:
                        shift = nodes[cells[cell, 0], 0] - targets[i, 0]
                        shift -= period * np.rint(shift / period) if period else 0.0
                        for c in range(4):
                            step = nodes[cells[cell, c], 0] - nodes[cells[cell, 0], 0]
                            step -= period * np.rint(step / period) if period else 0.0
                            x[c], y[c] = shift + step, nodes[cells[cell, c], 1] - targets[i, 1]
                    else:
                        lon = np.radians(targets[i, 0])
                        cos, sin = np.cos(lon), np.sin(lon)
                        across, up = points[i, 0] * cos + points[i, 1] * sin, points[i, 2]
                        for c in range(4):
                            p = node_points[cells[cell, c]]
                            outward = p[0] * cos + p[1] * sin
                            height = outward * across + p[2] * up
                            height = height if height > 0 else np.nan
                            x[c] = (p[1] * cos - p[0] * sin) / height
                            y[c] = (p[2] * across - outward * up) / height
                    miss = max(-_within(x, y, w), _ON_EDGE)
                    if miss > _ON_EDGE and miss * sizes[cell] > slack:
                        continue
                    size = sizes[cell] * (2.0 if plane == TANGENT else 1.0)
                    if miss < best_miss or (miss == best_miss and size < best_size):
                        best_miss, best_size, found[i] = miss, size, cell
                        if cells[cell, 2] != cells[cell, 3]:
                            _bilinear(x, y, w)
                        total = 0.0
                        for c in range(4):
                            w[c] = w[c] if w[c] > 1e-12 else 0.0
                            total += w[c]
                        for c in range(4):
                            weights[i, c] = w[c] / total
    return found, weights
