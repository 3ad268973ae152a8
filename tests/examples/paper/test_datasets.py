import io
import urllib.request
import zipfile

import numpy as np
import pytest

from examples.paper.datasets import MAGIC, PIMA, RICE, TITANIC, DataError, load, read

from .tables import ALL, cells, delimited, rice_arff, shrunk

every_dataset = pytest.mark.parametrize("dataset", ALL, ids=lambda dataset: dataset.name)

# Each takes the header and the data rows.
FORMS = {
    "no header": lambda _, rows: delimited(rows).encode(),
    "header": lambda head, rows: delimited([head, *rows]).encode(),
    "mark": lambda _, rows: delimited(rows).encode("utf-8-sig"),
    "mark and header": lambda head, rows: delimited([head, *rows]).encode("utf-8-sig"),
    "UTF-16 and tabs": lambda head, rows: delimited([head, *rows], "\t").encode("utf-16"),
    "CRLF": lambda head, rows: delimited([head, *rows], end="\r\n").encode(),
    "CR": lambda _, rows: delimited(rows, end="\r").encode(),
    "no last newline": lambda _, rows: delimited(rows).rstrip().encode(),
    "semicolons": lambda _, rows: delimited(rows, ";").encode(),
    "decimal commas": lambda head, rows: delimited([head, *rows], ";").replace(".", ",").encode(),
    "blank rows": lambda head, rows: delimited([[], head, *rows[:5], [], [""] * 9, *rows[5:], []]).encode(),
    "title": lambda head, rows: delimited([["Données"], ["# 1. a note"], head, *rows]).encode("cp1252"),
    "quotes": lambda head, rows: delimited([f'"{cell}"' for cell in row] for row in [head, *rows]).encode(),
    "spaces": lambda head, rows: delimited([head, *rows], ", ").encode(),
    "trailing commas": lambda head, rows: delimited([head, *rows], end=",\n").encode(),
    "index column": lambda head, rows: delimited([["", *head], *(["7", *row] for row in rows)]).encode(),
    "reversed columns": lambda head, rows: delimited(row[::-1] for row in [head, *rows]).encode(),
}


def assert_same(arrays, features, labels):
    np.testing.assert_array_equal(arrays[0], features)
    np.testing.assert_array_equal(arrays[1], labels)


def read_bytes(dataset, content, folder):
    (folder / "table").write_bytes(content)
    return read(dataset, folder / "table")


@every_dataset
@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_arrays(dataset, form, tmp_path):
    dataset, *arrays = shrunk(dataset)
    content = FORMS[form]([name.title() for name in dataset.columns], cells(dataset, *arrays))
    assert_same(read_bytes(dataset, content, tmp_path), *arrays)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\n\n"])
def test_arff_gives_the_same_arrays(encoding, end, tmp_path):
    rice, *arrays = shrunk(RICE)
    content = rice_arff(cells(rice, *arrays)).replace("\n", end).encode(encoding)
    assert_same(read_bytes(rice, content, tmp_path), *arrays)


@pytest.mark.parametrize(
    ("dataset", "write"),
    [
        (PIMA, delimited),
        (TITANIC, delimited),
        (MAGIC, lambda rows: delimited([f'"{cell}"' for cell in row] for row in rows)),
        (RICE, rice_arff),
    ],
    ids=["plain", "words", "quoted", "ARFF"],
)
def test_a_file_cut_anywhere_is_refused(dataset, write, tmp_path):
    dataset, *arrays = shrunk(dataset)
    content = write(cells(dataset, *arrays)).encode()
    last_field = content.rindex(b",")
    for end in [*range(0, last_field, 197), *range(last_field - 30, last_field + 1)]:
        with pytest.raises(DataError, match="Cannot read"):
            read_bytes(dataset, content[:end], tmp_path)


