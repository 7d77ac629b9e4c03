import shutil

import numpy as np
import pytest

from abcjax.problems import problem
from abcjax.problems.datafiles import data_root

FILES = ("shift_data_1.txt", "M_1_D10.txt")


def installed(year):
    return next(data_root(None).glob(f"**/data_{year}"))


@pytest.fixture
def copy(tmp_path):
    for name in FILES:
        shutil.copy(installed(2017) / name, tmp_path)
    return tmp_path


def assert_reads_as_usual(data_dir, name="cec2017/F1"):
    own, usual = problem(name, 10, data_dir), problem(name, 10)
    assert own is not usual
    assert all(map(np.array_equal, own.data, usual.data))


@pytest.mark.parametrize(
    ("separator", "newline", "encoding"),
    [("\t", "\r\n", "utf-8-sig"), (" ", "\r", "utf-16"), (",", "\n\n", "ascii")],
)
def test_the_same_numbers_pass_however_they_are_saved(copy, separator, newline, encoding):
    for name in FILES:
        rows = np.loadtxt(copy / name, ndmin=2).tolist()
        text = newline.join(separator.join(map(repr, row)) for row in rows)
        (copy / name).write_bytes(text.encode(encoding))
    assert_reads_as_usual(str(copy))


def test_the_organisers_folder_and_file_names(tmp_path):
    (tmp_path / "input_data").mkdir()
    shutil.copy(installed(2005) / "data_sphere.txt", tmp_path / "input_data/sphere_func_data.txt")
    assert_reads_as_usual(tmp_path, "cec2005/F1")


def test_the_environment_names_a_copy_and_data_dir_overrules_it(copy, monkeypatch):
    default = data_root(None)
    monkeypatch.setenv("ABCJAX_CEC_DATA", str(copy))
    assert problem("cec2017/F1", 10) is problem("cec2017/F1", 10, copy)
    with pytest.raises(ValueError, match=r"shift_data_3\.txt is not in"):
        problem("cec2017/F3", 10)
    assert problem("cec2017/F3", 10, default).dim == 10
    monkeypatch.setenv("ABCJAX_CEC_DATA", str(copy / "absent"))
    with pytest.raises(ValueError, match="ABCJAX_CEC_DATA must be a folder"):
        problem("cec2017/F1", 10)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: text.replace("1", "2", 1), "fails its checksum"),
        (lambda text: text[: text.rindex(" ", 0, 500)], "fails its checksum"),
        (lambda text: "", "fails its checksum"),
        (lambda text: "<html>" + text, "not a table of numbers"),
        (lambda text: (installed(2014) / FILES[1]).read_text(), "fails its checksum"),
        (lambda text: (installed(2017) / "M_3_D10.txt").read_text(), "fails its checksum"),
    ],
)
def test_other_numbers_are_refused(copy, damage, message):
    path = copy / FILES[1]
    path.write_text(damage(path.read_text()))
    with pytest.raises(ValueError, match=message):
        problem("cec2017/F1", 10, copy)
