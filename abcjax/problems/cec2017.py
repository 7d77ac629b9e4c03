"""CEC2017, as the organisers' C code computes it and numbers it: F2 was withdrawn."""

from abcjax.problems import functions as f
from abcjax.problems.datafiles import DataFiles
from abcjax.problems.definition import Problem
from abcjax.problems.recipes import Composed, Entry, Mixed, Unrotated, assemble

# fmt: off
_HYBRIDS = {
    11: Mixed([f.zakharov, f.rosenbrock, f.rastrigin], [2, 4, 4]),
    12: Mixed([f.elliptic, f.schwefel, f.cigar], [3, 3, 4]),
    13: Mixed([f.cigar, f.rosenbrock, f.lunacek], [3, 3, 4]),
    14: Mixed([f.elliptic, f.ackley, f.schaffer7, f.rastrigin], [2, 2, 2, 4]),
    15: Mixed([f.cigar, f.hgbat, f.rastrigin, f.rosenbrock], [2, 2, 3, 3]),
    16: Mixed([f.schaffer6, f.hgbat, f.rosenbrock, f.schwefel], [2, 2, 3, 3]),
    17: Mixed([f.katsuura, f.ackley, f.grierosen, f.schwefel, f.rastrigin], [1, 2, 2, 2, 3]),
    18: Mixed([f.elliptic, f.ackley, f.rastrigin, f.hgbat, f.discus], [2, 2, 2, 2, 2]),
    19: Mixed([f.cigar, f.rastrigin, f.grierosen, f.weierstrass, f.schaffer6], [2, 2, 2, 2, 2]),
    20: Mixed([f.hgbat, f.katsuura, f.ackley, f.rastrigin, f.schwefel, f.schaffer7],
              [1, 1, 2, 2, 2, 2]),
}

_TABLE: dict[int, Entry] = {
    1: f.cigar,
    3: f.zakharov,
    4: f.rosenbrock,
    5: f.rastrigin,
    6: Unrotated(f.schaffer7),  # the C code discards its rotation
    7: f.lunacek,
    8: f.rastrigin,  # the C code discards its rounding
    9: f.levy,
    10: f.schwefel,
    **_HYBRIDS,
    21: Composed([f.rosenbrock, f.elliptic, f.rastrigin], [10, 20, 30], [1, 1e-6, 1]),
    22: Composed([f.rastrigin, f.griewank, f.schwefel], [10, 20, 30], [1, 10, 1]),
    23: Composed([f.rosenbrock, f.ackley, f.schwefel, f.rastrigin],
                 [10, 20, 30, 40], [1, 10, 1, 1]),
    24: Composed([f.ackley, f.elliptic, f.griewank, f.rastrigin],
                 [10, 20, 30, 40], [10, 1e-6, 10, 1]),
    25: Composed([f.rastrigin, f.happycat, f.ackley, f.discus, f.rosenbrock],
                 [10, 20, 30, 40, 50], [10, 1, 10, 1e-6, 1]),
    26: Composed([f.schaffer6, f.schwefel, f.griewank, f.rosenbrock, f.rastrigin],
                 [10, 20, 20, 30, 40], [5e-4, 1, 10, 1, 10]),
    27: Composed([f.hgbat, f.rastrigin, f.schwefel, f.cigar, f.elliptic, f.schaffer6],
                 [10, 20, 30, 40, 50, 60], [10, 10, 2.5, 1e-26, 1e-6, 5e-4]),
    28: Composed([f.ackley, f.griewank, f.discus, f.rosenbrock, f.happycat, f.schaffer6],
                 [10, 20, 30, 40, 50, 60], [10, 10, 1e-6, 1, 1, 5e-4]),
    29: Composed([_HYBRIDS[15], _HYBRIDS[16], _HYBRIDS[17]], [10, 30, 50], [1, 1, 1]),
    30: Composed([_HYBRIDS[15], _HYBRIDS[18], _HYBRIDS[19]], [10, 30, 50], [1, 1, 1]),
}
# fmt: on

DIMS = (10, 30, 50, 100)
NUMBERS = tuple(_TABLE)


def build(number: int, files: DataFiles) -> Problem:
    return assemble(_TABLE[number], number, files)
