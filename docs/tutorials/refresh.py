"""Runs the tutorials as a reader would. As a script, it renews their pictures and the notebook."""

import ast
import contextlib
import json
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import matplotlib.pyplot as plt
from PIL import Image, ImageDraw

HERE = Path(__file__).resolve().parent
NOTEBOOK = HERE / "3-notebook.md"
PICTURES = {
    "1-first-campaign.md": {"q-against-pdl.png": "night1/report/q-against-pdl.png"},
    "2-own-waveform.md": {
        "grid.png": "grid.png",
        "own-sheet.png": "plots/capture.png",
        "own-sweep.png": "sweep/report/sweep.png",
    },
    NOTEBOOK.name: {f"notebook-{n}.png": f"figure-{n}.png" for n in (1, 2, 3)},
    "4-margin.md": {"pdl-law.png": "night1/report/pdl-distribution.png"},
    "5-single-carrier.md": {
        "subcarriers.png": "plots/shaped-capture.png",
        "ngmi-distribution.png": "loop/report/ngmi-distribution.png",
    },
}
"""For each page: its pictures, and the file of which each is a small copy."""

_BLOCK = re.compile(r"^```(\w+)\n(.*?)^```\n", re.DOTALL | re.MULTILINE)
_LABDSP = (sys.executable, "-m", "labdsp")
_SERVERS = {"emulate": ([], "[noise_attenuator]"), "view": (["--no-browser"], "http://127.0.0.1:")}
"""Commands that keep running: the options to add, and the text that shows that they are ready."""


def follow(page: Path, command: Callable[[list[str]], object], times: int = 1) -> dict[str, Any]:
    """Run a page's steps in the working folder, and return the Python variables that they made.

    Each step runs so many `times`, and sees only the files of the others. `command` runs `labdsp`
    with the given arguments. Figures are saved as figure-1.png and so on.
    """
    made: dict[str, Any] = {}
    figures: list[Any] = []
    plt.switch_backend("agg")
    with contextlib.ExitStack() as stack:
        stack.callback(plt.close, "all")
        terminals = {name: stack.enter_context(contextlib.ExitStack()) for name in _SERVERS}

        def run(arguments: list[str]) -> None:
            if terminal := terminals.get(arguments[0]):
                terminal.close()
                terminal.enter_context(_second_terminal(arguments))
            else:
                command(arguments)

        for step in page.read_text("utf-8").split("\n## "):
            names, shown = [_step(step, run) for _ in range(times)][-1]
            made, figures = made | names, figures + shown
        for number, figure in enumerate(figures, start=1):
            figure.savefig(f"figure-{number}.png", dpi=100)
    return made


def _step(step: str, command: Callable[[list[str]], object]) -> tuple[dict[str, Any], list[Any]]:
    """The variables and the figures that its blocks make."""
    names: dict[str, Any] = {"__name__": "tutorial"}
    figures: list[Any] = []
    with mock.patch.object(plt, "show", side_effect=lambda: figures.append(plt.gcf())):
        for language, text in _BLOCK.findall(step):
            if language == "python":
                shown = _cell(text, names)
                figures += [shown] if isinstance(shown, plt.Figure) else []
            for line in text.splitlines() if language == "sh" else ():
                program, *arguments = shlex.split(line, comments=True)
                if program != "labdsp":
                    raise ValueError(f"cannot run {line!r}")
                command(arguments)
    return names, figures


def _cell(text: str, names: dict[str, Any]) -> Any:
    """As in Jupyter, the value of a cell is that of its last line."""
    tree = ast.parse(text)
    last = tree.body.pop().value if isinstance(tree.body[-1], ast.Expr) else None
    exec(compile(tree, "cell", "exec"), names)
    return last and eval(compile(ast.Expression(last), "cell", "eval"), names)


@contextlib.contextmanager
def _second_terminal(arguments: list[str]) -> Iterator[None]:
    options, ready = _SERVERS[arguments[0]]
    with subprocess.Popen([*_LABDSP, *arguments, *options], stdout=subprocess.PIPE) as server:
        try:
            if not any(ready.encode() in line for line in server.stdout):
                raise RuntimeError(f"labdsp {arguments[0]} ended before it was ready")
            yield
        finally:
            server.terminate()


def as_notebook(page: Path) -> dict[str, Any]:
    """The page as a Jupyter notebook, without the pictures that its cells make."""
    text = re.sub(r"^!\[.*\n\n", "", page.read_text("utf-8"), flags=re.MULTILINE)
    cells = []
    for number, part in enumerate(re.split(r"^```(?:python)?\n", text, flags=re.MULTILINE)):
        cell = {"id": f"cell-{number}", "metadata": {}, "source": part.strip().splitlines(True)}
        if number % 2:
            cells.append({"cell_type": "code", "execution_count": None, "outputs": [], **cell})
        elif cell["source"]:
            cells.append({"cell_type": "markdown", **cell})
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return {"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}


def main(pages: list[str]) -> None:
    """Write the notebook, and the pictures of the named pages."""
    notebook = json.dumps(as_notebook(NOTEBOOK), indent=1, ensure_ascii=False)
    NOTEBOOK.with_suffix(".ipynb").write_text(notebook + "\n", "utf-8")
    for page in pages:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            follow(HERE / page, lambda words: subprocess.run([*_LABDSP, *words], check=True))
            for name, source in PICTURES[page].items():
                with Image.open(source) as picture:
                    picture.thumbnail((1000, 700), Image.Resampling.LANCZOS)
                    if name.startswith("own-"):  # from MATLAB files, which carry no such mark
                        ImageDraw.Draw(picture).text((6, 4), "Simulated", "firebrick", font_size=14)
                    small = picture.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
                small.save(HERE / "figures" / name, optimize=True)


if __name__ == "__main__":
    main(sys.argv[1:] or list(PICTURES))
