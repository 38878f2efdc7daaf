"""Finding the whole frame in a waveform: which cells are known, and what the rest carry."""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Array, Complex, Integer, Mask
from labdsp.coding.pair_detection import NO_SYMBOL
from labdsp.errors import SettingsError
from labdsp.systems.imported import subcarriers as rows_of
from labdsp.systems.imported.constellations import Fit, fit_constellations
from labdsp.systems.imported.framing import (
    EMPTY,
    Frames,
    first_of_training,
    group_frames,
    is_lit,
    power,
    recurs,
    stands_out,
)
from labdsp.systems.imported.settings import FrameSettings
from labdsp.systems.imported.symbols import Symbols, find_symbols
from labdsp.systems.ofdm.frame import Cells, Frame

_FEWEST_SUBCARRIERS = 6
_STRAY = 0.08
"""A subcarrier that fits no constellation is distortion if it has under this share of the power."""
_DOUBTFUL = 0.42
"""A cell this far from its point, in spacings along one axis, might have been its neighbour."""
_MOST_DOUBTFUL = 5e-3


@dataclass(frozen=True, eq=False)
class Found:
    """A frame and its payload.

    Attributes:
        frame: As the modulator sends it.
        labels: (used, polarizations, symbols of a period).
        starts: (frames,), each one's first sample in the waveform.
        error: The waveform's own EVM, as a ratio, from clipping, rounding and filters.
        doubtful: The share of the data cells that this leaves near the edge of their region.
    """

    frame: Frame
    labels: Integer
    starts: Integer
    error: float
    doubtful: float


@dataclass(frozen=True, eq=False)
class _Rows:
    """One polarization's subcarriers; `labels` and `errors` are (subcarriers, frames, symbols)."""

    fit: Fit
    is_pilot: Mask
    labels: Integer
    errors: Complex

    @property
    def is_data(self) -> Mask:
        return (self.fit.kinds >= 0) & ~self.is_pilot


def find_frame(field: Complex, sample_rate_hz: float, given: FrameSettings) -> Found:
    """From one period (polarizations, samples). A `SettingsError` names the key that is needed."""
    symbols, hermitian = find_symbols(field, given), not np.imag(field).any()
    frames = group_frames(symbols, given)
    special = recurs(frames)
    if special.mean() > 0.9 and special[is_lit(frames.grid)].all():  # one frame, or copies of it
        special = stands_out(frames.grid[:, :, 0])
    lit = is_lit(frames.grid)
    stated = _stated_training(given, frames, symbols, special, lit)
    if not (~special & ~stated).any():
        special = ~lit
    if (special | stated).all():
        raise SettingsError(f"training_symbols leaves no data in a frame of {len(lit)} symbols")

    data = ~special & ~stated
    flat = frames.grid[..., data].reshape(*frames.grid.shape[:2], -1)
    sent = rows_of.sent_subcarriers(flat)
    used = _candidates(flat, sent, hermitian, given)
    cells = frames.grid[used]
    rows = [
        _fit(each, used, data, symbols.fft_size, hermitian, given) for each in cells.swapaxes(0, 1)
    ]
    misfit = _misfit_symbols(cells, rows, data)
    known = (stated | misfit | ~lit) if given.training_symbols else (special | misfit)
    if (known == data).any():
        rows = [
            _fit(x, used, ~known, symbols.fft_size, hermitian, given) for x in cells.swapaxes(0, 1)
        ]
    keep = _explained(cells[..., ~known], used, rows, given)

    first = first_of_training(stated if stated.any() else known, lit) if frames.is_closed else 0
    payload = np.stack([each.labels for each in rows], axis=1)
    errors = np.stack([each.errors for each in rows], axis=1)
    payload, errors = (
        replace(frames, grid=x[keep]).rolled(first, 0).grid for x in (payload, errors)
    )
    frames, known, lit = (
        frames.rolled(first, symbols.period),
        np.roll(known, -first),
        np.roll(lit, -first),
    )
    count = np.flatnonzero(lit)[-1] + 1
    frames, payload, errors = frames.cut(count), payload[..., :count], errors[..., :count]
    if (np.diff(frames.starts) != symbols.length).any():
        raise SettingsError(
            "the symbols of one frame are not evenly spaced. If the gaps lie between frames, give "
            "frame_symbols"
        )
    frame = _lay_out(frames, symbols, used, keep, rows, known[:count], errors)
    frame = replace(frame, sample_rate_hz=sample_rate_hz * symbols.scale)
    _check_one_frame(frames.grid[used[keep], :, 0], frame)
    error, doubtful = _quality(frame, errors)
    labels = payload.reshape(*payload.shape[:2], -1)
    if hermitian:
        frame, labels = _with_mirror(frame, labels)
    strays = np.setdiff1d(sent, [0, *frame.subcarriers])
    starts = np.rint(frames.starts[:, 0] / symbols.scale).astype(int)
    return Found(replace(frame, strays=strays), labels, starts, error, doubtful)


