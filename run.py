"""Set up a private environment in .venv, then run a task in it. Needs only Python 3.11+.

python run.py demo          the demo; any other labdsp command works as well
python run.py test          the tests; further arguments go to pytest
python run.py lint          ruff, mypy and the import rules
python run.py docs          the manual as a site, in build/site
python run.py benchmarks    every benchmark, or those named
"""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PROGRAMS = ENVIRONMENT / ("Scripts" if os.name == "nt" else "bin")
TASKS = {
    "test": [["python", "-m", "pytest", "-n", "auto", "--maxprocesses", "4"]],
    "lint": [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]],
    "docs": [["mkdocs", "build", "--strict", "--quiet"]],
    "benchmarks": [["python", "-m", "benchmarks"]],
}


def install(extras: str) -> None:
    """Install the project, unless that was done for this very pyproject.toml."""
    digest = hashlib.sha256((ROOT / "pyproject.toml").read_bytes() + extras.encode()).hexdigest()
    stamp = ENVIRONMENT / f"installed-{digest[:16]}"
    if stamp.exists():
        return
    print(f"Installing labdsp{extras} into {ENVIRONMENT}", file=sys.stderr)
    if not (ENVIRONMENT / "pyvenv.cfg").exists():
        venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    run(["python", "-m", "pip", "install", "--quiet", "--editable", f".{extras}"], ROOT)
    stamp.touch()


def run(command: list[str], folder: Path | None = None) -> None:
    """Run a program of the environment, and stop with its status if it fails."""
    if status := subprocess.call([PROGRAMS / command[0], *command[1:]], cwd=folder):
        sys.exit(status)


def main(arguments: list[str]) -> None:
    """Run the task, or the labdsp command, that `arguments` name."""
    if not arguments:
        sys.exit(__doc__)
    task, *rest = arguments
    if task in TASKS:
        install("[dev]")
        for command in TASKS[task]:
            run([*command, *rest], ROOT)
    else:
        install("")
        run(["labdsp", *arguments])


if __name__ == "__main__":
    main(sys.argv[1:])
