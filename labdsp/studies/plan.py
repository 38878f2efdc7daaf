"""How a study is run: its size, its random numbers and its progress."""

import importlib
import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from labdsp.analysis.panels import Panel
from labdsp.studies import STUDIES
from labdsp.studies.rows import Row

Finding = Row | Panel
_Size = TypeVar("_Size")


@dataclass(frozen=True)
class Plan:
    """One run of one study."""

    study: str
    quick: bool = False
    seed: int = 0

    def size(self, *, quick: _Size, full: _Size) -> _Size:
        """The count, grid or other setting that suits this run."""
        return quick if self.quick else full

    def begin(self, part: str) -> np.random.Generator:
        """Announce a part of the study, and give it random numbers that no other part shifts."""
        logging.getLogger("labdsp").info("%s: %s", self.study, part)
        return np.random.default_rng([self.seed, *part.encode("utf-8")])


def run_study(plan: Plan) -> Iterator[Finding]:
    """The study's rows and plots as they are found. A quick run's rows are `Row.widened`."""
    for finding in importlib.import_module(STUDIES[plan.study]).run(plan):
        yield finding.widened() if plan.quick and isinstance(finding, Row) else finding
