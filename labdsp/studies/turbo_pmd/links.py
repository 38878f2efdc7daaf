"""The links that the parts of the study share."""

import functools
from typing import Any

import numpy as np

from labdsp.analysis.monte_carlo import Estimate
from labdsp.systems.turbo_pmd.model import SymbolLink
from labdsp.systems.turbo_pmd.settings import TurboPmdSettings

OSNR_LABEL = "Model OSNR, 1 / (8 sigma^2 R) (dB)"
HEADLINE_DGD_BITS = 1.2
"""108 ps at the rate 9/10."""


def link(dgd_bits: float, **settings: Any) -> SymbolLink:
    """With the published settings but for those given."""
    return SymbolLink(settings=TurboPmdSettings.parse(settings), dgd_bits=dgd_bits)


@functools.cache
def uncoded_need_db(dgd_bits: float = 0.0) -> float:
    """The OSNR at which BCJR alone reaches a BER of 1e-12."""
    return link(dgd_bits, coded=False).required_db("bcjr")


def final_ber(
    chosen: SymbolLink, osnr_db: float, blocks: int, rng: np.random.Generator
) -> Estimate:
    """After the last iteration, over two blocks or more."""
    errors = np.array([chosen.run(osnr_db, rng).errors[-1] for _ in range(blocks)])
    return Estimate.of_mean(errors / chosen.settings.data_bits)
