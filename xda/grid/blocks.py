"""Cutting a grid into blocks, which are tasks, and blocks into tiles, which share a search."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import TypeAlias

import numpy as np
from scipy.spatial import cKDTree

Chunks: TypeAlias = tuple[tuple[int, ...], ...]

TILE_COLUMNS = 64
_BLOCK_COLUMNS = 4096  # in memory: enough blocks to keep threads evenly busy
_LARGEST_BLOCK = 128 * 2**20  # bytes


@lru_cache(maxsize=32)
def block_slices(chunks: Chunks) -> list[tuple[slice, ...]]:
    """The slices of each block, in C order."""
    edges = [itertools.pairwise(itertools.accumulate(sizes, initial=0)) for sizes in chunks]
    return list(itertools.product(*([slice(*pair) for pair in axis] for axis in edges)))


def block_of(index: Sequence[np.ndarray], chunks: Chunks) -> np.ndarray:
    """The number, in C order, of the block that holds each index."""
    number = np.zeros(len(index[0]), np.int64)
    for along, sizes in zip(index, chunks, strict=True):
        if len(sizes) > 1:
            number = number * len(sizes) + np.searchsorted(np.cumsum(sizes), along, side="right")
    return number


def flat_indices(block: Sequence[slice], shape: Sequence[int]) -> np.ndarray:
    """Where each point of a block lies in the flattened whole, in C order."""
    index = np.ix_(*(np.arange(part.start, part.stop) for part in block))
    return np.ravel_multi_index(index, shape).ravel() if index else np.zeros(1, np.int64)


def choose_blocks(shape: Sequence[int], column_bytes: int, given: Chunks | None) -> Chunks:
    """Horizontal blocks: the `given` chunks, halved until whole columns of them fit in a task."""
    most = max(_LARGEST_BLOCK // max(column_bytes, 1), 1)
    if given is None:
        given, most = tuple((size,) for size in shape), min(most, _BLOCK_COLUMNS)
    chunks = [tuple(size for size in sizes if size) for sizes in given]
    while math.prod(map(max, chunks)) > most:
        axis = max(range(len(chunks)), key=lambda a: max(chunks[a]))
        limit = (max(chunks[axis]) + 1) // 2
        halves = [(n - n // 2, n // 2) if n > limit else (n,) for n in chunks[axis]]
        chunks[axis] = tuple(itertools.chain(*halves))
    return tuple(chunks)


def group_indices(keys: np.ndarray) -> list[np.ndarray]:
    """The ascending indices at which each distinct key stands, in order of key."""
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(keys) else []


def patches(points: np.ndarray, most: int = TILE_COLUMNS) -> list[np.ndarray]:
    """Ascending indices of compact patches of at most `most` finite points (n, k)."""
    if len(points) <= most:
        return [np.arange(len(points))] if len(points) else []
    tree = cKDTree(points, leafsize=most)
    order, found, pending = tree.indices, [], [tree.tree]
    while pending:
        node = pending.pop()
        if node.split_dim >= 0:
            pending += [node.greater, node.lesser]
            continue
        # A leaf exceeds its size only where points coincide, as at a pole.
        leaf = np.sort(order[node.start_idx : node.end_idx])
        found += [leaf[start : start + most] for start in range(0, len(leaf), most)]
    return found
