"""Decisions on data cells that each hold one point of a constellation."""

import functools
from dataclasses import dataclass, replace

import numpy as np

from labdsp._jit import kernel
from labdsp._types import Array, Complex, Integer, Mask
from labdsp.coding.pair_detection import NO_SYMBOL, PairDetection, detect_pairs
from labdsp.dsp.grids import apply_matrices
from labdsp.dsp.whitening import inverse, product, whitening_matrices
from labdsp.systems.ofdm.channel.estimate import ChannelEstimate
from labdsp.systems.ofdm.frame import Frame


@dataclass(frozen=True, eq=False)
class DecidedCells:
    """What the receiver makes of the cells. Arrays have two polarizations, even if one is sent.

    Attributes:
        detection: In the units of the constellations.
        matched: (used, 2, symbols), H'y after whitening, less the known cells' part.
        gram: (used, 2, 2), H'H likewise.
    """

    detection: PairDetection
    matched: Complex
    gram: Complex


def is_modelled(frame: Frame, symbols: Integer) -> Mask:
    """(symbols,): those whose cells are nearly all known or counted, and so fit the model."""
    assert frame.cells is not None
    share = (frame.is_known | frame.cells.is_counted).mean(axis=(0, 1))
    return (share > 0.75)[symbols % frame.frame_symbols]


def decide_cells(
    grid: Complex,
    frame: Frame,
    symbols: Integer,
    channel: ChannelEstimate,
    combine: bool = False,
    with_llr: bool = False,
) -> DecidedCells:
    """Whiten the noise, and decide both polarizations together."""
    assert frame.cells is not None
    if with_llr and channel.whiteners is not None:
        return _in_blocks(grid, frame, symbols, channel, combine)
    cells, count = frame.cells, frame.polarizations
    gains = np.where(cells.gains == 0, 1, cells.gains)
    if cells.precoding.blocks:  # they apply only after the despreading
        gains = np.ones_like(gains)
    weights = (channel.matrices * gains[:, None]).conj().swapaxes(1, 2)
    weights = weights @ np.linalg.inv(channel.noise)
    both = np.concatenate([weights, np.zeros_like(weights[:, : 2 - count])], axis=1)
    matched = apply_matrices(both, grid, frame.subcarriers)
    _add_known(matched, apply_matrices(-weights @ channel.matrices, frame.known), symbols)
    gram = np.tile(np.eye(2, dtype=complex), (len(gains), 1, 1))
    gram[:, :count, :count] = weights @ (channel.matrices * gains[:, None])
    if combine and frame.hermitian:
        matched, gram = matched + matched[::-1].conj(), gram + gram[::-1].conj()
    if cells.precoding.blocks:
        matched, gram = _despread(matched, gram, frame, symbols)
    else:
        matched = cells.precoding.undo(matched, frame.subcarriers, symbols)
    kinds, marked = _layout(frame, symbols.astype(np.int64).tobytes())
    # The prior exp(-nu |x|^2) of shaped points has the form of a likelihood, and joins it exactly.
    joint = gram if cells.shaping is None else gram + _diagonal(cells.shaping, 0)
    detection = detect_pairs(matched, joint, kinds, cells.constellations, marked, with_llr)
    return DecidedCells(detection, matched, gram)


def _despread(
    matched: Complex, gram: Complex, frame: Frame, symbols: Integer
) -> tuple[Complex, Complex]:
    """H'y and H'H of the points behind DFT-spread cells, from those of the cells.

    The MMSE equaliser of each subcarrier is followed by the inverse DFT (Falconer et al., IEEE
    Commun. Mag. 40(4), 58, 2002). That leaves z = Bx + e, where e has the covariance B(1 - B)P.
    """
    assert frame.cells is not None
    precoding, subcarriers = frame.cells.precoding, frame.subcarriers
    power = precoding.block_means(frame.cells.power, subcarriers)
    prior = _diagonal(1 / np.where(power > 0, power, 1), 1)
    mmse = np.linalg.inv(gram + prior)
    precision = np.linalg.inv(precoding.block_means(mmse, subcarriers))
    values = precoding.undo(apply_matrices(mmse, matched), subcarriers, symbols)
    gains = _diagonal(np.where(frame.cells.gains == 0, 1, frame.cells.gains), 1)
    matched = apply_matrices(gains.conj() @ precision, values)
    return matched, gains.conj() @ (precision - prior) @ gains


