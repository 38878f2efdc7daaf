"""Finding the packets, and following the AWG's clock from one to the next.

The RF carrier comes from the same clock as the symbols. Its phase therefore gives the time to a
fraction of a picosecond, once the slope of the phase across the band has said which cycle it is.
"""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._refusals import NoSignalError
from labdsp._types import Complex, Integer, Real
from labdsp.dsp import ofdm
from labdsp.dsp.clock import MOST_PPM
from labdsp.dsp.downconvert import Baseband
from labdsp.dsp.phase import phasor
from labdsp.dsp.sync import find_peaks, training_metric
from labdsp.errors import DecodeError
from labdsp.systems.dd_ofdm.frame import Frame

_FALSE_ALARMS = 1e-6
_TEMPLATE_CYCLES = 2500
"""Of the RF carrier: 100 ppm then turn its phase by a quarter of a cycle along the template."""
_DELAY_STEPS = 128
"""A search for a delay takes this many steps for each subcarrier."""


@dataclass(frozen=True, eq=False)
class Lock:
    """When the packets come.

    Attributes:
        lags_s: (packets,), the start of each in the record less its nominal time after the first.
            Differences between them are exact enough to give the RF carrier's phase.
    """

    frame: Frame
    lags_s: Real

    @property
    def stretch(self) -> float:
        """The record's time over the transmitter's."""
        nominal_s = (len(self.lags_s) - 1) * self.frame.settings.packet_s
        return float(1 + (self.lags_s[-1] - self.lags_s[0]) / nominal_s)

    @property
    def has_jump(self) -> bool:
        """Whether some packet comes a good part of an AWG sample earlier or later than is usual."""
        steps_s = np.diff(self.lags_s)
        return bool(np.ptp(steps_s) > 0.25 / self.frame.settings.sample_rate_hz)

    def slipped(self, cycles: int) -> "Lock":
        """With this many more cycles of the RF carrier in every packet."""
        slip_s = cycles / self.frame.settings.carrier_hz
        packets = np.arange(len(self.lags_s))
        return replace(self, lags_s=self.lags_s - slip_s * (packets - packets.mean()))

    def symbols_in(self, field: Baseband) -> Integer:
        """The numbers of the record's whole symbols, from 0 at its first whole training."""
        settings = self.frame.settings
        symbols = np.arange(-2, len(self.lags_s) + 2)[:, None] * settings.packet_symbols
        symbols = (symbols + np.arange(settings.packet_symbols)).ravel()
        starts_s = self._starts_s(symbols)
        margin_s = edge_margin_s(self.frame) / 2
        inside = (starts_s > margin_s) & (
            starts_s < field.duration_s - settings.symbol_s - margin_s
        )
        return symbols[inside]

    def demodulate(self, field: Baseband, symbols: Integer) -> Complex:
        """(symbols, subcarriers), on the transmitter's clock."""
        turn = phasor(2 * np.pi * self.frame.settings.carrier_hz * self.wander_s(symbols))
        return _transform(field, self.frame, self._starts_s(symbols), self.stretch) * turn[:, None]

    def wander_s(self, symbols: Integer) -> Real:
        """How much later than on a steady clock symbols come."""
        settings, packets = self.frame.settings, np.arange(len(self.lags_s))
        steady_s = np.linspace(self.lags_s[0], self.lags_s[-1], len(packets))
        trained_at = packets * settings.packet_symbols + (settings.training_symbols - 1) / 2
        return np.interp(symbols, trained_at, self.lags_s - steady_s)

    def _starts_s(self, symbols: Integer) -> Real:
        steady_s = self.lags_s[0] + symbols * self.frame.settings.symbol_s * self.stretch
        return steady_s + self.wander_s(symbols)


def edge_margin_s(frame: Frame) -> float:
    """Training this near to an end of the record is not used: the filter has not settled."""
    settings = frame.settings
    return 16 / settings.edge_hz + 4 * settings.guard_samples / settings.ofdm_rate_hz


