import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from abcjax.core.options import stream_seeds
from abcjax.core.state import key_at
from abcjax.operators import Stream
from tests.handmade import stream


@pytest.mark.parametrize("x64", [True, False])
def test_draws_follow_their_distributions(x64):
    def draw():
        rng = stream(1)
        return rng.uniform(50_000), rng.normal(50_000), rng.integers(50_000, 7)

    with jax.enable_x64(x64):
        uniform, normal, integers = map(np.asarray, jax.jit(draw)())
    assert 0 < uniform.min() < uniform.max() < 1
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3
    assert stats.kstest(normal, "norm").pvalue > 1e-3
    assert stats.chisquare(np.bincount(integers)).pvalue > 1e-3
    assert set(integers) == set(range(7))


def test_neighbouring_draws_stages_and_runs_are_independent():
    def block(seed, tick):
        return Stream(key_at(seed, tick), np.float32).integers(128, 16)

    ticks = jnp.arange(64, dtype=np.uint32)
    draw = jax.jit(jax.vmap(jax.vmap(block, (None, 0)), (0, None)))
    digits = np.asarray(draw(stream_seeds(0, "", range(64)), ticks))
    for axis in range(3):
        along = np.moveaxis(digits, axis, 0)
        pairs = np.bincount((16 * along[0::2] + along[1::2]).ravel(), minlength=256)
        assert 1e-3 < stats.chisquare(pairs).pvalue < 1 - 1e-3


def test_each_bit_of_the_counter_and_the_key_flips_half_the_output():
    from abcjax.operators.random import hash_words

    words = np.random.default_rng(0).integers(2**32, size=(3, 4096), dtype=np.uint32)
    flips = (np.uint32(1) << np.arange(32, dtype=np.uint32))[:, None]
    plain = hash_words(words[:2], words[2])
    for which in range(3):
        changed = np.stack(
            np.broadcast_arrays(*(w ^ flips * (i == which) for i, w in enumerate(words)))
        )
        difference = np.asarray(hash_words(changed[:2], changed[2]) ^ plain)
        share = ((difference[:, None] & flips) > 0).mean(-1)
        assert np.abs(share - 0.5).max() < 0.04  # five standard deviations


def test_normal_draws_are_the_quantiles_of_uniform_ones():
    from abcjax.operators.random import _quantile

    u = np.append(np.linspace(-1, 1, 2001)[1:-1], 1 - 2.0 ** -np.arange(10, 32))
    with jax.enable_x64(True):
        np.testing.assert_allclose(_quantile(u), np.sqrt(2) * special.erfinv(u), rtol=1e-12)
