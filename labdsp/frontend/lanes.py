"""Picking a capture's lanes, and the checks that every receiver makes on raw samples."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._refusals import UnusableError
from labdsp._types import Array, Real
from labdsp.records import COHERENT_LANES, Capture

_CLIPPED_SHARE = 2e-4
"""Above this share of samples on the rails, a lane is reported as clipping."""
_CHECKED_SAMPLES = 1 << 18
_FEW = 8


@dataclass(frozen=True, eq=False)
class RawLanes:
    """A record's lanes in the order that a receiver wants.

    Attributes:
        counts: One array of raw samples a lane.
        gains: Each lane's volts a count, over its known gain.
        delay_s: Each lane's known delay, less the mean of them.
        sample_rate_hz: The scope's rate.
        warnings: What the checks found.
        found_delay_s: How much of the Y lanes' delay was found in the record, and not given.
        padding: Samples of silence that are taken to lie before the record, and after it.
    """

    counts: list[Array]
    gains: Real
    delay_s: Real
    sample_rate_hz: float
    warnings: tuple[str, ...]
    found_delay_s: float = 0.0
    padding: int = 0

    @property
    def length(self) -> int:
        """Samples in a lane, with the padding."""
        return len(self.counts[0]) + 2 * self.padding

    def with_late_y(self, delay_s: float) -> "RawLanes":
        """These four lanes, with YI and YQ known to be this much later still."""
        delays_s = self.delay_s + np.array([-0.5, -0.5, 0.5, 0.5]) * delay_s
        return replace(self, delay_s=delays_s, found_delay_s=self.found_delay_s + delay_s)


def select_lanes(
    capture: Capture,
    names: tuple[str, ...] = COHERENT_LANES,
    skew_ps: tuple[float, ...] | None = None,
) -> RawLanes:
    """The lanes called `names`; refuses NaN and dead lanes, and warns of clipping.

    Args:
        capture: The record.
        names: The lanes that the receiver needs, in its order.
        skew_ps: Each lane's delay, in the capture's order of lanes. It replaces the capture's own.

    Returns:
        The raw samples of each lane, with their gains, their delays in seconds and any warnings.

    Example:
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> lanes = stages.select_lanes(x.capture, skew_ps=(0, 4, 0, -2))
        >>> [round(1e12 * float(delay_s)) for delay_s in lanes.delay_s]
        [0, 4, 0, -2]
    """
    return checked(pick_lanes(capture, names, skew_ps), names)


def pick_lanes(
    capture: Capture, names: tuple[str, ...], skew_ps: tuple[float, ...] | None
) -> RawLanes:
    """As `select_lanes`, without looking at the samples."""
    have = [name.strip().upper() for name in capture.channels]
    warnings = []
    if all(have.count(name) == 1 for name in names):
        order = [have.index(name) for name in names]
    elif len(have) == len(names) and not set(have) & set(names):
        order = list(range(len(names)))
        warnings.append(f"lanes {', '.join(capture.channels)} were taken as {', '.join(names)}")
    else:
        raise UnusableError(
            f"this system needs the lanes {', '.join(names)}, "
            f"but the capture has {', '.join(capture.channels)}"
        )
    skew_ps = skew_ps or capture.skew_ps or (0.0,) * len(have)
    if len(skew_ps) != len(have):
        raise UnusableError(f"--skew-ps gives {len(skew_ps)} delays for {len(have)} lanes")
    samples = capture.cut().samples
    counts = [samples[index] for index in order]
    gains = np.divide(capture.volts_per_count, capture.lane_gains or 1.0)[order]
    delay_s = np.array(skew_ps)[order] * 1e-12
    return RawLanes(counts, gains, delay_s - delay_s.mean(), capture.sample_rate_hz, (*warnings,))


def checked(lanes: RawLanes, names: tuple[str, ...]) -> RawLanes:
    """`lanes` with a warning for each that clips. NaN and dead lanes are refused."""
    found = (text for each in zip(names, lanes.counts, strict=True) for text in _check(*each))
    return replace(lanes, warnings=(*lanes.warnings, *found))


def _check(name: str, lane: Array) -> list[str]:
    if not len(lane):
        raise UnusableError("the record is too short: it holds no samples")
    low, high = lane.min(), lane.max()
    if not np.isfinite([low, high]).all():
        bad = np.flatnonzero(~np.isfinite(lane))
        raise UnusableError(f"lane {name} holds {len(bad)} NaN or infinite samples")
    if low == high:
        raise UnusableError(
            f"lane {name} is dead: it is constant. Check its cable and scope channel"
        )
    # Rails differ between scopes and vanish in files of volts, but clipping piles samples up on
    # the two extreme values, towards which an unclipped signal thins out.
    part = lane[:_CHECKED_SAMPLES]
    piled = _piled(part, low) + _piled(part, high)
    if piled > max(_FEW, _CLIPPED_SHARE * len(part)):
        return [
            f"lane {name} is clipping ({piled / len(part):.2%} of its samples are at the ends "
            "of its range), which lowers Q: check the scope's vertical scale"
        ]
    return []


def _piled(lane: Array, end: float) -> int:
    """How many samples have the value `end`, if that is more than have the next value."""
    count = np.count_nonzero(lane == end)
    if count <= _FEW // 2 or count == len(lane):
        return 0
    rest = lane[lane != end]
    following = rest.min() if rest[0] > end else rest.max()
    return int(count) if count > np.count_nonzero(rest == following) else 0
