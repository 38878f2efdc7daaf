"""Random regular LDPC codes in MacKay's manner, against which designed ones are judged."""

import numpy as np

from labdsp.coding.fec.parity_check import ParityCheck
from labdsp.errors import SettingsError

_ATTEMPTS = 1000


def random_regular(n: int, checks: int, weight: int, rng: np.random.Generator) -> ParityCheck:
    """Columns of `weight` ones with no 4-cycles, each one put in the lightest row that allows it.

    >>> random_regular(60, 30, 3, np.random.default_rng(0)).girth
    6
    """
    free, loads = ~np.eye(checks, dtype=bool), np.zeros(checks)
    columns = []
    for _ in range(n):
        for attempt in range(_ATTEMPTS):
            # Each failure lets chance count for more against the rows' loads.
            cost = loads + (1 + attempt / 10) * rng.random(checks)
            rows: list[int] = []
            while len(rows) < weight and np.isfinite(cost.min()):
                rows.append(int(cost.argmin()))
                cost[~free[rows[-1]]] = np.inf
            if len(rows) == weight:
                break
        else:
            raise SettingsError(
                f"found no {n} columns of weight {weight} without 4-cycles in {checks} rows"
            )
        free[np.ix_(rows, rows)] = False
        loads[rows] += 1
        columns.append(rows)
    return ParityCheck.of_ones(np.array(columns), np.arange(n)[:, None], (checks, n))
