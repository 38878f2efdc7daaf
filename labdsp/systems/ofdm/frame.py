"""The resource grid: known, data and empty cells on one or two polarizations."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from labdsp._types import Array, Complex, Integer, Mask, Real
from labdsp.coding import maxwell_boltzmann
from labdsp.coding.linear_detection import Detector
from labdsp.coding.pair_detection import NO_SYMBOL
from labdsp.coding.points import Points
from labdsp.coding.pt_codes import Code
from labdsp.dsp.grids import take_symbols
from labdsp.dsp.precoding import Precoding

DATA = "data"
"""The name under which a frame's `Cells` are counted."""
Payload = Mapping[str, Integer]
"""By scheme, the words of one period: (independent subcarriers, codewords). For `DATA` it is the
labels (used, polarizations, symbols of a period)."""


@dataclass(frozen=True, eq=False)
class Scheme:
    """A code, the independent subcarriers that carry it, and how it is to be detected.

    It `has_layers` if each half of its words has a FEC of its own.
    """

    code: Code
    subcarriers: Integer
    detector: Detector = "ml"
    has_layers: bool = False


@dataclass(frozen=True, eq=False)
class Cells:
    """Data cells that each hold one point of their subcarrier's constellation.

    Attributes:
        constellations: Those in use.
        kinds: (used, polarizations), an index into them, or `NO_SYMBOL`.
        gains: (used, polarizations): a cell is its point times this. It holds the power loading
            and whatever filter the waveform went through.
        is_counted: (used, polarizations, symbols of a frame), the cells with payload.
        precoding: What is done to those products before they are sent.
        shaping: (used, polarizations), the nu of Maxwell-Boltzmann shaping, if there is any.
        has_payload: Whether it is known what the cells carry.
    """

    constellations: tuple[Points, ...]
    kinds: Integer
    gains: Complex
    is_counted: Mask
    precoding: Precoding = field(default_factory=Precoding)
    shaping: Real | None = None
    has_payload: bool = True

    @property
    def bits(self) -> Integer:
        """(used, polarizations), the bits in a cell."""
        return np.array([*(each.bits for each in self.constellations), 0])[self.kinds]

    @functools.cached_property
    def energy(self) -> Real:
        """(used, polarizations), the mean energy of the points as often as they are sent."""
        energy = np.ones(self.kinds.shape)
        if self.shaping is not None:
            for kind, points in enumerate(self.constellations):
                priors = maxwell_boltzmann.priors(points, self.shaping[self.kinds == kind])
                energy[self.kinds == kind] = priors @ np.square(np.abs(points.values))
        return energy

    @property
    def power(self) -> Real:
        """(used, polarizations), the mean power of a data cell."""
        return np.asarray(np.square(np.abs(self.gains)) * self.energy)

    @functools.cached_property
    def entropy(self) -> Real:
        """(used, polarizations), in bits a cell."""
        entropy = self.bits.astype(float)
        if self.shaping is not None:
            for kind, points in enumerate(self.constellations):
                rows = (self.kinds == kind) & (self.shaping > 0)
                nats = maxwell_boltzmann.cross_entropy_nats(points, self.energy[rows])
                entropy[rows] = nats / np.log(2)
        return entropy

    @property
    def mean_entropy(self) -> float:
        """In bits for each counted cell."""
        return float(np.average(self.entropy, weights=self.is_counted.sum(axis=2)))

    def with_rows(self, change: Callable[[Array], Array]) -> "Cells":
        """With `change` made to every array whose axes start with (used, polarizations)."""
        return replace(
            self,
            kinds=change(self.kinds),
            gains=change(self.gains),
            is_counted=change(self.is_counted),
            shaping=None if self.shaping is None else change(self.shaping),
        )

    @functools.cached_property
    def has_data(self) -> Mask:
        """(symbols of a frame,), those with any payload."""
        return np.asarray(self.is_counted.any(axis=(0, 1)))

    @functools.cached_property
    def table(self) -> Complex:
        """(kinds, most points): the points by their labels. The last row is `NO_SYMBOL`'s."""
        most = max(len(each.values) for each in self.constellations)
        rows = [np.resize(each.values, most) for each in self.constellations]
        return np.array([*rows, np.zeros(most)], np.complex64)

    def points(self, labels: Integer) -> Complex:
        """The constellations' points for labels (used, polarizations, symbols)."""
        return self.table.take(self.kinds[..., None].astype(int) * self.table.shape[1] + labels)


