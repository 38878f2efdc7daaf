"""Codewords through known 2x2 channels and white noise: Y = HX + N, with no waveform."""

import math
from typing import Literal, get_args

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.analysis.monte_carlo import Trial
from labdsp.analysis.q_factor import ErrorCount
from labdsp.coding.detection import detect, detect_soft
from labdsp.coding.pt_codes import Code
from labdsp.errors import SettingsError
from labdsp.link import jones

States = Literal["real", "any", "aligned"]
"""The axes of a lumped PDL: turned by a real rotation, scrambled, or those of the transmitter."""

_STATES_A_BATCH = 256
_CODEWORDS_A_STATE = 64


def lumped_channels(pdl_db: float, states: States, count: int, rng: np.random.Generator) -> Complex:
    """(count, 2, 2): one PDL element in random states."""
    if states not in get_args(States):
        raise SettingsError(f"states must be 'real', 'any' or 'aligned', got {states!r}")
    axes = jones.element_axes("random" if states == "any" else states, rng, (count,))
    return jones.pdl_element(pdl_db, axes)


def white_noise(shape: tuple[int, ...], rng: np.random.Generator, variance: float = 1.0) -> Complex:
    """complex64 Gaussian noise."""
    parts = rng.standard_normal((*shape, 2), np.float32)
    parts *= math.sqrt(variance / 2)
    return parts.view(np.complex64)[..., 0]


def send(code: Code, words: Integer, channels: Complex, rng: np.random.Generator) -> Complex:
    """Words (channels, codewords) as received through (channels, 2, 2), with unit noise."""
    symbols = code.encode(words)
    received = white_noise(symbols.shape, rng)
    received += channels.astype(np.complex64) @ symbols
    return received


def bit_errors(code: Code, channels: Complex, codewords: int, rng: np.random.Generator) -> Integer:
    """(channels, codewords): the wrong bits of each random word after ML detection."""
    words = rng.integers(0, 1 << code.bits, (len(channels), codewords), np.int32)
    return np.bitwise_count(words ^ detect(code, send(code, words, channels, rng), channels))


def soft_bits(code: Code, bits: Integer, channels: Complex, rng: np.random.Generator) -> Real:
    """Send bits (channels, codewords * code.bits), and return their exact LLRs in that shape."""
    places = 1 << np.arange(code.bits - 1, -1, -1, dtype=np.int32)
    words = bits.reshape(len(bits), -1, code.bits) @ places
    llr = detect_soft(code, send(code, words, channels, rng), channels).llr
    return llr.swapaxes(1, 2).reshape(bits.shape)


def lumped_trial(code: Code, pdl_db: float, states: States, rng: np.random.Generator) -> Trial:
    """Make a Monte Carlo trial of a code under one PDL element, with the channel known.

    Args:
        code: A polarization-time code. It is detected by maximum likelihood.
        pdl_db: The element's PDL, in dB.
        states: The element's axes: in "any" polarization state, turned by "real" rotations only,
            or "aligned" with those of the transmitter.
        rng: The source of the states, the bits and the noise.

    Returns:
        A function for `ber_curve` and `find_threshold`. Given an SNR in dB, it sends 64 codewords
            through each of 256 new states and counts the errors. The count's confidence interval
            allows for the scatter between the states.

    Examples:
        >>> from labdsp import codes
        >>> code, rng = codes.named_code("silver"), np.random.default_rng(0)
        >>> trial = codes.lumped_trial(code, 6, "any", rng)
        >>> count = trial(8.0)
        >>> count.bits, round(count.ber, 2)
        (131072, 0.01)
    """

    def trial(snr_db: float) -> ErrorCount:
        channels = lumped_channels(pdl_db, states, _STATES_A_BATCH, rng) * 10 ** (snr_db / 20)
        wrong = bit_errors(code, channels, _CODEWORDS_A_STATE, rng).sum(axis=1)
        return ErrorCount.of_long_blocks(wrong, _STATES_A_BATCH * _CODEWORDS_A_STATE * code.bits)

    return trial
