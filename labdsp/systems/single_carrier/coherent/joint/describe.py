"""What the joint receiver says of the link: its figures, its channel, its warnings and plots."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from labdsp._types import Complex, Real
from labdsp.analysis import polarization, snr_matrix
from labdsp.analysis.measured_channel import MeasuredChannel
from labdsp.dsp.dispersion import STANDARD_FIBRE_S2_PER_KM
from labdsp.dsp.response import POINTS, channel_response
from labdsp.dsp.single_carrier.pair_filter import BLOCK_SYMBOLS
from labdsp.frontend.fibre import Optics
from labdsp.systems.result import Panel, SymbolRun
from labdsp.systems.single_carrier import common
from labdsp.systems.single_carrier.coherent.budget import most_eepn, shares_of
from labdsp.systems.single_carrier.coherent.describe import BAND, y_delay
from labdsp.systems.single_carrier.coherent.frame import Frame
from labdsp.systems.single_carrier.coherent.joint.count import Counted, Residue
from labdsp.systems.single_carrier.coherent.joint.equalise import Equalised, over

_BLOCK_SYMBOLS, _BLOCKS, _REACH = 1024, 8, 12
_STRONG_IMAGE = 0.01
"""An image of this power limits a receiver that leaves it in to an SNR of 20 dB."""


def responses(done: Equalised, frame: Frame) -> tuple[Complex, int]:
    """The channel (blocks, frequencies, lanes, rows), and the symbols from block to block.

    It is measured with all the sent symbols, after they have been decoded.
    """
    count, total = len(frame.symbols), len(done.symbols) - _BLOCK_SYMBOLS
    blocks = max(_BLOCKS // count, 2)
    spacing = int(min(done.filter.tracked_symbols or total, total / (blocks - 1)))
    spacing, reach = (
        max(spacing, _BLOCK_SYMBOLS),
        min(max(done.filter.taps.shape[4] // 2, 4), _REACH),
    )
    late = np.rint((done.comb.starts_s[0] - done.comb.starts_s[-1]) / done.comb.symbol_s)
    found = []
    for at in range(0, total + 1, spacing)[:blocks]:
        symbols, turns = done.symbols[at : at + _BLOCK_SYMBOLS], done.factors[at:][:_BLOCK_SYMBOLS]
        sent = over(frame.symbols, symbols)
        for k in np.flatnonzero(late):  # the first group's signal is aligned with X
            shifted = range(symbols.start + int(late[k]), symbols.stop + int(late[k]))
            sent[k, -1] = over(frame.symbols[k, -1], shifted)
        seen = done.signal[:count, :, 2 * at : 2 * (at + _BLOCK_SYMBOLS)] * turns.repeat(2)
        found.append([channel_response(*each, reach) for each in zip(seen, sent, strict=True)])
    return np.array(found).reshape(len(found), count * POINTS, *found[0][0].shape[1:]), spacing


def link_figures(done: Equalised, frame: Frame, carrier_hz: float) -> dict[str, Any]:
    """By their JSON keys; None for what this record cannot tell."""
    comb, record, sign = done.comb, done.record, -1 if done.comb.conjugated else 1
    steps = done.factors[:: BLOCK_SYMBOLS // 8]
    drift_rad = np.angle(steps[1:] * steps[:-1].conj()).mean(dtype=float) / (BLOCK_SYMBOLS // 8)
    drift_hz = -sign * drift_rad / (2 * np.pi * comb.symbol_s)
    figures: dict[str, Any] = {
        "cfo_hz": float(comb.centres_hz.mean() + drift_hz - carrier_hz),
        "sfo_ppm": comb.clock.ppm if comb.clock else None,
        "length_km": comb.dispersion_s2 / STANDARD_FIBRE_S2_PER_KM or None,
        "conjugated": comb.conjugated,
        "delay_s": float(comb.starts_s[0].mean() % (frame.period * comb.symbol_s)),
    }
    if not record.is_real:
        figures["iq_skew_ps"] = record.errors.skew_s * 1e12
    if done.outputs.shape[1] == done.signal.shape[1] == 2:
        figures |= _polarization_figures(done, frame)
    return figures


def _polarization_figures(done: Equalised, frame: Frame) -> dict[str, Any]:
    (channel, spacing), count, comb = responses(done, frame), len(frame.symbols), done.comb
    channel, rate_hz = channel[:, np.tile(BAND, count)].astype(complex), 1 / comb.symbol_s
    centres = channel.reshape(len(channel), count, -1, 2, 2)
    figures = {
        # A subcarrier is narrow, so all its frequencies are looks at one PDL.
        "pdl_db": polarization.mean_pdl_db(
            centres.swapaxes(1, 2).reshape(-1, count, 2, 2) if count > 1 else channel
        ),
        "xy_delay_ps": float((comb.starts_s[-1] - comb.starts_s[0]).mean() * 1e12),
        "dgd_ps": None,
    }
    if len(comb.starts_s) == 1:  # otherwise a fraction of the delay would pass for DGD
        dgd_s = [
            polarization.mean_dgd_s(x, rate_hz / POINTS)
            for x in centres.swapaxes(0, 1)[:: max(count - 1, 1)]
        ]
        figures["dgd_ps"] = float(np.mean(dgd_s) * 1e12)
        if count > 3 and np.mean(dgd_s) * np.ptp(frame.offsets_hz) < count / 4:
            # Across the subcarriers, a small DGD shows far more clearly than within one.
            middles = centres[:, :, centres.shape[2] // 2 - 4 : centres.shape[2] // 2 + 5].mean(2)
            figures["dgd_ps"] = (
                polarization.mean_dgd_s(middles, np.diff(frame.offsets_hz)[0]) * 1e12
            )
    if len(channel) > 1:
        sent = over(frame.symbols[count // 2], done.symbols[:_BLOCK_SYMBOLS])
        noise = common.unbiased(done.outputs[count // 2, :, :_BLOCK_SYMBOLS], sent)[1]
        noise /= _BLOCK_SYMBOLS * BAND.mean()
        turn_rad = polarization.turn_rad(centres[:, count // 2], noise)
        figures["sop_rad_s"] = None if turn_rad is None else turn_rad * rate_hz / spacing
    return figures


def measured_channel(done: Equalised, frame: Frame) -> MeasuredChannel | None:
    """None for one polarization. Each subcarrier is one flat channel."""
    count, rate_hz = len(frame.symbols), done.record.symbol_rate_hz
    if done.outputs.shape[1] != 2:
        return None
    if count == 1:
        sent, everywhere = over(frame.symbols[0], done.symbols), np.ones(len(done.symbols), bool)
        return MeasuredChannel.of_symbols(sent, done.outputs[0], everywhere, rate_hz)
    at = np.arange(len(done.symbols))[: int(done.filter.tracked_symbols or 0) * 4 or None]
    snr = snr_matrix.of_channel(Residue.measured(done, frame, at).whitened()[1])
    bins = 2 * np.arange(count) + 1 - count
    return MeasuredChannel(bins, np.diff(frame.offsets_hz)[0] / 2, snr, count * rate_hz)


def noise_shares(
    done: Equalised, frame: Frame, counted: Mapping[str, list[Counted]], pdl_db: float | None
) -> dict[str, float]:
    """The share of each cause in the middle subcarrier's noise; nothing for codes."""
    if not frame.patterns:
        return {}
    middle = len(frame.patterns) // 2
    pairs = zip(counted.values(), frame.patterns[middle], strict=True)
    rows = [(x[middle].symbols(), x[middle].words, pattern.points) for x, pattern in pairs]
    power = float(np.square(np.abs(done.signal[middle, :, : 1 << 14])).mean())
    eepn = most_eepn(done.factors, done.record.symbol_rate_hz, done.comb.dispersion_s2)
    return shares_of(rows, done.record, power, pdl_db, eepn)


