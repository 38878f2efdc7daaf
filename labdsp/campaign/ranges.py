"""Ranges in place of a sweep's list of values."""

import re
from collections.abc import Mapping
from decimal import Decimal
from typing import Any

_NUMBER = r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d{1,2})?)\s*"
_OTHER_NAMES = {"start": "from", "stop": "to", "end": "to", "count": "points", "num": "points"}
_FORMS = 'write a range as { from = 8, to = 16, step = 2 }, or as "8:2:16" as in MATLAB'


def expand_range(values: Any, most: int) -> Any:
    """The values of a range, with both of its ends; anything else as it is.

    >>> expand_range({"from": 0, "to": 0.3, "step": 0.1}, 99), expand_range("6:-3:0", 99)
    ([0, 0.1, 0.2, 0.3], [6, 3, 0])
    """
    if isinstance(values, str) and re.fullmatch(f"{_NUMBER}(:{_NUMBER}){{1,2}}", values):
        first, *middle, last = values.split(":")
        values = {"from": first, "to": last, "step": middle[0] if middle else 1}
    if not isinstance(values, Mapping):
        return values
    given = {_OTHER_NAMES.get(key, key): str(value) for key, value in values.items()}
    known = given.keys() - {"step"} == {"from", "to"} or given.keys() == {"from", "to", "points"}
    if not known or not all(re.fullmatch(_NUMBER, value) for value in given.values()):
        raise ValueError(_FORMS)
    start, stop = Decimal(given["from"]), Decimal(given["to"])
    step = Decimal(given.get("step", 1))
    steps = Decimal(given["points"]) - 1 if "points" in given else step and (stop - start) / step
    if steps < 1 or steps != steps.to_integral_value():
        raise ValueError(f"whole steps do not lead from {start} to {stop}: {_FORMS}")
    if steps >= most:
        raise ValueError(f"the range has {steps + 1:.0f} values; at most {most} are allowed")
    exact = [start + (stop - start) * index / steps for index in range(int(steps) + 1)]
    return [int(value) if value == int(value) else float(f"{value:.12g}") for value in exact]
