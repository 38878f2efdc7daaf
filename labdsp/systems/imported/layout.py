"""From what a waveform sends, whether that was found or stated, to the receiver's frame."""

import math
from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Array, Complex, Integer, Mask, Real
from labdsp.coding import maxwell_boltzmann
from labdsp.coding.pair_detection import NO_SYMBOL
from labdsp.coding.recognise.rows import RowFit
from labdsp.dsp.precoding import Precoding
from labdsp.errors import SettingsError
from labdsp.systems.imported.framing import EMPTY, Frames, is_lit, power
from labdsp.systems.imported.settings import FrameSettings
from labdsp.systems.imported.symbols import Symbols
from labdsp.systems.ofdm.frame import Cells, Frame

_BORROWED = 0.05
"""A frame without training gives up this share of its data, but no more than four symbols."""
_SHAPING_NATS = 12.0
"""By how much shaping must shorten the payload's description. Chance does so once in a million."""


@dataclass(frozen=True, eq=False)
class Sent:
    """The content of a waveform; of its upper sideband, if it is real.

    Attributes:
        symbols: How the waveform was cut.
        frames: Their grid is (used, polarizations, frames, symbols).
        subcarriers: (used,), ascending.
        fit: Its kinds and gains are (used, polarizations).
        labels: Like the grid.
        is_decided: (used, polarizations, symbols), the cells that a receiver is not told.
        is_counted: Those of them that hold payload.
        precoding: What was done to the data.
        strays: Every bin that holds anything.
        doubtful: The share of the data cells that lie near the edge of their point's region.
        scatter: Their r.m.s. distance from their points, in spacings.
    """

    symbols: Symbols
    frames: Frames
    subcarriers: Integer
    fit: RowFit
    labels: Integer
    is_decided: Mask
    is_counted: Mask
    precoding: Precoding
    strays: Integer
    doubtful: float = 0.0
    scatter: float = 0.0


@dataclass(frozen=True, eq=False)
class Found:
    """A frame and its payload.

    Attributes:
        frame: As the modulator sends it.
        labels: (used, polarizations, symbols of a period).
        starts: (frames,), each one's first sample in the waveform.
        borrowed: How many data symbols serve as training.
        error: The waveform's own EVM, as a ratio, from clipping, rounding and filters.
        doubtful: The share of the data cells that this leaves near the edge of their region.
    """

    frame: Frame
    labels: Integer
    starts: Integer
    borrowed: int
    error: float
    doubtful: float


def lay_out(sent: Sent, sample_rate_hz: float, given: FrameSettings) -> Found:
    """The frame for a waveform at this rate. A `SettingsError` names the key that is needed."""
    symbols, frames, baseband = sent.symbols, sent.frames, sent.symbols.baseband
    sent, borrowed = _with_training(sent, given)
    known, mean = np.asarray(~sent.is_decided.any(axis=(0, 1))), frames.grid.mean(axis=2)
    level = power(frames.grid[..., ~known]).mean(axis=(2, 3)).max(axis=1)
    values = np.where(sent.is_decided | (power(mean) < EMPTY * level[:, None, None]), 0, mean)

    has_data = sent.is_decided.any(axis=2) & (sent.fit.kinds >= 0)
    choices, which = np.unique(sent.fit.kinds[has_data], return_inverse=True)
    kinds = np.full(has_data.shape, NO_SYMBOL, np.int8)
    kinds[has_data] = which
    cells = Cells(
        tuple(sent.fit.choices[kind] for kind in choices),
        kinds,
        np.where(has_data, sent.fit.gains, 0),
        sent.is_counted,
        precoding=sent.precoding,
        has_payload=given.payload_known,
    )
    labels = sent.labels.reshape(*kinds.shape, -1)
    error = _error(sent, cells, labels)
    cells = replace(cells, shaping=_shaping(cells, sent.labels))
    scale = np.sqrt(cells.power[has_data].mean())

    first = int((known & is_lit(frames.grid)).argmax())
    steps = np.diff(frames.starts[:, 0], append=frames.starts[0, 0] + symbols.period)
    frame = Frame(
        sample_rate_hz=sample_rate_hz * baseband.scale,
        fft_size=symbols.fft_size,
        cyclic_prefix=symbols.cyclic_prefix,
        filler=symbols.length - symbols.fft_size - symbols.cyclic_prefix,
        starts=_starts_in_a_frame(frames, symbols, given),
        hermitian=False,
        subcarriers=sent.subcarriers,
        known=(values / scale).astype(np.complex64),
        is_known=~sent.is_decided,
        training_places=np.arange(first, first + np.append(known[first:], False).argmin()),
        cells=replace(cells, gains=cells.gains / scale),
        steps=tuple(steps.tolist()),
        # A carrier starts anew with each period.
        has_own_gains=frames.is_levelled or bool(baseband.carrier),
        carrier_hz=baseband.carrier * sample_rate_hz,
        has_image=baseband.has_image,
        q_delay_s=baseband.q_delay / sample_rate_hz,
    )
    _check_one_frame(frames.grid[:, :, 0], frame)
    if baseband.hermitian:
        frame, labels = with_mirror(frame, labels)
    frame = replace(frame, strays=np.setdiff1d(sent.strays, [0, *frame.subcarriers]))
    starts = np.rint(frames.starts[:, 0] / baseband.scale).astype(int)
    return Found(frame, labels, starts, borrowed, error, sent.doubtful)


