"""From a capture of any length to its figures."""

import functools
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from labdsp._types import Array, Integer, Mask, Real
from labdsp.analysis.counting import Tally
from labdsp.dsp.dispersion import STANDARD_FIBRE_S2_PER_KM, delay_spread_s
from labdsp.records import COHERENT_LANES, Capture
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.ofdm.cells import decide_cells
from labdsp.systems.ofdm.count import codeword_signals, count_errors, with_evm
from labdsp.systems.ofdm.count_cells import cell_signals, count_cells
from labdsp.systems.ofdm.decode import Decoded, decode
from labdsp.systems.ofdm.frame import DATA, Frame, Payload
from labdsp.systems.ofdm.front_end import least_offset_hz, longest_km
from labdsp.systems.ofdm.panels import panels
from labdsp.systems.ofdm.pieces import Piece, pieces
from labdsp.systems.ofdm.track import phase_rate
from labdsp.systems.result import Result, Signals

Listener = Callable[[Decoded, Integer, Mask], None]
"""Takes a piece's codewords, its symbols, and which pairs of them count."""


def receive_frame(
    capture: Capture,
    frame: Frame,
    payload: Payload,
    options: ReceiverOptions,
    listener: Listener | None = None,
    lanes: tuple[str, ...] = COHERENT_LANES,
) -> Result:
    """Decode a record on these lanes, and count its errors."""
    combine = options.sidebands == "combined"
    tallies: dict[str, Tally] = {}
    warnings: dict[str, str] = {}
    figures, weights = [], []
    record = _FreshPieces(capture, lanes, frame, options)
    first = None
    for piece, fresh in record:
        first = first or (piece, fresh)
        for name, tally in _count(piece, frame, payload, fresh, combine, listener).items():
            tallies[name] = tallies[name] + tally if name in tallies else tally
        figures.append(_link_figures(piece, frame))
        weights.append(np.count_nonzero(fresh))
        for warning in (*piece.warnings, *piece.equalised.warnings, *_link_warnings(piece, frame)):
            warnings.setdefault(warning.partition("(")[0], warning)  # once, whatever its figure

    assert first is not None
    shared = [key for key in figures[0] if all(key in each for each in figures)]
    mean = {key: np.average([each[key] for each in figures], 0, weights) for key in shared}
    mean["subcarrier_snr_db"] = (10 * np.log10(mean["subcarrier_snr_db"])).round(2)
    facts = {
        "subcarriers": frame.subcarriers.tolist(),
        "sidebands": options.sidebands if frame.hermitian else "independent",
        "spectrum_inverted": piece.record.acquisition.inverted,
        "pieces": len(figures),
    }
    if frame.hermitian or frame.is_real:
        facts["spectrum_inverted"] = None
    if frame.is_real:
        facts["sidebands"] = None
    return Result(
        {name: tally.result() for name, tally in tallies.items()},
        {**{key: value.tolist() for key, value in mean.items()}, **facts},
        (*warnings.values(), *_count_warnings(tallies)),
        functools.partial(panels, first[0].record, first[0].equalised, frame),
        functools.partial(_signals, record if weights[1:] else [first], frame, payload, combine),
    )


@dataclass(frozen=True)
class _FreshPieces:
    """A record's pieces, each with the symbols (or pairs) that follow its predecessor's last."""

    capture: Capture
    lanes: tuple[str, ...]
    frame: Frame
    options: ReceiverOptions

    def __iter__(self) -> Iterator[tuple[Piece, Mask]]:
        frame, counted_until_s = self.frame, -np.inf
        for piece in pieces(self.capture, self.lanes, frame, self.options):
            step, lock = 1 if frame.cells else 2, piece.record.lock
            times_s = piece.start_s + lock.starts_s(frame, piece.record.symbols[::step])
            fresh = times_s > counted_until_s
            counted_until_s = max(counted_until_s, times_s[-1] + frame.symbol_s * step / 2)
            if fresh.any():
                yield piece, fresh


