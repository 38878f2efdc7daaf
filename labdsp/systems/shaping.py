"""Probabilistic amplitude shaping (PAS) of square QAM, with or without FEC.

Each axis of a symbol has a Gray label, whose first bit is its sign. A matcher makes the other bits.
They are message bits of the FEC, whose parity bits are uniform and so can serve as signs. After
G. Böcherer, F. Steiner and P. Schulte, IEEE Trans. Commun. 63(12), 4651 (2015).

Import this module only where `entropy` is set, so that other captures do not pay for it.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from labdsp._types import Integer, Mask, Real
from labdsp.analysis.counting import bits_of
from labdsp.coding.constellation import gray_labels
from labdsp.coding.fec.block_code import BlockCode
from labdsp.coding.fec.interleaver import Interleaver
from labdsp.coding.matcher import Matcher
from labdsp.errors import SettingsError
from labdsp.systems.fec import Fec, FrameCounter
from labdsp.systems.fec_settings import FecSettings

_UNCODED_AMPLITUDES = 1024
"""A matcher's word without FEC. With FEC it fills one interleaved block."""


@dataclass(frozen=True, eq=False)
class Shaping:
    """A matcher, and any code whose interleaver puts its parity bits on the signs."""

    matcher: Matcher
    fec: Fec | None

    @property
    def width(self) -> int:
        """The bits of one axis."""
        return len(self.matcher.composition).bit_length()

    @property
    def size(self) -> int:
        """The sent bits of a block."""
        return self.matcher.n * self.width

    @property
    def rate(self) -> float:
        """The data bits of a block over its sent bits."""
        return (self.matcher.k + int(self._is_data_sign.sum())) / self.size

    @functools.cached_property
    def _is_data_sign(self) -> Mask:
        """(amplitudes,): the signs that are not parity bits."""
        if not self.fec:
            return np.ones(self.matcher.n, bool)
        places = self.fec.interleaver.permutation[:: self.width] % self.fec.code.n
        return np.isin(places, self.fec.message_positions)

    @functools.cached_property
    def _labels(self) -> Integer:
        """Each amplitude's label, without the sign."""
        count = len(self.matcher.composition)
        return gray_labels(2 * count)[count:] % count

    def encode(self, data: Integer) -> Integer:
        """uint8 (blocks, size), in the order of sending, from (blocks, data bits)."""
        amplitudes = self.matcher.encode(data[:, : self.matcher.k])
        bits = bits_of(self._labels[amplitudes], self.width)
        bits[:, self._is_data_sign, 0] = data[:, self.matcher.k :]
        bits = bits.reshape(len(data), self.size)
        if not self.fec:
            return bits
        frames = self.fec.interleaver.deinterleave(bits).reshape(-1, self.fec.code.n)
        frames = self.fec.code.encode(frames[:, self.fec.message_positions])
        return self.fec.interleaver.interleave(frames.reshape(bits.shape))

    def decode(self, bits: Integer) -> Integer:
        """The inverse of `encode`, for bits that the FEC has corrected."""
        axes = bits.reshape(len(bits), -1, self.width)
        labels = axes[..., 1:] @ (1 << np.arange(self.width - 1, dtype=np.uint8)[::-1])
        matched = self.matcher.decode(self._labels.argsort().astype(np.uint8)[labels])
        return np.hstack([matched, axes[:, self._is_data_sign, 0]])

    def fill(self, bits: int, rng: np.random.Generator) -> Integer:
        """uint8 (bits,): one period of random data. A last, cut block only fills it up."""
        shape = (-(-bits // self.size), round(self.rate * self.size))
        blocks = self.encode(rng.integers(2, size=shape, dtype=np.uint8))
        if bits % self.size:  # the start of a block may hold mostly parity, or large amplitudes
            blocks[-1] = rng.permutation(blocks[-1].reshape(-1, self.width)).ravel()
        return blocks.ravel()[:bits]


def design(
    symbol_bits: int, entropy: float, fec: Fec | None, period_bits: int, rng: np.random.Generator
) -> Shaping:
    """The matcher for this entropy, and `fec` with an interleaver that suits it.

    Args:
        symbol_bits: The bits of a QAM symbol's label.
        entropy: In bits a symbol.
        fec: From `fec.design`.
        period_bits: The period that has to hold a block.
        rng: Draws a random interleaver.
    """
    width = symbol_bits // 2
    length = min(_UNCODED_AMPLITUDES, period_bits // width)
    if fec:
        fec = _with_parity_on_signs(fec, width, period_bits, rng)
        length = fec.interleaver.size // width
    return Shaping(Matcher.of_entropy(1 << width - 1, entropy / 2 - 1, length), fec)


def _with_parity_on_signs(fec: Fec, width: int, period_bits: int, rng: np.random.Generator) -> Fec:
    n, settings = fec.code.n, fec.settings
    if len(fec.message_positions) * width < n * (width - 1):
        raise SettingsError(
            f"fec: shaped {4**width}-QAM has room for parity only on its signs, so the code's rate "
            f"must be at least {width - 1}/{width}, and it is {fec.rate:.3f}"
        )
    step, depth = width // math.gcd(n, width), fec.interleaver.size // n
    depth = max(depth // step, 1) * step
    if depth * n > period_bits or (depth > 1 and settings.interleaver == "none"):
        raise SettingsError(
            f"fec: only {step} frames of {n} bits make whole amplitudes of {4**width}-QAM: use an "
            f"interleaver, and a period_symbols that holds {step * n} bits"
        )
    is_random = settings.interleaver == "random"
    order = Interleaver.random(depth * n, rng) if is_random else Interleaver.block(depth, n)
    is_message = np.isin(order.permutation % n, fec.message_positions)
    on_amplitude = is_message & (is_message.cumsum() <= depth * n // width * (width - 1))
    permutation = np.column_stack(
        [order.permutation[~on_amplitude], order.permutation[on_amplitude].reshape(-1, width - 1)]
    )
    settings = settings.replace(interleaver_frames=depth)
    return replace(fec, settings=settings, interleaver=Interleaver(permutation.ravel()))


class _Uncoded(BlockCode):
    """Hard decisions, so that blocks without FEC are gathered as those with it are."""

    def __init__(self, n: int) -> None:
        self._n = n

    @property
    def n(self) -> int:
        return self._n

    @property
    def message_positions(self) -> Integer:
        return np.arange(self._n)

    def _encode(self, bits: Integer) -> Integer:
        return bits

    def _correct(self, llr: Real) -> Integer:
        return (llr > 0).astype(np.uint8)


class ShapedCounter:
    """Acts as a `FrameCounter`, and also counts the errors after the inverse matcher."""

    def __init__(self, shaping: Shaping, sent: Integer) -> None:
        """`sent` is one period of bits, used only for the comparison."""
        size, every = shaping.size, np.arange(shaping.size)
        plain = Fec(FecSettings.model_construct(), _Uncoded(size), Interleaver(every), every)
        self._shaping, self._period = shaping, len(sent)
        self._frames = FrameCounter(shaping.fec or plain, sent)
        self._data = shaping.decode(sent[: len(sent) // size * size].reshape(-1, size))
        self._bits = self._errors = 0

    def add(self, llr: Real, start: int) -> None:
        """As `FrameCounter.add`, for one copy."""
        if blocks := self._frames.add(llr, start):
            places, corrected = zip(*blocks, strict=True)
            data = self._shaping.decode(np.concatenate(corrected))
            sent = self._data[(start + np.array(places)) % self._period // self._shaping.size]
            self._bits += data.size
            self._errors += int(np.count_nonzero(data != sent))

    def figures(self) -> dict[str, Any]:
        """By their JSON keys; all None if the record held no whole block."""
        own = {
            "post_matcher_bits": self._bits,
            "post_matcher_errors": self._errors,
            "post_matcher_ber": self._errors / max(self._bits, 1),
        }
        before = self._frames.figures() if self._shaping.fec else {}
        return before | (own if self._bits else dict.fromkeys(own))

    def warnings(self, name: str) -> list[str]:
        """Why the scheme of this name has no figures, if it has none."""
        return self._frames.warnings(name) if self._shaping.fec else []
