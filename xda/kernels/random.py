"""Keyed random numbers, the source of every draw in xda.

A draw is a pure function of a key and two counters, so no order of evaluation can change it:

    key = random.key(seed, "observation errors", time)
    errors = random.normal(random.streams(key, random.labels(members)), rows)

Each stream is a SplitMix64 sequence (Steele, Lea and Flood 2014), entered at a scrambled counter.
"""

import hashlib
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from xda.kernels.arithmetic import multiply_add
from xda.kernels.compiling import kernel, plain

_STEP = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


def key(*parts: object) -> int:
    """A signed 64-bit key from a seed, a purpose, a time or anything else, known by its text."""
    digest = hashlib.blake2b("\0".join(map(str, parts)).encode(), digest_size=8).digest()
    return int.from_bytes(digest, "little", signed=True)


def labels(values: Iterable[object]) -> np.ndarray:
    """Counters (n,) for labels, such as those of members. Whole numbers stand for themselves."""
    array = np.asarray(values)
    if array.dtype.kind in "iu":
        return array.astype(np.int64)
    return np.array([key(value) for value in array], np.int64)


def are_distinct(counters: np.ndarray) -> bool:
    return len(set(counters.tolist())) == len(counters)


def streams(parents: int | np.ndarray, counters: ArrayLike) -> np.ndarray:
    """Independent keys (parents * counters,): one for each parent key and counter, in C order."""
    return _streams(_integers(parents), _integers(counters)).ravel()


def normal(keys: int | np.ndarray, counters: ArrayLike) -> np.ndarray:
    """Standard normal draws (keys, counters)."""
    return _normal(_integers(keys), _integers(counters))


def uniform(keys: int | np.ndarray, counters: ArrayLike) -> np.ndarray:
    """Draws (keys, counters) strictly between 0 and 1. Use another key than for `normal`."""
    return ((_streams(_integers(keys), _integers(counters)).view(np.uint64) >> 12) + 0.5) * 2.0**-52


def generator(*parts: object) -> np.random.Generator:
    """A NumPy generator for draws that are always made together, such as a permutation."""
    return np.random.Generator(np.random.PCG64(key(*parts) % 2**64))


def numbered_generator(*integers: int) -> np.random.Generator:
    """NumPy's own generator for these non-negative integers, such as a seed and a member's number.

    Nothing names a purpose, so equal integers give equal draws. Prefer `generator` in new code.
    """
    return np.random.default_rng(list(integers))


def scrambled(bits: np.ndarray) -> np.ndarray:
    """A uint64 (n,) for each of `bits` (n,), of which every bit depends on all the others."""
    return _scrambled(plain(bits, np.uint64))


def _integers(values: ArrayLike) -> np.ndarray:
    return plain(values, np.int64).ravel()  # type: ignore[arg-type]


@kernel
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * _FIRST
    z = (z ^ (z >> np.uint64(27))) * _SECOND
    return z ^ (z >> np.uint64(31))


@kernel
def _scrambled(bits: np.ndarray) -> np.ndarray:
    out = np.empty_like(bits)
    for i in range(len(bits)):
        out[i] = _mix(bits[i])
    return out


@kernel
def child(parent: np.int64, counter: np.int64) -> np.int64:
    """One element of `streams`, for use inside kernels."""
    return np.int64(_mix(np.uint64(parent) + _mix((np.uint64(counter) + np.uint64(1)) * _STEP)))


@kernel
def normal_at(parent: np.int64, counter: np.int64) -> float:
    """One element of `normal`, for use inside kernels: Marsaglia's polar method."""
    state = np.uint64(child(parent, counter))
    while True:
        u = (np.int64(state >> np.uint64(32)) + 0.5) * 2.0**-31 - 1.0
        v = (np.int64(state & np.uint64(0xFFFFFFFF)) + 0.5) * 2.0**-31 - 1.0
        square = multiply_add(u, u, v * v)
        if square < 1.0:
            return u * np.sqrt(-2.0 * np.log(square) / square)
        state = _mix(state + _STEP)


@kernel
def _streams(parents: np.ndarray, counters: np.ndarray) -> np.ndarray:
    out = np.empty((len(parents), len(counters)), np.int64)
    for i in range(len(parents)):
        for j in range(len(counters)):
            out[i, j] = child(parents[i], counters[j])
    return out


@kernel
def _normal(keys: np.ndarray, counters: np.ndarray) -> np.ndarray:
    out = np.empty((len(keys), len(counters)))
    for i in range(len(keys)):
        for j in range(len(counters)):
            out[i, j] = normal_at(keys[i], counters[j])
    return out
