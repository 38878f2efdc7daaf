"""The generated reference is complete."""

import importlib
import inspect
import re
from pathlib import Path

import pytest

import labdsp

MODULES = ["labdsp"] + [
    f"labdsp.{path.stem}"
    for path in sorted(Path(labdsp.__file__).parent.glob("[a-z]*.py"))
    if "__all__" in path.read_text("utf-8")
]


def public(module):
    module = importlib.import_module(module)
    items = {name: getattr(module, name) for name in module.__all__}
    errors = [
        item for item in items.values() if inspect.isclass(item) and issubclass(item, Exception)
    ]
    return {name: item for name, item in items.items() if callable(item) and item not in errors}


def with_methods(items):
    for name, item in items.items():
        yield name, item
        if inspect.isclass(item):
            for key in vars(item).keys() - getattr(item, "__dataclass_fields__", {}).keys():
                if not key.startswith("_") and callable(getattr(item, key, None)):
                    yield f"{name}.{key}", getattr(item, key)


def parameters(item):
    if inspect.isclass(item) and issubclass(item, labdsp.Settings):
        return list(item.model_fields)
    return [name for name in inspect.signature(item).parameters if name != "self"]


@pytest.mark.parametrize("module", MODULES)
def test_every_parameter_is_described(module):
    missing = [
        f"{name}({parameter})"
        for name, item in with_methods(public(module))
        for parameter in parameters(item)
        if not re.search(rf"^ +\**{parameter}: \S", inspect.getdoc(item) or "", re.MULTILINE)
    ]
    assert missing == []


@pytest.mark.parametrize("module", MODULES)
def test_every_function_and_class_has_an_example(module):
    items = public(module).items()
    assert [name for name, item in items if not re.search(">>>", item.__doc__)] == []


def test_every_example_is_a_doctest_that_runs():
    root = Path(labdsp.__file__).parents[1]
    idle = [
        path.name
        for path in [*root.glob("labdsp/**/*.py"), *root.glob("instruments/**/*.py")]
        for _, text in re.findall(
            r'^( *)Examples?:\n(.*?)\1"""', path.read_text("utf-8"), re.M | re.S
        )
        if ">>>" not in text or "+SKIP" in text
    ]
    assert idle == []
