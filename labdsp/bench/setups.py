"""What each instrument must be given for some conditions. Nothing here reaches one."""

import math

from labdsp.bench.bench_file import BenchSettings
from labdsp.bench.points import Conditions
from labdsp.errors import SettingsError
from labdsp.records import Transmission
from labdsp_instruments.protocols import ScopeSetup

_FIRST_HALF_RANGE_V = 0.5
_LOAD_ROUND_TRIPS = 2
_TRIGGER_PULSE_S = 1e-6
_REST_S = 1e-6
"""A delay generator ignores triggers for a moment after its last edge."""
_GATE_SHARE = 0.9
"""Of what is left of the circulation, which keeps the gate clear of the next one's transient."""


def scope_setup(bench: BenchSettings, conditions: Conditions) -> ScopeSetup:
    """The scope's set-up before ranging. Refuses conditions that this bench cannot give."""
    scope, loop, circulations = bench.scope, bench.loop, conditions.circulations
    rate_hz = conditions.sample_rate_hz or scope.sample_rate_hz
    samples = conditions.samples or scope.samples
    if rate_hz > (scope.max_sample_rate_hz or math.inf):
        raise SettingsError(f"{rate_hz:g} S/s is above the bench's scope.max_sample_rate_hz")
    if conditions.launch_power_dbm is not None:
        if bench.launch_attenuator is None:
            raise SettingsError("launch_power_dbm needs a bench with a [launch_attenuator]")
        bench.launch_attenuator.loss_db(conditions.launch_power_dbm)
    if conditions.received_power_dbm is not None:
        if bench.receiver_attenuator is None:
            raise SettingsError("received_power_dbm needs a bench with a [receiver_attenuator]")
        bench.receiver_attenuator.loss_db(conditions.received_power_dbm)
    if conditions.osnr_db is not None and (fault := signal_off_fault(bench)):
        raise SettingsError(fault)
    if conditions.osnr_db is not None and not (bench.osa and bench.noise_attenuator):
        raise SettingsError("osnr_db needs a bench with an [osa] and a [noise_attenuator]")
    delay_s = 0.0
    if circulations is not None:
        if loop is None:
            raise SettingsError("circulations needs a bench with a [loop]")
        if circulations > (loop.max_circulations or math.inf):
            raise SettingsError(
                f"{circulations} is above the bench's loop.max_circulations "
                f"of {loop.max_circulations}"
            )
        if samples / rate_hz > loop.room_s:
            raise SettingsError(
                f"{samples} samples last longer than one circulation leaves after loop.offset_s: "
                f"{1e6 * samples / rate_hz:g} us, where {1e6 * loop.room_s:g} us are left"
            )
        delay_s = loop.offset_s + circulations * loop.round_trip_s
    return ScopeSetup(
        tuple(scope.lanes.values()),
        rate_hz,
        samples,
        delay_s,
        scope.trigger_source,
        scope.trigger_level_v,
        scope.trigger_slope == "rising",
        _FIRST_HALF_RANGE_V,
        (0.0,) * len(scope.lanes),
    )


def signal_off_fault(bench: BenchSettings) -> str:
    """Why this bench may not use the signal-off method that it names; else empty."""
    is_named = bench.osa and bench.osa.osnr_method == "signal-off"
    if is_named and bench.delay_generator and bench.loop and not bench.loop.may_run_dark:
        return (
            "the signal-off method would let the loop circulate with no light. If other channels "
            "keep it lit, or its amplifiers tolerate that, write may_run_dark = true under [loop]"
        )
    return ""


def awg_channels(bench: BenchSettings, transmission: Transmission) -> tuple[int, ...]:
    """The channel for each of the waveform's rows."""
    rows = len(transmission.waveform)
    channels = bench.awg.channels or tuple(range(1, rows + 1))
    if len(channels) < rows:
        raise SettingsError(
            f"the waveform has {rows} outputs, and awg.channels only {len(channels)}"
        )
    return channels[:rows]


def loop_pulses(
    bench: BenchSettings, delay_s: float
) -> tuple[float, dict[str, tuple[float, float]]]:
    """The period of the loop's timing, and the start and end of each output's pulse in seconds.

    The trigger comes one round trip before the loading ends, so light that has circulated N times
    leaves the loop from N round trips after it. The OSA's gate opens `delay_s` after the trigger,
    as the record starts. Nothing else depends on `delay_s`, so the amplifiers see one duty cycle.
    """
    loop, timing = bench.loop, bench.delay_generator
    if not (loop and loop.max_circulations and timing):
        raise SettingsError("this bench has no [delay_generator]")
    load_s = timing.load_s or _LOAD_ROUND_TRIPS * loop.round_trip_s
    trigger_s = load_s - loop.round_trip_s
    last_s = loop.max_circulations * loop.round_trip_s + loop.offset_s + loop.room_s
    end_s = max(trigger_s + last_s, load_s + loop.round_trip_s)
    gate_s = timing.gate_s or _GATE_SHARE * loop.room_s
    return end_s + max(_REST_S, timing.dead_time_s), {
        timing.load_switch: (0.0, load_s),
        timing.loop_switch: (load_s + timing.dead_time_s, end_s),
        timing.scope_trigger: (trigger_s, trigger_s + min(_TRIGGER_PULSE_S, loop.round_trip_s)),
        timing.osa_gate: (trigger_s + delay_s, trigger_s + delay_s + gate_s),
    }