def optics(done: Equalised, frame: Frame) -> Optics:
    """Where the whole comb lies in the lanes, for back-propagation."""
    comb, rate_hz = done.comb, done.record.symbol_rate_hz
    between_hz = float(np.ptp(frame.offsets_hz))
    edge_hz = (between_hz + (1 + done.record.roll_off) * rate_hz) / 2
    error_s2 = 2 / (2 * np.pi * rate_hz * max(between_hz, rate_hz))
    centre_hz = float(comb.centres_hz.mean())
    return Optics(done.record.errors, centre_hz, edge_hz, comb.dispersion_s2, error_s2)


def symbol_runs(done: Equalised, frame: Frame) -> list[SymbolRun]:
    """None for several subcarriers."""
    if len(frame.symbols) > 1:
        return []
    comb, margin = done.comb, done.filter.taps.shape[4]
    late = round((comb.starts_s[0, 0] - comb.starts_s[-1, 0]) / comb.symbol_s)
    both = np.array([over(frame.symbols[0], done.symbols), done.outputs[0] * done.factors.conj()])
    both[:, -1] = np.roll(both[:, -1], -late, axis=-1)  # back to the time at which Y was sent
    both, channel = both[..., margin + abs(late) : -margin - abs(late)], responses(done, frame)[0]
    (sent, seen), channel = (x.conj() if comb.conjugated else x for x in (both, channel[:, BAND]))
    pulses = done.record.symbol_rate_hz, done.record.roll_off
    delay = y_delay(channel) * (-1 if comb.conjugated else 1)
    return [SymbolRun(sent, seen, channel, delay, frame.period, *pulses)]


def warnings(done: Equalised) -> Iterator[str]:
    """What is amiss with the link."""
    if not done.comb.clock:
        yield (
            "no symbol clock was found, so the equaliser had to follow any drift between the AWG "
            "and the scope: lock their references, or raise the roll-off"
        )
    if len(done.outputs) > 1 and (image := done.image_share) > _STRONG_IMAGE + done.fitted_share:
        yield (
            f"the transmitter has IQ skew or imbalance, which puts up to {image:.0%} of a "
            "subcarrier's power into its mirror. That was undone, but a receiver that takes them "
            "one at a time would do worse"
        )


def phase_track(done: Equalised) -> Real:
    """(symbols,), the carrier's phase."""
    return np.asarray(-np.unwrap(np.angle(done.factors).astype(float)))


def panels(done: Equalised, frame: Frame, counted: Mapping[str, list[Counted]]) -> list[Panel]:
    """The spectrum, the middle subcarrier's taps, the phase, the symbols, and each one's SNR."""
    clouds = {
        name.upper() if name in "xy" else name: np.concatenate([x.symbols()[:4000] for x in each])
        for name, each in counted.items()
    }
    taps = done.filter.taps[len(frame.symbols) // 2, 0, :, : done.signal.shape[1]]
    sheet = common.panels(done.record, taps, phase_track(done), done.comb.symbol_s, clouds)
    if len(frame.symbols) > 1:
        series = {
            name: (frame.offsets_hz / 1e9, np.array([x.tally.result().snr_db for x in each]))
            for name, each in counted.items()
        }
        sheet.insert(3, Panel("Subcarriers", "Frequency (GHz)", "SNR (dB)", series))
    return sheet
