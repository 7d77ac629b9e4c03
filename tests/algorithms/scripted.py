"""Whole cycles under scripted chance, which a plain reference can follow point for point.

Within a cycle every draw comes from one table: the number for row i and column j of any draw is
``table[i, j]``. So the reference need not draw in the same order as the algorithm.
"""

import itertools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from abcjax.operators import Box, Colony, Context, Score, Stream, Update
from abcjax.runtime import compat

DIM, BOUND = 4, 5.0
_QUICK = compat.known_options(compat.QUICK_CPU_OPTIONS)
_jit = partial(jax.jit, compiler_options=_QUICK)


def table(cycle):
    return np.random.default_rng([7, cycle]).random((40, 12))


def first_colony(size):
    return np.random.default_rng(size).uniform(-BOUND, BOUND, (size, DIM))


def rugged(x):
    z = x - [1.0, -2.0, 0.5, 4.5]
    return float(z @ z + 0.5 * z[0] * z[1] + 3 * np.sin(2 * z).sum() + 13)


def terraced(x):
    """Full of ties."""
    return float(np.floor(rugged(x) / 4))


class Scripted(Stream):
    def __init__(self, numbers):
        self.numbers, self.dtype = numbers, np.dtype(float)

    def uniform(self, shape=(), low=0.0, high=1.0):
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        rows, columns = (*shape, 1, 1)[:2]
        return low + (high - low) * self.numbers[:rows, :columns].reshape(shape)

    def integers(self, shape, count):
        return (self.uniform(shape) * count).astype(np.int32)

    def bernoulli(self, shape, probability):
        return self.uniform(shape) < probability

    def normal(self, shape=()):
        return jax.scipy.special.ndtri(self.uniform(shape))


class Course(NamedTuple):
    points: list
    """Per cycle, the points evaluated."""
    colonies: list
    """The colony before the first cycle, and after each."""


def _context(numbers, best_x, best, cycle, turn, progress):
    wall, plenty = jnp.full(DIM, BOUND), np.int32(10**6)
    box = Box(-wall, wall, -wall, wall, jnp.zeros(DIM, bool))
    return Context(
        Scripted(numbers), box, best_x, Score(best), cycle, turn, progress, plenty, plenty
    )


def _compiled(function):
    return _jit(lambda now, *arguments: function(*arguments, _context(*now)))


def _steps(stage):
    functions = (stage.apply, None) if isinstance(stage, Update) else (stage.propose, stage.accept)
    return [function and _compiled(function) for function in (stage.when, *functions)]


def followed(algorithm, function, cycles):
    """Run the algorithm's stages in order, as the engine does, from ``first_colony``."""
    x = first_colony(algorithm.sources)
    values = np.array([function(point) for point in x])
    best, counters = (x[values.argmin()], values.min()), np.zeros(len(x), np.int32)
    queue = counters if getattr(algorithm, "update", "") == "sequential" else None

    def now(cycle, turn=0):
        return table(cycle), *best, np.int32(cycle), np.int32(turn), np.float64(cycle / cycles)

    with jax.enable_x64(True):
        colony = _compiled(algorithm.start)(now(0), Colony(x, Score(values), counters, None, queue))
        kinds = [leaf.dtype for leaf in jax.tree.leaves(colony)]

        def settled(colony):
            leaves, structure = jax.tree.flatten(colony)
            return structure.unflatten(map(np.asarray, leaves, kinds))

        course = Course([[] for _ in range(cycles)], [settled(colony)])
        colony, stages = course.colonies[0], [(s, *_steps(s)) for s in algorithm.cycle(DIM)]
        for cycle in range(cycles):
            for stage, when, first, accept in stages:
                for turn in itertools.count() if getattr(stage, "repeat", False) else [0]:
                    if when and not when(now(cycle, turn), colony):
                        break
                    made = first(now(cycle, turn), colony)
                    if accept:
                        x, values = np.clip(np.asarray(made.x), -BOUND, BOUND), []
                        mask = np.ones(len(x), bool) if made.mask is None else np.asarray(made.mask)
                        for point, real in zip(x, mask, strict=True):
                            values.append(function(point) if real else np.inf)
                            best = (point, np.float64(values[-1])) if values[-1] < best[1] else best
                        course.points[cycle] += list(x[mask])
                        made, score = made._replace(x=x, mask=mask), Score(np.array(values))
                        made = accept(now(cycle, turn), colony, made, score)
                    colony = settled(made)
            course.colonies.append(colony)
    return course


class Plain:
    """The base of the references: a population, its counts, and choices made from the table."""

    def __init__(self, function, sources, **settings):
        vars(self).update(settings)
        self.function, self.n, self.best_value = function, sources, np.inf
        self.points = []
        self.x = first_colony(sources)
        self.f = np.array([self.evaluate(point)[1] for point in self.x])
        self.trials = np.zeros(sources, int)

    def start(self, memory):
        """``memory`` is the algorithm's own first one, for what other tests already cover."""

    def run(self, t, cycles):
        """The points of cycle ``t``."""
        self.t, self.progress, self.points = t, t / cycles, []
        self.table, self.u = table(t), table(t)[:, 0]
        self.cycle()
        return self.points

    def evaluate(self, point):
        point = np.clip(point, -BOUND, BOUND)
        value = self.function(point)
        self.points.append(point)
        if value < self.best_value:
            self.best, self.best_value = point, value
        return point, value

    def put(self, i, point, value):
        self.x[i], self.f[i], self.trials[i] = point, value, 0

    def order(self):
        return list(np.argsort(self.f, kind="stable"))

    def other(self, u, *taken, among=None):
        """The choice that ``u`` makes among those that are not taken."""
        free = [k for k in (range(self.n) if among is None else among) if k not in taken]
        return free[int(u * len(free))]


def spin(u, weights):
    return int(np.searchsorted(np.cumsum(weights), u * np.sum(weights)))
