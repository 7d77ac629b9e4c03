"""What reproductions and claims share: narrowing by name, changed settings, and quick trials."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, TypeVar

from abcjax.algorithms import Algorithm, algorithm
from abcjax.problems import Problem
from abcjax.reproduce.papers import Recipe
from abcjax.study import Task
from abcjax.study.algorithms import label_of, settings_text

Item = TypeVar("Item")

QUICK_FUNCTIONS = 3
QUICK_RUNS = 4
QUICK_NOTE = "A quick trial on a fraction of the budget: the verdicts say nothing of the paper."
_QUICK_DIVISOR = 20


def narrowed(
    items: list[Item], wanted: Iterable[Any], names: Callable[[Item], Sequence[Any]], kind: str
) -> list[Item]:
    """The items that go by a ``wanted`` name, or all if none is. Errors list their first names."""
    asked = [wanted] if isinstance(wanted, str | int) else list(wanted)
    known = [{str(name).lower() for name in names(item)} for item in items]
    keys = {str(name).lower(): name for name in asked}
    if unknown := [name for key, name in keys.items() if not any(key in own for own in known)]:
        choices = ", ".join(dict.fromkeys(str(names(item)[0]) for item in items))
        raise ValueError(f"no {kind} {unknown[0]!r} here; choose from {choices}")
    return [item for item, own in zip(items, known, strict=True) if not keys or own & keys.keys()]


class TaskMaker:
    """Turns recipes into tasks, with ``settings`` for every algorithm that has them."""

    def __init__(self, settings: Mapping[str, Any], runs: int, seed: int, quick: bool) -> None:
        self._settings, self._runs, self._seed, self._quick = dict(settings), runs, seed, quick
        self._offered: dict[str, None] = {}
        self._changed: dict[str, None] = {}

    def task(self, plan: Recipe, problem: Problem, suffix: str = "") -> Task:
        """Within a directory a label stands for one budget, so ``suffix`` names an unusual one."""
        chosen, divisor = self._algorithm(plan), _QUICK_DIVISOR if self._quick else 1
        return Task(
            chosen,
            problem,
            runs=self._runs,
            max_evals=plan.max_evals and plan.max_evals // divisor,
            max_cycles=plan.max_cycles and plan.max_cycles // divisor,
            seed=self._seed,
            label=label_of(chosen) + suffix + " quick" * self._quick,
        )

    def caveats(self) -> list[str]:
        """List the departures from the paper so far. Refuses a setting that no task took."""
        if unused := [key for key in self._settings if key not in self._offered]:
            offered = ", ".join(self._offered)
            raise ValueError(f"no algorithm here has a setting {unused[0]!r}; try {offered}")
        changed = f"Run with changed settings: {', '.join(self._changed)}."
        return [QUICK_NOTE] * self._quick + [changed] * bool(self._changed)

    def _algorithm(self, plan: Recipe) -> Algorithm:
        base = algorithm(plan.algorithm, **plan.settings)
        self._offered |= dict.fromkeys(base.settings())
        own = {key: value for key, value in self._settings.items() if key in base.settings()}
        chosen = base.changed(**own)
        if chosen.name != base.name:
            raise ValueError(f"these settings would turn {base.name} into {chosen.name}")
        if own:
            self._changed[chosen.name + settings_text(chosen, own)] = None
        return chosen
