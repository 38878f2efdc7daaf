import json
import logging
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import hypothesis
import numpy as np
import pytest

import labdsp
from labdsp.cli.main import main

# The workers inherit this. They fill the cores, where BLAS's own threads would only spin.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=40
)
hypothesis.settings.load_profile("seeded")


@pytest.fixture(scope="session")
def samples():
    """The folder of real instrument files, which are other people's and not in the project."""
    folder = os.environ.get("LABDSP_SAMPLES")
    if not folder:
        pytest.skip("LABDSP_SAMPLES is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def field():
    """The folder of other labs' measured records, which are not in the project either."""
    folder = os.environ.get("LABDSP_FIELD")
    if not folder:
        pytest.skip("LABDSP_FIELD is not set")
    return Path(folder)


@pytest.fixture(scope="session")
def expected(samples):
    return json.loads((samples / "expected.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="session")
def transmission():
    return labdsp.transmit()


@pytest.fixture(scope="session")
def capture(transmission):
    """A short record with a few thousand errors."""
    link = {"osnr_db": 9, "scope": {"samples": 400_000}}
    return labdsp.simulate(transmission, link, rng=np.random.default_rng(0))


@dataclass
class Run:
    status: int
    out: str
    err: str

    @property
    def lines(self):
        def refuse(constant):
            raise AssertionError(f"{constant} is not JSON")

        return [json.loads(line, parse_constant=refuse) for line in self.out.splitlines()]


@pytest.fixture
def cli(monkeypatch, capsys, tmp_path):
    """Runs the `labdsp` command in this process, from an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["labdsp", *map(str, arguments)])
        monkeypatch.setattr(logging.getLogger("labdsp"), "handlers", [])  # main adds its own
        with pytest.raises(SystemExit) as stop:
            main()
        return Run(stop.value.code or 0, *capsys.readouterr())

    return run
