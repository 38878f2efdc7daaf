"""Text as people save it."""

import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import labdsp
from labdsp.io.readers import delimited
from labdsp.io.readers.any_file import read_array, read_traces
from labdsp.io.toml_file import read_toml
from tests.io import writers

VOLTS = np.random.default_rng(3).normal(0, 0.1, (2, 90)).round(5)
NM = np.linspace(1549, 1551, 90)
YOKOGAWA = '70CSV\n// AQ6370D \0\0\n25\n"RESLN",0.020\n"SMPL", 90\n\n"[TRACE DATA]"\n'
SOURCES = {
    "mso": lambda path: writers.mso_csv(path, VOLTS, 2e-11),
    "dpo": lambda path: writers.dpo_csv(path, VOLTS, 2e-11),
    "plain": lambda path: writers.text(path, "xi,Xq\n" + writers.rows_text(VOLTS, "%g")),
    "one column": lambda path: writers.text(path, "CH1\n" + writers.rows_text(VOLTS[:1], "%g")),
    "rows": lambda path: writers.text(path, writers.rows_text(VOLTS.T, "%g")),
    "osa": lambda path: writers.text(
        path, YOKOGAWA + writers.rows_text([NM, VOLTS[0] - 40], "%.4f")
    ),
}
DIALECTS = {
    "commas": lambda text: text,
    "tabs": lambda text: text.replace(",", "\t"),
    "semicolons": lambda text: text.replace(",", ";"),
    "decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted": lambda text: re.sub(r"(-?\d+)\.([-+\de]+)", r'"\1,\2"', text),
}


def content_of(path):
    traces = read_traces(path).traces
    if hasattr(traces[0], "level"):
        return [(t.wavelength_nm.tolist(), t.level.tolist(), t.resolution_nm) for t in traces]
    return [(t.name, t.sample_interval_s, t.values().tolist()) for t in traces]


@pytest.mark.parametrize("source", SOURCES)
@given(
    dialect=st.sampled_from(list(DIALECTS)),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Mesure d'été, 3 µs\n\n"]),
    trailing=st.booleans(),
    ended=st.booleans(),
)
def test_every_way_of_saving_gives_the_same(
    tmp_path_factory, source, dialect, encoding, newline, title, trailing, ended
):
    path = SOURCES[source](tmp_path_factory.getbasetemp() / "Été 1.CsV")
    plain, text = content_of(path), path.read_text(encoding="utf-8")
    text = title + DIALECTS[dialect](text.replace("\n", ",\n") if trailing else text)
    text = (text if ended else text.rstrip("\n")).replace("\n", newline)
    assert content_of(writers.text(path, text, encoding)) == plain


@given(
    st.lists(st.floats(-1e200, 1e200).filter(lambda x: abs(x) > 1e-200 or not x), min_size=2),
    st.sampled_from(["%r", "%.18e", "%+.6E", "%g", "%.25f"]),
)
def test_numbers_are_read_as_python_reads_them(tmp_path_factory, values, form):
    cells = [form % value for value in values]
    path = writers.text(tmp_path_factory.getbasetemp() / "n.txt", "\n".join(cells) + "\n")
    np.testing.assert_allclose(read_array(path), list(map(float, cells)), rtol=5e-16)


def test_blocks_join_and_count_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(delimited, "_BLOCK_BYTES", 301)
    text = writers.rows_text(VOLTS).replace("\n", "\r\n")
    np.testing.assert_array_equal(read_array(writers.text(tmp_path / "a", text, "utf-16")), VOLTS.T)
    with pytest.raises(labdsp.FileError, match="line 91 "):
        read_array(writers.text(tmp_path / "a", text + "1,2x\r\n"))


def test_grouped_thousands_are_not_taken_for_decimals(tmp_path):
    with pytest.raises(labdsp.FileError, match="decimals or thousands"):
        read_array(writers.text(tmp_path / "a.csv", "1,204\t5\n-87\t6\n-12,001\t7\n"))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a = 3,5  # dB", {"a": 3.5}),
        ("a = 1,25e9;\nb = True", {"a": 1.25e9, "b": True}),
        ("a = [0,5; -1,25]\nb = [0,5]", {"a": [0.5, -1.25], "b": [0, 5]}),
        ("a = \u201cx\u201d\nb =\u00a0\u22123", {"a": "x", "b": -3}),
        ('a = "l\u2019\u00e9t\u00e9"', {"a": "l\u2019\u00e9t\u00e9"}),
        (r'a = "C:\new\tx.h5"', {"a": r"C:\new\tx.h5"}),
        (r'a = "C:\Users\Zoé B\"', {"a": "C:\\Users\\Zoé B\\"}),
        (r'a = ["runs\tx.h5", "\\nas\lab"]', {"a": [r"runs\tx.h5", r"\\nas\lab"]}),
        (r'a = "C:\\new\\tx.h5"' + '\nb = "one\\ntwo"', {"a": r"C:\new\tx.h5", "b": "one\ntwo"}),
        ("Link settings, May 2024\n\n[t];;\n;;\na = .5", {"t": {"a": 0.5}}),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_toml_slips_with_one_meaning(tmp_path, text, values, encoding):
    path = writers.text(tmp_path / "a.TOML", text.replace("\n", "\r\n"), encoding)
    assert read_toml(path) == values


@pytest.mark.parametrize(
    ("text", "advice"),
    [
        ("a = 1,000", "thousands"),
        ("a = 0,1,2,3", "square brackets"),
        ("a = 5 dB", "leave out the unit"),
        ("a = silver", "in quotes"),
        ("pdl_db 5", "name = value"),
        ("Count 5", "name = value"),
        ("a = 1\nSome words", "name = value"),
        (r'a = "x\y"', "single quotes"),
    ],
)
def test_other_toml_slips_get_advice(tmp_path, text, advice):
    with pytest.raises(labdsp.SettingsError, match=advice):
        read_toml(writers.text(tmp_path / "a.toml", text + "\n"))