def _stated_training(
    given: FrameSettings, frames: Frames, symbols: Symbols, special: Mask, lit: Mask
) -> Mask:
    """Split and delay needs empty symbols, so there the count may start with some."""
    stated, count = np.zeros(len(lit), bool), given.training_symbols
    if not count:
        return stated
    first = int(lit.argmax())
    if frames.is_closed and len(frames.starts) > 1 and not special[first]:
        first = first_of_training(special, lit)
    empty = round(frames.starts[0, first] / symbols.length)
    if given.y_delay_s and first == lit.argmax() and empty < count:
        count -= empty
    stated[(first + np.arange(min(count, len(lit)))) % len(lit)] = True
    if not recurs(frames)[stated].all():
        raise SettingsError(
            f"the first {given.training_symbols} symbols differ from frame to frame, so they are "
            f"not all training: check training_symbols, and frame_symbols ({len(lit)} was taken)"
        )
    return stated


def _listed(indices: tuple[int, ...] | None, hermitian: bool) -> Integer:
    listed = np.array(indices or (), np.int64)
    return np.unique(np.abs(listed) if hermitian else listed)


def _candidates(cells: Complex, sent: Integer, hermitian: bool, given: FrameSettings) -> Integer:
    """The subcarriers to fit: those of one sideband if the other mirrors it."""
    used = np.setdiff1d(sent, rows_of.images(cells, sent))
    # A bias or a clipped peak moves the carrier's cell, so it counts only if it is like the rest.
    level = power(cells - cells.mean(axis=2, keepdims=True)).mean(axis=(1, 2))
    has_carrier = not hermitian and level[0] > 0.2 * np.median(level[used])
    used = used[(used > 0) | ((used < 0) & (not hermitian)) | ((used == 0) & has_carrier)]
    for key in ("pilot_subcarriers", "data_subcarriers"):
        if len(absent := np.setdiff1d(_listed(getattr(given, key), hermitian), sent)):
            raise SettingsError(
                f"{key} names subcarrier {absent[0]}, which is empty. Indices are signed and count "
                f"from the carrier; those in use run from {sent[0]} to {sent[-1]}"
            )
    if given.data_subcarriers and given.pilot_subcarriers is not None:
        used = _listed(given.data_subcarriers + given.pilot_subcarriers, hermitian)
    if len(used) < _FEWEST_SUBCARRIERS:
        raise SettingsError(
            f"only {len(used)} subcarriers are in use at an fft_size of {len(cells)}, and the "
            f"receiver needs {_FEWEST_SUBCARRIERS}"
        )
    return used


