"""How a study is run: its size, its random numbers and its progress."""

import logging
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from labdsp.analysis.panels import Panel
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
