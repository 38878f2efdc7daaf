"""What older code compiled or computed is never used."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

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


def test_a_kernel_is_compiled_again_only_when_code_that_it_uses_changes(tmp_path):
    package = tmp_path / "labdsp"
    package.mkdir()
    for name in ("_jit.py", "_code.py"):
        shutil.copy(PACKAGE / name, package)

    def run(**sources):
        for name, text in sources.items():
            (package / f"{name}.py").write_text(text, encoding="utf-8")
        program = "from labdsp.top import answer as a; print(a(), len(a.stats.cache_hits))"
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        command = [sys.executable, "-B", "-c", program]
        return subprocess.check_output(command, cwd=tmp_path, env=environment).split()

    assert run(__init__="", top=KERNEL, middle=MIDDLE, leaf="VALUE = 1") == [b"2", b"0"]
    assert run(unrelated="VALUE = 5") == [b"2", b"1"]
    assert run(leaf="VALUE = 3") == [b"6", b"0"]


def test_the_vector_kernels_are_keyed_on_the_vector_type():
    imported = _code.sources(PACKAGE / "analysis" / "soft.py")
    assert {PACKAGE / "_simd/arithmetic.py", PACKAGE / "_jit.py"} <= imported
    assert PACKAGE / "_api.py" not in imported
