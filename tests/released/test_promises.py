"""What each release offered and stored still works. ``record.py`` wrote the data with its code."""

import json
import re
import shutil
import sys

import numpy as np
import pytest

import abcjax
from abcjax import cli
from abcjax.study import load
from tests.released import surface
from tests.released.record import BOUNDS, BUDGET, DATA, ROOT, STUDY, bowl, saved_runs, small

pytestmark = pytest.mark.usefixtures("quick_compile")

RELEASES = sorted(path.parent.name for path in DATA.glob("*/names.json"))
WITHOUT_SIGNATURES = "653620f"
each_release = pytest.mark.parametrize("release", RELEASES)


def released(release, part):
    return json.loads((DATA / release / f"{part}.json").read_text())


def accepts_the_same_calls(old, new):
    """New parameters have defaults, and old ones keep their place, kind and default."""
    by_place = [name for name, kind, _ in old if kind.startswith("POSITIONAL")]
    now = {name: (kind, default) for name, kind, default in new}
    added = [one for name, one in now.items() if name not in [name for name, *_ in old]]
    return (
        list(now)[: len(by_place)] == by_place
        and all(name in now and now[name][0] == kind for name, kind, _ in old)
        and all(default in (None, now[name][1]) for name, _, default in old)
        and all(default is not None or kind.startswith("VAR") for kind, default in added)
    )


@each_release
def test_names_arguments_and_defaults(release):
    old, new = released(release, "names"), surface.names()
    assert sorted(old.keys() - new.keys()) == []
    assert [n for n in old if old[n] and not accepts_the_same_calls(old[n], new[n] or [])] == []


@each_release
def test_flags(release):
    now = surface.flags()
    for flag, old in released(release, "flags").items():
        assert now[flag]["nargs"] == old["nargs"], flag
        # A flag that can now be repeated is absent as an empty list.
        assert now[flag]["default"] in (old["default"], old["default"] == "None" and "[]"), flag
        assert set(old["choices"]) <= set(now[flag]["choices"] or old["choices"]), flag


@each_release
def test_algorithms_and_problems_by_name(release):
    now = surface.catalogue()
    for name, settings in released(release, "algorithms").items():
        assert settings.items() <= now["algorithms"][name].items(), name
    for suite, functions in released(release, "suites").items():
        assert set(functions) <= set(now["suites"][suite]), suite


@pytest.mark.parametrize(
    ("path", "then"),
    [
        pytest.param(
            path, then, id=f"{path.parts[-3]}-{path.stem}", marks=pytest.mark.xdist_group(path.stem)
        )
        for path, then in saved_runs()
    ],
)
def test_saved_runs_open_and_continue(path, then):
    name = path.stem
    half = abcjax.load(path)
    assert (half.algorithm, half.nfev, half.fun) == (small(name), then["nfev"], then["fun"])
    whole = abcjax.minimize(bowl, BOUNDS, resume=path, vectorized="+" not in name)
    assert whole.nfev == BUDGET
    assert whole.fun == pytest.approx(bowl(whole.x), abs=1e-15)
    assert whole.fun <= half.fun
    if whole.algorithm.revision == then.get("revision", 1):
        # Unoptimised code rounds differently, which CMA-ES magnifies to 1e-4 of the final value.
        rounding = 1e-3 if name in ("cmaes", "hive") else 1e-6
        assert whole.fun == pytest.approx(then["final"], rel=rounding, abs=1e-15)


@pytest.fixture
def folder(request, tmp_path, monkeypatch):
    """The working folder, with a release's study and the code from which it was computed."""
    shutil.copytree(
        DATA / getattr(request, "param", WITHOUT_SIGNATURES) / "study", tmp_path / "results"
    )
    shutil.copy(DATA / "own.py", tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    yield tmp_path
    sys.modules.pop("own", None)


@pytest.mark.xdist_group("released study")
@pytest.mark.parametrize("folder", RELEASES, indirect=True)
def test_a_stored_study_resumes(folder, capsys):
    before = load("results").cells
    status = cli.main([*STUDY.split(), "--runs", "3"])
    python = before[0].provenance["batches"][0]["versions"]["python"]
    if status and not python.startswith("{}.{}.".format(*sys.version_info)):
        assert "--keep" in capsys.readouterr().err  # another Python generates other methods
        status = cli.main([*STUDY.split(), "--runs", "3", "--keep", "abc,cautious"])
    assert status == 0
    after = load("results").cells
    assert len(before) == len(after) == 2
    for old, new in zip(before, after, strict=True):
        assert (len(old.run), len(new.run), len(new.provenance["batches"])) == (2, 3, 2)
        np.testing.assert_array_equal(new.history_error[:2], old.history_error)


@pytest.mark.xdist_group("released study")
@pytest.mark.parametrize("folder", [r for r in RELEASES if r != WITHOUT_SIGNATURES], indirect=True)
def test_a_stored_studys_signatures_still_show_an_edit(folder, capsys):
    """The edit changes no stored value, and neither the objective's text nor the algorithm's."""
    code = (folder / "own.py").read_text()
    (folder / "own.py").write_text(code.replace("0.25", "0.25 + 1e-14"))
    assert cli.main([*STUDY.split(), "--runs", "3"]) == 2
    assert "--redo" in capsys.readouterr().err


def test_the_changelog_begins_with_this_version(capsys):
    newest = re.search(r"^## (\S+)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)[1]
    with pytest.raises(SystemExit):
        cli.main(["--version"])
    assert capsys.readouterr().out.strip() == newest
