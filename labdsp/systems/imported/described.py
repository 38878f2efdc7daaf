"""A frame that its owner describes outright: where the symbols start, and what their cells hold."""

from dataclasses import replace

import numpy as np

from labdsp._types import Array, Complex, Integer, Mask
from labdsp.coding.points import MOST_POINTS, Points
from labdsp.coding.recognise import SAME_POINT, distinct, label_by_halves
from labdsp.coding.recognise.rows import RowFit, fit_rows, named_choices
from labdsp.dsp.precoding import Precoding
from labdsp.errors import SettingsError
from labdsp.systems.imported import subcarriers as rows_of
from labdsp.systems.imported.baseband import Baseband
from labdsp.systems.imported.framing import EMPTY, Frames, power
from labdsp.systems.imported.layout import Sent
from labdsp.systems.imported.payload import NoFitError
from labdsp.systems.imported.precoding import turn_per_symbol
from labdsp.systems.imported.settings import FrameSettings
from labdsp.systems.imported.symbols import Symbols, stated_symbols

_MATCHING = 0.8
"""The grid must explain this share of the power in its cells. Clipping at 3 dB leaves more."""


def described_symbols(baseband: Baseband, given: FrameSettings) -> Symbols:
    """The symbols at `symbol_starts`. Without that key they follow each other from sample 0."""
    assert given.fft_size is not None
    assert given.cyclic_prefix is not None
    starts: Integer
    if given.symbol_starts is None:
        length = given.fft_size + given.cyclic_prefix
        starts = length * np.arange(int(baseband.field.shape[1] / baseband.scale) // length)
    elif isinstance(given.symbol_starts, str):
        starts = _whole(_array(given, given.symbol_starts).ravel(), "symbol_starts")
    else:
        starts = np.array(given.symbol_starts, np.int64)
    return stated_symbols(baseband, given, starts)


def read_grid(symbols: Symbols, given: FrameSettings) -> Sent:
    """What the files `grid` and `labels` say was sent, once the waveform has confirmed it."""
    assert given.grid is not None
    hermitian, count = symbols.baseband.hermitian, len(symbols.baseband.field)
    if len(given.grid) != count:
        raise NoFitError(f"grid names {len(given.grid)} files for {count} polarizations")
    cells = np.stack([_table(given, name, symbols, 0) for name in given.grid], axis=1)
    if given.symbol_starts is None:  # padding may follow
        symbols = replace(symbols, starts=symbols.starts[: cells.shape[2]])
    if not np.isfinite(cells).all() or not cells.any():
        raise SettingsError("grid is empty, or holds infinity")
    size = given.frame_symbols or cells.shape[2]
    if cells.shape[2] % size:
        raise SettingsError(
            f"{cells.shape[2]} symbols are no whole number of frame_symbols = {size}"
        )
    bins = np.arange(1 if hermitian else -((len(cells) - 1) // 2), (len(cells) + 1) // 2)
    used = bins[cells[bins].any(axis=(1, 2))]
    if len(used) < rows_of.FEWEST_SUBCARRIERS:
        raise SettingsError(f"grid has {len(used)} subcarriers in use, which is too few")
    shape = (len(used), count, -1, size)
    cells = (cells[used] / np.sqrt(power(cells[used]).mean())).astype(np.complex64).reshape(shape)
    labels = None
    if given.labels:
        tables = [_table(given, name, symbols, -1)[used] for name in given.labels]
        labels = _whole(np.stack(tables, axis=1), "labels")
        if labels.size != cells.size:
            raise SettingsError("labels must have the shape of grid")
        labels = labels.reshape(shape)

    is_data = _data_cells(cells, labels, used, hermitian, given)
    precoding = _precoding(cells, is_data, used, hermitian, given)
    places = np.arange(size)
    values = replace(precoding, blocks=()).undo(cells, used, places)
    fit, labels = _constellations(values, labels, is_data, used, given)
    if precoding.blocks:
        spread = is_data.any(axis=(0, 1))
        cells[..., spread] = precoding.apply(cells[..., spread], used, places[spread])

    whole = symbols.grid()
    seen, gains, frame_gains = _matched(whole[used].reshape(shape), cells)
    level = power(whole).mean(axis=(1, 2))
    bins = np.fft.fftfreq(len(whole), 1 / len(whole)).astype(int)
    # The receiver finds the waveform's own response with the channel's.
    frames = Frames(seen / gains, symbols.starts.reshape(-1, size), False, frame_gains)
    varies = (power(cells - cells[:, :, :1]) > SAME_POINT**2).any(axis=2)
    return Sent(
        symbols=symbols,
        frames=replace(frames, grid=np.where(is_data[:, :, None], frames.grid, cells)),
        subcarriers=used,
        fit=fit,
        labels=labels,
        is_decided=is_data | varies,
        is_counted=is_data,
        precoding=precoding,
        strays=np.sort(bins[level > EMPTY / 2 * rows_of.usual_level(level)]),
    )


def _array(given: FrameSettings, name: str) -> Array:
    """A file's only array, or the variable that follows a colon."""
    file, _, variable = name.rpartition(":")
    is_named = "." in file and not set(variable) & set("/\\")
    return given.files().array(*((file, variable) if is_named else (name, None)))


def _whole(values: Array, key: str) -> Integer:
    if not np.isfinite(values).all() or (values != np.rint(values.real)).any():
        raise SettingsError(f"{key} must hold whole numbers")
    return np.asarray(values.real, np.int64)


def _table(given: FrameSettings, name: str, symbols: Symbols, fill: int) -> Complex:
    """(FFT bins, symbols), from a matrix of all the bins in the FFT's order or the listed ones."""
    assert given.fft_size is not None
    table, count = np.atleast_2d(_array(given, name)), len(symbols.starts)
    stated = (given.data_subcarriers or ()) + (given.pilot_subcarriers or ())
    columns = {symbols.fft_size: np.arange(symbols.fft_size)}
    columns |= {len(stated): np.sort(stated)} if given.data_subcarriers else {}
    for each in (table, table.T):
        fits = len(each) == count or (given.symbol_starts is None and len(each) < count)
        if fits and each.shape[1] in columns:
            bins, whole = (
                columns[each.shape[1]],
                np.full((symbols.fft_size, len(each)), fill, complex),
            )
            if np.abs(bins).max() >= symbols.fft_size:
                raise SettingsError(f"subcarrier {np.abs(bins).max()} lies beyond fft_size")
            whole[bins] = each.T
            return whole
    raise SettingsError(
        f"{name} is {table.shape[0]} by {table.shape[1]}. It needs a row for each of the {count} "
        f"symbols, and a column for each of the {symbols.fft_size} bins of the FFT, or for each "
        "of data_subcarriers and pilot_subcarriers in ascending order"
    )


def _data_cells(
    cells: Complex, labels: Integer | None, used: Integer, hermitian: bool, given: FrameSettings
) -> Mask:
    """(used, polarizations, symbols of a frame)."""
    if labels is None and given.training_symbols is None:
        raise SettingsError("grid needs training_symbols (0 if there are none), or else labels")
    is_data = np.asarray(((cells != 0) if labels is None else (labels >= 0)).all(axis=2))
    is_data[..., : given.training_symbols or 0] = False
    is_data[np.isin(used, rows_of.listed(given.pilot_subcarriers, hermitian))] = False
    if given.data_subcarriers:
        is_data[~np.isin(used, rows_of.listed(given.data_subcarriers, hermitian))] = False
    if not is_data.any():
        raise SettingsError("the training, the pilots and the labels leave no data in grid")
    return is_data


def _precoding(
    cells: Complex, is_data: Mask, used: Integer, hermitian: bool, given: FrameSettings
) -> Precoding:
    rows, data = is_data.any(axis=(1, 2)), np.asarray(is_data.any(axis=(0, 1)))
    if given.dft_blocks:
        if rows.sum() % given.dft_blocks:
            raise SettingsError(f"dft_blocks does not divide the {rows.sum()} data subcarriers")
        return Precoding(blocks=tuple(np.split(used[rows], given.dft_blocks)), hermitian=hermitian)
    step_rad = turn_per_symbol(cells[rows, :, :4].reshape(-1, len(data)), data)
    return Precoding(step_rad * np.arange(len(data) * bool(step_rad)), (), hermitian)


def _constellations(
    cells: Complex, labels: Integer | None, is_data: Mask, used: Integer, given: FrameSettings
) -> tuple[RowFit, Integer]:
    """Each row's constellation and gain (used, polarizations), and each cell's label."""
    shape, is_row = cells.shape, is_data.any(axis=2).ravel()
    mask = np.broadcast_to(is_data[:, :, None], shape).reshape(len(is_row), -1)
    flat = cells.reshape(mask.shape)
    # Each row's data is repeated over the places of its training and pilots.
    picks = np.array(
        [np.resize(np.flatnonzero(row), mask.sum(axis=1).max()) for row in mask[is_row]]
    )
    data = np.take_along_axis(flat[is_row], picks, axis=1)
    own = fit_rows(data, np.arange(len(data)), named_choices(given.constellation))
    if labels is not None:
        own = _labelled(data, np.take_along_axis(labels.reshape(mask.shape)[is_row], picks, 1), own)
    elif np.abs(own.decide(data)[1]).max() > 0.1:
        own = _unnamed(data)
    kinds, gains = np.full(len(flat), -1), np.ones(len(flat), complex)
    kinds[is_row], gains[is_row] = own.kinds, own.gains
    decided = RowFit(own.choices, kinds, gains).decide(flat)[0].reshape(shape)
    return RowFit(own.choices, kinds.reshape(shape[:2]), gains.reshape(shape[:2])), decided


def _unnamed(cells: Complex) -> RowFit:
    """Rows (rows, count) that share some constellation which has no name."""
    found = distinct(cells.ravel() / cells.std())
    count = len(found[0]) if found else 0
    if not found or count & (count - 1) or not 2 <= count <= MOST_POINTS:
        raise SettingsError(
            "the data cells of grid are no named constellation, nor 2, 4, 8 ... points that all "
            "subcarriers share: give labels, with -1 in every cell that is no data"
        )
    fit = label_by_halves(found[0])
    points = Points(fit.points.name, fit.points.values - fit.offset)
    return RowFit((points,), np.zeros(len(cells), int), np.full(len(cells), cells.std() / fit.gain))


def _labelled(cells: Complex, labels: Integer, named: RowFit) -> RowFit:
    """The constellations that labels (rows, count) define. Rows may share one at any gain."""
    if labels.max() >= MOST_POINTS:
        raise SettingsError(f"labels holds {labels.max()}, and the largest is {MOST_POINTS - 1}")
    tables: list[Complex] = []
    kinds, gains = np.zeros(len(cells), int), np.ones(len(cells), complex)
    for row in np.argsort(-labels.max(axis=1), kind="stable"):
        size = 1 << max(int(labels[row].max()).bit_length(), 1)
        own = np.full(MOST_POINTS, np.nan, complex)
        own[labels[row]] = cells[row]
        if np.abs(own[labels[row]] - cells[row]).max() > SAME_POINT:
            raise SettingsError(
                "labels gives one label to different points of a subcarrier of grid"
            )
        for kind, table in enumerate([*tables, own[:size].copy()]):
            both = ~np.isnan(table * own[: len(table)])
            shared, mine = table[both], own[: len(table)][both]
            gain = np.vdot(shared, mine) / np.vdot(shared, shared) if both.sum() > 1 else 1
            # A row of many cells that never uses the upper labels has a smaller constellation.
            is_smaller = size < len(table) and both.sum() == size and labels.shape[1] > 16
            if not is_smaller and (np.abs(gain * shared - mine) < SAME_POINT).all():
                table[:] = np.where(np.isnan(table), own[: len(table)] / gain, table)
                kinds[row], gains[row] = kind, gain
                tables += [table] * (kind == len(tables))
                break
    if len(tables) > np.iinfo(np.int8).max:
        raise SettingsError(f"labels defines {len(tables)} constellations, and 127 are the most")
    choices = []
    for kind, table in enumerate(tables):
        row = int(np.argmax(kinds == kind))
        table = _completed(table, named.only(np.arange(len(cells)) == row), gains[row])
        scale = np.sqrt(power(table).mean())
        gains[kinds == kind] *= scale
        choices.append(
            Points(f"{len(table)} labelled points" + f" ({kind + 1})" * (kind > 0), table / scale)
        )
    return RowFit(tuple(choices), kinds, gains)


def _completed(table: Complex, named: RowFit, gain: complex) -> Complex:
    """Labels that were never sent go to the points that the named constellation has left."""
    missing = np.isnan(table)
    if missing.any():
        points = named.choices[named.kinds[0]]
        values = points.values * named.gains[0] / gain
        left = values[np.abs(values[:, None] - table[~missing]).min(axis=1) > 3 * SAME_POINT]
        if named.kinds[0] < 0 or len(left) != missing.sum():
            raise SettingsError(
                f"labels never uses {missing.argmax()}, so that point's place is unknown: "
                "name the constellation, or send a longer payload"
            )
        table[missing] = left
    if len(np.unique(table.round(4))) < len(table):
        raise SettingsError("labels gives different labels to one point of grid")
    return table


def _matched(seen: Complex, cells: Complex) -> tuple[Complex, Complex, bool]:
    """The waveform's cells without each frame's own gain, their response, and if those differ."""

    def response(seen: Complex, cells: Complex, axes: tuple[int, ...]) -> Complex:
        energy = power(cells).sum(axis=axes, keepdims=True)
        match = (seen * cells.conj()).sum(axis=axes, keepdims=True)
        return np.where(energy * np.abs(match) > 0, match / (energy + 1e-30), 1)

    gains = response(seen[:, :, :1], cells[:, :, :1], (2, 3))
    own = response(seen, cells * gains, (0, 1, 3))
    seen = seen / own
    gains = response(seen, cells, (2, 3))
    errors, total = (power(x).sum(axis=(0, 1)).ravel() for x in (seen - gains * cells, seen))
    # Each gain was fitted, which by chance explains one symbol's worth.
    share = 1 - errors.sum() / total.sum() * len(total) / (len(total) - 1)
    is_wrong = errors > 0.5 * total + 0.1 * total.mean()
    if share < _MATCHING or is_wrong.any():
        where = f"its symbol {is_wrong.argmax()}" if share >= _MATCHING else "the waveform"
        raise NoFitError(
            f"grid does not match {where}: check that symbol_starts counts from 0 to the first "
            "sample of each prefix, that the columns are in the FFT's order with the carrier "
            "first, and carrier_hz if the signal is on a carrier"
        )
    return seen, gains, bool(np.abs(own - 1).max() > 0.01)
