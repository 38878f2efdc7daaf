"""What a calibration found, its file, and the pre-emphasis that it gives a waveform."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
import scipy.fft
from pydantic import Field, PositiveFloat, model_validator

from labdsp._settings import Settings
from labdsp._types import Array, Real
from labdsp.bench.bench_file import toml_lines
from labdsp.errors import SettingsError
from labdsp.io.toml_file import read_toml
from labdsp.records import COHERENT_LANES, Transmission

APPLIED = "pre_emphasis/gain_db"
"""A reference holds this array, and others beside it, if its waveform was calibrated."""

_MOST_BOOST_DB = 20.0
_MOST_UNMEASURED = 0.05
_Decibels = Annotated[float, Field(ge=-100, le=100)]
_log = logging.getLogger("labdsp")


class OutputResponse(Settings):
    """The way from one AWG output to the light.

    Attributes:
        delay_ps: How much later it is than the first output.
        gain_db: Its mean gain over the first output's.
        iq_phase_deg: How far a Q arm is turned towards its I arm.
        response_db: The rest of its gain, at each of the calibration's frequencies.
        response_deg: The rest of its phase.
    """

    delay_ps: float = Field(ge=-1e7, le=1e7)
    gain_db: _Decibels
    iq_phase_deg: float = Field(default=0.0, ge=-90, le=90)
    response_db: tuple[_Decibels, ...]
    response_deg: tuple[float, ...]


class Calibration(Settings):
    """A whole calibration file.

    Attributes:
        skew_ps: Each scope lane's delay against lane XI.
        lane_gains: Each scope lane's gain over lane XI's.
        frequency_hz: Where the outputs' responses were measured, ascending.
        outputs: By name.
        simulated: Whether a model made the records.
        warnings: Why a figure may be wrong.
        notes: What could not be told from the receiver's.
    """

    format_version: Literal[1] = 1
    simulated: bool = False
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    skew_ps: dict[str, float]
    lane_gains: dict[str, PositiveFloat]
    frequency_hz: tuple[PositiveFloat, ...] = Field(min_length=2)
    outputs: dict[str, OutputResponse]

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not {*self.skew_ps} == {*self.lane_gains} == {*COHERENT_LANES}:
            raise ValueError(f"skew_ps and lane_gains need each of {', '.join(COHERENT_LANES)}")
        if (np.diff(self.frequency_hz) <= 0).any():
            raise ValueError("frequency_hz must ascend")
        for name, each in self.outputs.items():
            if not len(each.response_db) == len(each.response_deg) == len(self.frequency_hz):
                raise ValueError(f"outputs.{name} needs a response at each of frequency_hz")
            if abs(each.iq_phase_deg) > 60:
                raise ValueError(f"outputs.{name} is not in quadrature: set the modulator's bias")
        return self

    @classmethod
    def read(cls, path: Path) -> Self:
        """Read and check a calibration file."""
        if not path.exists():
            raise SettingsError(
                f"there is no calibration file {path}: name one only after labdsp bench calibrate "
                "has saved it"
            )
        return cls.parse(read_toml(path), str(path))

    def to_toml(self) -> str:
        """The file's text."""
        values = self.model_dump(mode="json")
        tables = [f"\n[outputs.{k}]\n{toml_lines(v)}" for k, v in values.pop("outputs").items()]
        return "".join(["# Made by labdsp bench calibrate.\n", toml_lines(values), *tables])

    def transmitter_facts(self) -> dict[str, Any]:
        """The X-Y delay, the IQ errors, and each output's loss at the edge of the band."""
        outputs = self.outputs
        x, y = (outputs.get(name) or outputs[f"{name}I"] for name in "XY")
        facts = {"xy_delay_ps": y.delay_ps - x.delay_ps, "xy_gain_db": y.gain_db - x.gain_db}
        for name in "XY" if "XQ" in outputs else "":
            i, q = outputs[f"{name}I"], outputs[f"{name}Q"]
            facts[f"{name}.iq_skew_ps"] = q.delay_ps - i.delay_ps
            facts[f"{name}.iq_gain"] = 10 ** ((q.gain_db - i.gain_db) / 20)
            facts[f"{name}.iq_phase_deg"] = q.iq_phase_deg
        for name, each in outputs.items():
            facts[f"{name}.edge_loss_db"] = each.response_db[0] - each.response_db[-1]
        return {key: round(value, 2) + 0 for key, value in facts.items()}

    def applied_to(self, transmission: Transmission) -> Transmission:
        """The transmission with the inverse of each output's response, and within ±1 again.

        One that has been calibrated already is returned as it is.
        """
        reference, rate_hz = transmission.reference, transmission.sample_rate_hz
        if APPLIED in reference.arrays:
            return transmission
        if not {*transmission.outputs} <= {*self.outputs}:
            raise SettingsError(
                f"the calibration is of the outputs {', '.join(self.outputs)}, but the waveform "
                f"has {', '.join(transmission.outputs)}: calibrate with a waveform like this one"
            )
        rows = [self.outputs[name] for name in transmission.outputs]
        loss_db = -np.array([each.response_db for each in rows])
        boost_db = np.minimum(loss_db, loss_db.min(axis=1, keepdims=True) + _MOST_BOOST_DB)
        if (boost_db < loss_db).any():
            _log.warning("warning: the pre-emphasis is limited to %g dB", _MOST_BOOST_DB)
        power = np.square(np.abs(scipy.fft.rfft(transmission.waveform))).sum(axis=0)
        edge = int(1.05 * self.frequency_hz[-1] / rate_hz * transmission.waveform.shape[1])
        if power[edge:].sum() > _MOST_UNMEASURED * power.sum():
            _log.warning("warning: the waveform is wider than the band that was calibrated")
        arrays = {
            "pre_emphasis/frequency_hz": np.array(self.frequency_hz),
            APPLIED: boost_db - [[each.gain_db] for each in rows],
            "pre_emphasis/phase_deg": -np.array([each.response_deg for each in rows]),
            "pre_emphasis/advance_ps": np.array([each.delay_ps for each in rows]),
            "pre_emphasis/iq_phase_deg": np.array([each.iq_phase_deg for each in rows]),
        }
        return replace(
            transmission,
            waveform=filtered(transmission.waveform, rate_hz, arrays),
            reference=replace(reference, arrays={**reference.arrays, **arrays}),
        )


