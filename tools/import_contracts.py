"""import-linter's contracts, on a graph that also holds the imports that are made by name."""

import ast
import functools
import graphlib
from collections.abc import Container, Iterator
from pathlib import Path

from importlinter import Contract, ContractCheck, output
from importlinter.contracts.forbidden import ForbiddenContract
from importlinter.contracts.layers import LayersContract

ROOT = Path(__file__).resolve().parents[1]


def named_imports(module: str, source: str, modules: Container[str]) -> Iterator[tuple[str, int]]:
    """Each of `modules` that a text in the source names, with its line.

    A text counts if it is a dotted name, or completes the start of one in an `import_module` call.

    >>> source = 'NAMES = ["b-c", "d"]; import_module(f"{__name__}.{name}")'
    >>> list(named_imports("a", source, {"a.b_c", "a.e"}))
    [('a.b_c', 1)]
    """
    nodes, starts = list(ast.walk(ast.parse(source))), {""}
    for call in (node for node in nodes if isinstance(node, ast.Call) and node.args):
        if ast.unparse(call.func).endswith("import_module"):
            text = ast.unparse(call.args[0]).removeprefix("f").strip("'\"")
            starts.add(text.replace("{__name__}", module).partition("{")[0])
    for node in nodes:
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            word = node.value.replace("-", "_")
            for name in (start + word + end for start in starts for end in ("", "_")):
                if "." in name and name in modules and name != module:
                    yield name, node.lineno


@functools.cache
def _edges() -> list[tuple[str, str, int]]:
    paths = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for root, package in ((ROOT, "labdsp"), (ROOT / "instruments", "labdsp_instruments"))
        for path in (root / package).rglob("*.py")
    }
    return [
        (module, *found)
        for module, path in paths.items()
        for found in named_imports(module, path.read_text("utf-8"), paths)
    ]


class _SeesNames:
    def check(self, graph, verbose):
        for importer, imported, line in _edges():
            graph.add_import(
                importer=importer, imported=imported, line_number=line, line_contents="by name"
            )
        return super().check(graph, verbose)


class Layers(_SeesNames, LayersContract):
    """The contract `layers`."""


class Forbidden(_SeesNames, ForbiddenContract):
    """The contract `forbidden`."""


class _Acyclic(Contract):
    def check(self, graph, verbose):
        imports = {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}
        try:
            graphlib.TopologicalSorter(imports).prepare()
        except graphlib.CycleError as error:
            return ContractCheck(kept=False, metadata={"circle": error.args[1][::-1]})
        return ContractCheck(kept=True)

    def render_broken_contract(self, check):
        output.print_error(" -> ".join(check.metadata["circle"]))


class NoCircles(_SeesNames, _Acyclic):
    """No module imports itself, however indirectly, and not inside a function either."""
