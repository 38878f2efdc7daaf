"""The steps of the first-connection checklist that need no hands."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from labdsp._api import process
from labdsp._types import Real
from labdsp.bench.bench import Bench
from labdsp.bench.levels import CLIPPED_SHARE, Levels
from labdsp.bench.points import Conditions
from labdsp.bench.session import guarded
from labdsp.bench.setups import awg_channels
from labdsp.bench.station import BenchError
from labdsp.bench.tables import AttenuatorSettings
from labdsp.errors import LabdspError
from labdsp.records import Transmission
from labdsp_instruments.protocols import Record, RefusedError

_IMPOSSIBLE_RATE_HZ = 1e12
_IMPOSSIBLE_RESOLUTION_NM = 0.07
_CLIPPING_SHARE, _CLIPPING_SAMPLES = 3 * CLIPPED_SHARE, 30
"""So many clip that the next record will surely count as clipped."""
_MOST_OVERDRIVE = 1.5
"""The highest peak over the end of the range: 6 divisions on a screen of ±4."""
_STEP_DB = 3.0
_POWER_TOLERANCE_DB = 0.3
_HIGHEST_OSNR_DB = 25.0
_LEAST_LENGTH_KM = 40.0
"""Less fibre than this a circulation shows too little dispersion to count by."""


class _SkippedError(Exception):
    """This bench cannot perform a step."""


class SelfTest:
    """Tries a bench with one waveform, at no more than its usual launch power."""

    def __init__(self, bench: Bench, transmission: Transmission) -> None:
        self._bench, self._file, self._sent = bench, bench.settings, transmission
        self._usual = Conditions(circulations=1 if self._file.loop else None)

    def announcement(self) -> list[str]:
        """What `run` will switch on, a line each."""
        file = self._file
        outputs = [*awg_channels(file, self._sent), *filter(None, [file.awg.marker_channel])]
        lines = [
            f"the AWG's outputs {', '.join(map(str, outputs))} at {file.awg.amplitude_vpp:g} Vpp"
        ]
        if timing := file.delay_generator:
            level_v = timing.level_v
            highest = f"up to {max(level_v.values()):g}" if isinstance(level_v, dict) else level_v
            lines.append(f"the loop's switches and triggers, with pulses of {highest} V")
        if launch := file.launch_attenuator:
            lines.append(f"the light, at a launch power of {launch.power_dbm:g} dBm and below")
        if receiver := file.receiver_attenuator:
            lines.append(f"the receiver's light, at {receiver.power_dbm:g} dBm")
        if (noise := file.noise_attenuator) and file.osa:
            lines.append(f"the noise source, with {noise.min_db:g} dB of loss or more")
        safe = [
            f"{name} = {each.safe}" for name, each in file.scpi.items() if each.safe is not None
        ]
        safe += [
            f"the {name}'s shutter open"
            for name, table in file.instruments().items()
            if isinstance(table, AttenuatorSettings) and table.safe_shutter == "open"
        ]
        if timing and timing.safe_outputs != "off":
            safe.append(f'the delay generator\'s outputs "{timing.safe_outputs}"')
        return [*lines, f"and at the end, the safe state{''.join(f', {each}' for each in safe)}"]

    def run(self, show: Callable[[dict[str, str]], None]) -> list[dict[str, str]]:
        """Perform the steps, and end in the safe state whatever happens.

        Args:
            show: Gets each step as it ends.

        Returns:
            Each step's `name`, `result` ("passed", "FAILED" or "skipped") and `detail`.
        """
        steps: list[dict[str, str]] = []

        def perform(name: str, step: Callable[[], str]) -> bool:
            try:
                result, detail = "passed", step()
            except _SkippedError as reason:
                result, detail = "skipped", str(reason)
            except LabdspError as error:
                result, detail = "FAILED", str(error)
            steps.append({"name": name, "result": result, "detail": detail})
            show(steps[-1])
            return result != "FAILED"

        needed = {
            "connections": self._reconnect,
            "AWG": self._load_twice,
            "light": self._switch_on,
            "ranging": self._range,
        }
        others = {
            "volts": self._shift_offset,
            "clipping": self._narrow_range,
            "interpolation": self._ask_too_fast,
            "decoding": self._decode,
            "circulations": self._count_circulations,
            "OSA": self._sweep,
            "launch power": self._step_power,
            "noise loading": self._load_noise,
        }
        with guarded(self._bench, leave_on=True):  # the last step is the safe state
            is_up = True
            for name, step in (needed | others).items():
                has_passed = perform(name, step if is_up else _blocked)
                is_up &= has_passed or name in others
            perform("safe state", self._make_safe)
        return steps

    def _reconnect(self) -> str:
        self._bench.close()
        self._bench.connect()
        return "each instrument lets a second client in at once, under the same identity"

    def _load_twice(self) -> str:
        self._bench.play(replace(self._sent))
        self._bench.play(self._sent)
        return "a second load replaces the first, and its settings read back"

    def _switch_on(self) -> str:
        self._bench.set(self._usual, defaults=True)
        if not (self._file.launch_attenuator or self._file.delay_generator):
            raise _SkippedError("the bench has no launch attenuator or delay generator")
        return "the attenuators and the timing read back as they were set"

    def _range(self) -> str:
        self._bench.find_range()
        fill = Levels.of(self._bench.acquire(self._bench.setup)).fill.max()
        _demand(
            fill > self._file.scope.fill / 2,
            f"the signal spans only {fill:.0%} of the finest range",
        )
        return f"new records come at the set rate and delay, and span {fill:.0%} of the range"

    def _shift_offset(self) -> str:
        setup = replace(self._bench.setup, half_range_v=2 * self._bench.setup.half_range_v)
        shift_v = setup.half_range_v / 4
        shifted = replace(setup, centres_v=tuple(volts + shift_v for volts in setup.centres_v))
        before, after = (_mean_volts(self._bench.acquire(each)) for each in (setup, shifted))
        error_v = float(np.abs(after - before).max())
        detail = (
            f"an offset of {1e3 * shift_v:.3g} mV moves a lane's mean by {1e3 * error_v:.2g} mV"
        )
        _demand(error_v < shift_v / 4, detail)
        return detail

    def _narrow_range(self) -> str:
        """The range shrinks until only the peaks clip, since fast inputs tolerate little more."""
        setup, record = self._bench.setup, self._bench.acquire(self._bench.setup)
        usual_v = float(Levels.of(record).half_range_v.max())
        swing_v = np.abs(record.codes * np.array(record.volts_per_code, np.float32)[:, None])
        share = max(_CLIPPING_SHARE, _CLIPPING_SAMPLES / swing_v.shape[1])
        clipping_v = float(np.quantile(swing_v, 1 - share, axis=1).max())
        half_range_v = max(0.9 * clipping_v, float(swing_v.max()) / _MOST_OVERDRIVE)
        if half_range_v > clipping_v:
            raise _SkippedError("this signal's peaks are too rare to be clipped gently")
        levels = Levels.of(self._bench.acquire(replace(setup, half_range_v=half_range_v)))
        self._bench.acquire(setup)
        if levels.half_range_v.max() > clipping_v:
            raise _SkippedError("the scope has no range fine enough to clip this signal")
        shrunk = f"a range of {levels.half_range_v.max() / usual_v:.0%} of the usual one"
        _demand(levels.clipped.max() > CLIPPED_SHARE, f"{shrunk} clips unnoticed")
        return f"{shrunk} clips {levels.clipped.max():.2%} of a lane's samples"

    def _ask_too_fast(self) -> str:
        setup = replace(self._bench.setup, sample_rate_hz=_IMPOSSIBLE_RATE_HZ)
        _demand(_is_refused(lambda: self._bench.acquire(setup)), "1 TS/s was accepted")
        return "1 TS/s is refused"

    def _decode(self) -> str:
        if self._sent.reference.system == "none":
            raise _SkippedError("this waveform has no receiver")
        schemes = process(self._bench.capture({}, with_spectrum=False)).to_json()["schemes"]
        ratios = [f"{name} {each['ber']:.1e}" for name, each in schemes.items() if each["bits"]]
        return "BER " + ", ".join(ratios) if ratios else "decoded, with no bits to count"

    def _count_circulations(self) -> str:
        loop = self._file.loop
        if not loop or loop.max_circulations == 1 or self._sent.reference.system == "none":
            raise _SkippedError("it needs a loop, and a waveform with a receiver")
        lengths_km = []
        for circulations in (2, 1):  # which ends at the usual one
            self._bench.set(Conditions(circulations=circulations), defaults=True)
            figures = process(self._bench.capture({}, with_spectrum=False)).to_json()
            lengths_km.append(abs(figures.get("length_km") or 0.0))
        two_km, one_km = lengths_km
        if max(lengths_km) < _LEAST_LENGTH_KM:
            raise _SkippedError("the receiver finds too little dispersion to count by")
        detail = f"one has the dispersion of {one_km:.0f} km, and two that of {two_km:.0f} km"
        advice = f"{detail}: check loop.round_trip_s, or move loop.offset_s by a round trip"
        _demand(abs(two_km - 2 * one_km) < (two_km - one_km) / 2, advice)
        return detail

    def _sweep(self) -> str:
        if (osa := self._file.osa) is None:
            raise _SkippedError("the bench has no OSA")
        station, sweep = self._bench.stations["osa"], (osa.centre_nm, osa.span_nm)
        is_checked = osa.driver or _is_refused(
            lambda: station.call(lambda unit: unit.sweep(*sweep, _IMPOSSIBLE_RESOLUTION_NM))
        )
        _demand(is_checked, f"a resolution of {_IMPOSSIBLE_RESOLUTION_NM} nm was accepted")
        first, second = self._bench.sweep(), self._bench.sweep()
        _demand(not np.array_equal(first.level_dbm, second.level_dbm), "a trace came twice")
        return f"each sweep is new, and the OSNR is {self._bench.osnr_db(second):.1f} dB"

    def _step_power(self) -> str:
        launch = self._file.launch_attenuator
        if not (launch and self._file.power_meter):
            raise _SkippedError("it needs a launch attenuator and a power meter")
        station = self._bench.stations["launch_attenuator"]
        if (held_db := station.describe()["settings"].get("loss_db")) is None:
            raise _SkippedError("the attenuator's driver has no loss_db among its settings")
        before_dbm, step_db = self._bench.launch_power_dbm(), min(_STEP_DB, launch.max_db - held_db)
        if step_db < _STEP_DB / 2:
            raise _SkippedError("max_db leaves no room for a step")
        station.hold(lambda attenuator: attenuator.attenuate(held_db + step_db))
        fall_db = before_dbm - self._bench.launch_power_dbm()
        self._bench.set(self._usual, defaults=True)
        detail = (
            f"{step_db:g} dB more loss lowers it by {fall_db:.2f} dB; power_at_0_db_dbm is "
            f"{launch.power_at_0_db_dbm:g}, and measures {before_dbm + held_db:.2f}"
        )
        _demand(abs(fall_db - step_db) <= _POWER_TOLERANCE_DB, detail)
        return detail

    def _load_noise(self) -> str:
        if not (self._file.osa and self._file.noise_attenuator):
            raise _SkippedError("it needs an OSA and a noise attenuator")
        line_db = self._bench.osnr_db(self._bench.sweep())
        target_db = min(math.floor(line_db - _STEP_DB), _HIGHEST_OSNR_DB)
        self._bench.set(self._usual.replace(osnr_db=target_db), defaults=True)
        return f"the OSNR goes from {line_db:.1f} dB to its target of {target_db:g} dB"

    def _make_safe(self) -> str:
        failed = self._bench.make_safe()
        _demand(not failed, f"NOT reached by: {', '.join(failed)}")
        return "each instrument has taken it"


def _blocked() -> str:
    raise _SkippedError("an earlier step failed")


def _demand(condition: object, problem: str) -> None:
    if not condition:
        raise BenchError(problem)


def _is_refused(action: Callable[[], object]) -> bool:
    try:
        action()
    except BenchError as error:
        if not isinstance(error.__cause__, RefusedError):
            raise
        return True
    return False


def _mean_volts(record: Record) -> Real:
    return record.codes.mean(axis=1) * record.volts_per_code + record.offset_volts