def filtered(waveform: Real, rate_hz: float, arrays: Mapping[str, Array]) -> Real:
    """One period (outputs, samples) after the pre-emphasis that a reference's arrays describe."""
    known_hz, gains_db, phases_deg, advances_ps, iq_phases_deg = (
        arrays[f"pre_emphasis/{name}"]
        for name in ("frequency_hz", "gain_db", "phase_deg", "advance_ps", "iq_phase_deg")
    )
    spectrum = scipy.fft.rfft(waveform.astype(float))
    frequency_hz = np.fft.rfftfreq(waveform.shape[1], 1 / rate_hz)
    for row in np.flatnonzero(iq_phases_deg).tolist():
        turn_rad = np.radians(iq_phases_deg[row])
        spectrum[row] /= np.cos(turn_rad)
        spectrum[row - 1] -= np.sin(turn_rad) * spectrum[row]
    for row, each in enumerate(spectrum):
        phase_deg = np.interp(frequency_hz, [0, *known_hz], [0, *phases_deg[row]])
        turns = phase_deg / 360 + frequency_hz * advances_ps[row] * 1e-12
        each *= 10 ** (np.interp(frequency_hz, known_hz, gains_db[row]) / 20)
        each *= np.exp(2j * np.pi * turns)
    result = scipy.fft.irfft(spectrum, waveform.shape[1])
    return np.asarray(result / (np.abs(result).max() or 1.0), np.float32)