@pytest.mark.parametrize(
    ("column", "cell", "cause"),
    [
        (0, "about 3", "data row 1 has flength = 'about 3', not a number"),
        (0, "#DIV/0!", "data row 1 has flength = '#div/0!', not a number"),
        (1, "", "fwidth has 1 missing values, not 0"),
        (1, "inf", "the mean of fwidth is inf"),
        (2, "1000", "the mean of fsize is"),
        (10, "x", "data row 1 has class = 'x', not h or g"),
        (10, "g,5", "data row 1 has 12 fields, not 11"),
    ],
)
def test_a_spoilt_cell_is_named(column, cell, cause, tmp_path):
    magic, *arrays = shrunk(MAGIC)
    rows = cells(magic, *arrays)
    rows[0][column] = cell
    with pytest.raises(DataError, match=cause):
        read_bytes(magic, delimited(rows).encode(), tmp_path)


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda x, y: (x[1:], y[1:]), "59 data rows, not 60, so it is cut short"),
        (lambda x, y: (np.vstack([x, x]), np.hstack([y, y])), "120 data rows, not 60"),
        (lambda x, y: (x, 1 - y), r"classes have \(25, 35\) rows, not \(35, 25\)"),
        (lambda x, y: (x[:, ::-1], y), "the mean of pregnancies"),
        (lambda x, y: (x - x.mean(0), y), "rescaled"),
    ],
)
def test_an_altered_table_is_refused(spoil, cause, tmp_path):
    pima, *arrays = shrunk(PIMA)
    with pytest.raises(DataError, match=cause):
        read_bytes(pima, delimited(cells(pima, *spoil(*arrays))).encode(), tmp_path)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "no rows of numbers"),
        (b"404: Not Found", "fields, not 9|no rows of numbers"),
        (b"\n<!DOCTYPE html><html>", "web page"),
        (b"PK\x03\x04rest", "archive"),
        ("1,2,3".encode("utf-16-le"), "UTF-16 without a byte-order mark"),
        (b"1,2,3\n", "3 fields, not 9"),
    ],
)
def test_another_kind_of_file_is_refused(content, cause, tmp_path):
    with pytest.raises(DataError, match=cause):
        read_bytes(PIMA, content, tmp_path)


@every_dataset
@pytest.mark.parametrize("given", [True, False], ids=["folder", "no network"])
def test_a_missing_file_says_what_to_put_where(dataset, given, tmp_path):
    folder = tmp_path if given else tmp_path / "cache" / "torch_pnsgld"
    with pytest.raises(DataError) as raised:
        load(dataset, tmp_path if given else None)
    assert dataset.url in str(raised.value)
    assert f"save it as {folder / dataset.filenames[0]}" in str(raised.value)


def test_a_file_is_found_under_its_other_names(tmp_path):
    pima, *arrays = shrunk(PIMA)
    (tmp_path / "diabetes.csv").write_text(delimited(cells(pima, *arrays)))
    assert_same(load(pima, str(tmp_path)), *arrays)


def serve(monkeypatch, content, promised=None):
    """Answer every request with `content`, and return the list of the addresses asked for."""
    asked = []

    def urlopen(url, timeout):
        asked.append(url)
        response = io.BytesIO(content)
        response.headers = {"Content-Length": str(promised or len(content))}
        return response

    monkeypatch.setattr(urllib.request, "urlopen", urlopen)
    return asked


def zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


@every_dataset
def test_a_download_happens_once(dataset, monkeypatch):
    dataset, *arrays = shrunk(dataset)
    content = delimited(cells(dataset, *arrays)).encode()
    if dataset.url.endswith(".zip"):
        content = zipped({"notes.txt": b"notes", f"folder/{dataset.filenames[0]}": content})
    asked = serve(monkeypatch, content)
    assert_same(load(dataset), *arrays)
    assert_same(load(dataset), *arrays)
    assert asked == [dataset.url]


INTACT = zipped({"magic04.data": bytes(range(256)) * 9})


@pytest.mark.parametrize(
    ("dataset", "content", "promised", "cause"),
    [
        (PIMA, b"1,2", 100, "closed after 3 of 100 bytes"),
        (PIMA, b"<html>Sign in</html>", None, "web page"),
        (MAGIC, INTACT[:-30], None, "archive is damaged"),
        (MAGIC, INTACT[:42] + b"\xff" * 8 + INTACT[50:], None, "archive is damaged"),
        (MAGIC, zipped({"other": b""}), None, "holds no magic04.data"),
    ],
    ids=["cut", "web page", "cut archive", "corrupt archive", "other archive"],
)
def test_a_bad_download_is_not_cached(dataset, content, promised, cause, monkeypatch, tmp_path):
    serve(monkeypatch, content, promised)
    with pytest.raises(DataError, match=cause):
        load(dataset)
    assert not list(tmp_path.rglob("*.*"))
