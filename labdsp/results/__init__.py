"""Decoding many captures: batches, workers and the stored results."""

from collections.abc import Mapping
from typing import Any

_ALWAYS_THERE = ("pdl_db", "osnr_db")


def own_figures(row: Mapping[str, Any]) -> dict[str, float]:
    """The numbers, beside its counts, that a lab's own receiver gave for a capture."""
    numbers = {key: value for key, value in row.items() if type(value) in (int, float)}
    return {k: v for k, v in numbers.items() if row.get("receiver") and k not in _ALWAYS_THERE}
