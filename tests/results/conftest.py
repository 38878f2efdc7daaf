from dataclasses import replace
from pathlib import Path

import pytest

import labdsp

STORED = Path(__file__).parents[1] / "fixtures" / "format-1"
SHORT = {"osnr_db": 8, "length_km": 100, "scope": {"samples": 16_000, "sample_rate_hz": 25e9}}


@pytest.fixture(scope="session")
def short():
    """A transmission whose captures decode in milliseconds, and another payload on its frame."""
    settings = labdsp.read_transmission(STORED / "tx.h5").reference.settings
    return [labdsp.transmit(settings, seed=seed) for seed in (1, 2)]


@pytest.fixture(scope="session")
def put(short):
    """Writes a short capture; the keywords replace its attributes."""

    def put(path, seed, sent=short[0], link=None, **changes):
        capture = labdsp.simulate(sent, SHORT | (link or {}), rng=seed)
        labdsp.write_capture(path, replace(capture, **changes), overwrite=True)

    return put


@pytest.fixture
def summary(cli, monkeypatch):
    """Runs `labdsp report --json` without drawing the figures."""
    monkeypatch.setattr("labdsp.report.page.save_figure", lambda *_, **__: b"")
    return lambda *arguments: cli("report", *arguments, "--json", "--jobs", 1).lines[-1]
