"""A system's link model, between the emulated instruments."""

import logging
import math
import threading
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from labdsp._settings import merged, suggest
from labdsp._types import Integer, Real
from labdsp.bench.bench_file import BenchSettings
from labdsp.bench.points import Plan
from labdsp.dsp.dispersion import SPEED_OF_LIGHT_M_S
from labdsp.errors import LabdspError, SettingsError
from labdsp.link.light import OpticalSpectrum, noise_density
from labdsp.link.presets import LINKS
from labdsp.link.scope import Lanes, quantise, sample
from labdsp.systems import get_system
from labdsp.systems.simulation import link_settings, propagate
from labdsp_instruments.emulator.grammar import ScpiError
from labdsp_instruments.emulator.rack import Sources
from labdsp_instruments.emulator.scope import Acquisition

NOISE_SOURCE_OSNR_DB = -5.0
"""What the noise source alone would give, with no loss in its attenuator."""

_CLEANEST_OSNR_DB = 60.0
_NO_LOADING_OSNR_DB = 200.0
_CHANNEL_MW = 0.1
"""The signal's power at the OSA."""
_GLANCE_SAMPLES = 1 << 16
"""A record this short is simulated where only the spectrum is wanted."""
_LIGHT, _SCOPE, _OSA = range(3)


class SimulatedLink:
    """The emulator's `Link` for a plan.

    Each record shows a new state of the link, drawn from fresh entropy unless `direct` says which.

    Attributes:
        nominal: The link's settings before any instrument changes them.
        feels_received_power: Whether its detector has noise, so that the received power matters.
        calibration: The file that the simulated bench is to apply, if any.
        bench: The bench file of the instruments around it, which says what they change.
    """

    def __init__(self, plan: Plan) -> None:
        systems = {each.reference.system for each in plan.transmissions}
        if len(systems) > 1:
            raise SettingsError("the simulated bench has one link, so one system a procedure")
        self._system = get_system(systems.pop())
        values = dict(plan.simulation)
        base, self.calibration = values.pop("base", None), values.pop("calibration", None)
        if base is not None and str(base) not in LINKS:
            raise SettingsError(f"unknown simulation.base {base!r}, {suggest(str(base), LINKS)}")
        self._sent = plan.transmissions[0]
        self._values = merged(LINKS[base] if base else {}, values)
        self.nominal = self._parse({})
        for point in plan.points:
            self._parse(point.simulated)
        detector = getattr(self.nominal, "detector_kind", None)
        self.feels_received_power = detector == "amplified-photodiode"
        if not self.feels_received_power and any(
            point.conditions.received_power_dbm is not None for point in plan.points
        ):
            logging.getLogger("labdsp").warning(
                "warning: this link's detector has no noise of its own, so received_power_dbm "
                'changes nothing here. Only detector = "amplified-photodiode" has'
            )
        self.bench: BenchSettings | None = None
        self._outputs = min(len(each.waveform) for each in plan.transmissions)
        self._lock = threading.Lock()
        self._by_hand: Mapping[str, Any] = {}
        self._seed: tuple[int, ...] = tuple(np.random.SeedSequence().generate_state(4).tolist())
        self._is_directed = False
        self._draws = [0, 0, 0]
        self._last: tuple[Sources, tuple[float, int], Lanes | None] | None = None

    def direct(self, seed: tuple[int, ...], by_hand: Mapping[str, Any]) -> None:
        """Hold the state that `seed` picks, with these link settings changed."""
        with self._lock:
            if (seed, by_hand) != (self._seed, self._by_hand):
                self._seed, self._by_hand, self._is_directed = seed, by_hand, True
                self._draws, self._last = [0, 0, 0], None

    def propagate(self, waveform: Real, rate_hz: float, changes: Mapping[str, Any]) -> Lanes:
        """The lanes for the current state; a short stretch unless `changes` give a length."""
        link = self._parse(merged({"scope": {"samples": _GLANCE_SAMPLES}}, changes))
        rng = np.random.default_rng([*self._seed, _LIGHT, self._draws[_LIGHT]])
        lanes: Lanes = propagate(self._system, waveform, rate_hz, link, rng)
        if lanes.optical is not None or not hasattr(link, "osnr_db"):
            return lanes
        # A link with an OSNR but no spectrum of its own shows the OSA a flat channel.
        band_hz = np.linspace(-rate_hz / 2, rate_hz / 2, 65)
        flat = np.full(len(band_hz), 1 / (len(band_hz) * (band_hz[1] - band_hz[0])))
        optical = OpticalSpectrum(band_hz, flat, 2 * noise_density(1.0, link.osnr_db))
        return Lanes(lanes.volts, lanes.sample_rate_hz, lanes.names, optical)

    def digitise(self, sources: Sources, acquisition: Acquisition) -> Integer:
        """The scope's codes (lanes, samples)."""
        shape = (acquisition.sample_rate_hz, acquisition.samples)
        with self._lock:
            scope = self._parse(self._by_hand).scope
            scope = scope.replace(sample_rate_hz=shape[0], samples=shape[1])
            if not self._is_directed:
                self._draws[_LIGHT] += 1
                self._last = None
            lanes, rng = self._lanes(sources, shape), self._generator(_SCOPE)
        if sources.receiver_loss_db == math.inf:
            lanes = None
        dark = (len(acquisition.zero_volts), acquisition.samples)
        volts = sample(lanes, scope) if lanes else np.zeros(dark, np.float32)
        volts -= np.array(acquisition.zero_volts[: len(volts)], np.float32)[:, None]
        volts /= np.array(acquisition.volts_per_step[: len(volts)], np.float32)[:, None]
        steps = quantise(volts, scope, rng)
        spare_bits = acquisition.bits - scope.bits
        return steps << spare_bits if spare_bits else steps

    def look(self, sources: Sources, edges_nm: Real) -> tuple[Real, np.random.Generator]:
        """The mW between each two wavelengths; the last record's light, if nothing has changed."""
        launch = self.bench and self.bench.launch_attenuator
        osa = self.bench and self.bench.osa
        is_on = math.isfinite(sources.launch_loss_db)
        if launch and osa and osa.osnr_method == "signal-off" and not is_on:
            # Amplifiers of constant gain go on giving the noise that they gave with the channel.
            loss_db = self._last[0].launch_loss_db if self._last else launch.min_db
            sources = replace(sources, launch_loss_db=loss_db)
        with self._lock:
            lanes, rng = self._lanes(sources, None), self._generator(_OSA)
        if not (lanes and lanes.optical and self.bench and self.bench.osa):
            return np.zeros(len(edges_nm) - 1), rng
        light = lanes.optical
        edges_hz = SPEED_OF_LIGHT_M_S * 1e9 * (1 / edges_nm - 1 / self.bench.osa.centre_nm)
        step_hz = light.frequency_hz[1] - light.frequency_hz[0]
        below = np.interp(edges_hz, light.frequency_hz + step_hz / 2, np.cumsum(light.signal), 0)
        return -_CHANNEL_MW * np.diff(is_on * below * step_hz + light.noise * edges_hz), rng

    def _generator(self, user: int) -> np.random.Generator:
        self._draws[user] += 1
        return np.random.default_rng([*self._seed, user, self._draws[user]])

    def _parse(self, changes: Mapping[str, Any]) -> Any:
        values = merged(self._values, changes)
        if values.get("loop") is not None and "osnr_db" not in values and not self._system.link:
            values["osnr_db"] = _NO_LOADING_OSNR_DB  # the system's default is for a plain fibre
        return link_settings(self._system, self._sent, values, "simulation")

    def _lanes(self, sources: Sources, shape: tuple[float, int] | None) -> Lanes | None:
        """None where there is no light."""
        if self._last and self._last[0] == sources and shape in (None, self._last[1]):
            return self._last[2]
        shape = shape or (self.nominal.scope.sample_rate_hz, _GLANCE_SAMPLES)
        live = {row: each for row, each in enumerate(sources.outputs) if each is not None}
        lanes, self._last = None, None
        if live and math.isfinite(sources.launch_loss_db):
            lengths = {len(each) for each in live.values()}
            if len(lengths) > 1:
                raise ScpiError(-300, "The AWG's waveforms differ in length")
            waveform = np.zeros((max(max(live) + 1, self._outputs), *lengths), np.float32)
            waveform[list(live)] = list(live.values())
            record = {"scope": {"sample_rate_hz": shape[0], "samples": shape[1]}}
            try:
                changes = merged(self._changes(sources), record)
                lanes = self.propagate(waveform, sources.sample_rate_hz, changes)
            except LabdspError as error:
                raise ScpiError(-300, ascii(str(error)).replace('"', "'")) from error
        self._last = (sources, shape, lanes)
        return lanes

    def _changes(self, sources: Sources) -> dict[str, Any]:
        """What the attenuators, the trigger delay and the operator make of the link."""
        changes = merged({}, self._by_hand)
        if self.bench is None:
            return changes
        if launch := self.bench.launch_attenuator:
            changes["launch_power_dbm"] = launch.power_at_0_db_dbm - sources.launch_loss_db
        if (loop := self.bench.loop) and sources.delay_s >= loop.round_trip_s:
            circulations = int(sources.delay_s / loop.round_trip_s)
            changes = merged(changes, {"loop.circulations": circulations})
        if self.feels_received_power and sources.receiver_loss_db not in (None, math.inf):
            changes["loss_db"] = sources.receiver_loss_db
        if self.bench.noise_attenuator:
            changes["osnr_db"] = _CLEANEST_OSNR_DB
            if math.isfinite(sources.noise_loss_db):
                line_db = getattr(self._parse(changes), "line_osnr_db", math.inf)
                added_db = NOISE_SOURCE_OSNR_DB + sources.noise_loss_db
                changes["osnr_db"] = -10 * math.log10(
                    10 ** (-line_db / 10) + 10 ** (-added_db / 10)
                )
        return changes
