"""What a paper's comparison needs: choices, published rivals, further tests, settings and times."""

import itertools
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest

from abcjax import published
from abcjax.records import Published
from abcjax.report import Comparison, Report, axes, fonts, plots, read_published, stats
from tests.report.cells import cell
from tests.report.test_report import HIGH, LOW, records

TEN = [cell(f"a{n}", f"F{f}", LOW + n * f) for n in range(10) for f in (1, 2)]


def markdown(cells, **options):
    return Report(cells, **options).render("markdown")


def test_choosing_ordering_and_renaming():
    cells = [cell(a, f"F{f}", LOW + f) for a in "abc" for f in (1, 3, 4, 5)]
    options = {"algorithms": ["c", "A"], "functions": "5,1-3", "baseline": "a"}
    report = Report(cells, rename={"a": "Ours", "f5": "Rastrigin"}, **options)
    assert report.comparison.algorithms == ["c", "Ours"]
    assert [p.function for p in report.comparison.problems] == ["Rastrigin", "F1", "F3"]
    assert "| Rastrigin | **9.50e+00 ± 2.45e+00 =** | **9.50e+00 ± 2.45e+00** |" in report.render(
        "markdown"
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithms": "z"}, "unknown algorithm 'z'"),
        ({"functions": "1-9"}, "no function 9"),
        ({"rename": {"z": "y"}}, "cannot rename"),
        ({"rename": {"a1": "a2"}}, "both be called"),
        ({"algorithms": "a1,a2", "baseline": "a0"}, "unknown baseline"),
        ({"marks": "ours"}, "marks must be"),
    ],
)
def test_bad_choices(options, message):
    with pytest.raises(ValueError, match=message):
        Report(TEN, **options)


def test_marks_and_signed_ranks_from_either_side():
    gaps = [20, 30, -10, 0, 40]
    cells = [cell("a", f"F{f}", HIGH) for f in range(1, 6)]
    cells += [cell("b", f"F{f}", HIGH + gap) for f, gap in enumerate(gaps, 1)]
    theirs, ours = markdown(cells), markdown(cells, marks="baseline")
    assert "| +/=/− |  | 1/1/3 |" in theirs
    assert "| b vs a | 1/1/3 | 1 | 9 | 0.25 |" in theirs
    assert "| +/=/− |  | 3/1/1 |" in ours
    assert "| a vs b | 3/1/1 | 9 | 1 | 0.25 |" in ours
    assert "a is better than, not told apart from, or worse than the column's" in ours


def test_the_signed_rank_test_against_enumeration():
    gains = np.array([0.5, -1, 2, 3, -4, 5, 6, np.inf, 0])
    test = stats.signed_rank(np.zeros(9), gains)
    sums = [np.dot(signs, range(1, 9)) for signs in itertools.product((0, 1), repeat=8)]
    assert (test.wins, test.ties, test.losses, test.r_plus, test.r_minus) == (6, 1, 2, 29, 7)
    assert test.p_value == pytest.approx(2 * np.mean(np.array(sums) <= 7))
    assert stats.signed_rank([1, np.nan], [1, np.inf]).p_value == 1


def test_a_published_mean_is_ranked_and_never_tested():
    theirs = [
        cell("p", f, [0.5], published=Published(0.25, 51), history_error=None) for f in ("F1", "F2")
    ]
    cells = [*theirs, cell("a", "F1", LOW), cell("a", "F2", LOW), cell("one", "F1", [99])]
    row = records(cells)["p", "F1"]
    assert (row["baseline"], row["runs"], row["std"], row["mean_rank"]) == (
        "a",
        "51",
        "0.25",
        "1.0",
    )
    assert row["p_value"] == row["median"] == row["success_rate"] == ""
    for baseline in ("a", "p", "one"):
        text = markdown(cells, baseline=baseline)
        assert "| F1 | **5.00e-01 ± 2.50e-01** | 4.50e+00 ± 2.45e+00 | 9.90e+01 |" in text
    assert "| Function | p§ | a | one |" in text
    assert [t.get_text() for t in plots.boxes(Comparison(cells)).legends[0].texts] == [
        "1: a",
        "2: one",
    ]


def test_packaged_tables_become_rivals():
    with pytest.warns(UserWarning, match="left out"):
        (made,) = read_published("rlabc", 7, "nsabc", like=[cell("a", "F6", LOW, dim=30)])
    (row,) = [r for r in published.load("rlabc", 7) if (r.algorithm, r.function) == ("NSABC", "F6")]
    assert (made.algorithm, made.error[0], made.published.std) == ("NSABC", row.mean, row.std)
    assert {c.algorithm for c in read_published("rlabc", 3)} == {
        f"RLABC(SN={n})" for n in (30, 60, 100, 200)
    }


def test_published_values_become_errors():
    (made,) = [c for c in read_published("crabc", 2, "ABC") if c.function == "himmelblau"]
    assert made.error[0] == pytest.approx(made.value[0] + 78.33233140754282)


def test_settings_and_times_show_what_is_recorded():
    batch = {"runs": [0, 16], "device": "cpu", "versions": {"jax": "1.2"}}
    known = {"seed": 7, "dtype": "float32", "seconds": 4.0, "batches": [batch]}
    cells = [cell("a", "F1", LOW, provenance=known, settings={"limit": 5, "sources": None})]
    cells += [cell("b", "F1", LOW, provenance={"seconds": 1000.0}), cell("c", "F1", LOW)]
    text = markdown(cells)
    assert "| a | 8 | 100,000 | 7 | limit=5, sources=default |\n| b | 8 | 100,000 | – | – |" in text
    assert "a: run with jax 1.2; float32; cpu." in text
    assert "| Function | a | b |\n|---|---|---|\n| F1 | 0.250 | 125 |" in text


def test_ten_algorithms_fit_side_by_side():
    report = Report(TEN, figures=False)
    assert "Function & " + " & ".join(f"a{n}" for n in range(10)) in report.render("latex")
    assert r"2.25e+01$^{-}$ \\" in report.render("latex")
    assert "<span>2.25e+01 −</span> <span>±2.45e+00</span>" in report.render("html")


def test_ten_lines_differ_in_grey_and_have_no_bands():
    (panel,) = plots.convergence(Comparison(TEN), ["F1"]).axes
    assert len({line.get_marker() for line in panel.lines}) == 10
    assert not panel.collections


def test_installed_fonts_draw_what_the_usual_one_lacks(monkeypatch, recwarn):
    # Matplotlib ships STIX, which has a letter that DejaVu Sans lacks.
    stix = fonts.font_manager.findfont("STIXGeneral")
    monkeypatch.setattr(fonts, "_installed", lambda: [str(stix)])
    figure = plots.critical_difference(Comparison([replace(TEN[0], algorithm="𝒜"), TEN[2]]))
    assert b"STIXGeneral" in axes.image(figure, "pdf")
    assert [one for one in recwarn if not issubclass(one.category, DeprecationWarning)] == []


@pytest.mark.skipif(
    not (shutil.which("xelatex") and shutil.which("pdftotext")),
    reason="needs xelatex and pdftotext",
)
def test_chinese_labels_under_xelatex(tmp_path):
    if fonts.covering(frozenset("蜂群"))[1]:
        pytest.skip("no Chinese font is installed")
    Report([cell("蜂群", "F1", LOW)], figures=False).save(tmp_path / "r.tex")
    command = ["xelatex", "-halt-on-error", "-interaction=batchmode", "r.tex"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert "蜂群" in subprocess.check_output(
        ["pdftotext", "r.pdf", "-"], cwd=tmp_path, encoding="utf-8"
    )