def _diagonal(values: Array, missing: float) -> Complex:
    """(used, 2, 2), from (used, polarizations) and the value for a Y that is not sent."""
    both = np.pad(values, [(0, 0), (0, 2 - values.shape[1])], constant_values=missing)
    return np.asarray(both[..., None] * np.eye(2, dtype=complex))


@functools.lru_cache(maxsize=1)
def _layout(frame: Frame, numbers: bytes) -> tuple[Integer, Mask]:
    """The kinds of both polarizations' cells, and `is_modelled`. Every round asks for the same."""
    symbols = np.frombuffer(numbers, np.int64)
    kinds = np.full((len(frame.subcarriers), 2, len(symbols)), NO_SYMBOL, np.int8)
    kinds[:, : frame.polarizations] = frame.kinds(symbols)
    return kinds, is_modelled(frame, symbols)


def _in_blocks(
    grid: Complex, frame: Frame, symbols: Integer, channel: ChannelEstimate, combine: bool
) -> DecidedCells:
    """Decide each block of symbols in its own noise. The result has the mean of their Grams."""
    assert channel.whiteners is not None
    root, parts = channel.noise @ whitening_matrices(channel.noise), []
    for block, whitener in enumerate(channel.whiteners.swapaxes(0, 1)):
        own = np.s_[..., block * channel.block_symbols : (block + 1) * channel.block_symbols]
        noise = root @ inverse(product(whitener, whitener)) @ root
        still = replace(channel, noise=noise, whiteners=None)
        parts.append(decide_cells(grid[own], frame, symbols[own], still, combine, True))
    gram = np.mean([part.gram for part in parts], axis=0)
    matched = [apply_matrices(gram @ inverse(part.gram), part.matched) for part in parts]
    joined = {
        name: np.concatenate([getattr(part.detection, name) for part in parts], axis=-1)
        for name in ("labels", "means", "llr")
    }
    spread = np.sum([part.detection.spread for part in parts], axis=0)
    return DecidedCells(PairDetection(**joined, spread=spread), np.concatenate(matched, 2), gram)


def believed(decided: DecidedCells, frame: Frame, symbols: Integer) -> tuple[Complex, Complex]:
    """The mean of what was sent (used, polarizations, symbols), and its summed covariance."""
    assert frame.cells is not None
    gains, count = frame.cells.gains, frame.polarizations
    sent = apply_matrices(
        gains[..., None] * np.eye(count, 2, dtype=complex), decided.detection.means
    )
    spread = decided.detection.spread[:, :count, :count] * gains[:, :, None] * gains[:, None].conj()
    if precoding := frame.cells.precoding:
        sent = precoding.apply(sent, frame.subcarriers, symbols)
        spread = precoding.block_means(spread, frame.subcarriers)
    _add_known(sent, np.ascontiguousarray(frame.known, np.complex64), symbols)
    return sent, spread


@kernel
def _add_known(values: Complex, known: Complex, symbols: Integer) -> None:
    """Add cells (used, polarizations, symbols of a frame). Most rows have only their training."""
    places = symbols % known.shape[2]
    stops = np.append(np.flatnonzero(places[1:] != places[:-1] + 1) + 1, len(places))
    for k, p in np.ndindex(known.shape[:2]):
        lit, first = known.shape[2], 0
        while lit and known[k, p, lit - 1] == 0:
            lit -= 1
        for stop in stops:
            start = places[first]
            for n in range(min(stop - first, lit - start)):
                values[k, p, np.uint64(first + n)] += known[k, p, np.uint64(start + n)]
            first = stop


def zero_forced(decided: DecidedCells, frame: Frame) -> Complex:
    """(used, polarizations, symbols): each cell after unbiased equalisation, as a point."""
    return apply_matrices(forcing_matrices(decided, frame), decided.matched)


def forcing_matrices(decided: DecidedCells, frame: Frame) -> Complex:
    """(used, polarizations, 2): those of `zero_forced`. Their diagonals are the points' noise."""
    assert frame.cells is not None
    is_data = np.zeros((len(decided.gram), 2), bool)
    is_data[:, : frame.polarizations] = frame.cells.kinds != NO_SYMBOL
    gram = np.where(is_data[:, :, None] & is_data[:, None], decided.gram, np.eye(2, dtype=complex))
    return np.asarray(np.linalg.pinv(gram, hermitian=True), np.complex64)[:, : frame.polarizations]
