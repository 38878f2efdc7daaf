"""What some symbols carry, found from their cells alone."""

from dataclasses import replace

import numpy as np

from labdsp._types import Array, Complex, Integer, Mask
from labdsp.coding.recognise.rows import RowFit
from labdsp.errors import SettingsError
from labdsp.systems.imported import subcarriers as rows_of
from labdsp.systems.imported.framing import (
    Frames,
    first_of_training,
    group_frames,
    is_lit,
    power,
    recurs,
    stands_out,
)
from labdsp.systems.imported.layout import Sent
from labdsp.systems.imported.payload import DOUBTFUL, NoFitError, PoorFitError, Reader, Rows
from labdsp.systems.imported.settings import FrameSettings
from labdsp.systems.imported.symbols import Symbols

_MOST_DOUBTFUL = 5e-3
_FILLED = 0.75
"""Random data uses at least this share of the different points that chance predicts."""


def read_symbols(symbols: Symbols, given: FrameSettings) -> Sent:
    """Find the frames, the training, the pilots and the data.

    Raises:
        NoFitError: These are probably not the waveform's symbols.
        SettingsError: They are, and the message names the key that is needed.
    """
    try:
        frames = group_frames(symbols, given)
    except SettingsError:  # which matters only if these are the right symbols
        whole = group_frames(symbols, given.model_copy(update={"frame_symbols": None}))
        Reader(whole, symbols, is_lit(whole.grid), given)
        raise
    special, lit = recurs(frames), is_lit(frames.grid)
    if special.mean() > 0.9 and special[lit].all():  # one frame, or copies of it
        special = stands_out(frames.grid[:, :, 0])
    stated = _stated_training(given, frames, symbols, special, lit)
    if (special | stated).all():
        special = ~lit
    data = ~special & ~stated
    reader = Reader(frames, symbols, data if data.any() else lit, given)
    _check_stated(given, frames, stated, data, reader)

    rows = reader.read(data)
    misfit = _misfit_symbols(reader.values(), rows, data)
    known = (stated | misfit | ~lit) if given.training_symbols else (special | misfit)
    if known.all():
        raise NoFitError("none of the symbols that were found lies on a constellation")
    if (known == data).any():
        rows = reader.read(~known)
    keep = _explained(reader.values()[..., ~known], reader.used, rows, given)
    rows = [
        Rows(each.fit.only(keep), each.is_pilot[keep], each.labels[keep], each.errors[keep])
        for each in rows
    ]
    _check_filled(rows, ~known, given)
    first = first_of_training(stated if stated.any() else known, lit) if frames.is_closed else 0
    return _as_sent(
        replace(frames, grid=reader.grid), symbols, reader, keep, rows, known, first, given
    )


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
    return stated


def _check_stated(
    given: FrameSettings, frames: Frames, stated: Mask, data: Mask, reader: Reader
) -> None:
    """Refuse what the samples disprove, now that they are known to be cut rightly."""
    if not data.any():
        raise SettingsError(f"training_symbols leaves no data in a frame of {len(data)} symbols")
    if not recurs(frames)[stated].all():
        raise SettingsError(
            f"the first {given.training_symbols} symbols differ from frame to frame, so they are "
            f"not all training: check training_symbols, and frame_symbols ({len(data)} was taken)"
        )
    for key in ("pilot_subcarriers", "data_subcarriers"):
        listed = rows_of.listed(getattr(given, key), reader.precoding.hermitian)
        if len(absent := np.setdiff1d(listed, reader.sent)):
            raise SettingsError(
                f"{key} names subcarrier {absent[0]}, which is empty. Indices are signed and count "
                f"from the carrier; those in use run from {reader.sent[0]} to {reader.sent[-1]}"
            )


def _misfit_symbols(cells: Complex, rows: list[Rows], data: Mask) -> Mask:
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


def _explained(cells: Complex, used: Integer, rows: list[Rows], given: FrameSettings) -> Mask:
    """(subcarriers,): those to keep. What fits no constellation must be too weak to be data."""
    level = power(cells).mean(axis=(2, 3))
    is_kept = np.stack([each.is_data | each.is_pilot for each in rows], axis=1)
    is_data = np.stack([each.is_data for each in rows], axis=1)
    usual = np.median(level[is_data]) if is_data.any() else 0
    unexplained = (~is_kept & (level > rows_of.STRAY * usual)).any(axis=1)
    if given.data_subcarriers:
        unexplained &= np.isin(np.abs(used), np.abs(given.data_subcarriers))
    if unexplained.any() or not is_data.any():
        some = ", ".join(map(str, used[unexplained][:6])) + "..." * bool(unexplained.sum() > 6)
        text = f"{unexplained.sum()} of {len(used)} subcarriers ({some}) fit no constellation"
        if unexplained.mean() > 0.5 or not is_data.any():
            raise NoFitError(text)
        keys = ("pilot_subcarriers", "data_subcarriers")
        raise PoorFitError(f"{text}, so they may be pilots, or unused. {given.advice(*keys)}")
    return np.asarray(is_kept.any(axis=1))


