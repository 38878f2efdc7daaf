"""What a decoded record says of the link: its figures, its warnings and its plots."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import scipy.fft

from labdsp._types import Complex, Real
from labdsp.analysis import polarization
from labdsp.analysis.measured_channel import MeasuredChannel
from labdsp.dsp.response import POINTS, channel_response
from labdsp.systems.budget import budget_panels
from labdsp.systems.result import Panel, SymbolRun
from labdsp.systems.single_carrier import common
from labdsp.systems.single_carrier.coherent import pam_figures
from labdsp.systems.single_carrier.coherent.recover import Decoded
from labdsp.systems.single_carrier.coherent.synchronise import SLIGHT_SKEW

_BLOCK_SYMBOLS, _BLOCKS = 1024, 16
BAND = np.abs(np.arange(POINTS) / POINTS - 0.5) < 0.35
"""The frequencies that no roll-off reaches."""
_NEAREST_COPY = 6
_COSTLY_STEP = 0.14
"""A step times the number of weights above this costs about 0.2 dB or more."""
_EYE_SYMBOLS, _EYE_POINTS = 600, 16


def responses(decoded: Decoded, *, is_slow: bool = False) -> tuple[Complex, int]:
    """The channel (blocks, frequencies, lanes, streams), and the symbols from block to block.

    The blocks are adjacent where the equaliser had to track, unless the channel `is_slow`.
    """
    found, count = decoded.found, decoded.known.shape[1]
    is_fast = decoded.recovered.is_tracked and not is_slow
    spacing = _BLOCK_SYMBOLS if is_fast else max(count // _BLOCKS, _BLOCK_SYMBOLS)
    starts = np.arange(found.trained.stretch.start % spacing, count - _BLOCK_SYMBOLS, spacing)
    shares = np.array([np.mean(decoded.known[:, at : at + _BLOCK_SYMBOLS] != 0) for at in starts])
    reach = min(12, max(((found.copy_symbols or count) - 1) // 2, 2))
    blocks = [
        channel_response(
            found.acquired.signal[:, 2 * at : 2 * (at + _BLOCK_SYMBOLS)]
            * decoded.recovered.phasors[0, at : at + _BLOCK_SYMBOLS].repeat(2),
            decoded.known[:, at : at + _BLOCK_SYMBOLS],
            reach,
        )
        for at in starts[shares >= 0.95 * shares.max()][:_BLOCKS]
    ]
    return np.array(blocks), spacing


def measured_channel(decoded: Decoded) -> MeasuredChannel | None:
    """From the equalised symbols and those that were sent; None for one polarization or PAM."""
    streams = decoded.found.streams
    if len(streams) != 2 or any(each.pattern.points.is_real for each in streams):
        return None
    order = slice(None, None, 1 if streams[0].name < streams[1].name else -1)
    sent = np.empty(decoded.labels.shape, np.complex64)
    for stream, labels, row in zip(streams, decoded.labels, sent, strict=True):
        stream.pattern.points.values.astype(np.complex64).take(labels, out=row, mode="wrap")
    is_known, rate_hz = decoded.labels.min(axis=0) >= 0, decoded.found.record.symbol_rate_hz
    return MeasuredChannel.of_symbols(sent[order], decoded.outputs[order], is_known, rate_hz)


def link_figures(decoded: Decoded, carrier_hz: float, is_blind: bool) -> dict[str, Any]:
    """By their JSON keys; None for what this record cannot tell."""
    found, phasors = decoded.found, decoded.recovered.phasors[0][decoded.known[0] != 0][::4]
    record, acquired, streams = found.record, found.acquired, found.streams
    rate_hz, period = record.symbol_rate_hz, len(streams[0].pattern.values)
    drift_hz = (
        -np.angle(phasors[1:] * phasors[:-1].conj()).mean(dtype=float) / (8 * np.pi) * rate_hz
    )
    figures = common.link_figures(acquired, acquired.centre_hz + drift_hz - carrier_hz)
    if not found.trained.has_phase:
        figures["cfo_hz"] = None
    if not (record.is_real or record.is_symbol_spaced):
        figures["iq_skew_ps"] = record.errors.skew_s * 1e12
    if len(streams) == 2:
        figures |= _polarization_figures(decoded, is_blind)
    if is_blind:
        return figures
    taps = np.square(np.abs(decoded.recovered.taps)).sum(axis=2)
    own = sum(taps[row, "xy".index(x.name) % len(taps[row])] for row, x in enumerate(streams))
    return figures | {
        "conjugated": all(each.conjugated for each in streams),
        "swapped": bool(own < taps.sum() / 2) if taps.shape[1] == 2 else None,
        "delay_s": acquired.start_s + streams[0].delay % (2 * period) * acquired.step_s,
    }


def _polarization_figures(decoded: Decoded, is_blind: bool) -> dict[str, Any]:
    found, (channel, spacing) = decoded.found, responses(decoded)
    channel, rate_hz = channel[:, BAND].astype(complex), found.record.symbol_rate_hz
    x, y = found.streams
    late: float = y.delay // 2 - x.delay // 2
    if late:  # what is left of a delay between the modulators would pass for DGD
        left = y_delay(channel)
        channel[..., 1] *= np.exp(2j * np.pi * left / POINTS * np.arange(channel.shape[1]))[:, None]
        late += left
    figures = {
        "pdl_db": polarization.mean_pdl_db(channel),
        "dgd_ps": polarization.mean_dgd_s(channel, rate_hz / POINTS) * 1e12,
        "xy_delay_ps": None if is_blind else late / rate_hz * 1e12,
    }
    if len(channel) > 1:
        noise = np.mean(decoded.widely_linear_noise) / (_BLOCK_SYMBOLS * BAND.mean())
        turn_rad = polarization.turn_rad(channel, float(noise))
        if not turn_rad and decoded.recovered.is_tracked:  # the Kerr effect alone can cause that
            channel, spacing = responses(decoded, is_slow=True)
            turn_rad = polarization.turn_rad(channel[:, BAND].astype(complex), float(noise))
        figures["sop_rad_s"] = None if turn_rad is None else turn_rad * rate_hz / spacing
    return figures


def y_delay(channel: Complex) -> float:
    """By how many symbols the response to the last stream is later than that to the first."""
    turns = np.angle((channel[:, 1:] * channel[:, :-1].conj()).sum(axis=(0, 1, 2)))
    return float((turns[0] - turns[-1]) * POINTS / (2 * np.pi))


def symbol_run(decoded: Decoded) -> SymbolRun:
    """The whole segment."""
    found, recovered = decoded.found, decoded.recovered
    channel = responses(decoded, is_slow=True)[0][:, BAND]
    return SymbolRun(
        decoded.known,
        recovered.outputs * recovered.phasors.conj(),
        channel,
        y_delay(channel),
        len(found.streams[0].pattern.values),
        found.record.symbol_rate_hz,
        found.record.roll_off,
    )


def warnings(
    decoded: Decoded, taps: int, widely_linear: bool, sop_rad_s: float | None
) -> Iterator[str]:
    """What is amiss with the link, for an equaliser that was asked to have `taps`."""
    found, recovered = decoded.found, decoded.recovered
    symbol_ps, copy = 1e12 / found.record.symbol_rate_hz, found.copy_symbols
    if copy is not None and copy < _NEAREST_COPY:
        yield (
            f"Y repeats X within a few symbols ({copy}), so the equaliser adds the two copies and "
            "the SNR is up to 3 dB too high: delay Y by 50 symbols or more"
        )
    elif copy is not None and recovered.taps.shape[2] < taps:
        yield (
            f"Y repeats X within the equaliser's reach ({copy} symbols). Adding the copies would "
            f"raise the SNR, so only {recovered.taps.shape[2]} taps were used"
        )
    if len({each.conjugated for each in found.streams}) > 1:
        name = next(each.name.upper() for each in found.streams if each.conjugated)
        yield (
            f"{name} alone arrives conjugated, which was allowed for: one modulator's Q is "
            "inverted, so check its bias and the polarity of its drive"
        )
    for stream in found.streams:
        if abs(stream.skew) > SLIGHT_SKEW and not widely_linear:
            yield (
                f"the transmitter has IQ skew on {stream.name.upper()} (Q is "
                f"{stream.skew * symbol_ps:+.1f} ps late), which lowers the SNR: correct it at "
                "the AWG, or set equaliser.widely_linear"
            )
        if stream.pattern.has_own_labels:
            yield (
                "the constellation has no known shape, so its bit labels are labdsp's own and the "
                "BER and GMI may be worse than yours: give its points and labels"
            )
    # On a still link, the Kerr effect or the LO's phase noise after a long fibre raises the step.
    is_costly = recovered.is_tracked and recovered.step * recovered.taps[0].size > _COSTLY_STEP
    if is_costly and sop_rad_s != 0:
        yield (
            f"the channel changes fast (the equaliser's step was raised to {recovered.step:.1g}), "
            "as when the polarization turns, and following it lowers the SNR: try fewer taps"
        )


def phase_track(decoded: Decoded) -> Real:
    """(symbols,), the carrier's phase as the first stream saw it."""
    return np.asarray(-np.unwrap(np.angle(decoded.recovered.phasors[0]).astype(float)))