def _fit(
    cells: Complex, used: Integer, data: Mask, size: int, hermitian: bool, given: FrameSettings
) -> _Rows:
    """For one polarization's cells (subcarriers, frames, symbols), from the symbols `data`."""
    own = cells[..., data]
    if (power(own - own[:, :1]).mean() < EMPTY * power(own).mean()) and own.shape[1] > 1:
        own = own[:, :1]  # copies of one frame tell nothing new
    flat = own.reshape(len(own), -1)
    fit = fit_constellations(flat, used, size, given.constellation)
    level = power(flat).mean(axis=1)
    is_absent = level < EMPTY / 2 * np.median(level[level > level.mean() / 4])
    if given.pilot_subcarriers is None:
        is_pilot = rows_of.repeating_pilots(own, used, hermitian)
        rest = ~is_pilot & ~is_absent & ((fit.kinds >= 0) | (level > _STRAY * level.mean()))
        if rest.sum() > 4:
            others = Fit(fit.choices, fit.kinds[rest], fit.gains[rest])
            is_pilot[rest] = rows_of.odd_pilots(flat[rest], others, others.decide(flat[rest])[1])
        is_pilot &= level > _STRAY * np.median(level[~is_absent])
        is_pilot &= ~np.isin(used, _listed(given.data_subcarriers, hermitian))
    else:
        is_pilot = np.isin(used, _listed(given.pilot_subcarriers, hermitian))
    if given.data_subcarriers:
        is_absent |= ~is_pilot & ~np.isin(used, _listed(given.data_subcarriers, hermitian))
    fit = replace(fit, kinds=np.where(is_absent, -1, fit.kinds))
    labels, errors = fit.decide(cells.reshape(len(cells), -1))
    return _Rows(fit, is_pilot, labels.reshape(cells.shape), errors.reshape(cells.shape))


def _misfit_symbols(cells: Complex, rows: list[_Rows], data: Mask) -> Mask:
    """(symbols,): those that in every frame lie off the constellations, or on one ring only."""
    misfit = np.zeros(len(data), bool)
    for own, each in zip(cells.swapaxes(0, 1), rows, strict=True):
        if not each.is_data.any():
            continue
        distance = np.quantile(np.abs(each.errors[each.is_data]), 0.6, axis=0).min(axis=0)
        misfit |= distance > max(0.12, 4 * np.median(distance[data]))
        misfit |= distance > 0.4 + np.median(distance[data])
        level = power(own[each.is_data] / each.fit.gains[each.is_data, None, None])
        scatter = (level.std(axis=0) / (level.mean(axis=0) + 1e-9)).max(axis=0)
        if np.median(scatter[data]) > 0.3 and each.is_data.sum() > 20:
            misfit |= scatter < 0.1
    return misfit


def _explained(cells: Complex, used: Integer, rows: list[_Rows], given: FrameSettings) -> Mask:
    """(subcarriers,): those to keep. What fits no constellation must be too weak to be data."""
    level = power(cells).mean(axis=(2, 3))
    is_kept = np.stack([each.is_data | each.is_pilot for each in rows], axis=1)
    is_data = np.stack([each.is_data for each in rows], axis=1)
    usual = np.median(level[is_data]) if is_data.any() else 0
    unexplained = (~is_kept & (level > _STRAY * usual)).any(axis=1)
    if given.data_subcarriers:
        unexplained &= np.isin(np.abs(used), np.abs(given.data_subcarriers))
    if unexplained.any() or not is_data.any():
        some = ", ".join(map(str, used[unexplained][:6])) + "..." * bool(unexplained.sum() > 6)
        raise SettingsError(
            f"{unexplained.sum()} of {len(used)} subcarriers ({some}) fit no constellation. Name "
            "pilots in pilot_subcarriers, the rest in data_subcarriers, and give training_symbols "
            "and constellation. Precoded, DFT-spread or heavily clipped data cannot be read"
        )
    return np.asarray(is_kept.any(axis=1))