def _check_filled(rows: list[Rows], data: Mask, given: FrameSettings) -> None:
    """A fine grid passes close to any few values, so a large constellation must be well used."""
    for each in rows if given.constellation is None else ():
        found = due = 0.0
        for kind in np.unique(each.fit.kinds[each.is_data]):
            labels = each.labels[each.is_data & (each.fit.kinds == kind)][:, 0, data]
            if len(each.fit.choices[kind].values) > 16:
                shares = np.bincount(labels.ravel()) / labels.size
                if len(labels) < 8:  # too few to show any shaping
                    shares = np.full(len(shares), 1 / len(shares))
                found += len(labels) + np.count_nonzero(np.diff(np.sort(labels)))
                due += len(labels) * (1 - (1 - shares) ** labels.shape[1]).sum()
        if found < _FILLED * due - 3 * due**0.5:
            raise PoorFitError(
                "the cells lie on a fine grid, but use too few of its points to be random data. "
                + given.advice("constellation")
            )


def _as_sent(
    frames: Frames,
    symbols: Symbols,
    reader: Reader,
    keep: Mask,
    rows: list[Rows],
    known: Mask,
    first: int,
    given: FrameSettings,
) -> Sent:
    """With the frames turned round so that they start at their symbol `first`."""

    def arranged(parts: list[Array]) -> Array:
        return replace(frames, grid=np.stack(parts, axis=1)).rolled(first, 0).grid[..., :count]

    used, count = reader.used[keep], np.flatnonzero(np.roll(is_lit(frames.grid), -first))[-1] + 1
    labels, errors = arranged([x.labels for x in rows]), arranged([x.errors for x in rows])
    own = replace(frames, grid=frames.grid[used]).rolled(first, symbols.period).cut(count)
    known, turns_rad = np.roll(known, -first)[:count], reader.precoding.turns_rad
    is_data, is_pilot, kinds, gains = (
        np.stack(parts, axis=1)
        for parts in zip(
            *((r.is_data, r.is_pilot, r.fit.kinds, r.fit.gains) for r in rows), strict=True
        )
    )
    level = power(own.grid[..., ~known]).mean(axis=(2, 3))
    is_fixed = own.grid.var(axis=2).mean(axis=2) < 0.05 * level
    # Pilots that change from frame to frame are decided like data, but never counted.
    is_decided = (is_data | (is_pilot & ~is_fixed & (kinds >= 0)))[..., None] & ~known
    scattered = (np.abs(errors) > 0.3).all(axis=2) & is_data[..., None] & ~known
    if (
        scattered.any(axis=(0, 1))[~known].mean() > 0.9
        and np.median(np.abs(errors[is_data])) < 0.05
    ):
        is_decided &= ~scattered
    # A filter's transient spoils a symbol at the period's end, so that one is never counted.
    is_damaged = (np.abs(errors[is_data]) > DOUBTFUL).mean(axis=0).max(axis=0) > 0.05
    is_damaged &= ~known
    is_damaged[:-1] = False
    is_damaged &= is_damaged.sum() < (~known).sum() / 4
    is_counted = is_decided & is_data[..., None] & ~is_damaged

    counted = errors[np.broadcast_to(is_counted[:, :, None], errors.shape)]
    doubtful = float((np.maximum(np.abs(counted.real), np.abs(counted.imag)) > DOUBTFUL).mean())
    if doubtful > _MOST_DOUBTFUL:
        raise PoorFitError(
            f"the waveform is too distorted to tell what it carries: {doubtful:.1%} of its cells "
            f"lie between two points. {given.advice('constellation', 'training_symbols')}"
        )
    return Sent(
        symbols=symbols,
        frames=own,
        subcarriers=used,
        fit=RowFit(rows[0].fit.choices, kinds, gains),
        labels=labels,
        is_decided=is_decided,
        is_counted=is_counted,
        precoding=replace(reader.precoding, turns_rad=np.roll(turns_rad, -first)[:count]),
        strays=reader.sent,
        doubtful=doubtful,
        scatter=float(np.sqrt(power(counted).mean())),
    )
