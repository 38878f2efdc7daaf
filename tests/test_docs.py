import re
import shutil
from pathlib import Path

import pytest

import labdsp
from labdsp import codes, fec, settings, single_carrier, stages, turbo

ROOT = Path(__file__).parents[1]
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in [
        ROOT / "README.md",
        *sorted(ROOT.glob("docs/**/*.md")),
        *ROOT.glob("procedures/*.md"),
    ]
}


@pytest.mark.parametrize(
    "page",
    [name for name, text in PAGES.items() if "```python" in text and "tutorials" not in name],
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    (tmp_path / "captures").mkdir()
    shutil.copy(ROOT / "captures/simulated.h5", tmp_path / "captures")
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL)
    assert examples
    exec(compile("\n".join(examples), page, "exec"), {"__name__": "example"})


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", PAGES[page])
    assert [target for target in targets if not ((ROOT / page).parent / target).exists()] == []


def test_every_public_name_exists_and_is_documented():
    manual = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/**/*.md"))
    for module in (labdsp, codes, fec, settings, single_carrier, stages, turbo):
        assert all(getattr(module, name).__doc__ for name in module.__all__)
        assert [name for name in module.__all__ if name not in manual] == []
