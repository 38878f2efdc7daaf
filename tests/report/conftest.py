import numpy as np
import pytest

from labdsp.report import page


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def undrawn(monkeypatch):
    """The report's figures by their names. They are not rendered, which is slow."""
    found = {}

    def keep(figure, stem, simulated):
        found[stem.name] = figure
        return b""

    monkeypatch.setattr(page, "save_figure", keep)
    return found
