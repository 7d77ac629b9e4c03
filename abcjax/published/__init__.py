"""The result tables of the five papers, and the rules for agreeing with them.

The figures are as printed, misprints included. They were extracted by script from machine-read
text, so check a figure against its paper before you quote it.
"""

import csv
import math
from collections.abc import Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cache
from importlib import resources
from types import MappingProxyType

__all__ = ["CITATIONS", "Row", "agrees", "details", "load", "rounding", "tables", "within_orders"]

CITATIONS: Mapping[str, str] = MappingProxyType(
    {
        "rlabc": "Zhou X., Yin Z., Gao W., Tan G., Yi Y. Adaptive multi-neighborhood artificial "
        "bee colony algorithm based on reinforcement learning. Chinese Journal of Computers, "
        "2024. doi:10.11897/SP.J.1016.2024.01521",
        "erabc": "Xiong X., Yin Y., Guo Z., Wu Z. Rosenbrock artificial bee colony with elite "
        "region learning. Journal of Sichuan University (Engineering Science Edition), 2016",
        "crabc": "Ge M., Wang B., Wang J., He H. Artificial bee colony algorithm based on "
        "refracted opposition-based learning. Hans Publishers, 2022",
        "iabc": "Zhu F., Zhang X. An improved artificial bee colony algorithm based on "
        "multi-domain updating. 2022, article 2095-2163(2022)08-0142-03",
        "flabc": "A thesis on online hybrid fitness-landscape analysis, chapter 3. Its author and "
        "year are unknown: the copy consulted has no title page",
    }
)

_MORE_FILES = {
    "rlabc": ["rlabc_high_dims"],
    "erabc": ["erabc_high_dims"],
    "crabc": ["crabc_tables_3_4"],
    "flabc": ["flabc_high_dims"],
}


class _Printed(float):
    """A number that remembers its digits."""

    def __init__(self, text: str) -> None:
        self.text = text


@dataclass(frozen=True)
class Row:
    """One published figure: an error on the CEC suites, an objective value elsewhere.

    Attributes:
        paper: The paper's short name.
        table: The table's number.
        algorithm: As the paper names it.
        settings: What the table states beside the name, such as ``L`` or ``stated_evals``.
        suite: The suite in abcjax.
        function: The name in abcjax; CEC2017 functions carry their official numbers.
        paper_function: Its name in the paper.
        dim: The dimension.
        mean: The mean over the runs.
        std: Their standard deviation, if it is printed.

    Examples:
        >>> from abcjax import published
        >>> row = published.load("iabc", 1)[0]
        >>> row.algorithm, row.function, row.dim
        ('ABC', 'ackley', 30)
    """

    paper: str
    table: str
    algorithm: str
    settings: Mapping[str, float]
    suite: str
    function: str
    paper_function: str
    dim: int
    mean: float
    std: float | None


def load(paper: str, table: str | int | None = None, *, dim: int | str | None = None) -> list[Row]:
    """Read the figures of one table of a paper, or of all its tables, in printed order.

    Args:
        paper: The paper's short name, such as ``"rlabc"``.
        table: The table's number; by default, all tables.
        dim: Of a table that is printed for two dimensions, one of them or ``"all"``; by default,
            the first.

    Examples:
        >>> from abcjax import published
        >>> published.load("iabc", 1)[0].mean
        3.19e-14
    """
    if paper not in CITATIONS:
        raise ValueError(f"unknown paper {paper!r}; choose from {', '.join(CITATIONS)}")
    rows = [_row(paper, fields) for fields in _read(paper)]
    more = [_row(paper, fields) for name in _MORE_FILES.get(paper, ()) for fields in _read(name)]
    first = {row.table for row in rows}
    rows += [row for row in more if dim is not None or row.table not in first]
    dim = None if dim == "all" else dim
    chosen = [row for row in rows if table is None or row.table == str(table)]
    if not chosen:
        raise ValueError(f"{paper} has no table {table!r}; choose from {', '.join(tables(paper))}")
    if dim not in (None, *(dims := sorted({row.dim for row in chosen}))):
        raise ValueError(f"no figures here for dim={dim!r}; choose from {str(dims)[1:-1]}")
    return [row for row in chosen if dim in (None, row.dim)]


def tables(paper: str) -> list[str]:
    """List the numbers of the tables of ``paper`` that are packaged.

    Examples:
        >>> from abcjax import published
        >>> "8" in published.tables("rlabc")
        True
    """
    return list(dict.fromkeys(row.table for row in load(paper)))


def details(row: Row) -> dict[str, float]:
    """Return whichever of ``best``, ``worst`` and ``seconds`` the table of ``row`` also prints.

    Examples:
        >>> from abcjax import published
        >>> sorted(published.details(published.load("rlabc", 13)[0]))
        ['best', 'worst']
    """
    wanted = {key: str(getattr(row, key)) for key in ("paper", "table", "algorithm", "function")}
    for fields in _read("details"):
        if wanted.items() <= fields.items() and fields["dim"] == str(row.dim):
            return {key: float(fields[key]) for key in ("best", "worst", "seconds") if fields[key]}
    return {}


def rounding(figure: float) -> float:
    """Return half a unit in the last printed digit of ``figure``, a row's mean or deviation.

    A printed 0 is exact, since these tables have exponents. So is a number from elsewhere.

    Examples:
        >>> from abcjax import published
        >>> f"{published.rounding(published.load('iabc', 1)[0].mean):.0e}"
        '5e-17'
    """
    if not isinstance(figure, _Printed) or not figure:
        return 0.0
    return 0.5 * 10.0 ** int(Decimal(figure.text).as_tuple().exponent)


def agrees(mean: float, published_mean: float, published_std: float | None) -> bool:
    """Tell whether two means differ by at most two published deviations, 10%, or 1e-8.

    Args:
        mean: Our mean.
        published_mean: The paper's.
        published_std: The paper's standard deviation, or None.

    Examples:
        >>> from abcjax import published
        >>> published.agrees(13.0, 10.0, 2.0), published.agrees(13.0, 10.0, None)
        (True, False)
    """
    tolerance = max(2 * (published_std or 0.0), 0.1 * abs(published_mean), 1e-8)
    return bool(abs(mean - published_mean) <= tolerance)


def within_orders(mean: float, published: float) -> bool:
    """Tell whether ``mean`` is within a factor of 100 of ``published``, or both within ±1e-13.

    Examples:
        >>> from abcjax import published
        >>> published.within_orders(3e-5, 1e-6), published.within_orders(3e-3, 1e-6)
        (True, False)
    """
    if math.isnan(mean) or math.isnan(published):
        return False
    small, large = sorted((abs(mean), abs(published)))
    return bool(large < 1e-13 or ((mean < 0) == (published < 0) and large <= 100 * small))


@cache
def _read(name: str) -> list[dict[str, str]]:
    text = resources.files(__name__).joinpath(f"{name}.csv").read_text(encoding="utf-8")
    return list(csv.DictReader(text.splitlines()))


def _row(paper: str, fields: Mapping[str, str]) -> Row:
    name, _, number = fields["settings"].partition("=")
    return Row(
        paper=paper,
        table=fields["table"],
        algorithm=fields["algorithm"],
        settings={name: int(number) if number.isdigit() else float(number)} if name else {},
        suite=fields["suite"],
        function=fields["function"],
        paper_function=fields["paper_function"],
        dim=int(fields["dim"]),
        mean=_Printed(fields["mean"]),
        std=_Printed(fields["std"]) if fields["std"] else None,
    )
