"""What a Windows bench PC brings: a legacy console, awkward paths, a read-only install."""

import ast
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from labdsp._simd import REGISTER

ROOT = Path(__file__).parents[1]
STORED = Path(__file__).parent / "fixtures" / "format-1"


def labdsp_command(*arguments, folder, **environment):
    """In a process of its own, where relying on the locale's encoding is an error."""
    console = {"PYTHONWARNDEFAULTENCODING": "1", "PYTHONIOENCODING": "cp1252"}
    run = subprocess.run(
        [sys.executable, "-m", "labdsp", *map(str, arguments)],
        cwd=folder,
        env=os.environ | console | environment,
        capture_output=True,
        encoding="cp1252",
    )
    assert run.returncode == 0, run.stderr
    assert not re.search(
        r"[/\\]labdsp(_instruments)?[/\\](?!\.venv)\S*: EncodingWarning", run.stderr
    )
    return run


def test_a_campaign_with_spawned_workers_on_a_cp1252_console(tmp_path):
    folder = Path(shutil.copytree(STORED, tmp_path / "my données Ω"))
    arguments = ["--bench", "simulated", "-o", "night 1 λ", "--note", "Δν ≈ 1 MHz"]
    assert "2 captures" in labdsp_command("run", "procedure.toml", *arguments, folder=folder).stdout
    again = ["--jobs", 2, "--sidebands", "combined"]
    printed = labdsp_command("process", folder / "night 1 λ", *again, folder=tmp_path).stdout
    assert printed.count(r"my données \u03a9") == 2
    assert "Δν ≈ 1 MHz" in (folder / "night 1 λ/report.html").read_text(encoding="utf-8")


def test_kernels_are_cached_where_the_install_cannot_be_written(tmp_path):
    install = tmp_path / "install"
    shutil.copytree(
        ROOT / "labdsp", install / "labdsp", ignore=shutil.ignore_patterns("__pycache__")
    )
    for package in list(install.rglob("__init__.py")):
        package.with_name("__pycache__").touch()  # a file in its way stops even the administrator
    cache = {"XDG_CACHE_HOME": str(tmp_path / "cache"), "PYTHONPATH": str(install)}
    first, second = (labdsp_command("tx-generate", folder=tmp_path, **cache) for _ in range(2))
    assert "Compiling" in first.stderr
    assert "Compiling" not in second.stderr


OTHER_REGISTERS = """
import sys, numba, pytest
from numba.core import codegen
numba.njit(lambda: 0)()  # the machine code stays this processor's
numba.config.CPU_FEATURES = "" if "+avx512f" in codegen.get_host_cpu_features() else "+avx512f"
from labdsp._simd import REGISTER
numba.config.CPU_FEATURES = None
print(f"registers of {REGISTER}")
sys.exit(pytest.main(sys.argv[1:]))
"""


@pytest.mark.slow
def test_kernels_are_right_with_the_registers_of_other_processors(tmp_path):
    files = [
        "dsp/test_wide_fft",
        "dsp/test_butterfly",
        "coding/test_detection",
        "coding/test_points",
    ]
    chosen = "wide_fft or butterfly or (exhaustive and -4-2-) or (trying_every_one and names1)"
    arguments = [*(f"tests/{name}.py" for name in files), "-k", chosen, "-p", "no:cacheprovider"]
    run = subprocess.run(
        [sys.executable, "-c", OTHER_REGISTERS, *arguments],
        cwd=ROOT,
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout
    assert f"registers of {8 if REGISTER == 16 else 16}" in run.stdout


def test_help_imports_no_numerical_library(tmp_path):
    imported = labdsp_command("--help", folder=tmp_path, PYTHONPROFILEIMPORTTIME="1").stderr
    assert " typer" in imported
    assert [name for name in ("numpy", "pydantic", "pyvisa") if f" {name}" in imported] == []


def test_posix_modules_are_imported_only_behind_a_check():
    sources = [*ROOT.glob("labdsp/**/*.py"), *ROOT.glob("instruments/**/*.py")]
    at_top = {
        alias.name if isinstance(node, ast.Import) else node.module
        for source in sources
        for node in ast.parse(source.read_bytes()).body
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    }
    assert "pathlib" in at_top
    assert not at_top & {"fcntl", "grp", "pty", "pwd", "resource", "termios"}
