"""Error vector magnitude."""

import math


def evm_percent(error_energy: float, sent_energy: float) -> float | None:
    """The r.m.s. error after unbiased equalisation, over the r.m.s. sent symbol.

    >>> evm_percent(1.0, 100.0)
    10.0
    """
    return 100 * math.sqrt(error_energy / sent_energy) if sent_energy else None
