"""Splitting a colony into groups of sources that lie near each other."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from abcjax.operators.score import Score, invert, pick


class Clusters(NamedTuple):
    """C clusters whose sizes differ by one at most."""

    members: Array
    """``[C, M]`` sources. A row with a seat to spare repeats its last member."""
    cluster: Array
    """``[SN]``: each source's row in ``members``."""
    seat: Array
    """``[SN]``: each source's column in ``members``."""

    def size(self, cluster: Array) -> Array:
        """How many members these clusters have."""
        least, larger = divmod(len(self.cluster), len(self.members))
        return least + (cluster < larger).astype(np.int32)

    def best_seat(self, score: Score, cluster: Array) -> Array:
        """The column of each of these clusters' best member."""
        return pick(score[self.members].argbest(), cluster)


def cluster_around(x: Array, anchors: Array) -> Clusters:
    """For each anchor in turn, group the free point nearest to it with its nearest free points."""
    count, size = len(anchors), len(x)
    least, larger = divmod(size, count)
    sizes = least + (np.arange(count) < larger).astype(np.int32)
    starts = np.cumsum(sizes, dtype=np.int32) - sizes

    def gather(place: Array, row: tuple[Array, Array, Array]) -> tuple[Array, None]:
        anchor, start, wanted = row

        def distances(point: Array) -> Score:
            squared = jnp.minimum(((x - point) ** 2).sum(-1), jnp.finfo(x.dtype).max)
            return Score(squared).masked(place < 0)

        nearness = distances(pick(x, distances(anchor).argbest())).ranks()
        return jnp.where(nearness < wanted, start + nearness, place), None

    rows = (anchors, jnp.asarray(starts), jnp.asarray(sizes))
    place, _ = lax.scan(gather, jnp.full(size, -1, np.int32), rows)
    seats = np.minimum(np.arange(sizes[0], dtype=np.int32), sizes[:, None] - 1)
    cluster = pick(jnp.asarray(np.repeat(np.arange(count, dtype=np.int32), sizes)), place)
    members = invert(place)[starts[:, None] + seats]
    return Clusters(members, cluster, place - pick(jnp.asarray(starts), cluster))
