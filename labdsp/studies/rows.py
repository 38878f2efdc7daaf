"""A study's figures, each with the test that it must pass."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any, Self

from labdsp.analysis.monte_carlo import Estimate
from labdsp.systems.result import strict_json

QUICK_ERRORS = 3
"""A quick run widens each accepted range by this many standard errors of the measured figure."""

Value = float | str | None
"""A figure, or words where there is no single figure. None: not stated, or not measured."""


@dataclass(frozen=True)
class Row:
    """A measured figure beside the paper's and an independent one.

    A new row only informs. `near`, `within` and `exactly` return it with a test. Give a simulated
    figure as an `Estimate`, so that a quick run can allow for its smaller counts.

    >>> row = Row("Gain", Estimate(2.26, 0.02), "dB", published=2.4).near(2.5, 0.2)
    >>> row.ok, row.widened().ok, round(row.widened().tolerance, 2)
    (False, True, 0.26)
    >>> Row("Lead", 1.8, "dB").within(low=1.5).tolerance
    'at least 1.5'

    Attributes:
        quantity: What is measured; unique within a study.
        measured: What labdsp finds. A check with no figure measures True or False.
        unit: That of all the row's figures.
        published: What the paper says.
        expected: What a calculation independent of labdsp gives.
        note: Where the paper does not hold, or what else the reader needs.
        accepted: The least and the greatest figure that pass.
        centred: Whether `accepted` is a tolerance around `expected`.
        is_known_miss: Whether labdsp is known to miss this target. It still shows as missed.
    """

    quantity: str
    measured: Estimate | Value
    unit: str = ""
    published: Value = None
    expected: Value = None
    note: str = ""
    accepted: tuple[float, float] | None = None
    centred: bool = False
    is_known_miss: bool = False

    def near(self, expected: float, tolerance: float) -> Self:
        """Pass within ± `tolerance` of `expected`."""
        accepted = (expected - tolerance, expected + tolerance)
        return dataclasses.replace(self, expected=expected, accepted=accepted, centred=True)

    def exactly(self, expected: float) -> Self:
        """Pass only if equal to `expected`, which may be True or False."""
        return self.near(expected, 0)

    def within(self, low: float = -math.inf, high: float = math.inf) -> Self:
        """Pass from `low` to `high`; give one of them for a one-sided bound."""
        return dataclasses.replace(self, accepted=(low, high), centred=False)

    def left_for_full_run(self) -> Self:
        """The row with no figure and no test, for what a quick run has no time to measure."""
        return dataclasses.replace(self, measured=None, accepted=None, note="Needs the full run.")

    def widened(self) -> Self:
        """The row as a quick run judges it."""
        margin = QUICK_ERRORS * self.standard_error
        if self.accepted is None or not 0 < margin < math.inf:
            return self
        low, high = self.accepted
        return dataclasses.replace(self, accepted=(low - margin, high + margin))

    @property
    def value(self) -> Value:
        """The measured figure without its error."""
        return self.measured.value if isinstance(self.measured, Estimate) else self.measured

    @property
    def standard_error(self) -> float:
        """Zero for a figure that is not simulated."""
        return self.measured.standard_error if isinstance(self.measured, Estimate) else 0.0

    @property
    def ok(self) -> bool | None:
        """None for a row that only informs. A test of a missing figure, or of NaN, fails."""
        if self.accepted is None:
            return None
        if self.value is None or isinstance(self.value, str):
            return False
        return bool(self.accepted[0] <= self.value <= self.accepted[1])

    @property
    def tolerance(self) -> Value:
        """The distance allowed from `expected`, or else the accepted range in words."""
        if self.accepted is None:
            return None
        low, high = self.accepted
        if self.centred:
            return float(f"{(high - low) / 2:.6g}")
        if high == math.inf:
            return f"at least {low:.3g}"
        return f"at most {high:.3g}" if low == -math.inf else f"{low:.3g} to {high:.3g}"

    def to_json(self, study: str) -> dict[str, Any]:
        """The row as `labdsp reproduce --json` prints it."""
        row = {
            "study": study,
            "quantity": self.quantity,
            "published": self.published,
            "expected": self.expected,
            "measured": self.value,
            "tolerance": self.tolerance,
            "ok": self.ok,
            "known_miss": self.is_known_miss and self.ok is False,
            "unit": self.unit,
            "standard_error": self.standard_error,
            "accepted": self.accepted,
            "note": self.note,
        }
        return dict(strict_json(row))