def synchronise(field: Baseband, frame: Frame) -> Lock:
    """Find every packet's training, and put the windows in the middle of the guard."""
    settings, offset_hz = frame.settings, frame.offset_hz
    starts_s = _find_packets(field, frame)
    rough_s = starts_s - settings.packet_s * np.arange(len(starts_s))
    training_s = starts_s[:, None] + settings.symbol_s * np.arange(settings.training_symbols)
    seen = _transform(field, frame, training_s.ravel(), 1.0).reshape(-1, *frame.training.shape)
    # Each packet's channel, turned by exp(-2 pi j f lag) at the absolute frequency f.
    channels = (seen * frame.training.conj()).mean(axis=1)
    channels = channels * np.exp(-2j * np.pi * np.outer(rough_s, offset_hz))

    changes = channels[1:] * channels[:-1].conj()
    usual_s = (rough_s[-1] - rough_s[0]) / len(changes)
    step_s = usual_s + best_delay_s(changes.sum(axis=0) * _advance(frame, usual_s), frame)
    carrier_rad_s = 2 * np.pi * settings.carrier_hz
    left = changes @ _advance(frame, step_s) * np.exp(1j * carrier_rad_s * step_s)
    steps_s = step_s - (np.angle(left.sum()) + np.angle(left * left.sum().conj())) / carrier_rad_s
    lags_s = np.concatenate([[0], np.cumsum(steps_s)])

    # The phase between nearby subcarriers points at the middle of the rays, without ambiguity
    # over four guards either way.
    apart = min(max(settings.fft_size // (8 * settings.guard_samples), 1), len(offset_hz) // 4)
    rough_first_s = float(np.median(rough_s - lags_s))
    aligned = channels * _advance(frame, lags_s[:, None] + rough_first_s)
    middle_rad = np.angle(np.vdot(aligned[:, apart:], aligned[:, :-apart]))
    middle_s = middle_rad / (2 * np.pi * apart * settings.spacing_hz)
    return Lock(frame, lags_s + rough_first_s + middle_s)


def best_delay_s(response: Complex, frame: Frame) -> float:
    """The delay of the one ray that best explains a response (subcarriers,)."""
    size = _DELAY_STEPS * len(response)
    best = np.abs(np.fft.ifft(response, size)).argmax()
    return float(np.fft.fftfreq(size, frame.settings.spacing_hz)[best])


def _advance(frame: Frame, delay_s: Real | float) -> Complex:
    return np.exp(2j * np.pi * frame.offset_hz * delay_s)


def _transform(field: Baseband, frame: Frame, starts_s: Real, stretch: float) -> Complex:
    settings = frame.settings
    rate_hz = settings.ofdm_rate_hz / stretch
    skipped_s = (settings.ramp_samples + settings.guard_samples) / rate_hz
    windows = ofdm.cut_windows(
        field, starts_s + skipped_s, rate_hz, settings.fft_size, settings.carrier_hz / stretch
    )
    return ofdm.to_grid(windows)[settings.indices, 0].T


def _find_packets(field: Baseband, frame: Frame) -> Real:
    """The start of each whole training, to within the spread of the rays."""
    settings, margin_s = frame.settings, edge_margin_s(frame)
    fitting = int(_TEMPLATE_CYCLES / (settings.carrier_hz * settings.symbol_s))
    count = min(max(fitting, 1), settings.training_symbols)
    metric = training_metric(field.samples, _template(field, frame, count)[None])
    threshold = 1 - _FALSE_ALARMS ** (1 / (count * settings.subcarriers))
    spacing = int(settings.packet_s * field.sample_rate_hz / 2)
    starts_s = find_peaks(metric, threshold, spacing) / field.sample_rate_hz
    last_s = field.duration_s - settings.training_symbols * settings.symbol_s - margin_s
    starts_s = starts_s[(starts_s > margin_s) & (starts_s < last_s)]

    slack_s = 2 * settings.guard_samples / settings.ofdm_rate_hz
    slack_s += MOST_PPM * 1e-6 * settings.packet_s
    breaks = np.flatnonzero(np.abs(np.diff(starts_s) - settings.packet_s) > slack_s)
    run_s = max(np.split(starts_s, breaks + 1), key=len)
    if len(run_s) < 2:
        raise NoSignalError(
            "no packets were found: the record holds only noise or another signal, the transmit "
            "file is the wrong one, or the sample rate is"
        )
    if max(run_s[0] - margin_s, last_s - run_s[-1]) > settings.packet_s + slack_s:
        raise DecodeError(
            f"synchronisation is lost outside {run_s[0] * 1e6:.1f} to "
            f"{(run_s[-1] + settings.packet_s) * 1e6:.1f} us of the record: the signal is too weak "
            "or drops out, or the AWG did not play it seamlessly"
        )
    return run_s


def _template(field: Baseband, frame: Frame, count: int) -> Complex:
    """The first `count` training symbols as `field` would hold them."""
    settings = frame.settings
    time_s = np.arange(int(count * settings.symbol_s * field.sample_rate_hz)) / field.sample_rate_hz
    symbols, within_s = np.divmod(time_s, settings.symbol_s)
    within_s -= (settings.ramp_samples + settings.guard_samples) / settings.ofdm_rate_hz
    cycles = within_s * settings.spacing_hz
    each = ofdm.sample_symbols(
        frame.training[:count].T, settings.indices, settings.fft_size, cycles
    )
    envelope = each[symbols.astype(int), np.arange(len(time_s))]
    return envelope * np.exp(2j * np.pi * (settings.carrier_hz - field.centre_hz) * time_s)
