"""Code files, alist files and address tables."""

import json

import numpy as np
import pytest

from labdsp import FileError, fec
from labdsp.io.code_file import read_code, write_code

HAMMING = [[0, 1, 3, 4], [0, 2, 3, 5], [1, 2, 3, 6]]
ALIST = """\
7 3
3 4
2 2 2 3 1 1 1
4 4 4
1 2 0
1 3 0
2 3 0
1 2 3
1 0 0
2 0 0
3 0 0
1 2 4 5
1 3 4 6
2 3 4 7
"""


def test_an_alist_is_written_in_mackays_layout(tmp_path):
    fec.write_alist(tmp_path / "h.alist", fec.ParityCheck.of_rows(HAMMING, 7))
    assert (tmp_path / "h.alist").read_bytes() == ALIST.encode()
    with pytest.raises(FileError, match="exists already"):
        fec.write_alist(tmp_path / "h.alist", fec.girth_8())


@pytest.mark.parametrize(
    "content",
    [
        ALIST.encode(),
        ALIST.replace(" 0", "").encode(),
        ("# é\n" + ALIST).replace("\n", " \r\n").encode("cp1252"),
        ALIST.replace(" ", "\t").encode("utf-16"),
    ],
)
def test_an_alist_is_read_however_it_was_saved(tmp_path, content):
    (tmp_path / "h.alist").write_bytes(content)
    assert fec.read_alist(tmp_path / "h.alist").to_rows() == HAMMING


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (ALIST, "", "holds no numbers"),
        (ALIST, "7 3\n3 4\n2 2", "cut short"),
        ("2 3 4 7\n", "", "cut short"),
        ("7 3", "3 7", "transpose"),
        ("4 4 4", "4 4 3", "add up to 12 ones"),
        ("1 3 0", "1 x 0", "line 6: .* got 'x'"),
        ("1 3 0", "1 4 0", "column 2 lists place 4, beyond the last, 3"),
        ("1 3 4 6", "1 3 3 6", "row 2 lists place 3 twice"),
        ("1 2 4 5", "1 2 4 6", "disagree about row 1, column 5"),
    ],
)
def test_a_malformed_alist_is_named_with_its_fault(tmp_path, old, new, message):
    (tmp_path / "h.alist").write_text(ALIST.replace(old, new), encoding="utf-8")
    with pytest.raises(FileError, match=rf"h\.alist.*{message}"):
        fec.read_alist(tmp_path / "h.alist")


@pytest.mark.parametrize(
    ("text", "message"),
    [("1 2\n3 -4", "line 2"), ("1 2\n3 15480", "address 15480"), ("5 5", "repeats")],
)
def test_a_malformed_address_table_is_named_with_its_fault(tmp_path, text, message):
    (tmp_path / "table.txt").write_text(text, encoding="utf-8")
    with pytest.raises(FileError, match=rf"table\.txt.*{message}"):
        fec.read_address_table(tmp_path / "table.txt")


def test_published_matrices_are_read_and_survive_export(samples, expected, tmp_path):
    names = [name for name in expected if name.startswith("ldpc/")]
    assert names
    for name in names:
        read = fec.read_alist if name.endswith(".alist") else fec.read_address_table
        code, facts = fec.Ldpc(read(samples / name)), expected[name]
        assert (code.n, code.k, len(code.matrix.columns)) == (facts["n"], facts["k"], facts["ones"])
        fec.write_alist(tmp_path / "out.alist", code.matrix, overwrite=True)
        assert fec.read_alist(tmp_path / "out.alist").to_rows() == code.matrix.to_rows()


def test_a_code_file_is_plain_json_and_exact(tmp_path):
    generator = np.random.default_rng(0).normal(size=(8, 8))
    write_code(tmp_path / "code.json", generator, {"pdl_db": 6})
    content = json.loads((tmp_path / "code.json").read_bytes())
    assert content == {"pdl_db": 6, "generator": generator.tolist()}
    np.testing.assert_array_equal(read_code(tmp_path / "code.json"), generator)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "not valid JSON"),
        ("[1]", 'needs "generator"'),
        (json.dumps({"generator": np.eye(7).tolist()}), "got 7 rows of 7"),
        (json.dumps({"generator": [["1"] * 8] * 8}), "row 1 .* '1'"),
        (json.dumps({"generator": [[np.nan] * 8] * 8}), "row 1 .* nan"),
        (json.dumps({"generator": [[1] * 8] * 8}), "not independent"),
    ],
)
def test_a_malformed_code_file_is_named_with_its_fault(tmp_path, text, message):
    (tmp_path / "code.json").write_text(text, encoding="utf-8")
    with pytest.raises(FileError, match=rf"code\.json.*{message}"):
        read_code(tmp_path / "code.json")