def panels(decoded: Decoded, budget: Mapping[str, Any]) -> list[Panel]:
    """The spectrum, the taps, the phase, the SNR budget and the symbols; for PAM an eye diagram."""
    found, rows = (
        decoded.found,
        list(zip(decoded.found.streams, decoded.outputs, decoded.labels, strict=True)),
    )
    clouds = {x.name.upper(): row[labels >= 0] for x, row, labels in rows if np.iscomplexobj(row)}
    phase_rad = phase_track(decoded) if found.trained.has_phase else None
    step_s = 1 / found.record.symbol_rate_hz
    sheet = common.panels(found.record, decoded.recovered.taps, phase_rad, step_s, clouds)
    band_ghz = np.array([-0.5e-9, 0.5e-9]) * found.record.symbol_rate_hz
    sheet += budget_panels(budget, "Frequency from the carrier (GHz)", band_ghz)
    sheet += [] if np.iscomplexobj(decoded.outputs) else [pam_figures.histogram(decoded)]
    return sheet + [
        _eye(decoded, n) for n, x in enumerate(found.streams) if x.pattern.points.is_real
    ]


def _eye(decoded: Decoded, row: int) -> Panel:
    """The signal after the trained taps, interpolated, with one trace for each two symbols."""
    trained, signal = decoded.found.trained, decoded.found.acquired.signal
    start, phasors = trained.stretch.start, trained.phasors[row, :_EYE_SYMBOLS]
    offsets = range(1 if decoded.found.record.is_symbol_spaced else 2)
    parts = [trained.filter(signal[:, n:], start, _EYE_SYMBOLS)[row] * phasors for n in offsets]
    wave = np.transpose(parts).ravel().real
    fine = (
        scipy.fft.irfft(scipy.fft.rfft(wave), _EYE_POINTS * _EYE_SYMBOLS) * _EYE_POINTS / len(parts)
    )
    steps = np.r_[-_EYE_POINTS : _EYE_POINTS + 1, 0]
    traces = fine[np.arange(20, _EYE_SYMBOLS - 20, 2)[:, None] * _EYE_POINTS + steps]
    traces[:, -1] = np.nan
    series = {"": (np.tile(steps / _EYE_POINTS, len(traces)), traces.ravel())}
    name = decoded.found.streams[row].name.upper()
    return Panel(
        f"Eye diagram of {name}, {'linearly ' * bool(decoded.detected)}equalised",
        "Time (symbols)",
        "Level",
        series,
    )
