import codecs
import re

import pytest

from abcjax.text import files
from abcjax.text.files import csv_text, from_csv_text, read_text, safe_filename

TEXT = "name,error\nGröße ± café,1.5\n"


@pytest.fixture
def saved(tmp_path):
    def save(data):
        (tmp_path / "file.csv").write_bytes(data)
        return tmp_path / "file.csv"

    return save


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_unicode_files_read_alike(saved, encoding, ending):
    assert read_text(saved(TEXT.replace("\n", ending).encode(encoding))) == TEXT


def test_a_mark_overrules_the_stated_encoding(saved):
    assert read_text(saved(codecs.BOM_UTF16_BE + TEXT.encode("utf-16-be")), "gbk") == TEXT


def test_western_text_is_read_with_a_warning(saved):
    with pytest.warns(UnicodeWarning, match="line 2.*1252"):
        assert read_text(saved(TEXT.encode("cp1252"))) == TEXT


@pytest.mark.parametrize(
    ("word", "encoding"),
    [
        ("蜂群", "gbk"),
        ("ABC蜂", "gbk"),
        ("пчела", "cp1251"),
        ("ハチ", "shift_jis"),
        ("é", "mac_roman"),
    ],
)
def test_other_code_pages_must_be_named(saved, word, encoding):
    path = saved(f"name\n{word}\n".encode(encoding))
    with pytest.raises(ValueError, match=r"line 2.*code page"):
        read_text(path)
    assert read_text(path, encoding) == f"name\n{word}\n"


@pytest.mark.parametrize(
    ("data", "encoding", "message"),
    [
        (b"PK\x03\x04rest", None, "workbook"),
        (b"\x89PNG\r\n\x1a\n\x00 and some more", None, "not a text file"),
        (b"a\r\nb\rc\x02d\n", None, r"line 3 holds the control character U\+0002"),
        (b"a", "klingon", "unknown encoding"),
        (b"a\n\xff", "utf-8", "line 2.*not valid utf-8"),
        (b"a" * 101, None, "larger than"),
    ],
)
def test_refusals(saved, monkeypatch, data, encoding, message):
    monkeypatch.setattr(files, "MAX_BYTES", 100)
    with pytest.raises(ValueError, match=message):
        read_text(saved(data), encoding)


def test_file_names_are_portable_and_distinct():
    labels = ["abc", "ABC", "a/b", "a_b", "a-b", "..", "", "nul", "nul.txt", "蜂", "群", "abc\n"]
    labels += ["x" * 300, "x" * 301, "a_b & <i>=1%", safe_filename("ABC").lower()]
    names = [safe_filename(label) for label in labels]
    assert len({name.lower() for name in names}) == len(labels)
    assert all(re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9.-]{0,59}", name) for name in names)
    assert names[0] == "abc"
    assert not {"nul", "nul.txt"} & set(names)


@pytest.mark.parametrize("label", ["=1+1", "+a", "-a", "@a", " =a", "\ta", "'a", "'=a"])
def test_formulas_stay_text_and_come_back(label):
    assert csv_text(label) == "'" + label
    assert from_csv_text(csv_text(label)) == label


def test_plain_labels_are_left_alone():
    assert csv_text("rlabc(limit=5)") == "rlabc(limit=5)"
    assert from_csv_text("'tis") == "'tis"
