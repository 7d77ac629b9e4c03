"""Neighbourhoods by index. A link matrix is ``[SN, SN]`` and links every source to itself."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from abcjax.operators.random import Stream
from abcjax.operators.score import Score, invert, pick
from abcjax.operators.selection import count_below

TOPOLOGIES = ("small-world", "random", "ring", "cellular")
SMALL_WORLD, RANDOM, RING, CELLULAR = range(4)


def ring_links(size: int, radius: int) -> np.ndarray:
    """``radius`` neighbours on each side."""
    gap = np.abs(np.arange(size) - np.arange(size)[:, None])
    return np.minimum(gap, size - gap) <= radius


def cellular_links(size: int) -> np.ndarray:
    """Up, down, left and right on the squarest torus, 6 × 10 for 60.

    A size with no grid of three rows, such as a prime, is wound as a helix √size wide.
    """
    rows = max(d for d in range(1, math.isqrt(size) + 1) if size % d == 0)
    index = np.arange(size)
    if rows >= 3:
        width = size // rows
        right = index - index % width + (index + 1) % width
    else:
        width = round(math.sqrt(size))
        right = (index + 1) % size
    links = np.eye(size, dtype=bool)
    links[index, right] = links[index, (index + width) % size] = True
    return links | links.T


def small_world_links(rng: Stream, size: int, rewiring: float = 0.05) -> Array:
    """A ring of 0.5·size neighbours, each link moved outside it with probability ``rewiring``."""
    radius = max(1, round(0.25 * size))
    index = np.arange(size, dtype=np.int32)[:, None]
    far = radius + 1 + rng.integers((size, radius), max(1, size - 2 * radius - 1))
    near = np.arange(1, radius + 1, dtype=np.int32)
    ends = (index + jnp.where(rng.bernoulli((size, radius), rewiring), far, near)) % size
    links = jnp.eye(size, dtype=bool).at[index, ends].max(True)
    return links | links.T


def best_linked_rank(links: Array, ranks: Array) -> Array:
    """For each row of ``links``, the best rank among its neighbours."""
    return jnp.where(links, ranks, len(ranks)).min(-1)


def best_random_rank(rng: Stream, own: Array, size: int, count: int) -> Array:
    """The best rank among a source of rank ``own`` and ``count`` random others.

    Only the best of the others matters, so it is drawn from its exact distribution, with one
    random number instead of ``count``.
    """
    others = size - 1
    place = np.arange(others - count + 1)
    at_most = 1 - np.cumprod((others - count - place) / (others - place))
    return jnp.minimum(own, count_below(jnp.asarray(at_most, rng.dtype), rng.uniform(own.shape)))


def neighbourhood_best(
    rng: Stream, score: Score, bees: Array, topology: Array, small_world: Array | None
) -> Array:
    """b(i) for each bee, under that bee's ``topology``, with the RLABC paper's sizes."""
    ranks = score.ranks()
    size = len(ranks)
    ring = pick(jnp.asarray(ring_links(size, max(1, round(0.1 * size)))), bees)
    cellular = pick(jnp.asarray(cellular_links(size)), bees)
    links = jnp.where(topology[:, None] == RING, ring, cellular)
    if small_world is not None:
        links = jnp.where(topology[:, None] == SMALL_WORLD, pick(small_world, bees), links)
    random = best_random_rank(rng, pick(ranks, bees), size, max(1, round(0.3 * size)))
    best = jnp.where(topology == RANDOM, random, best_linked_rank(links, ranks))
    return pick(invert(ranks), best)
