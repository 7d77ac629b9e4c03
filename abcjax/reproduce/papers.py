"""How each paper ran its experiments, and so how each published figure is run here."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from abcjax.published import Row


@dataclass(frozen=True)
class Paper:
    runs: int
    main: Mapping[str, tuple[str, ...] | None]
    """The tables of the main comparison, with their columns; None for all."""
    proposal: str
    """The paper's own algorithm, which it tests the other columns against."""
    colony: Mapping[str, int] = field(default_factory=dict)
    """Settings that the paper gives every bee colony."""
    cycles: int | None = None
    """At D = 30, if the paper's budget is in cycles."""
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Recipe:
    """The runs behind one published figure."""

    algorithm: str
    settings: Mapping[str, Any]
    max_evals: int | None = None
    max_cycles: int | None = None


PAPERS = {
    "rlabc": Paper(
        runs=30,
        main={"6": ("ABC", "RLABC"), "8": ("RLABC",), "13": ("RLABC",), "14": ("RLABC",)},
        proposal="RLABC",
        colony={"sources": 60},
    ),
    "erabc": Paper(
        runs=50,
        main={"2": None},
        proposal="ERABC",
        colony={"sources": 50, "limit": 200},
        cycles=1000,
        notes=(
            "ABC, EABC, RABC and ERABC run for one cycle per 100 stated evaluations, because the "
            "paper leaves the elite pool out of its count. The evaluations shown are the true "
            "ones, local search included. The other rivals get the stated evaluations and, as the "
            "paper says, 50 members.",
            "The shifted functions use the shifts of abcjax, not the paper's.",
        ),
    ),
    "crabc": Paper(
        runs=30,
        main={"2": None},
        proposal="CRABC",
        colony={"sources": 50},
        cycles=1000,
        notes=(
            "The paper's 1000 cycles are run. Its stated 100,000 evaluations leave out the "
            "opposition step; the evaluations shown are the true ones.",
            "The opposition step pulls every point towards the origin, where most of these "
            "functions have their optimum. Agreement here says nothing of shifted functions.",
            "This paper's RABC is robl-abc, not the Rosenbrock ABC.",
            "Table 3 states no budget, and takes GABC and ABC/best/1 from their own papers. Here "
            "all its columns have the settings of Table 2.",
        ),
    ),
    "iabc": Paper(
        runs=10,
        main={"1": None},
        proposal="IABC",
        colony={"sources": 20, "limit": 300},
        cycles=3000,
        notes=(
            "The paper gives no deviations, no boxes, and no number of coordinates per move.",
            "Its results stop near 1e-16, as they do when sources are compared by 1/(1 + f). "
            "abcjax compares f itself, and so can go lower.",
        ),
    ),
    "flabc": Paper(runs=30, main={"3-4": None, "3-5": None, "3-6": None}, proposal="FLABC-LM"),
}

FUNCTION_NOTES = {
    "pressure-vessel-as-printed": "No feasible point of this problem is below 3368.38, so the "
    "published means below that cannot be of feasible points, and are no target.",
}

PUBLISHED_ONLY = frozenset({"ABC-MNT", "CGABC", "ILABC"})
MAIN_DIM = 30

_NOT_BEES = ("de", "jde", "jade", "sade", "fips", "hpso-tvac", "clpso", "olpso-g")
_FULLY_COUNTED = (*_NOT_BEES, "pabc", "ogabc", "bcabc")
_RENAMED = {("crabc", "RABC"): "robl-abc", ("crabc", "ABC/best/1"): "abc-best-1"}
_SETTINGS = {
    "L": "patience",
    "SN": "sources",
    "u": "threshold",
    "n": "refractive_index",
    "NE": "elites",
}
_CHOSEN = {"L": 15, "SN": 60, "u": 0.5, "n": 2, "NE": 20}
_ENGINEERING_EVALS = {"fm-sound-as-printed": 200_000, "pressure-vessel-as-printed": 40_000}


def column(row: Row) -> str:
    """The heading of the paper's column: its name for the algorithm, and a varied setting."""
    shown = [f"{key}={value}" for key, value in row.settings.items() if key in _SETTINGS]
    return " ".join([row.algorithm, *shown])


def varied(row: Row) -> dict[str, float]:
    """The setting that the table varies, by its name in abcjax."""
    return {_SETTINGS[key]: value for key, value in row.settings.items() if key in _SETTINGS}


def is_proposal(row: Row) -> bool:
    """Whether this is the paper's own algorithm, with the settings that the paper chose."""
    chosen = all(_CHOSEN.get(key, value) == value for key, value in row.settings.items())
    return chosen and row.algorithm == PAPERS[row.paper].proposal


def recipe(row: Row) -> Recipe | None:
    """How to run ``row``, or None for a rival that abcjax does not implement."""
    if row.algorithm in PUBLISHED_ONLY:
        return None
    paper = PAPERS[row.paper]
    name = _RENAMED.get((row.paper, row.algorithm), row.algorithm.lower())
    stated = int(row.settings.get("stated_evals", 0))
    settings = {**paper.colony, **varied(row)}
    if row.paper == "crabc":
        settings["limit"] = round(0.6 * row.dim * settings["sources"])
    if name in _NOT_BEES:
        del settings["limit"]
    if name in _FULLY_COUNTED:
        return Recipe(name, settings, max_evals=stated)
    if paper.cycles:
        usual = paper.cycles * max(1, row.dim // MAIN_DIM)
        return Recipe(name, settings, max_cycles=stated // (2 * paper.colony["sources"]) or usual)
    return Recipe(name, settings, max_evals=_ENGINEERING_EVALS.get(row.function, 10_000 * row.dim))
