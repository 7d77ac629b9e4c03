"""Record what a release offers and stores, in a new folder of tests/data/released.

    python tests/released/record.py TAG_OR_COMMIT

The release's own code writes everything. ``test_promises.py`` then holds all later code to it.
"""

import io
import json
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np

import abcjax
from abcjax import cli

sys.path.append(str(Path(__file__).parents[2]))
from tests.released import surface

ROOT = Path(__file__).resolve().parents[2]
DATA = ROOT / "tests" / "data" / "released"
BOUNDS = np.array([(-5, 5), (-1, 9), (2, 2), (-3, 4)], float)
CENTRE = np.array([1.5, 3.0, 2.0, -1.0])
BUDGET = 603
STUDY = (
    "run --algorithms abc,own:Cautious --set sources=6 --objective own:loss --bounds -2:2 "
    "--dims 3 --max-evals 300 --no-cache --quiet"
)


def bowl(x):
    return ((x - CENTRE) ** 2).sum(-1)


def small(name):
    """The settings of the contract tests, whose programs then serve these too."""
    algorithm = abcjax.algorithm(name, sources=20)
    return algorithm.changed(limit=6) if "limit" in algorithm.settings() else algorithm


def layout(path):
    """The names, shapes and types of a saved run's arrays, and of its header's entries."""
    with np.load(path) as arrays:
        header = json.loads(arrays["header"].item())
        kinds = {name: (x.shape, x.dtype) for name, x in arrays.items() if name != "header"}
    return header["version"], sorted(header), kinds


def record_runs(folder):
    """Saves each family half-way, unless an earlier release holds it in the same layout."""
    families = {abcjax.algorithm(name).family for name in abcjax.list_algorithms()}
    (folder / "runs").mkdir()
    for name in [*sorted(families), "rlabc-6", "rlabc+lbfgs", "abc+adam"]:
        options = {"max_evals": BUDGET, "vectorized": "+" not in name}
        half = abcjax.minimize(bowl, BOUNDS, small(name), callback=lambda r: r.nit >= 2, **options)
        path, revision = folder / "runs" / f"{name}.npz", half.algorithm.revision
        half.save(path)
        if any(
            (revision, layout(path)) == (then.get("revision", 1), layout(earlier))
            for earlier, then in saved_runs()
            if earlier.name == path.name
        ):
            path.unlink()
            continue
        whole = abcjax.minimize(bowl, BOUNDS, resume=half, **options)
        yield name, {"nfev": half.nfev, "fun": half.fun, "final": whole.fun, "revision": revision}


def saved_runs():
    """Each recorded run's file, and what its release noted of it."""
    for notes in sorted(DATA.glob("*/runs.json")):
        for name, then in json.loads(notes.read_text()).items():
            yield notes.parent / "runs" / f"{name}.npz", then


def record(folder):
    """Records the abcjax that is imported."""
    facts = {"names": surface.names(), "flags": surface.flags(), **surface.catalogue()}
    facts["runs"] = dict(record_runs(folder))
    for part, content in facts.items():
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / f"{part}.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    os.chdir(DATA)
    if cli.main([*STUDY.split(), "--runs", "2", "--out", str(folder / "study")]):
        sys.exit("the study failed")
    (folder / "study" / ".lock").unlink()


def main(release, checkout=None):
    if checkout:
        assert Path(abcjax.__file__).is_relative_to(checkout), abcjax.__file__
        return record(Path(checkout, "record"))
    if (DATA / release).exists():
        sys.exit(f"{release} is recorded already")
    archive = subprocess.check_output(["git", "archive", "--format=zip", release], cwd=ROOT)
    with tempfile.TemporaryDirectory() as checkout:
        zipfile.ZipFile(io.BytesIO(archive)).extractall(checkout)
        Path(checkout, "record").mkdir()
        variables = os.environ | {"PYTHONPATH": checkout, "ABCJAX_NO_CACHE": "1"}
        subprocess.run([sys.executable, __file__, release, checkout], env=variables, check=True)
        shutil.move(Path(checkout, "record"), DATA / release)


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
