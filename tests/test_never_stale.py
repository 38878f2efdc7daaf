"""What older code compiled or computed is never used."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from labdsp import _code

PACKAGE = Path(_code.__file__).parent
KERNEL = """
from labdsp._jit import kernel
from labdsp.middle import twice

@kernel
def answer():
    return twice()
"""
MIDDLE = """
from labdsp import (
    _jit,  # a remark
    leaf as constants,
)

@_jit.inline
def twice():
    return 2 * constants.VALUE
"""


REFUSING = """
import os
replace = os.replace
def refuse(source, target):
    if str(target).endswith(".nbc"):
        raise PermissionError(13, "held by a virus scanner")
    replace(source, target)
os.replace = refuse
"""


@pytest.fixture
def run(tmp_path):
    package = tmp_path / "labdsp"
    package.mkdir()
    for name in ("_jit.py", "_code.py"):
        shutil.copy(PACKAGE / name, package)

    def run(first="", **sources):
        for name, text in sources.items():
            (package / f"{name}.py").write_text(text, encoding="utf-8")
        program = "from labdsp.top import answer as a; print(a(), len(a.stats.cache_hits))"
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        command = [sys.executable, "-B", "-c", first + program]
        return subprocess.check_output(command, cwd=tmp_path, env=environment).split()

    return run


def test_a_kernel_is_compiled_again_only_when_code_that_it_uses_changes(run):
    assert run(__init__="", top=KERNEL, middle=MIDDLE, leaf="VALUE = 1") == [b"2", b"0"]
    assert run(unrelated="VALUE = 5") == [b"2", b"1"]
    assert run(leaf="VALUE = 3") == [b"6", b"0"]


@pytest.mark.slow
def test_a_refused_or_damaged_cache_costs_only_a_compilation(run, tmp_path):
    def cached(ending):
        (path,) = tmp_path.rglob(f"*.{ending}")  # those of older code are removed
        return path

    run(__init__="", top=KERNEL, middle=MIDDLE, leaf="VALUE = 1")
    assert run(REFUSING, leaf="VALUE = 3") == [b"6", b"0"]
    assert run() == [b"6", b"0"]
    cached("nbi").write_bytes(b"")
    assert run() == [b"6", b"0"]
    content = cached("nbc").read_bytes()
    cached("nbc").write_bytes(content[:1000] + bytes(1000) + content[2000:])
    assert run() == [b"6", b"0"]
    assert run() == [b"6", b"1"]


def test_the_vector_kernels_are_keyed_on_the_vector_type():
    imported = _code.sources(PACKAGE / "analysis" / "soft.py")
    assert {PACKAGE / "_simd/arithmetic.py", PACKAGE / "_jit.py"} <= imported
    assert PACKAGE / "_api.py" not in imported