def _lay_out(
    frames: Frames,
    symbols: Symbols,
    used: Integer,
    keep: Mask,
    rows: list[_Rows],
    known: Mask,
    errors: Complex,
) -> Frame:
    cells, lit = frames.grid[used[keep]], is_lit(frames.grid)
    if not (known & lit).any():
        raise SettingsError(
            "no symbol stands out as training: give training_symbols, the number of known symbols "
            "at the start of each frame, and frame_symbols if the waveform holds several frames"
        )
    is_data, is_pilot, kinds, gains = (
        np.stack(parts, axis=1)[keep]
        for parts in zip(
            *((r.is_data, r.is_pilot, r.fit.kinds, r.fit.gains) for r in rows), strict=True
        )
    )
    mean = cells.mean(axis=2)
    level = power(cells[..., ~known]).mean(axis=(2, 3))
    is_fixed = power(cells - mean[:, :, None]).mean(axis=(2, 3)) < 0.05 * level
    # Pilots that change from frame to frame are decided like data, but never counted.
    is_decided = (is_data | (is_pilot & ~is_fixed & (kinds >= 0)))[..., None] & ~known
    scattered = (np.abs(errors) > 0.3).all(axis=2) & is_data[..., None] & ~known
    if (
        scattered.any(axis=(0, 1))[~known].mean() > 0.9
        and np.median(np.abs(errors[is_data])) < 0.05
    ):
        is_decided &= ~scattered
    values = np.where(
        is_decided | (power(mean) < EMPTY * level.max(axis=1)[:, None, None]), 0, mean
    )

    has_data = is_decided.any(axis=2)
    choices, which = np.unique(kinds[has_data], return_inverse=True)
    kinds = np.full(kinds.shape, NO_SYMBOL, np.int8)
    kinds[has_data] = which
    scale = np.sqrt(power(gains[has_data]).mean())
    # A filter's transient spoils a symbol at the period's end, so that one is never counted.
    is_damaged = (np.abs(errors[is_data]) > _DOUBTFUL).mean(axis=0).max(axis=0) > 0.05
    is_damaged &= ~known
    is_damaged[:-1] = False
    is_damaged &= is_damaged.sum() < (~known).sum() / 4
    first = int((known & lit).argmax())
    run = np.arange(first, first + np.append(known[first:], False).argmin())
    steps = np.diff(frames.starts[:, 0], append=frames.starts[0, 0] + symbols.period)
    return Frame(
        sample_rate_hz=1.0,
        fft_size=symbols.fft_size,
        cyclic_prefix=symbols.cyclic_prefix,
        hermitian=False,
        subcarriers=used[keep],
        known=(values / scale).astype(np.complex64),
        is_known=~is_decided,
        training_places=run,
        cells=Cells(
            tuple(rows[0].fit.choices[kind] for kind in choices),
            kinds,
            np.where(has_data, gains / scale, 0),
            is_decided & is_data[..., None] & ~is_damaged,
        ),
        steps=tuple(steps.tolist()),
    )


def _check_one_frame(cells: Complex, frame: Frame) -> None:
    """Refuse a frame whose training recurs within it, since the receiver could start at either."""
    flat = cells.reshape(-1, cells.shape[2])
    first, last = frame.training_places[[0, -1]]
    again = power(flat - flat[:, [first]]).sum(axis=0) < EMPTY * power(flat[:, first]).sum()
    if again[last + 1 :].any():
        apart = int(again[last + 1 :].argmax() + last + 1 - first)
        raise SettingsError(
            f"the training recurs after {apart} symbols, but {flat.shape[1]} symbols are no whole "
            "number of such frames: cut the waveform to whole frames, or correct frame_symbols"
        )


def _quality(frame: Frame, errors: Complex) -> tuple[float, float]:
    assert frame.cells is not None
    cells = frame.cells
    counted = np.broadcast_to(cells.is_counted[:, :, None], errors.shape)
    spacing = np.array([each.spacing for each in cells.constellations])[cells.kinds]
    error = np.sqrt(power(errors * (spacing * cells.gains)[..., None, None])[counted].mean())
    doubtful = (np.maximum(np.abs(errors.real), np.abs(errors.imag))[counted] > _DOUBTFUL).mean()
    if doubtful > _MOST_DOUBTFUL:
        raise SettingsError(
            f"the waveform is too distorted to tell what it carries: {doubtful:.1%} of its cells "
            "lie between two points. Clip it less, or give constellation and training_symbols"
        )
    return float(error), float(doubtful)


def _with_mirror(frame: Frame, labels: Integer) -> tuple[Frame, Integer]:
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
        cells=Cells(
            cells.constellations, both(cells.kinds), both(cells.gains), both(cells.is_counted)
        ),
    ), np.concatenate([mirrored[::-1], labels])
