"""A bench at work: its instruments together, from a waveform to a capture."""

import logging
import math
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from labdsp.analysis.osnr import measure_osnr_db, read_signal_off
from labdsp.bench.bench_file import ATTENUATORS, AttenuatorSettings, BenchSettings, OsaSettings
from labdsp.bench.calibration_file import Calibration
from labdsp.bench.levels import CLIPPED_SHARE, Levels, find_range, load_noise
from labdsp.bench.points import Conditions
from labdsp.bench.station import BenchError, Station
from labdsp.errors import DecodeError, SettingsError
from labdsp.records import Capture, Reference, Spectrum, Transmission
from labdsp_instruments.protocols import (
    Attenuator,
    Awg,
    InstrumentError,
    Osa,
    Record,
    RefusedError,
    Scope,
    ScopeSetup,
)

Director = Callable[[tuple[int, ...], Mapping[str, Any]], None]
"""Tells a simulated link the seed of its next state, and what has been changed by hand."""

_FIRST_HALF_RANGE_V = 0.5
_COMPARED_SAMPLES = 4096
_log = logging.getLogger("labdsp")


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


def awg_channels(bench: BenchSettings, transmission: Transmission) -> tuple[int, ...]:
    """The channel for each of the waveform's rows."""
    rows = len(transmission.waveform)
    channels = bench.awg.channels or tuple(range(1, rows + 1))
    if len(channels) < rows:
        raise SettingsError(
            f"the waveform has {rows} outputs, and awg.channels only {len(channels)}"
        )
    return channels[:rows]


