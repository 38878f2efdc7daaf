"""The public names, signatures, commands and flags of whichever labdsp is imported.

Run as a script at a release, it prints the JSON that test_public_surface.py holds later code to.
"""

import dataclasses
import importlib
import inspect
import json

import typer

MODULES = (
    *("labdsp", "labdsp.stages", "labdsp.codes", "labdsp.fec", "labdsp.turbo"),
    *("labdsp.settings", "labdsp.single_carrier"),
)


def parameters(function):
    """[name, kind, default] of each; the default is its repr where that is plain."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    plain = (bool, int, float, str, type(None))
    return [
        [
            each.name,
            each.kind.name,
            "required"
            if each.default is each.empty and "VAR" not in each.kind.name
            else repr(each.default)
            if isinstance(each.default, plain)
            else "optional",
        ]
        for each in found
    ]


def names():
    """The parameters of each public function, class, method and attribute, by its dotted name."""
    found = {}
    for module in map(importlib.import_module, (*MODULES, "labdsp_instruments")):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = parameters(thing) if callable(thing) else []
            if not inspect.isclass(thing) or issubclass(thing, Exception):
                continue
            own = [base for base in thing.__mro__ if base.__module__.startswith("labdsp")]
            members = {key for base in own for key in vars(base)}
            if dataclasses.is_dataclass(thing):
                members |= {each.name for each in dataclasses.fields(thing)}
            for key in sorted(key for key in members if not key.startswith(("_", "model_"))):
                member = getattr(thing, key, None)
                found[f"{path}.{key}"] = parameters(member) if inspect.isroutine(member) else []
    return found


def commands(command=None, path="labdsp"):
    """Each command's flags, and "required" or "optional" for each of its arguments in turn."""
    from labdsp.cli.main import app

    command = command or typer.main.get_command(app)
    found = {path: {"flags": {}, "arguments": []}}
    for each in command.params:
        need = "required" if each.required else "optional"
        if each.param_type_name == "argument":
            found[path]["arguments"].append(need)
        else:
            found[path]["flags"] |= dict.fromkeys([*each.opts, *each.secondary_opts], need)
    for name, child in getattr(command, "commands", {}).items():
        found |= commands(child, f"{path} {name}")
    return found


if __name__ == "__main__":
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in (names() | commands()).items()]
    print("{\n" + ",\n".join(lines) + "\n}")
