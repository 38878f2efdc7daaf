"""MkDocs hooks: the generated references, and the pages that live outside docs/."""

import importlib
import os
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[1]
_LINK = re.compile(r"\]\((?!https?:|#)([^)#]+)")
_FIRST = ("index.md", "tutorials", "operators-guide.md", "troubleshooting.md", "glossary.md")


class FencedExamples(griffe.Extension):
    """Shows each doctest as code, since Markdown would read it as a quotation."""

    def on_instance(self, *, obj: Any, **_: Any) -> None:
        """Fence the examples that stand outside an Examples section."""
        if obj.docstring:
            text = _fenced(obj.docstring.value)
            # Griffe knows doctests only under the plural heading.
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", text, flags=re.MULTILINE)


def _fenced(text: str) -> str:
    return re.sub(r"^>>> .*(?:\n.+)*", r"```pycon\n\g<0>\n```", text, flags=re.MULTILINE)


def on_files(files: Any, config: Any) -> Any:
    """Add the README, the shipped procedures and bench files, and the references."""
    pages = {
        "index.md": _moved(ROOT / "README.md", "index.md"),
        "reference/commands.md": commands(),
    }
    for module in public_modules():
        pages[f"reference/{module}.md"] = reference(module)
    for path in [*ROOT.glob("procedures/*"), *ROOT.glob("instruments/benches/*")]:
        place = path.relative_to(ROOT).as_posix()
        pages[place] = _moved(path, place) if path.suffix == ".md" else path.read_text("utf-8")
    added = [File.generated(config, place, content=text) for place, text in pages.items()]
    return type(files)(sorted([*files, *added], key=_order))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Point links that leave docs/ at the copies within the site."""
    source = ROOT / "docs" / page.file.src_uri
    return _moved(source, page.file.src_uri) if source.exists() else markdown


def _order(file: Any) -> tuple[int, str]:
    first = file.src_uri.partition("/")[0]
    return _FIRST.index(first) if first in _FIRST else len(_FIRST), file.src_uri


def _moved(source: Path, place: str) -> str:
    def retarget(link: re.Match[str]) -> str:
        target = (source.parent / link[1]).resolve().relative_to(ROOT).as_posix()
        target = "index.md" if target == "README.md" else target.removeprefix("docs/")
        return "](" + Path(os.path.relpath(target, Path(place).parent)).as_posix()

    return _LINK.sub(retarget, source.read_text("utf-8"))


def public_modules() -> list[str]:
    """Those in the top folder of labdsp that list their names, and the instruments."""
    paths = sorted((ROOT / "labdsp").glob("[a-z]*.py"))
    inner = [f"labdsp.{path.stem}" for path in paths if "__all__" in path.read_text("utf-8")]
    return ["labdsp", *inner, "labdsp_instruments"]


def reference(name: str) -> str:
    """A page with every public name of a module, each under the name by which it is imported."""
    module = importlib.import_module(name)
    lines = [f"# {name}", "", _fenced(module.__doc__ or ""), ""]
    for each in (each for each in module.__all__ if not each.startswith("_")):
        item = getattr(module, each)
        if name != "labdsp" and getattr(importlib.import_module("labdsp"), each, None) is item:
            target = f"{item.__module__}.{item.__qualname__}"
            lines += [f"## {name}.{each}", "", f"The same as [`labdsp.{each}`][{target}].", ""]
            continue
        options = f"    options: {{heading: {name}.{each}, toc_label: {each}}}"
        lines += [f"::: {item.__module__}.{item.__qualname__}", options, ""]
    return "\n".join(lines)


def commands() -> str:
    """A page with the help of every command."""
    import typer

    from labdsp.cli.main import app

    def describe(command: Any, name: str) -> list[str]:
        text = command.get_help(command.context_class(command, info_name=name, terminal_width=96))
        lines = [f"## {name}", "", "```text", text, "```", ""]
        for word, each in getattr(command, "commands", {}).items():
            lines += describe(each, f"{name} {word}")
        return lines

    return "\n".join(["# Commands", "", *describe(typer.main.get_command(app), "labdsp")])