def _with_training(sent: Sent, given: FrameSettings) -> tuple[Sent, int]:
    """A frame that has pilots alone gives up its first data symbols, and says how many."""
    grid, has_data = sent.frames.grid, sent.is_decided.any(axis=(0, 1))
    if (~has_data & is_lit(grid)).any():
        return sent, 0
    is_pilot = ~sent.is_counted[..., has_data] & (power(grid[:, :, 0, has_data]) > EMPTY)
    is_meant = given.training_symbols == 0 or is_pilot.any(axis=(0, 1)).mean() > 0.8
    copies = power(grid - grid[:, :, :1]).mean() < EMPTY * power(grid).mean()
    if not (is_meant and given.payload_known and copies):
        raise SettingsError(
            "no symbol stands out as training: give training_symbols, the number of known symbols "
            "at the start of each frame, and frame_symbols if the waveform holds several frames. "
            + ("With no training, give 0" if given.payload_known else "An unknown payload needs it")
        )
    count = min(
        max(math.ceil(_BORROWED * has_data.sum()), 2 * grid.shape[1]), 4, has_data.sum() // 2
    )
    rest = np.cumsum(has_data) > count
    sent = replace(sent, is_decided=sent.is_decided & rest, is_counted=sent.is_counted & rest)
    return sent, int(count)


def _starts_in_a_frame(frames: Frames, symbols: Symbols, given: FrameSettings) -> Integer | None:
    """(symbols,), or None where they are evenly spaced."""
    starts = frames.starts - frames.starts[:, :1]
    if (starts != starts[0]).any():
        raise SettingsError(
            "the symbols are not spaced alike in every frame. "
            + given.advice("frame_symbols" if given.is_laid_out else "symbol_starts")
        )
    return None if (np.diff(starts[0]) == symbols.length).all() else starts[0]


def _error(sent: Sent, cells: Cells, labels: Integer) -> float:
    grid = sent.frames.grid
    wanted = (cells.points(labels) * cells.gains[..., None]).reshape(grid.shape)
    seen = sent.precoding.undo(grid, sent.subcarriers, np.arange(grid.shape[3]))
    errors, energy = (power(x).sum(axis=2)[sent.is_counted].sum() for x in (seen - wanted, wanted))
    return float(np.sqrt(errors / energy))


def _shaping(cells: Cells, labels: Integer) -> Real | None:
    """(used, polarizations): the nu of any shaping, one for each constellation or subcarrier.

    `labels` is (used, polarizations, frames, symbols). The shortest description of them wins.
    """
    is_copy = (labels == labels[:, :, :1])[
        np.broadcast_to(cells.is_counted[:, :, None], labels.shape)
    ].all()
    labels = labels[:, :, :1] if is_copy else labels
    nu, counts = np.zeros(cells.kinds.shape), cells.is_counted.sum(axis=2) * labels.shape[2]
    energies = power(cells.points(labels.reshape(*nu.shape, -1))).reshape(labels.shape)
    energies = (energies.sum(axis=2) * cells.is_counted).sum(axis=2) / np.maximum(counts, 1)
    for kind, points in enumerate(cells.constellations):
        rows = (cells.kinds == kind) & (counts > 0)
        if not rows.any() or np.ptp(np.abs(points.values)) < 0.01:
            continue
        own, count = energies[rows], counts[rows]
        mean = np.full(len(own), own @ count / count.sum())
        nats = [
            count.sum() * math.log(len(points.values)),
            count @ maxwell_boltzmann.cross_entropy_nats(points, mean) + _SHAPING_NATS,
            count @ maxwell_boltzmann.cross_entropy_nats(points, own)
            + 2 * _SHAPING_NATS
            + np.log(count + 8).sum() / 2,
        ]
        if best := int(np.argmin(nats)):
            nu[rows] = maxwell_boltzmann.nu_for_energy(points, mean if best == 1 else own)
    return nu if nu.any() else None


def _check_one_frame(cells: Complex, frame: Frame) -> None:
    """Refuse a frame whose training recurs within it, since the receiver could start at either."""
    flat = cells.reshape(-1, cells.shape[2])
    first, last = frame.training_places[[0, -1]]
    again = power(flat - flat[:, [first]]).sum(axis=0) < EMPTY * power(flat[:, first]).sum()
    if again[last + 1 :].any():
        apart = int(again[last + 1 :].argmax() + last + 1 - first)
        raise SettingsError(
            f"the training recurs after {apart} symbols, but {flat.shape[1]} symbols are no whole "
            "number of such frames: cut the waveform to whole frames, correct frame_symbols, or "
            "list the symbols of the whole frames in symbol_starts"
        )


def with_mirror(frame: Frame, labels: Integer) -> tuple[Frame, Integer]:
    """Both sidebands of a real waveform, from the upper one."""
    assert frame.cells is not None
    cells, mirrored = frame.cells, labels.copy()
    for kind, each in enumerate(cells.constellations):
        mirrored[cells.kinds == kind] = each.nearest(each.values.conj())[
            labels[cells.kinds == kind]
        ]

    def both(values: Array) -> Array:
        return np.concatenate(
            [values[::-1].conj() if np.iscomplexobj(values) else values[::-1], values]
        )

    return replace(
        frame,
        hermitian=True,
        subcarriers=np.concatenate([-frame.subcarriers[::-1], frame.subcarriers]),
        known=both(frame.known),
        is_known=both(frame.is_known),
        cells=cells.with_rows(both),
    ), np.concatenate([mirrored[::-1], labels])
