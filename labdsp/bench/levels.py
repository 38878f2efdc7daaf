"""The control loops of a bench: the scope's vertical range, launch power and noise loading."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Real
from labdsp.analysis.osnr import HiddenNoiseError
from labdsp.bench.station import BenchError
from labdsp.errors import DecodeError
from labdsp_instruments.protocols import Record, ScopeSetup

CLIPPED_SHARE = 2e-4
"""Above this share of samples on the rails, a lane counts as clipped."""

_OSNR_TOLERANCE_DB = 0.05
_RAIL = 0.97
"""Of the range of the codes. Scopes' exact rails differ."""
_SILENT_RATIO = 0.05
_LEAST_FILL = 0.06
_MOST_STEPS = 12
_FIRST_LOSS_DB = 20.0
_BLIND_STEP_DB = 10.0
_NEAR_DB = 1.0
_LARGEST_RISE_DB = 3.0
_MEAN_TOLERANCE_DB = 0.25
"""Readings that scatter too much to settle, as behind a scrambler, must average this near."""


class SignalError(BenchError):
    """The scope works, but what reaches it cannot be recorded."""


@dataclass(frozen=True, eq=False)
class Levels:
    """How a record uses the converters; each array has one entry a lane.

    Attributes:
        fill: The span of the codes, over that of the converter.
        clipped: The share of samples at the rails.
        middle_v: Halfway between the extremes.
        half_range_v: From the middle of the converter's range to its end, as the scope has it.
    """

    fill: Real
    clipped: Real
    middle_v: Real
    half_range_v: Real

    @classmethod
    def of(cls, record: Record) -> "Levels":
        """Measure a record."""
        half = record.full_scale or np.iinfo(record.codes.dtype).max + 1
        low, high = (end(record.codes, axis=1).astype(float) for end in (np.min, np.max))
        rail = math.ceil(_RAIL * half)
        clipped = [
            np.mean((lane >= rail) | (lane <= -rail)) if reach >= rail else 0.0
            for lane, reach in zip(record.codes, np.maximum(high, -low), strict=True)
        ]
        middle_v = (low + high) / 2 * record.volts_per_code + record.offset_volts
        half_range_v = half * np.abs(record.volts_per_code)
        return cls((high - low) / (2 * half), np.array(clipped), middle_v, half_range_v)

    @property
    def silent(self) -> Real:
        """Which lanes hold next to nothing, beside the strongest."""
        return self.fill <= _SILENT_RATIO * self.fill.max()

    def call_for_ranging(self, fill: float) -> bool:
        """Whether the range has stopped suiting the signal. PDL alone moves it a good deal."""
        return bool(
            self.clipped.max() > CLIPPED_SHARE or self.fill.max() < fill / 2 or self.silent.any()
        )


def find_range(
    acquire: Callable[[ScopeSetup], Record], setup: ScopeSetup, fill: float, lanes: Sequence[str]
) -> ScopeSetup:
    """The set-up in which the strongest lane spans `fill` of the range.

    All lanes get the same scale, so that their calibrated gains hold. Each step starts from the
    scale of the last record, which at the scope's limits is not the one that was asked for.
    """
    best, last_v = None, None
    for _ in range(_MOST_STEPS):
        levels = Levels.of(acquire(setup))
        used, is_clipped = float(levels.fill.max()), levels.clipped.max() > CLIPPED_SHARE
        if not is_clipped and used >= _LEAST_FILL:
            best = setup, levels
            if abs(used / fill - 1) < 0.2:
                break
        half_range_v = float(levels.half_range_v.max())
        if half_range_v == last_v and not is_clipped:
            break  # the scope has no better scale
        factor = 2.5 if is_clipped else max(used, _LEAST_FILL) / fill
        centres_v = tuple(float(f"{volts:.4g}") for volts in levels.middle_v)
        setup = replace(
            setup, half_range_v=float(f"{half_range_v * factor:.3g}"), centres_v=centres_v
        )
        last_v = half_range_v
    if best is None:
        raise SignalError(
            "the signal clips even on the scope's widest range: attenuate it"
            if is_clipped
            else "the scope sees no signal: check the light, the shutters (labdsp bench load opens "
            "them), the local oscillator and the trigger delay"
        )
    setup, levels = best
    if levels.silent.any():
        lane = int(levels.silent.argmax())
        raise SignalError(
            f"lane {lanes[lane]} on the scope's CH{setup.channels[lane]} is silent: check its "
            "cable and photodiode, and scope.lanes in the bench file"
        )
    return setup


