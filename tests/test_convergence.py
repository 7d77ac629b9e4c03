"""The rule behind ``tol``, on states made by hand."""

from types import SimpleNamespace

import numpy as np

from abcjax.core.values import Scale
from abcjax.execution.stopping import Tolerance
from abcjax.operators import Colony, Score


def gathered_at(*cycles):
    """Runs that have completed these cycles, with every source at the best value."""
    values = np.ones((len(cycles), 4))
    state = SimpleNamespace(
        colony=Colony(np.zeros((*values.shape, 2)), Score(values), None),
        ledger=SimpleNamespace(best=Score(values[:, 0])),
        position=SimpleNamespace(cycle=np.array(cycles)),
    )
    return SimpleNamespace(state=state, scale=Scale())


def test_a_resumed_run_that_waits_for_the_others_has_not_converged():
    rule = Tolerance(1e-6)
    checks = [rule.check(gathered_at(now, max(now, 37)), None) for now in range(10, 60, 10)]
    assert np.argmax(checks, 0).tolist() == [1, 4]  # at cycles 20 and 50
