"""The one detector, whether a frame's data cells form codewords or each hold one point."""

import abc
from collections.abc import Iterator

import numpy as np

from labdsp._types import Array, Complex, Integer, Mask, Real
from labdsp.analysis.counting import Tally
from labdsp.coding.linear_detection import Layers, estimate_symbols, lmmse_filters
from labdsp.systems.ofdm.channel.refine import Equalised
from labdsp.systems.ofdm.detect import count_codewords
from labdsp.systems.ofdm.detect.cells import decide_cells, zero_forced
from labdsp.systems.ofdm.detect.codewords import decode_seen, equalised_symbols, observe
from labdsp.systems.ofdm.detect.count_cells import cell_signals, count_cells
from labdsp.systems.ofdm.frame import DATA, Frame, Payload

_CLOUDS = 4


class Detected(abc.ABC):
    """The last decisions on a grid. `counted` is always a mask over its symbols."""

    @abc.abstractmethod
    def count(self, payload: Payload, counted: Mask) -> dict[str, Tally]:
        """Each scheme's sums."""

    @abc.abstractmethod
    def arrays(self, payload: Payload, counted: Mask) -> dict[str, tuple[Array, ...]]:
        """Each scheme's LLRs, sent bits, equalised symbols and decided bits."""

    @abc.abstractmethod
    def clouds(self) -> dict[str, Complex]:
        """The symbols to plot, by a title."""

    def streams(self, payload: Payload, counted: Mask) -> Iterator[tuple[str, Real | Layers, int]]:
        """As `Piece.streams`."""
        return iter(())


def detect(equalised: Equalised, frame: Frame, symbols: Integer, combine: bool = False) -> Detected:
    """Whiten the noise, and decide by maximum likelihood or as each scheme says."""
    return (_Cells if frame.cells else _Codewords)(equalised, frame, symbols, combine)


def tallied_subcarriers(frame: Frame, scheme: str) -> Integer:
    """Those of the rows of a scheme's `Tally.row_errors`."""
    if frame.cells:
        return frame.subcarriers
    return frame.both_sidebands(frame.schemes[scheme].subcarriers)


class _Codewords(Detected):
    def __init__(self, equalised: Equalised, frame: Frame, symbols: Integer, combine: bool) -> None:
        self._frame, self._symbols, self._fitted = frame, symbols, equalised.fitted
        self._seen = observe(equalised.grid, frame, equalised.channel, combine)
        self._decoded = decode_seen(self._seen, frame, equalised.channel)

    def count(self, payload: Payload, counted: Mask) -> dict[str, Tally]:
        compared = (self._frame, payload, self._symbols, counted[::2])
        return count_codewords.count_codewords(self._decoded, *compared, self._seen, self._fitted)

    def arrays(self, payload: Payload, counted: Mask) -> dict[str, tuple[Array, ...]]:
        compared = (self._frame, payload, self._symbols, counted[::2])
        return count_codewords.codeword_signals(self._decoded, self._seen, *compared)

    def clouds(self) -> dict[str, Complex]:
        data = ~self._frame.is_training(self._symbols[::2])
        return {
            name: np.compress(data, values, axis=1).view(np.complex64).ravel()
            for name, scheme in self._frame.schemes.items()
            for values in [equalised_symbols(self._seen[name], scheme.code)]
        }

    def streams(self, payload: Payload, counted: Mask) -> Iterator[tuple[str, Real | Layers, int]]:
        """A stream runs through a word's bits, then up the subcarriers, and then on in time."""
        frame, symbols = self._frame, self._symbols
        for run in count_codewords.runs(frame, symbols, counted[::2]):
            pairs, places = count_codewords.align(self._decoded, frame, payload, symbols, run)
            for name, (detection, _) in self._decoded.items():
                width = len(payload[name]) * detection.llr.shape[1]
                llr = detection.llr.take(pairs, axis=2).reshape(-1, width, len(pairs))
                stream, scheme = llr.swapaxes(1, 2).reshape(len(llr), -1), frame.schemes[name]
                if scheme.has_layers and scheme.detector == "sic":
                    yield name, self._layers(name, stream, pairs), int(places[0]) * width
                else:
                    yield name, stream, int(places[0]) * width

    def _layers(self, name: str, llr: Real, pairs: Integer) -> Layers:
        """In the order of `streams`."""
        code, seen, copies = self._frame.schemes[name].code, self._seen[name], len(llr)
        filters, half = lmmse_filters(code, seen.channel, cancel=True), code.axes // 2

        def in_order(values: Real) -> Real:
            """From (rows, pairs or 1, ...) to (copies, words, ...)."""
            rest = values.shape[2:]
            values = np.broadcast_to(values.astype(np.float32), (len(values), len(pairs), *rest))
            return (
                values.reshape(copies, -1, len(pairs), *rest)
                .swapaxes(1, 2)
                .reshape(copies, -1, *rest)
            )

        return Layers(
            llr.reshape(copies, -1, code.bits)[..., : code.bits // 2],
            in_order(estimate_symbols(filters, seen.received)[:, half:, pairs].swapaxes(1, 2)),
            in_order(filters.variance[:, None, half:]),
            in_order(filters.coupling[:, None]),
        )


class _Cells(Detected):
    def __init__(self, equalised: Equalised, frame: Frame, symbols: Integer, combine: bool) -> None:
        self._frame, self._symbols, self._fitted = frame, symbols, equalised.fitted
        self._combine = combine
        self._cells = decide_cells(equalised.grid, frame, symbols, equalised.channel, combine, True)

    def count(self, payload: Payload, counted: Mask) -> dict[str, Tally]:
        compared = (self._frame, payload[DATA], self._symbols, counted)
        return {DATA: count_cells(self._cells, *compared, self._fitted, self._combine)}

    def arrays(self, payload: Payload, counted: Mask) -> dict[str, tuple[Array, ...]]:
        compared = (self._frame, payload[DATA], self._symbols, counted)
        return {DATA: cell_signals(self._cells, *compared, self._combine)}

    def clouds(self) -> dict[str, Complex]:
        """Those of the largest constellations."""
        frame, symbols, cells = self._frame, self._symbols, self._frame.cells
        assert cells is not None
        points = zero_forced(self._cells, frame)
        kinds = np.where(cells.is_counted.take(symbols, 2, mode="wrap"), frame.kinds(symbols), -1)
        largest = sorted(enumerate(cells.constellations), key=lambda each: each[1].bits)
        return {each.name: points[kinds == kind] for kind, each in largest[-_CLOUDS:]}
