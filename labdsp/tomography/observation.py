"""From a decoded record to blocks of sent and received symbols, with the repeats averaged."""

from dataclasses import dataclass

import numpy as np
import scipy.fft
from scipy import ndimage

from labdsp._types import Complex, Mask, Real
from labdsp.errors import DecodeError
from labdsp.systems.result import SymbolRun

PHASE_SYMBOLS = 64
"""The lasers' phase is taken to hold over this many. The model loses the same slow phase."""
_BLOCK_SYMBOLS, _GUARDS_A_BLOCK = 8192, 6
_MOST_SYMBOLS, _FEWEST_SYMBOLS = 1 << 17, 512
"""Of a run, after its repeats were averaged. The first bounds the time."""


@dataclass(frozen=True, eq=False)
class Block:
    """Symbols that are propagated together, as if they repeated.

    Attributes:
        sent: complex64 (2, symbols), of unit power in both polarizations together.
        seen: Likewise, after the equaliser.
        used: (symbols,), those that are known together with all that dispersion mixes into them.
        y_delay: By how many symbols Y left the transmitter later than X.
    """

    sent: Complex
    seen: Complex
    used: Mask
    y_delay: float


@dataclass(frozen=True, eq=False)
class Observation:
    """One unbroken stretch of a record, and so one state of the link.

    Attributes:
        blocks: Its symbols.
        launch_w: The launch power, as it is described.
        end_pdl: (3,), the PDL vector of the whole link; None for one polarization.
    """

    blocks: list[Block]
    launch_w: float
    end_pdl: Real | None

    @property
    def symbols(self) -> int:
        """How many are used."""
        return sum(int(each.used.sum()) for each in self.blocks)


def observe(run: SymbolRun, launch_w: float, is_inverted: bool, memory: float) -> Observation:
    """`memory` is the link's delay spread in symbols. An inverted spectrum is put upright."""
    sent, seen, channel = (
        x.conj() if is_inverted else x for x in (run.sent, run.seen, run.channel)
    )
    sent, seen = (np.pad(x, ((0, 2 - len(x)), (0, 0))) for x in _averaged(sent, seen, run.period))
    is_known = sent[: len(run.sent)].all(axis=0)
    scale = np.float32(np.sqrt(is_known.sum() / np.vdot(sent, sent).real))
    sent, seen = sent * scale, seen * scale

    guard, count = _whole(memory + 16), sent.shape[1]
    is_usable = ndimage.minimum_filter1d(is_known, 2 * guard + 1, mode="wrap")
    longest = max(_BLOCK_SYMBOLS, _GUARDS_A_BLOCK * guard) - 2 * guard
    core = _whole(count / np.ceil(count / longest))
    size = PHASE_SYMBOLS * scipy.fft.next_fast_len((core + 2 * guard) // PHASE_SYMBOLS, True)
    blocks: list[Block] = []
    for start in range(0, count, core):
        places = np.arange(size) + start - guard
        used = (start <= places) & (places < min(start + core, count)) & is_usable[places % count]
        if used.sum() >= _FEWEST_SYMBOLS and len(blocks) * core < _MOST_SYMBOLS:
            own_sent, own_seen = (x.take(places, axis=1, mode="wrap") for x in (sent, seen))
            own_seen = at_unit_gain(own_seen * used, own_sent * used)
            blocks.append(Block(own_sent, own_seen, used, run.y_delay))
    if not blocks:
        raise DecodeError(
            f"the record is too short for a profile: this fibre needs "
            f"{2 * guard + _FEWEST_SYMBOLS} known symbols in a row"
        )
    return Observation(blocks, launch_w, _pdl_vector(channel) if len(run.sent) == 2 else None)


def at_unit_gain(seen: Complex, sent: Complex) -> Complex:
    """`seen` without the Jones matrix that best makes it from `sent`; both are (2, symbols)."""
    inverse = (sent @ sent.conj().T) @ np.linalg.pinv(seen @ sent.conj().T)
    return np.asarray(inverse @ seen, np.complex64)


def without_slow_phase(seen: Complex, sent: Complex) -> Complex:
    """Each row of `seen` turned onto `sent`, in every group of `PHASE_SYMBOLS`."""
    starts = np.arange(0, seen.shape[-1], PHASE_SYMBOLS)
    turns = np.exp(1j * np.angle(np.add.reduceat(sent * seen.conj(), starts, axis=-1)))
    return np.asarray(seen * turns.repeat(PHASE_SYMBOLS, axis=-1)[..., : seen.shape[-1]])


def _averaged(sent: Complex, seen: Complex, period: int) -> tuple[Complex, Complex]:
    """One period, if the record repeats seamlessly; otherwise all of it, with a gap at its end."""
    early, late = sent[:, :-period], sent[:, period:]
    if sent.shape[1] <= period or (np.abs(early - late) * (early * late != 0)).max() > 0.1:
        period = sent.shape[1] + 1
    padding = ((0, 0), (0, -sent.shape[1] % period))
    sent, seen = (np.pad(x, padding).reshape(len(x), -1, period) for x in (sent, seen))
    is_known = sent != 0
    repeats = np.maximum(is_known.sum(axis=1), 1).astype(np.float32)
    seen = without_slow_phase(seen, sent) * is_known
    return sent.sum(axis=1) / repeats, seen.sum(axis=1) / repeats


def _pdl_vector(channel: Complex) -> Real:
    """The vector v by which the link passes the power S0 + v · (S1, S2, S3) of what was sent."""
    gram = (channel.conj().swapaxes(-1, -2) @ channel).reshape(-1, 2, 2).mean(axis=0)
    parts = [(gram[0, 0] - gram[1, 1]).real, 2 * gram[0, 1].real, 2 * gram[0, 1].imag]
    return np.asarray(np.array(parts, float) / gram.trace().real)


def _whole(symbols: float) -> int:
    return PHASE_SYMBOLS * int(np.ceil(symbols / PHASE_SYMBOLS))