class Bench:
    """The instruments of a bench file. Each is reached when it is first needed.

    Attributes:
        settings: The bench file.
        director: That of the simulated bench; None where steps by hand need hands.
        stations: The instruments, by their tables' names.
    """

    def __init__(self, settings: BenchSettings, director: Director | None = None) -> None:
        self.settings, self.director = settings, director
        self.stations: dict[str, Station[Any]] = {
            name: Station(name, settings, self._refuse_twin) for name in settings.instruments()
        }
        self._awg: Station[Awg] = self.stations["awg"]
        self._scope: Station[Scope] = self.stations["scope"]
        self._playing: Transmission | None = None
        self._sent: Reference | None = None
        self._calibration: Calibration | None = None
        self._setup = scope_setup(settings, Conditions())
        self._applied: ScopeSetup | None = None
        self._is_ranged = False
        self._last_codes = b""

    def connect(self) -> None:
        """Reach every instrument, so that a wrong address shows before anything is changed."""
        for station in self.stations.values():
            station.call(lambda driver: None, retries=1)

    @property
    def is_simulated(self) -> bool:
        """Whether any instrument reached so far is an emulated one."""
        return any("EMULATED" in station.identity.upper() for station in self.stations.values())

    def play(self, transmission: Transmission) -> None:
        """Load the AWG and start it, unless this bench has done so already."""
        if transmission is self._playing:
            return
        channels, level_vpp = (
            awg_channels(self.settings, transmission),
            self.settings.awg.amplitude_vpp,
        )
        sent = self._calibrated(transmission)
        data = (sent.waveform, sent.markers, sent.sample_rate_hz)
        self._playing = None
        self._awg.hold(lambda awg: awg.play(*data, channels, level_vpp))
        self._playing, self._sent, self._is_ranged = transmission, sent.reference, False

    def _calibrated(self, transmission: Transmission) -> Transmission:
        """What the AWG is given. The file is read once, so it holds for a whole campaign."""
        if (path := self.settings.calibration) and not self._calibration:
            self._calibration = Calibration.read(Path(path))
            if self._calibration.simulated and not self.is_simulated:
                _log.warning("warning: the calibration in %s is a simulated one", path)
            if {*self._calibration.skew_ps} != {*self.settings.scope.lanes}:
                raise SettingsError(f"{path} calibrates other lanes than scope.lanes names")
        return self._calibration.applied_to(transmission) if self._calibration else transmission

    def set(self, conditions: Conditions, *, defaults: bool) -> None:
        """Bring the bench to these conditions.

        With `defaults`, what they leave open becomes the usual launch power and no added noise.
        Without, those attenuators stay as they are.
        """
        self._setup, self._is_ranged = scope_setup(self.settings, conditions), False
        launch, noise = self.settings.launch_attenuator, self.settings.noise_attenuator
        power_dbm = conditions.launch_power_dbm
        if launch and (defaults or power_dbm is not None):
            loss_db = launch.loss_db(launch.power_dbm if power_dbm is None else power_dbm)
            self._attenuate("launch_attenuator", loss_db)
        if conditions.circulations is not None:
            self._configure(self._setup)  # the OSA may be gated by the same delay
        if noise and conditions.osnr_db is not None:
            load_noise(self._osnr_db_at, conditions.osnr_db, (noise.min_db, noise.max_db))
        elif noise and defaults:
            self._attenuate("noise_attenuator", None)

    def find_range(self) -> None:
        """Fit the scope's vertical range to the signal, unless it fits already."""
        if not self._is_ranged:
            self._restore_sources()
            scope = self.settings.scope
            self._setup = find_range(self._acquire, self._setup, scope.fill, list(scope.lanes))
            self._is_ranged = True

    def sweep(self, retries: int | None = None) -> Spectrum:
        """A new trace from the OSA."""
        osa = self._osa_settings()
        station: Station[Osa] = self.stations["osa"]
        sweep = (osa.centre_nm, osa.span_nm, osa.resolution_nm)
        return Spectrum(*station.call(lambda unit: unit.sweep(*sweep), retries), osa.resolution_nm)

    def osnr_db(self, spectrum: Spectrum) -> float:
        """The OSNR of this bench's channel in a trace; the signal-off method sweeps once more."""
        osa = self._osa_settings()
        if osa.osnr_method == "signal-off":
            return self._osnr_db_with_signal_off(spectrum, osa.centre_nm)
        return measure_osnr_db(
            spectrum.wavelength_nm,
            spectrum.level_dbm,
            spectrum.resolution_nm,
            centre_nm=osa.centre_nm,
            noise_offset_nm=osa.noise_offset_nm,
        )

    def capture(self, metadata: Mapping[str, Any], *, with_spectrum: bool = True) -> Capture:
        """One record, with the OSA's trace and every instrument's settings.

        A clipped record is kept, since dropping it would bias the statistics. The next is taken
        on a new range.
        """
        self.find_range()
        self._restore_sources()
        for _ in range(self.settings.retries + 1):
            record = self._acquire(self._setup)
            if not self._restore_sources():
                break
        else:
            raise BenchError("the instruments' settings keep changing: is another program on them?")
        time = datetime.now(UTC).isoformat(timespec="milliseconds")
        scope, levels = self.settings.scope, Levels.of(record)
        self._is_ranged = not levels.call_for_ranging(scope.fill)
        if levels.clipped.max() > CLIPPED_SHARE:
            _log.warning("warning: %.2f %% of a lane's samples clipped", 100 * levels.clipped.max())
        spectrum, osnr_db = self._spectrum_if_possible() if with_spectrum else (None, None)
        return Capture(
            record.codes,
            record.sample_rate_hz,
            tuple(scope.lanes),
            record.volts_per_code,
            record.offset_volts,
            scope.in_lane_order((self._calibration or scope).skew_ps),
            scope.in_lane_order((self._calibration or scope).lane_gains),
            self._sent if self._playing else None,
            spectrum,
            self.is_simulated,
            time,
            {
                **metadata,
                "osnr_db": osnr_db,
                "adc_fill": levels.fill.round(3).tolist(),
                "adc_clipped": levels.clipped.tolist(),
                "instruments": {name: each.describe() for name, each in self.stations.items()},
            },
        )

    def make_safe(self) -> None:
        """Put each instrument that was reached into its safe state, whatever the others do."""
        for name, station in reversed(self.stations.items()):
            table = self.settings.instruments()[name]
            try:
                if station.identity and isinstance(table, AttenuatorSettings):
                    station.call(_safe_attenuator(table), retries=1)
                elif station.identity and name == "awg" and self.settings.awg.safe_outputs == "off":
                    station.call(lambda awg: awg.stop(), retries=1)
            except Exception as error:  # a lab's driver may raise anything
                _log.error("error: the %s is NOT in its safe state: %s", name, error)

    def close(self) -> None:
        """Drop all connections."""
        for station in self.stations.values():
            station.close()

    def _osa_settings(self) -> OsaSettings:
        if self.settings.osa is None:
            raise SettingsError("this bench has no [osa]")
        return self.settings.osa

    def _attenuate(self, name: str, loss_db: float | None) -> None:
        def step(attenuator: Attenuator) -> None:
            if loss_db is not None:
                attenuator.attenuate(loss_db)
            attenuator.set_shutter(loss_db is not None)

        for other in ATTENUATORS:  # so that one which two tables name is found before it moves
            if other in self.stations and not self.stations[other].identity:
                self.stations[other].call(lambda driver: None)
        self.stations[name].hold(step)

    def _refuse_twin(self, name: str, unit: object) -> None:
        """Under a second table, an attenuator could be driven past the limits of the first."""
        for other in set(ATTENUATORS) & set(self.stations) - {name}:
            if name in ATTENUATORS and self.stations[other].unit == unit:
                raise RefusedError(
                    f"it is the {other} too: give each table its own address or slot"
                )

    def _osnr_db_with_signal_off(self, on: Spectrum, centre_nm: float) -> float:
        """The shutter opens again only if closing it put a channel out, or this bench held it."""
        launch: Station[Attenuator] = self.stations["launch_attenuator"]
        try:
            launch.call(lambda attenuator: attenuator.set_shutter(False))
            off = self.sweep()
            noise = off.wavelength_nm, off.level_dbm
            reading = read_signal_off(
                on.wavelength_nm, on.level_dbm, noise, on.resolution_nm, centre_nm
            )
            launch.call(lambda attenuator: attenuator.set_shutter(True))
        finally:
            launch.restore()
        return reading.osnr_db()

    def _osnr_db_at(self, noise_loss_db: float | None) -> float:
        self._attenuate("noise_attenuator", noise_loss_db)
        return self.osnr_db(self.sweep())

    def _restore_sources(self) -> bool:
        """Whether the AWG or an attenuator had been changed, and had to be set again."""
        sources = [each for name, each in self.stations.items() if name not in ("scope", "osa")]
        return sum(station.restore() for station in sources) > 0

    def _configure(self, setup: ScopeSetup) -> None:
        if setup != self._applied:
            self._applied = None
            self._scope.hold(lambda scope: scope.configure(setup))
            self._applied, self._last_codes = setup, b""

    def _acquire(self, setup: ScopeSetup) -> Record:
        def acquire(scope: Scope) -> Record:
            record = scope.acquire(self.settings.scope.trigger_timeout_s)
            start = record.codes[:, :_COMPARED_SAMPLES]
            if start.tobytes() == self._last_codes and np.ptp(start, axis=1).any():
                raise InstrumentError("it sent its previous record again")
            self._last_codes = start.tobytes()
            return record

        self._configure(setup)
        return self._scope.call_set_up(acquire)

    def _spectrum_if_possible(self) -> tuple[Spectrum | None, float | None]:
        """The record is in hand, and no failure of the OSA may lose it."""
        spectrum = None
        if self.settings.osa:
            try:
                spectrum = self.sweep(retries=1)
                self.stations["osa"].restore()
                return spectrum, round(self.osnr_db(spectrum), 3)
            except (BenchError, DecodeError) as error:
                _log.warning("warning: a capture has no OSNR: %s", error)
        return spectrum, None


def _safe_attenuator(table: AttenuatorSettings) -> Callable[[Attenuator], None]:
    def step(attenuator: Attenuator) -> None:
        if table.safe_shutter == "closed":
            attenuator.set_shutter(False)
        if table.safe_db is not None:
            attenuator.attenuate(table.safe_db)
        if table.safe_shutter == "open":
            attenuator.set_shutter(True)

    return step