def level_launch(
    measure: Callable[[float], float],
    target_dbm: float,
    tolerance_db: float,
    first_db: float,
    limits_db: tuple[float, float],
    quantity: str = "launch power",
) -> float:
    """Turn an attenuator until the power meter reads `target_dbm`, and give its loss.

    A meter that is unplugged, stuck or on another fibre must not open the attenuator. So power is
    raised in small steps, and only if the target lies within the limits. Each reading must agree
    with the first, by the loss between them, so that small steps cannot add up unnoticed. After a
    failure the power is no higher than at the start.

    Args:
        measure: Sets a loss in dB, and gives the power in dBm.
        target_dbm: The power that is wanted.
        tolerance_db: How near it must come.
        first_db: The loss to start from.
        limits_db: The least and the most loss.
        quantity: What that power is called.
    """
    loss_db = first_db = float(np.clip(first_db, *limits_db))
    power_dbm = first_dbm = measure(loss_db)
    least_db = first_db + first_dbm - target_dbm - _NEAR_DB / 2
    problem = f"it does not settle within its tolerance_db of {tolerance_db:g}"
    for _ in range(_MOST_STEPS):
        excess_db, expected_dbm = power_dbm - target_dbm, first_dbm + first_db - loss_db
        if abs(excess_db) <= tolerance_db:
            return loss_db
        if abs(power_dbm - expected_dbm) >= _NEAR_DB or loss_db + excess_db < least_db - 1e-3:
            problem = f"it does not follow the attenuator, by which {expected_dbm:.2f} dBm is due"
            break
        if not limits_db[0] <= loss_db + excess_db <= limits_db[1]:
            problem = (
                f"min_db, max_db and max_rise_db allow losses of {limits_db[0]:g} to "
                f"{limits_db[1]:g} dB"
            )
            break
        loss_db = round(loss_db + max(excess_db, -_LARGEST_RISE_DB), 3)
        power_dbm = measure(loss_db)
    if loss_db < first_db:
        measure(first_db)
    raise BenchError(
        f"the {quantity} does not reach {target_dbm:g} dBm: the power meter gives "
        f"{power_dbm:.2f} dBm, and {problem}. Check its fibre, its slot and its offset_db"
    )


def load_noise(
    measure: Callable[[float | None], float], target_db: float, limits_db: tuple[float, float]
) -> None:
    """Turn the noise attenuator until the OSNR is `target_db`.

    Args:
        measure: Sets a loss in dB, or shuts the noise off for None, and gives the OSNR in dB.
        target_db: The OSNR that is wanted.
        limits_db: The least and the most loss.
    """
    try:
        line_db = measure(None)
    except DecodeError:  # the line's own noise may be too weak to read
        line_db = math.inf
    if abs(line_db - target_db) <= _OSNR_TOLERANCE_DB:
        return
    if line_db < target_db:
        raise BenchError(
            f"the OSNR is {line_db:.2f} dB with no noise added, so {target_db:g} dB is out of reach"
        )
    # Noise-to-signal ratios add, and the added one goes as the attenuator's transmission.
    line = 10 ** (-line_db / 10)
    wanted = 10 ** (-target_db / 10) - line
    loss_db, found = float(np.clip(_FIRST_LOSS_DB, *limits_db)), ""
    near_db: list[float] = []
    for _ in range(_MOST_STEPS):
        try:
            osnr_db = measure(loss_db)
        except HiddenNoiseError as error:
            with contextlib.suppress(DecodeError):
                measure(None)
            raise BenchError(
                f"no noise was loaded, because the OSA does not show the OSNR: {error}. "
                'For the signal-off method, write osnr_method = "signal-off" under [osa]'
            ) from error
        except DecodeError as error:
            found, step_db = str(error), _BLIND_STEP_DB
        else:
            if abs(osnr_db - target_db) <= _OSNR_TOLERANCE_DB:
                return
            added = 10 ** (-osnr_db / 10) - line
            found = f"it is {osnr_db:.2f} dB"
            step_db = 10 * math.log10(added / wanted) if added > 0 else -_BLIND_STEP_DB
            if abs(osnr_db - target_db) < _NEAR_DB:  # shrinking steps average the scatter out
                near_db.append(osnr_db)
                step_db /= len(near_db)
        last_db, loss_db = loss_db, round(float(np.clip(loss_db + step_db, *limits_db)), 3)
        if loss_db == last_db:
            break
    if len(near_db) >= _MOST_STEPS / 2 and abs(np.mean(near_db) - target_db) <= _MEAN_TOLERANCE_DB:
        return
    raise BenchError(
        f"the OSNR does not reach {target_db:g} dB: with the noise attenuator at {last_db:g} dB "
        f"(limits {limits_db[0]:g} to {limits_db[1]:g}) {found}"
    )
