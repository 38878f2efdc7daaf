"""The tutorials run, and the manual keeps up with the source."""

import ast
import json
import re
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import labdsp

ROOT = Path(__file__).parents[1]
TUTORIALS = ROOT / "docs/tutorials"
refresh = SimpleNamespace(**runpy.run_path(str(TUTORIALS / "refresh.py")))


@pytest.fixture(params=[1, pytest.param(2, marks=pytest.mark.slow)], ids=["once", "twice"])
def follow(cli, request):
    def command(arguments):
        run = cli(*arguments)
        assert run.status == 0, run.err

    def run(name):
        variables = refresh.follow(TUTORIALS / name, command, request.param)
        shown = re.findall(r"\]\(figures/(.*?)\)", (TUTORIALS / name).read_text("utf-8"))
        assert shown == list(refresh.PICTURES[name])
        assert all(Path(made).exists() for made in refresh.PICTURES[name].values())
        return variables

    return run


def test_the_first_campaign(follow):
    follow("1-first-campaign.md")
    table = labdsp.read_results("night1", decode=False)
    assert table["simulated"].tolist() == [True] * 12
    assert table["schemes.silver.q_soft_db"].mean() > table["schemes.uncoded.q_soft_db"].mean()


def test_your_own_waveform(follow):
    follow("2-own-waveform.md")
    table = labdsp.read_results("sweep", decode=False)
    assert table["point.osnr_db"].tolist() == [10, 10, 11, 11, 12, 12]
    assert (np.diff(table["schemes.data.ber"].reshape(3, 2).mean(axis=1)) < 0).all()


def test_the_notebook(follow):
    variables = follow("3-notebook.md")
    counted = variables["result"].schemes["uncoded"].count.errors
    assert variables["errors"] == pytest.approx(counted, rel=0.02)
    assert variables["result"].figures["pdl_db"] == pytest.approx(6, abs=0.2)
    assert (np.diff(variables["table"]["schemes.uncoded.q_db"]) > 0).all()


@pytest.mark.slow
@pytest.mark.parametrize("follow", [2], indirect=True)
def test_the_margin(follow):
    margin_db = follow("4-margin.md")["margin_db"]
    assert margin_db["uncoded"] - margin_db["silver"] == pytest.approx(5.1, abs=0.2)


@pytest.mark.slow
def test_the_single_carrier(follow):
    follow("5-single-carrier.md")
    assert labdsp.process("shaped-capture.h5").schemes["x"].extra["post_matcher_errors"] == 0
    table = labdsp.read_results("loop", decode=False)
    assert table["schemes.silver.ngmi"].std() < table["schemes.uncoded.ngmi"].std()


def test_the_notebook_is_the_same_as_its_page():
    shipped = json.loads(refresh.NOTEBOOK.with_suffix(".ipynb").read_text("utf-8"))
    assert shipped == refresh.as_notebook(refresh.NOTEBOOK), "run docs/tutorials/refresh.py"
    code = ["".join(cell["source"]) for cell in shipped["cells"] if cell["cell_type"] == "code"]
    assert code == re.findall(r"```python\n(.*?)\n```", refresh.NOTEBOOK.read_text("utf-8"), re.S)


def test_troubleshooting_quotes_messages_that_exist():
    texts = []
    for path in [*ROOT.glob("labdsp/**/*.py"), *ROOT.glob("instruments/**/drivers/*.py")]:
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        texts += [
            str(n.value) for n in nodes if isinstance(n, ast.Constant) and n not in docstrings
        ]
    source = "\n".join(texts)
    page = (ROOT / "docs/troubleshooting.md").read_text("utf-8")
    phrases = re.findall(r"`(.+?)`", "".join(re.findall(r"^\| `.*? \|", page, re.MULTILINE)))
    assert len(phrases) > 100
    assert [phrase for phrase in phrases if phrase not in source] == []


def test_the_readme_lists_every_page():
    table = (ROOT / "README.md").read_text("utf-8").partition("## Manual")[2]
    pages = [page.relative_to(ROOT).as_posix() for page in ROOT.glob("docs/**/*.md")]
    assert [page for page in pages if f"({page})" not in table] == []
