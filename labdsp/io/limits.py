"""The largest array that is read from a file."""

MAX_VALUES = 8_000_000_000
"""Four lanes of 2 G samples: eight times the longest records in use."""


def check_count(count: int, what: str) -> None:
    """Raise a `ValueError` if `what` claims an impossible number of values."""
    if not 0 <= count <= MAX_VALUES:
        raise ValueError(f"{what} claims {count:,} values, and the limit is {MAX_VALUES:,}")