def _signals(
    record: Iterable[tuple[Piece, Mask]], frame: Frame, payload: Payload, combine: bool
) -> Signals:
    """The arrays of what `_count` counts."""
    parts: list[dict[str, tuple[Array, ...]]] = []
    channels, phases = [], []
    for piece, fresh in record:
        found, symbols = piece.equalised, piece.record.symbols
        if frame.cells:
            cells = decide_cells(found.grid, frame, symbols, found.channel, combine, True)
            parts.append({DATA: cell_signals(cells, frame, payload[DATA], symbols, fresh, combine)})
        else:
            decoded = decode(found.grid, frame, found.channel, combine)
            parts.append(codeword_signals(decoded, found, frame, payload, symbols, fresh))
        channels.append(found.channel.matrices)
        phases.append(found.phase_rad.mean(axis=0)[fresh.repeat(len(symbols) // len(fresh))])
    llr, sent, points = (
        {name: np.concatenate([part[name][n] for part in parts]) for name in parts[0]}
        for n in range(3)
    )
    return Signals(llr, sent, points, channels[0], np.concatenate(phases))


def _count(
    piece: Piece,
    frame: Frame,
    payload: Payload,
    fresh: Mask,
    combine: bool,
    listener: Listener | None,
) -> dict[str, Tally]:
    """The last decisions, and the only use of the payload."""
    equalised, symbols = piece.equalised, piece.record.symbols
    if frame.cells:
        cells = decide_cells(equalised.grid, frame, symbols, equalised.channel, combine, True)
        tally = count_cells(cells, frame, payload[DATA], symbols, fresh, equalised.fitted, combine)
        return {DATA: tally}
    decoded = decode(equalised.grid, frame, equalised.channel, combine)
    tallies = count_errors(decoded, frame, payload, symbols, fresh)
    if listener:
        listener(decoded, symbols, fresh)
    return with_evm(tallies, decoded, equalised, frame, payload, symbols, fresh)


def _link_figures(piece: Piece, frame: Frame) -> dict[str, Any]:
    """Those that this frame and these lanes can tell. The SNR is not yet in decibels."""
    record, channel = piece.record, piece.equalised.channel
    lock, sign = record.lock, -1 if record.acquisition.inverted else 1
    rate_rad = phase_rate(piece.equalised.phase_rad.mean(axis=0), record.symbols)
    dispersion_s2 = lock.dispersion_s2 + channel.dispersion_s2
    figures = {
        "pdl_db": channel.pdl_db.mean() if frame.polarizations == 2 else None,
        "cfo_hz": sign * (lock.carrier_hz + rate_rad / (2 * np.pi * frame.symbol_s)),
        "sfo_ppm": None,
        "length_km": sign * dispersion_s2 / STANDARD_FIBRE_S2_PER_KM,
        "iq_gain": record.errors.gain,
        "iq_phase_deg": sign * np.degrees(record.errors.phase_rad),
        "iq_skew_ps": record.errors.skew_s * 1e12,
    }
    if not longest_km(frame, np.inf):
        del figures["length_km"]
    if frame.is_real:
        figures = {}
    if lock.has_clock:
        figures["sfo_ppm"] = (lock.sample_rate_hz / frame.sample_rate_hz - 1) * 1e6
    figures["subcarrier_snr_db"] = _subcarrier_snr(piece, frame)
    return {key: value for key, value in figures.items() if value is not None}


def _subcarrier_snr(piece: Piece, frame: Frame) -> Real:
    """(used,): after whitening, for a cell of the power that the subcarrier is sent with."""
    channel = piece.equalised.channel
    snr = (channel.matrices.conj() * np.linalg.solve(channel.noise, channel.matrices)).sum(1).real
    if frame.cells:
        pilots = np.square(
            np.abs(frame.known[:, :, ~frame.is_training(np.arange(frame.frame_symbols))])
        )
        snr = snr * np.where(frame.cells.gains, np.abs(frame.cells.gains) ** 2, pilots.mean(axis=2))
    return np.maximum(snr.mean(axis=1), 1e-6)


def _link_warnings(piece: Piece, frame: Frame) -> Iterator[str]:
    least_hz = least_offset_hz(frame)
    if abs(piece.record.lock.carrier_hz) < least_hz and frame.polarizations == 2:
        yield (
            "with little or no carrier offset, IQ imbalance, skew and dark or crossed lanes can "
            "pass for channel, so the PDL may include them; an offset above "
            f"{np.ceil(least_hz / 1e6):.0f} MHz settles it"
        )
    left_s2 = piece.equalised.channel.dispersion_s2 * bool(longest_km(frame, np.inf))
    prefix_s = frame.cyclic_prefix / frame.sample_rate_hz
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
