import numpy as np
from scipy import stats

from xda.kernels import random


def test_draws_follow_their_distributions_and_are_uncorrelated():
    keys, counters = random.streams(random.key(0, "test"), range(400)), range(500)
    draws = random.normal(keys, counters)
    assert stats.kstest(draws.ravel(), "norm").pvalue > 1e-3
    assert stats.kstest(random.uniform(keys, counters).ravel(), "uniform").pvalue > 1e-3
    bound = 4 / np.sqrt(draws.size)
    assert abs((draws[1:] * draws[:-1]).mean()) < bound
    assert abs((draws[:, 1:] * draws[:, :-1]).mean()) < bound


def test_a_draw_depends_on_its_key_and_counters_alone():
    key = random.key(3, "test", 7)
    whole = random.normal(random.streams(key, random.labels(["a", "b", "c"])), range(9))
    part = random.normal(random.streams(key, random.labels(["c", "a"])), [8, 2])
    np.testing.assert_array_equal(part, whole[[2, 0]][:, [8, 2]])
    assert key == random.key(np.int64(3), "test", 7)
    assert len({key, random.key(4, "test", 7), random.key(3, "other", 7)}) == 3
    assert random.generator(1, "a").random() == random.generator(1, "a").random()


def test_a_numbered_generator_is_numpys_own():
    for integers, seed in [((0,), 0), ((7,), 7), ((2**40,), 2**40), ((3, np.int64(5)), [3, 5])]:
        expected = np.random.default_rng(seed).normal(size=5)
        np.testing.assert_array_equal(random.numbered_generator(*integers).normal(size=5), expected)
