"""Values as JSON can hold them."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

CHANNEL = "measured_channel"
"""The key of a stored result's packed channel. Tables and printed JSON leave it out."""
_PLAIN = {float, int, str}


def strict_json(value: Any) -> Any:
    """`value` in plain Python types, with None for NaN and infinity.

    >>> strict_json({"a": np.array([1.5, np.nan]), "b": np.int8(2)})
    {'a': [1.5, None], 'b': 2}
    """
    if type(value) in _PLAIN:  # most are, and the tests below are slow
        return None if type(value) is float and not math.isfinite(value) else value
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
