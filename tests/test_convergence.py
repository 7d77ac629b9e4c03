"""The rule behind ``tol``, on states made by hand."""

from types import SimpleNamespace

import numpy as np

from abcjax.operators import Colony, Score
from abcjax.searching.convergence import Convergence


def gathered_at(*cycles):
    """Runs that have completed these cycles, with every source at the best value."""
    values = np.ones((len(cycles), 4))
    return SimpleNamespace(
        colony=Colony(np.zeros((*values.shape, 2)), Score(values), None),
        ledger=SimpleNamespace(best=Score(values[:, 0])),
        position=SimpleNamespace(cycle=np.array(cycles)),
    )


def test_a_resumed_run_that_waits_for_the_others_has_not_converged():
    convergence = Convergence(1e-6, gathered_at(3, 37))
    looks = [convergence.look(gathered_at(now, max(now, 37)), 0.0) for now in range(10, 60, 10)]
    assert np.argmax(looks, 0).tolist() == [1, 4]  # at cycles 20 and 50
