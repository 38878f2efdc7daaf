"""Set up a private environment in .venv, then run a task in it. Needs only Python 3.11+.

python run.py demo          the demo; any other labdsp command works as well
python run.py test          the tests; further arguments go to pytest
python run.py oldest        the tests, on the oldest versions that pyproject.toml allows
python run.py lint          ruff, mypy and the import rules
python run.py docs          the manual as a site, in build/site
python run.py benchmarks    every benchmark, or those named
"""

import hashlib
import os
import re
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
OLDEST = ROOT / "build" / "oldest"
# The other references need newer libraries, and the tests that use them are skipped.
TEST_TOOLS = ["galois", "hypothesis", "komm", "ldpc", "psutil", "pytest-xdist", "selenium"]
TASKS = {
    "test": [["python", "-m", "pytest", "-n", "auto", "--maxprocesses", "4"]],
    "lint": [["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]],
    "docs": [["mkdocs", "build", "--strict", "--quiet"]],
    "benchmarks": [["python", "-m", "benchmarks"]],
}


def lower_bounds() -> list[str]:
    """Each dependency that a user can have, pinned to the oldest version that is allowed."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    needed = project["dependencies"] + project["optional-dependencies"]["cluster"]
    return [re.sub(r">=([^,]+).*", r"==\1", each) for each in needed]


def install(extras: str, environment: Path = ENVIRONMENT, *others: str) -> None:
    """Install the project and any `others`, unless that was done for this very pyproject.toml."""
    wanted = (ROOT / "pyproject.toml").read_bytes() + " ".join([extras, *others]).encode()
    digest = hashlib.sha256(wanted).hexdigest()
    stamp = environment / f"installed-{digest[:16]}"
    if stamp.exists():
        return
    print(f"Installing labdsp{extras} into {environment}", file=sys.stderr)
    if not (environment / "pyvenv.cfg").exists():
        venv.create(environment, with_pip=True, symlinks=os.name != "nt")
    pip = ["python", "-m", "pip", "install", "--quiet"]
    run([*pip, "--editable", f".{extras}", *others], ROOT, environment)
    stamp.touch()


def run(command: list[str], folder: Path | None = None, environment: Path = ENVIRONMENT) -> None:
    """Run a program of the environment, and stop with its status if it fails."""
    programs = environment / ("Scripts" if os.name == "nt" else "bin")
    if status := subprocess.call([programs / command[0], *command[1:]], cwd=folder):
        sys.exit(status)


def main(arguments: list[str]) -> None:
    """Run the task, or the labdsp command, that `arguments` name."""
    if not arguments:
        sys.exit(__doc__)
    task, *rest = arguments
    if task == "oldest":
        install("", OLDEST, *lower_bounds(), *TEST_TOOLS)
        os.environ["NUMBA_CACHE_DIR"] = str(OLDEST / "kernels")  # two numbas cannot share them
        run([*TASKS["test"][0], *rest], ROOT, OLDEST)
    elif task in TASKS:
        install("[dev]")
        for command in TASKS[task]:
            run([*command, *rest], ROOT)
    else:
        install("")
        run(["labdsp", *arguments])


if __name__ == "__main__":
    main(sys.argv[1:])
