"""What a tuning found, and how that compares with the defaults."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from abcjax.algorithms import Algorithm
from abcjax.problems import Problem
from abcjax.records import Cell
from abcjax.study.algorithms import label_of
from abcjax.study.results import Results
from abcjax.study.tuning.steps import judged, places
from abcjax.text.plain import columns, counted


class Gain(NamedTuple):
    """How the tuned settings do against the defaults on some problems, from fresh seeds.

    Attributes:
        better: The problems on which the rank-sum test, at 0.05, finds them better.
        level: Those on which it finds no difference.
        worse: Those on which it finds them worse.
        chance: That their run beats one of the defaults, on average; a tie counts half.
        p_value: Of the signed-rank test of that chance, across the problems.

    Examples:
        >>> from abcjax.study import Gain
        >>> Gain(5, 2, 0, chance=0.8, p_value=0.016).better
        5
    """

    better: int
    level: int
    worse: int
    chance: float
    p_value: float


@dataclass(frozen=True, eq=False, repr=False)
class Tuning:
    """The best settings that ``tune`` found, their gain and their cost. Print it for a table.

    Attributes:
        algorithm: The algorithm with those settings.
        settings: Those that were tuned, by name.
        trained: The gain on the problems of the races.
        held_out: The gain on the others; None if there are none.
        runs: The runs that the races took.
        evaluations: Their evaluations of objectives.
        results: The further runs that the gains come from, as a study's.

    Examples:
        >>> from abcjax import Integer, problem, study
        >>> space, sphere = {"limit": Integer(1, 200)}, problem("iabc4/sphere", 2)
        >>> tuning = study.tune("abc", space, sphere, max_evals=1000, max_runs=64, runs=8)
        >>> tuning.evaluations == 1000 * tuning.runs
        True
    """

    algorithm: Algorithm
    settings: dict[str, Any]
    trained: Gain
    held_out: Gain | None
    runs: int
    evaluations: int
    results: Results

    def __repr__(self) -> str:
        return f"<Tuning: {label_of(self.algorithm)}>"

    def __str__(self) -> str:
        rows = [("against the defaults", "better/level/worse", "chance of winning", "p")]
        for name, gain in (("trained on", self.trained), ("held out", self.held_out)):
            if gain is not None:
                counts = "/".join(map(str, gain[:3]))
                rows.append(
                    (f"problems {name}", counts, f"{gain.chance:.2f}", f"{gain.p_value:.2g}")
                )
        name = label_of(self.algorithm, self.settings)
        name += " (reconstruction)" * self.algorithm.reconstruction
        cost = f"{counted(self.runs, 'run')} and {counted(self.evaluations, 'evaluation')}"
        return f"Best: {name}, found with {cost}\n{columns(rows)}"


def gain_of(problems: Sequence[Problem], tuned: Sequence[Cell], defaults: Sequence[Cell]) -> Gain:
    # Reports load Matplotlib, which a study does not need.
    from abcjax.report.chances import signed_rank, superiority
    from abcjax.report.stats import rank_sum

    signs, chances = [], []
    for problem, *cells in zip(problems, tuned, defaults, strict=True):
        violation = np.concatenate([np.asarray(cell.violation) for cell in cells])
        error = np.concatenate([judged(problem, cell.value, cell.error) for cell in cells])
        ours, theirs = places(violation, error).reshape(2, -1)
        signs.append(rank_sum(ours, theirs).mark)
        chances.append(superiority(ours, theirs))
    better, level, worse = map(signs.count, "+=-")
    return Gain(better, level, worse, float(np.mean(chances)), signed_rank(chances)[0])
