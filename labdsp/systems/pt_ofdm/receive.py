"""From a capture of any length to its figures."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labdsp.dsp.dispersion import STANDARD_FIBRE_S2_PER_KM, delay_spread_s
from labdsp.errors import DecodeError
from labdsp.records import COHERENT_LANES, Capture, Reference
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.lanes import RawLanes, select_lanes
from labdsp.systems.pt_ofdm.chain import Equalised, Synchronised, demodulate
from labdsp.systems.pt_ofdm.checks import DriftError
from labdsp.systems.pt_ofdm.count import Tally, count_errors
from labdsp.systems.pt_ofdm.decode import Decoded
from labdsp.systems.pt_ofdm.frame import Frame, restore
from labdsp.systems.pt_ofdm.front_end import check_rate, least_offset_hz
from labdsp.systems.pt_ofdm.panels import panels
from labdsp.systems.result import Result

_PIECE_FRAMES = 32
"""A longer record is cut into pieces, each with its own carrier, clock and channel."""
_FEWEST_FRAMES = 2.2
_OVERLAP_SYMBOLS = 8


@dataclass(frozen=True, eq=False)
class _Piece:
    start_s: float
    record: Synchronised
    equalised: Equalised
    decoded: Decoded
    warnings: tuple[str, ...]


def receive(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """Decode a record and count its errors."""
    frame, payload = restore(reference)
    tallies: dict[str, Tally] = {}
    warnings: dict[str, str] = {}
    figures, weights = [], []
    counted_until_s, draw, post_fec = -np.inf, None, None
    if frame.settings.fec:
        from labdsp.systems.pt_ofdm.coded import PostFec  # only coded captures pay for the import

        post_fec = PostFec(frame, payload, frame.settings.fec, reference)
    for piece in _pieces(capture, frame, options):
        lock, symbols = piece.record.lock, piece.record.symbols
        # Pieces overlap, so each counts only the pairs of symbols after its predecessor's last.
        times_s = piece.start_s + lock.start_s + symbols[::2] * lock.symbol_s(frame)
        fresh, counted_until_s = times_s > counted_until_s, times_s[-1] + frame.symbol_s
        for name, tally in count_errors(piece.decoded, frame, payload, symbols, fresh).items():
            tallies[name] = tallies[name] + tally if name in tallies else tally
        if post_fec:
            post_fec.add(piece.decoded, symbols, fresh)
        figures.append(_link_figures(piece, frame))
        weights.append(np.count_nonzero(fresh))
        for warning in (*piece.warnings, *piece.equalised.warnings, *_link_warnings(piece, frame)):
            warnings.setdefault(warning.partition("(")[0], warning)  # once, whatever its figure
        draw = draw or functools.partial(panels, piece.record, piece.equalised, frame)

    mean = {key: np.average([each[key] for each in figures], 0, weights) for key in figures[0]}
    facts = {
        "sidebands": "independent" if frame.settings.iq else options.sidebands,
        "spectrum_inverted": piece.record.acquisition.inverted if frame.settings.iq else None,
        "pieces": len(figures),
    }
    result = Result(
        {name: tally.result() for name, tally in tallies.items()},
        {**{key: value.tolist() for key, value in mean.items()}, **facts},
        (*warnings.values(), *_count_warnings(tallies)),
        draw or list,
    )
    return post_fec.extend(result) if post_fec else result


def _pieces(capture: Capture, frame: Frame, options: ReceiverOptions) -> Iterator[_Piece]:
    """Demodulate the record in order, in shorter pieces wherever the channel drifts."""
    frame_samples = frame.duration_s * capture.sample_rate_hz
    fewest = int((_FEWEST_FRAMES * frame.duration_s + 4 * frame.symbol_s) * capture.sample_rate_hz)
    check_rate(capture.sample_rate_hz, frame)
    if capture.length < fewest:
        raise DecodeError(
            f"the record is too short: it has {capture.length} samples a lane, and this frame "
            f"needs {fewest} at {capture.sample_rate_hz / 1e9:g} GS/s"
        )
    overlap = int(_OVERLAP_SYMBOLS * frame.symbol_s * capture.sample_rate_hz)
    longest, start = _PIECE_FRAMES * frame_samples, 0
    while start < capture.length:
        remaining = capture.length - start
        stop = start + round(remaining / np.ceil(remaining / longest))
        first = max(0, start - overlap)
        lanes = select_lanes(capture.cut(first, stop), COHERENT_LANES, options.skew_ps)
        try:
            yield _demodulate(lanes, frame, options, first / capture.sample_rate_hz)
            start = stop
        except DriftError:
            longest = (stop - start + 1) / 2
            if longest < 1.5 * fewest:
                raise


def _demodulate(lanes: RawLanes, frame: Frame, options: ReceiverOptions, start_s: float) -> _Piece:
    """Some receivers turn X and Y in opposite senses, so a failure is tried that way too."""
    try:
        return _Piece(start_s, *demodulate(lanes, frame, options), lanes.warnings)
    except DecodeError as failure:
        try:
            stages = demodulate(replace(lanes, gains=lanes.gains * [1, 1, 1, -1]), frame, options)
        except DecodeError:
            raise failure from None
    note = "the spectra of X and Y are mirror images of each other, so lane YQ was inverted"
    return _Piece(start_s, *stages, (*lanes.warnings, note))


def _link_figures(piece: _Piece, frame: Frame) -> dict[str, Any]:
    record, channel = piece.record, piece.equalised.channel
    lock, sign = record.lock, -1 if record.acquisition.inverted else 1
    phase_rad = piece.equalised.phase_rad.mean(axis=0)
    drift_hz = (phase_rad[-1] - phase_rad[0]) / (2 * np.pi * (len(phase_rad) - 1) * frame.symbol_s)
    dispersion_s2 = lock.dispersion_s2 + channel.dispersion_s2
    return {
        "pdl_db": channel.pdl_db.mean(),
        "cfo_hz": sign * (lock.carrier_hz + drift_hz),
        "sfo_ppm": (lock.sample_rate_hz / frame.settings.sample_rate_hz - 1) * 1e6,
        "length_km": sign * dispersion_s2 / STANDARD_FIBRE_S2_PER_KM,
        "iq_gain": record.errors.gain,
        "iq_phase_deg": sign * np.degrees(record.errors.phase_rad),
        "iq_skew_ps": record.errors.skew_s * 1e12,
    }


def _link_warnings(piece: _Piece, frame: Frame) -> Iterator[str]:
    least_hz = least_offset_hz(frame)
    if abs(piece.record.lock.carrier_hz) < least_hz:
        yield (
            "with little or no carrier offset, IQ imbalance, skew and dark or crossed lanes can "
            "pass for channel, so the PDL may include them; an offset above "
            f"{np.ceil(least_hz / 1e6):.0f} MHz settles it"
        )
    left_s2 = piece.equalised.channel.dispersion_s2
    prefix_s = frame.settings.cyclic_prefix / frame.settings.sample_rate_hz
    if delay_spread_s(left_s2, 2 * frame.edge_hz) > max(prefix_s / 2, 2 / frame.edge_hz):
        yield (
            f"dispersion is left uncorrected ({abs(left_s2 / STANDARD_FIBRE_S2_PER_KM):.0f} km of "
            "it), which can lower Q: correct --length-km or leave it out"
        )


def _count_warnings(tallies: dict[str, Tally]) -> Iterator[str]:
    for name, tally in tallies.items():
        if tally.count.errors > 3 * tally.expected + 30:
            yield (
                f"{name} has {tally.count.errors} errors where its decoder expects "
                f"{tally.expected:.0f}: the noise is not Gaussian, so trust q_db, not q_soft_db"
            )
