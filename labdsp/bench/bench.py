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
from labdsp.bench.bench_file import ATTENUATORS, METERS, BenchSettings
from labdsp.bench.calibration_file import Calibration
from labdsp.bench.levels import CLIPPED_SHARE, Levels, find_range, load_noise
from labdsp.bench.light import Light
from labdsp.bench.points import Conditions, Value
from labdsp.bench.power import Meter, Power
from labdsp.bench.safe_state import make_safe
from labdsp.bench.setups import awg_channels, scope_setup
from labdsp.bench.station import BenchError, Station
from labdsp.bench.tables import OsaSettings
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

_COMPARED_SAMPLES = 4096
_OBSERVERS = ("scope", "osa", *METERS.values())
_BEHIND_THE_LOOP = ("noise_attenuator", "receiver_attenuator")
_MEASURED = {"power_meter": "launch", "receiver_power_meter": "received"}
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
        self._meters = {
            name: Meter(self.stations[name], table)
            for name in METERS.values()
            if (table := getattr(settings, name))
        }
        self._powers = {
            name: Power(self.stations[name], table, self._meters.get(meter))
            for name, meter in METERS.items()
            if (table := getattr(settings, name))
        }
        self._light = Light(settings, self.stations, self._powers.get("launch_attenuator"))
        self._swept: dict[str, Value] = {}
        self._circulations: int | None = None
        self._launch_dbm: float | None = None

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
        with self._light.interrupted():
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
        wanted = {name: self.settings.scpi_value(name, given) for name, given in values.items()}
        if new := {name: each for name, each in wanted.items() if each != self._swept.get(name)}:
            with self._light.interrupted():  # a laser is dark while it tunes
                for name, value in new.items():
                    self._swept.pop(name, None)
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

        With `defaults`, what they leave open becomes the usual powers and no added noise.
        Without, those attenuators stay as they are.
        """
        self._setup, self._is_ranged = scope_setup(self.settings, conditions), False
        noise = self.settings.noise_attenuator

        def wanted_dbm(name: str, given_dbm: float | None) -> float | None:
            is_usual = defaults and given_dbm is None and name in self._powers
            return self._powers[name].table.power_dbm if is_usual else given_dbm

        launch_dbm = wanted_dbm("launch_attenuator", conditions.launch_power_dbm)
        received_dbm = wanted_dbm("receiver_attenuator", conditions.received_power_dbm)
        if defaults or (launch_dbm, received_dbm, conditions.osnr_db) != (None, None, None):
            for name in ATTENUATORS:  # so that one which two tables name is found before it moves
                if name in self.stations and not self.stations[name].identity:
                    self.stations[name].call(lambda driver: None)
        self._light.start(launch_dbm, self._setup.delay_s)
        self._circulations = conditions.circulations
        self._launch_dbm = self._launch_dbm if launch_dbm is None else launch_dbm
        if conditions.circulations is not None:
            self._configure(self._setup)  # the OSA may be gated by the same delay
        if noise and conditions.osnr_db is not None:
            load_noise(self._osnr_db_at, conditions.osnr_db, (noise.min_db, noise.max_db))
        elif noise and defaults:
            self._add_noise(None)
        if received_dbm is not None:
            self._powers["receiver_attenuator"].set(received_dbm)

    def launch_power_dbm(self) -> float:
        """A new reading of the power meter, referred to the fibre's input."""
        if "power_meter" not in self._meters:
            raise SettingsError("this bench has no [power_meter]")
        return self._meters["power_meter"].read_dbm()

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
        powers = self._powers_if_possible()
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
                **powers,
                **self._fibre(powers.get("measured_launch_power_dbm")),
                "adc_fill": levels.fill.round(3).tolist(),
                "adc_clipped": levels.clipped.tolist(),
                "instruments": {name: each.describe() for name, each in self.stations.items()},
            },
        )

    def make_safe(self) -> list[str]:
        """Put each instrument that was reached into its safe state; give those that failed."""
        self._swept, self._playing, self._launch_dbm = {}, None, None
        return make_safe(self.settings, self.stations, self._powers)

    def halt(self) -> list[str]:
        """`make_safe` from another thread, after which the working one can undo nothing."""
        for station in self.stations.values():
            station.halt()
        return self.make_safe()

    def close(self) -> None:
        """Drop all connections."""
        for station in self.stations.values():
            station.close()

    def _fibre(self, measured_dbm: float | None) -> dict[str, Any]:
        """What the light has passed, unless it went round a loop an unknown number of times."""
        circulations = self._circulations if self.settings.loop else 1
        if not (self.settings.fibre and circulations):
            return {}
        power_dbm = self._launch_dbm if measured_dbm is None else measured_dbm
        return {"fibre": self.settings.fibre.passed(circulations, power_dbm)}

    def _osa_settings(self) -> OsaSettings:
        if self.settings.osa is None:
            raise SettingsError("this bench has no [osa]")
        for name, value in self._swept.items():
            if self.settings.scpi[name].moves_osa:
                return self.settings.osa.replace(centre_nm=value)
        return self.settings.osa

    def _add_noise(self, loss_db: float | None) -> None:
        def step(attenuator: Attenuator) -> None:
            if loss_db is not None:
                attenuator.attenuate(loss_db)
            attenuator.set_shutter(loss_db is not None)

        self.stations["noise_attenuator"].hold(step)

    def _refuse_twin(self, name: str, unit: object) -> None:
        """Under a second table, an attenuator could be driven past the limits of the first."""
        for other in set(ATTENUATORS) & set(self.stations) - {name}:
            if name in ATTENUATORS and self.stations[other].unit == unit:
                raise RefusedError(
                    f"it is the {other} too: give each table its own address or slot"
                )

    def _osnr_db_with_signal_off(self, on: Spectrum, centre_nm: float) -> float:
        with self._light.signal_off():
            off = self.sweep()
            noise = off.wavelength_nm, off.level_dbm
            reading = read_signal_off(
                on.wavelength_nm, on.level_dbm, noise, on.resolution_nm, centre_nm
            )
        return reading.osnr_db()

    def _osnr_db_at(self, noise_loss_db: float | None) -> float:
        self._add_noise(noise_loss_db)
        return self.osnr_db(self.sweep())

    def _restore_sources(self) -> bool:
        """Whether the AWG or anything else that shapes the light had to be set again."""
        sources = {name: each for name, each in self.stations.items() if name not in _OBSERVERS}
        changed = [name for name, station in sources.items() if station.has_changed()]
        if before := [sources[name] for name in changed if name not in _BEHIND_THE_LOOP]:
            self._light.restore(before)
        for name in _BEHIND_THE_LOOP:
            if name in changed:
                sources[name].repeat()
        return bool(changed)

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

    def _powers_if_possible(self) -> dict[str, float | None]:
        """Nor may a failure of a power meter lose it."""
        found: dict[str, float | None] = {}
        for name, meter in self._meters.items():
            power_dbm = -math.inf
            try:
                power_dbm = meter.read_dbm(retries=1)
                meter.station.restore()
            except BenchError as error:
                _log.warning(
                    "warning: a capture has no measured %s power: %s", _MEASURED[name], error
                )
            key = f"measured_{_MEASURED[name]}_power_dbm"
            found[key] = round(power_dbm, 3) if math.isfinite(power_dbm) else None
        return found
