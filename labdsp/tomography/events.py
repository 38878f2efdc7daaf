"""What is found along a fibre, and what it takes to be listed."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy import special

DB = 10 / math.log(10)
"""Decibels in a natural logarithm of a power."""
LEAST_LOSS_DB, LEAST_PDL_DB = 0.5, 0.3
"""A sound link has smaller ones at every connector and amplifier."""
_FALSE_ALARM = 1e-3


@dataclass(frozen=True)
class Event:
    """A lumped loss or PDL, at a place in a circulation.

    Attributes:
        kind: Which of the two.
        z_km: Its place.
        z_km_low: The start of the 95 % interval of that.
        z_km_high: Its end.
        size_db: The loss, or the PDL.
        error_db: The standard deviation of that.
        is_outside_loop: Whether it lies before or after a loop, so that the light meets it once.
    """

    kind: Literal["loss", "pdl"]
    z_km: float
    z_km_low: float
    z_km_high: float
    size_db: float
    error_db: float
    is_outside_loop: bool = False

    def to_json(self) -> dict[str, Any]:
        """As `labdsp profile --json` prints it."""
        low, high = (max(self.size_db + sign * 1.96 * self.error_db, 0) for sign in (-1, 1))
        places = {key: getattr(self, key) for key in ("z_km", "z_km_low", "z_km_high")}
        sizes = {"size_db": self.size_db, "size_db_low": low, "size_db_high": high}
        numbers = {key: round(float(value), 3) for key, value in (places | sizes).items()}
        return {"kind": self.kind, **numbers, "outside_loop": self.is_outside_loop}


def threshold(freedom: int, places: float) -> float:
    """The chi-square that noise reaches at any of so many places in one link of a thousand."""
    return float(special.chdtri(freedom, _FALSE_ALARM / places))


def listed(events: Sequence[Event], starts_km: Sequence[float], near_km: float) -> list[Event]:
    """In order: those that matter, without the loss that a PDL element is bound to have.

    Args:
        events: All that were found.
        starts_km: Those of the spans.
        near_km: Events that are this close may be one.
    """
    pdls = [each for each in events if each.kind == "pdl"]

    def is_its_own(loss: Event) -> bool:
        # Where the light is too weak to show a loss, the next span may start dim by it.
        earlier = [a for a, b in itertools.pairwise(starts_km) if b == loss.z_km_low]
        low, high = min([loss.z_km_low, *earlier]) - near_km, loss.z_km_high + near_km
        near = [each.size_db for each in pdls if each.z_km_high >= low and each.z_km_low <= high]
        passive_db = DB * np.log(2 / (1 + np.exp(-np.array(near) / DB))).sum()
        slack_db = 3 * loss.error_db if near else 0
        return bool(loss.size_db - passive_db >= max(LEAST_LOSS_DB, slack_db))

    kept = [x for x in events if (x.size_db >= LEAST_PDL_DB if x.kind == "pdl" else is_its_own(x))]
    return sorted(kept, key=lambda each: each.z_km)