@dataclass(frozen=True, kw_only=True)
class Methods:
    """The receiver's choices that depend on the kind of frame.

    Attributes:
        seeks_each_frame: Whether frames may come in bursts, so that each is timed alone.
        gentle_filter: Whether the band's filter closes slowly, as a short prefix needs.
        revises_with_decisions: Whether decisions refine the IQ errors, the clock and the DC
            offset. Otherwise the training and the signal's circularity settle them.
        allowed_drift: The share of the signal's power by which the channel may move and still
            count as constant. A dense constellation bears less than 4-QAM does.
    """

    seeks_each_frame: bool
    gentle_filter: bool
    revises_with_decisions: bool
    allowed_drift: float


_UNBROKEN = Methods(
    seeks_each_frame=False, gentle_filter=False, revises_with_decisions=False, allowed_drift=5e-4
)
_ANY_FRAME = Methods(
    seeks_each_frame=True, gentle_filter=True, revises_with_decisions=True, allowed_drift=1e-5
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Frame:
    """Everything about the signal but its payload, which no estimator is given.

    Attributes:
        sample_rate_hz: The rate at which `fft_size` and `cyclic_prefix` are counted.
        fft_size: Samples in a symbol, without its prefix.
        cyclic_prefix: Samples in the prefix.
        hermitian: Whether the lower sideband mirrors the upper one.
        subcarriers: (used,), every subcarrier with data or a pilot, ascending.
        known: (used, polarizations, symbols): training and pilots, and zero in all other cells.
        is_known: Likewise: false where data goes, and true in empty cells too.
        training_places: The symbols from which the channel is first estimated, ascending.
        schemes: By name, where the data cells form codewords.
        cells: The data cells, where they do not.
        strays: Subcarriers that are sent but not used, such as the images of an oversampled band.
        steps: Samples from each frame of the period to the next; empty where there are no gaps.
        filler: Samples between the end of a symbol and the next one's prefix.
        starts: (symbols,), the first sample of each one's prefix, if they are not evenly spaced.
        has_own_gains: Whether each frame is sent with a gain and a phase of its own.
        carrier_hz: The digital carrier, from which the subcarriers count.
        has_image: Whether the record also holds the band's mirror image, below that carrier.
        q_delay_s: How much later Q is sent than I, where the two take turns on that carrier.
        has_one_lane: Whether one real lane records it.
        is_real: Whether it does so at baseband, so that there is no carrier and no laser phase.
        xy_delay_s: How much later Y is known to leave the transmitter than X.
        has_gaps: Whether the AWG was found to pause between frames that should run unbroken.
        oversampling: How many times the AWG's rate `sample_rate_hz` is.
    """

    sample_rate_hz: float
    fft_size: int
    cyclic_prefix: int
    hermitian: bool
    subcarriers: Integer
    known: Complex
    is_known: Mask
    training_places: Integer
    schemes: Mapping[str, Scheme] = field(default_factory=dict)
    cells: Cells | None = None
    strays: Integer = field(default_factory=lambda: np.zeros(0, np.int64))
    steps: tuple[float, ...] = ()
    filler: int = 0
    starts: Integer | None = None
    has_own_gains: bool = False
    carrier_hz: float = 0.0
    has_image: bool = False
    q_delay_s: float = 0.0
    has_one_lane: bool = False
    is_real: bool = False
    xy_delay_s: float = 0.0
    has_gaps: bool = False
    oversampling: int = 1

    @property
    def polarizations(self) -> int:
        """How many are sent."""
        return int(self.known.shape[1])

    @property
    def frame_symbols(self) -> int:
        """Symbols in a frame, training included."""
        return int(self.known.shape[2])

    @property
    def methods(self) -> Methods:
        """Only labdsp's own frames are meant to run unbroken, and have ample training."""
        return _UNBROKEN if self.cells is None and not self.has_gaps else _ANY_FRAME

    @property
    def spacing_hz(self) -> float:
        """The distance between two subcarriers."""
        return self.sample_rate_hz / self.fft_size

    @functools.cached_property
    def stride(self) -> int:
        """The largest step that lands on every used subcarrier."""
        return int(np.gcd.reduce(np.diff(self.subcarriers)))

    @functools.cached_property
    def edge_hz(self) -> float:
        """How far the band reaches from the carrier."""
        return float(np.abs(self.subcarriers).max() + 0.5) * self.spacing_hz

    @property
    def symbol_samples(self) -> int:
        """Samples in a symbol, with its prefix and any filler."""
        return self.fft_size + self.cyclic_prefix + self.filler

    @property
    def frame_samples(self) -> int:
        """Samples from the start of a frame's first symbol to the end of its last."""
        last = (self.frame_symbols - 1) * self.symbol_samples
        return int(last if self.starts is None else self.starts[-1]) + self.symbol_samples

    def first_samples(self, symbols: Integer) -> Integer:
        """Where `symbols` start, if the frames follow each other without a gap from sample 0."""
        if self.starts is None:
            return symbols * self.symbol_samples
        numbers, within = np.divmod(symbols, self.frame_symbols)
        return np.asarray(numbers * self.frame_samples + self.starts[within])

    @property
    def training_middle(self) -> float:
        """The mean of the training symbols' first samples."""
        return float(self.first_samples(self.training_places).mean())

    @property
    def training_end_s(self) -> float:
        """How long after a frame's start its training ends."""
        last = int(self.first_samples(self.training_places)[-1])
        return (last + self.symbol_samples) / self.sample_rate_hz

    @property
    def symbol_s(self) -> float:
        """How long a symbol lasts."""
        return self.symbol_samples / self.sample_rate_hz

    @property
    def duration_s(self) -> float:
        """How long a frame lasts."""
        return self.frame_samples / self.sample_rate_hz

    def is_training(self, symbols: Integer) -> Mask:
        """Which of `symbols`, counted from the start of any frame, are training."""
        return self._is_training[symbols % self.frame_symbols]

    @functools.cached_property
    def _is_training(self) -> Mask:
        return np.isin(np.arange(self.frame_symbols), self.training_places)

    def whole_words(self, kept: Mask) -> Mask:
        """A mask over symbols, without those whose partner in a codeword it leaves out."""
        return kept if self.cells else np.repeat(kept[0::2] & kept[1::2], 2)

    def rows(self, subcarriers: Integer) -> Integer:
        """Where `subcarriers` stand in an array over the used ones."""
        return np.searchsorted(self.subcarriers, subcarriers)

    def both_sidebands(self, subcarriers: Integer) -> Integer:
        """Independent subcarriers, followed by their mirrors if the signal is Hermitian."""
        return np.concatenate([subcarriers, -subcarriers]) if self.hermitian else subcarriers

    @functools.cached_property
    def _wholly_known(self) -> Complex:
        return self.known * self.is_known.all(axis=1, keepdims=True)

    @functools.cached_property
    def pilot_subcarriers(self) -> Integer:
        """Those with pilots, ascending; none unless nearly every data symbol has a pilot."""
        data = ~self.is_training(np.arange(self.frame_symbols))
        is_pilot = np.asarray(self._wholly_known[:, :, data].any(axis=1))
        return self.subcarriers[is_pilot.any(axis=1) & (is_pilot.any(axis=0).mean() > 0.8)]

    def known_pilots(self, symbols: Integer) -> Complex:
        """(pilots, polarizations, symbols): what those subcarriers carry, or zero for data."""
        pilots = self._wholly_known[self.rows(self.pilot_subcarriers)]
        return pilots.take(symbols % self.frame_symbols, axis=2)

    def kinds(self, symbols: Integer) -> Integer:
        """(used, polarizations, symbols): the constellation of each of `cells`."""
        assert self.cells is not None
        kinds = np.where(self.is_known, NO_SYMBOL, self.cells.kinds[..., None]).astype(np.int8)
        return take_symbols(kinds, symbols)

    def on_one_lane(self) -> "Frame":
        """As a real lane holds it: the upper sideband, and a mirror that adds nothing."""
        assert self.cells is not None
        if self.carrier_hz:
            return replace(self, has_one_lane=True, has_image=True)
        rows = self.subcarriers > 0
        return replace(
            self,
            hermitian=False,
            subcarriers=self.subcarriers[rows],
            known=self.known[rows],
            is_known=self.is_known[rows],
            cells=self.cells.with_rows(lambda values: values[rows]),
            has_one_lane=True,
            is_real=True,
        )
