"""A program or a script that was written for a release keeps working."""

import json
from pathlib import Path

import pytest

from tests import public_surface


@pytest.fixture(params=["0.1.0", "0.2.1"])
def release(request):
    path = Path(__file__).parent / "fixtures" / f"public-{request.param}.json"
    return json.loads(path.read_bytes())


def breaks(old, new):
    """Why a call that suited the parameters `old` might not suit `new`."""
    # Until its first use, a settings class shows pydantic's `**data` in place of its fields.
    if [each[:2] for each in old] == [["data", "VAR_KEYWORD"]]:
        return
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    for place, (name, kind, default) in enumerate(old):
        if "VAR" in kind:
            if kind not in [each[1] for each in new]:
                yield f"*{name} is gone"
        elif name not in now:
            yield f"{name} is gone"
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            yield f"{name} has moved"
        elif default not in ("required", now[name][2]):
            yield f"the default of {name} has changed"
    for name in now.keys() - {each[0] for each in old}:
        if now[name][2] == "required":
            yield f"{name} is new and required"


def test_released_names_and_signatures_still_serve(release):
    now = public_surface.names()
    released = {name: old for name, old in release.items() if isinstance(old, list)}
    assert [name for name in released if name not in now] == []
    assert [(name, why) for name, old in released.items() for why in breaks(old, now[name])] == []


def test_released_commands_and_flags_still_serve(release):
    now = public_surface.commands()
    for name, old in release.items():
        if isinstance(old, dict):
            flags, arguments = now[name]["flags"], now[name]["arguments"]
            assert old["flags"].keys() <= flags.keys(), name
            required = [flag for flag, need in flags.items() if need == "required"]
            assert all(old["flags"].get(flag) == "required" for flag in required), name
            assert len(arguments) >= len(old["arguments"]), name
            assert arguments.count("required") <= old["arguments"].count("required"), name


def test_a_broken_signature_is_noticed():
    old = public_surface.parameters(lambda a, b=1, c=2, d=3: None)
    new = public_surface.parameters(lambda b, a, c=5, *, e: None)
    assert len(list(breaks(old, new))) == 5
