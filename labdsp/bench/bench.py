"""A bench at work: its instruments together, from a waveform to a capture."""

import logging
import math
from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from operator import methodcaller
from pathlib import Path
from typing import Any

import numpy as np

from labdsp.analysis.osnr import measure_osnr_db, read_signal_off
from labdsp.bench.bench_file import ATTENUATORS, BenchSettings
from labdsp.bench.calibration_file import Calibration
from labdsp.bench.levels import CLIPPED_SHARE, Levels, find_range, level_launch, load_noise
from labdsp.bench.points import Conditions, Value
from labdsp.bench.safe_state import make_safe
from labdsp.bench.setups import awg_channels, loop_pulses, scope_setup
from labdsp.bench.station import BenchError, Station
from labdsp.bench.tables import LaunchSettings, OsaSettings
from labdsp.errors import DecodeError, SettingsError
from labdsp.records import Capture, Reference, Spectrum, Transmission
from labdsp_instruments.protocols import (
    Attenuator,
    Awg,
    InstrumentError,
    Osa,
    PowerMeter,
    Record,
    RefusedError,
    Scope,
    ScopeSetup,
)

Director = Callable[[tuple[int, ...], Mapping[str, Any]], None]
"""Tells a simulated link the seed of its next state, and what has been changed by hand."""

_COMPARED_SAMPLES = 4096
_OBSERVERS = ("scope", "osa", "power_meter")
_log = logging.getLogger("labdsp")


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
        self._launch_error_db = 0.0
        self._swept: dict[str, Value] = {}

    def connect(self) -> None:
        """Reach every instrument, so that a wrong address shows before anything is changed."""
        for station in self.stations.values():
            station.call(lambda driver: None, retries=1)

    @property
    def is_simulated(self) -> bool:
        """Whether any instrument reached so far is an emulated one."""
        return any("EMULATED" in station.identity.upper() for station in self.stations.values())

    @property
    def setup(self) -> ScopeSetup:
        """The scope's set-up for the next capture."""
        return self._setup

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
        has_marker = self._awg.describe()["settings"].get("marker_channel", True)
        if not (has_marker or self.settings.loop or self.settings.scope.trigger_source != "AUX"):
            _log.warning(
                "warning: the AWG gives no marker for the scope's AUX input. Name a spare output "
                'as awg.marker_channel, or trigger on a lane: trigger_source = "CH1" and '
                "trigger_level_v = 0"
            )

    def adjust(self, values: Mapping[str, Value]) -> None:
        """Bring the settings under the bench file's [scpi] to these values."""
        for name, given in values.items():
            value = self.settings.scpi_value(name, given)
            if value != self._swept.pop(name, None):
                self.stations[f"scpi.{name}"].hold(methodcaller("set", value))
            self._swept[name], self._is_ranged = value, False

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
        if self.settings.delay_generator:
            timing = loop_pulses(self.settings, self._setup.delay_s)
            self.stations["delay_generator"].hold(methodcaller("run", *timing))
        if launch and (defaults or power_dbm is not None):
            self._launch(launch, launch.power_dbm if power_dbm is None else power_dbm)
        if conditions.circulations is not None:
            self._configure(self._setup)  # the OSA may be gated by the same delay
        if noise and conditions.osnr_db is not None:
            load_noise(self._osnr_db_at, conditions.osnr_db, (noise.min_db, noise.max_db))
        elif noise and defaults:
            self._attenuate("noise_attenuator", None)

    def launch_power_dbm(self, retries: int | None = None) -> float:
        """A new reading of the power meter, referred to the fibre's input."""
        if self.settings.power_meter is None:
            raise SettingsError("this bench has no [power_meter]")
        station: Station[PowerMeter] = self.stations["power_meter"]
        return (
            station.call(lambda meter: meter.read_dbm(), retries)
            + self.settings.power_meter.offset_db
        )

    def find_range(self) -> None:
        """Fit the scope's vertical range to the signal, unless it fits already."""
        if not self._is_ranged:
            self._restore_sources()
            scope = self.settings.scope
            self._setup = find_range(self.acquire, self._setup, scope.fill, list(scope.lanes))
            self._is_ranged = True

    def acquire(self, setup: ScopeSetup) -> Record:
        """One new record with just this set-up."""

        def acquire(scope: Scope) -> Record:
            record = scope.acquire(self.settings.scope.trigger_timeout_s)
            start = record.codes[:, :_COMPARED_SAMPLES]
            if start.tobytes() == self._last_codes and np.ptp(start, axis=1).any():
                raise InstrumentError("it sent its previous record again")
            self._last_codes = start.tobytes()
            return record

        self._configure(setup)
        return self._scope.call_set_up(acquire)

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
            record = self.acquire(self._setup)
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
                **self._launch_power_if_possible(),
                "adc_fill": levels.fill.round(3).tolist(),
                "adc_clipped": levels.clipped.tolist(),
                "instruments": {name: each.describe() for name, each in self.stations.items()},
            },
        )

    def make_safe(self) -> list[str]:
        """Put each instrument that was reached into its safe state; give those that failed."""
        self._swept = {}
        return make_safe(self.settings, self.stations)

    def close(self) -> None:
        """Drop all connections."""
        for station in self.stations.values():
            station.close()

    def _osa_settings(self) -> OsaSettings:
        if self.settings.osa is None:
            raise SettingsError("this bench has no [osa]")
        for name, value in self._swept.items():
            if self.settings.scpi[name].moves_osa:
                return self.settings.osa.replace(centre_nm=value)
        return self.settings.osa

    def _launch(self, launch: LaunchSettings, power_dbm: float) -> None:
        def measure(loss_db: float) -> float:
            self._attenuate("launch_attenuator", loss_db)
            return self.launch_power_dbm()

        loss_db, meter = launch.loss_db(power_dbm), self.settings.power_meter
        if meter is None:
            self._attenuate("launch_attenuator", loss_db)
            return
        first_db, limits_db = loss_db + self._launch_error_db, (launch.min_db, launch.max_db)
        settled_db = level_launch(measure, power_dbm, meter.tolerance_db, first_db, limits_db)
        self._launch_error_db = settled_db - loss_db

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
        """Whether the AWG or anything else that shapes the light had to be set again."""
        sources = [each for name, each in self.stations.items() if name not in _OBSERVERS]
        return sum(station.restore() for station in sources) > 0

    def _configure(self, setup: ScopeSetup) -> None:
        if setup != self._applied:
            self._applied = None
            self._scope.hold(lambda scope: scope.configure(setup))
            self._applied, self._last_codes = setup, b""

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

    def _launch_power_if_possible(self) -> dict[str, float | None]:
        """Nor may a failure of the power meter lose it."""
        if self.settings.power_meter is None:
            return {}
        power_dbm = -math.inf
        try:
            power_dbm = self.launch_power_dbm(retries=1)
            self.stations["power_meter"].restore()
        except BenchError as error:
            _log.warning("warning: a capture has no measured launch power: %s", error)
        return {
            "measured_launch_power_dbm": round(power_dbm, 3) if math.isfinite(power_dbm) else None
        }
