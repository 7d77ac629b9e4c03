"""CEC2014, as the organisers' C code computes it."""

from abcjax.problems import functions as f
from abcjax.problems.datafiles import DataFiles
from abcjax.problems.definition import Problem
from abcjax.problems.recipes import Composed, Entry, Mixed, Unrotated, assemble

# fmt: off
_HYBRIDS = {
    17: Mixed([f.schwefel, f.rastrigin, f.elliptic], [3, 3, 4]),
    18: Mixed([f.cigar, f.hgbat, f.rastrigin], [3, 3, 4]),
    19: Mixed([f.griewank, f.weierstrass, f.rosenbrock, f.schaffer6], [2, 2, 3, 3]),
    20: Mixed([f.hgbat, f.discus, f.grierosen, f.rastrigin], [2, 2, 3, 3]),
    21: Mixed([f.schaffer6, f.hgbat, f.rosenbrock, f.schwefel, f.elliptic], [1, 2, 2, 2, 3]),
    22: Mixed([f.katsuura, f.happycat, f.grierosen, f.schwefel, f.ackley], [1, 2, 2, 2, 3]),
}

_TABLE: dict[int, Entry] = {
    1: f.elliptic,
    2: f.cigar,
    3: f.discus,
    4: f.rosenbrock,
    5: f.ackley,
    6: f.weierstrass,
    7: f.griewank,
    8: Unrotated(f.rastrigin),
    9: f.rastrigin,
    10: Unrotated(f.schwefel),
    11: f.schwefel,
    12: f.katsuura,
    13: f.happycat,
    14: f.hgbat,
    15: f.grierosen,
    16: f.schaffer6,
    **_HYBRIDS,
    23: Composed([f.rosenbrock, f.elliptic, f.cigar, f.discus, Unrotated(f.elliptic)],
                 [10, 20, 30, 40, 50], [1, 1e-6, 1e-26, 1e-6, 1e-6]),
    24: Composed([Unrotated(f.schwefel), f.rastrigin, f.hgbat], [20, 20, 20], [1, 1, 1]),
    25: Composed([f.schwefel, f.rastrigin, f.elliptic], [10, 30, 50], [0.25, 1, 1e-7]),
    26: Composed([f.schwefel, f.happycat, f.elliptic, f.weierstrass, f.griewank],
                 [10, 10, 10, 10, 10], [0.25, 1, 1e-7, 2.5, 10]),
    27: Composed([f.hgbat, f.rastrigin, f.schwefel, f.weierstrass, f.elliptic],
                 [10, 10, 10, 20, 20], [10, 10, 2.5, 25, 1e-6]),
    28: Composed([f.grierosen, f.happycat, f.schwefel, f.schaffer6, f.elliptic],
                 [10, 20, 30, 40, 50], [2.5, 10, 2.5, 5e-4, 1e-6]),
    29: Composed([_HYBRIDS[17], _HYBRIDS[18], _HYBRIDS[19]], [10, 30, 50], [1, 1, 1]),
    30: Composed([_HYBRIDS[20], _HYBRIDS[21], _HYBRIDS[22]], [10, 30, 50], [1, 1, 1]),
}
# fmt: on

DIMS = (10, 30, 50, 100)
NUMBERS = tuple(_TABLE)


def build(number: int, files: DataFiles) -> Problem:
    return assemble(_TABLE[number], number, files)
