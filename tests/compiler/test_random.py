"""The vectorised generator."""

import os
import platform
import subprocess
import sys

import numpy as np
import pytest
from scipy import stats

from bayesid.compiler.lanes import PACK, aligned_zeros
from bayesid.compiler.random import BATCH, fill_normals, fill_words, new_generator, seed_generator
from bayesid.integrate.noise import LATIN_HYPERCUBE, draw_normals, new_noise

COUNT = BATCH * 2**18
UNLIKELY = 1e-4


def generator(seed):
    state = new_generator()
    seed_generator(state, np.uint64(seed))
    return state


@pytest.fixture(scope="module")
def normals():
    values = aligned_zeros((COUNT,), np.float32)
    fill_normals(generator(0), values, COUNT)
    return values.astype(float)


def chance_of_counts(values, edges):
    expected = np.diff(stats.norm.cdf([-np.inf, *edges, np.inf])) * len(values)
    return stats.chisquare(np.histogram(values, [-np.inf, *edges, np.inf])[0], expected).pvalue


def chance_of_correlations(columns):
    pairs = np.corrcoef(columns.T)[np.triu_indices(columns.shape[1], 1)]
    return 2 * stats.norm.sf(np.abs(pairs).max() * np.sqrt(len(columns))) * len(pairs)


def test_distribution(normals):
    edges = stats.norm.ppf(np.arange(1, 200) / 200)
    assert chance_of_counts(normals, edges) > UNLIKELY
    assert chance_of_counts(1.003 * normals, edges) < UNLIKELY


def test_tails(normals):
    edges = [-4.5, -4, -3.5, -3, 3, 3.5, 4, 4.5]
    assert chance_of_counts(normals, edges) > UNLIKELY
    assert chance_of_counts(normals.clip(-4.4, 4.4), edges) < UNLIKELY


@pytest.mark.parametrize("power", [1, 2])
def test_lanes_and_successive_draws_are_independent(normals, power):
    columns = normals.reshape(-1, 2 * BATCH).copy()
    assert chance_of_correlations(columns**power) > UNLIKELY
    columns[::20, 7] = columns[::20, 40]
    assert chance_of_correlations(columns**power) < UNLIKELY


def pairs_from(words):
    """The two normals that each word gives. A state with only its first word set puts that word out."""
    pairs = aligned_zeros((len(words) // PACK, BATCH), np.float32)
    for pack, out in zip(np.reshape(words, (-1, PACK)), pairs, strict=True):
        state = new_generator()
        state[:PACK] = pack
        fill_normals(state, out, BATCH)
    return pairs.reshape(-1, 2, PACK).transpose(1, 0, 2).reshape(2, -1).astype(float)


def test_both_normals_reach_beyond_six_on_both_sides():
    pairs = pairs_from(np.arange(2 * PACK))
    assert (pairs.max(axis=1) > 6).all() and (pairs.min(axis=1) < -6).all()


def test_the_shortest_radii_are_numbers():
    """Here an error in the logarithm could put a negative number under the root."""
    assert np.abs(pairs_from(2**32 - 1 - 64 * np.arange(2**12))).max() < 0.02


def test_a_pair_has_a_uniform_direction():
    x, y = pairs_from(2**31 + np.arange(2**16))
    turns = np.sort(np.arctan2(y, x)) / (2 * np.pi) + 0.5
    assert np.abs(turns - (np.arange(2**16) + 0.5) / 2**16).max() < 1e-4


@pytest.mark.skipif(platform.machine() != "x86_64", reason="names an x86 processor")
def test_normals_are_the_same_without_avx512(normals):
    script = (
        "import sys, numpy as np; from bayesid.compiler import random as r;"
        "state, out = r.new_generator(), np.zeros(4096, np.float32);"
        "r.seed_generator(state, np.uint64(0)); r.fill_normals(state, out, len(out));"
        "sys.stdout.buffer.write(out.tobytes())"
    )
    oldest = {**os.environ, "BAYESID_CPU": "x86-64"}
    found = subprocess.run([sys.executable, "-c", script], env=oldest, capture_output=True, check=True).stdout
    # Without fused multiply-adds, the root magnifies the rounding of a short radius.
    np.testing.assert_allclose(np.frombuffer(found, np.float32), normals[:4096], atol=1e-4)


def test_each_lane_is_xoshiro128_plus_plus():
    def rotated(word, places):
        return (word << places | word >> (32 - places)) & 0xFFFFFFFF

    state, words = generator(5), aligned_zeros((20 * PACK,), np.uint32)
    lanes = state.reshape(4, PACK).T.tolist()
    fill_words(state, words, len(words))
    for s, outputs in zip(lanes, words.reshape(-1, PACK).T, strict=True):
        for output in outputs:
            assert output == (rotated((s[0] + s[3]) & 0xFFFFFFFF, 7) + s[0]) & 0xFFFFFFFF
            shifted = s[1] << 9 & 0xFFFFFFFF
            for target, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
                s[target] ^= s[source]
            s[2], s[3] = s[2] ^ shifted, rotated(s[3], 11)


def test_latin_hypercube_has_one_draw_in_each_interval():
    noise = new_noise(LATIN_HYPERCUBE, 100, 1, False)
    seed_generator(noise.generator, np.uint64(0))
    draw_normals(noise, 1, 100)
    intervals = (100 * stats.norm.cdf(noise.normals[:100].astype(float))).astype(int).tolist()
    assert sorted(intervals) == list(range(100)) != intervals
