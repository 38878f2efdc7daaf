"""The carrier-to-noise ratio that a constellation needs on a link, and the search for the best.

C/N is the energy of a sent symbol in one polarization over N0, on each subcarrier.
"""

import functools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from labdsp._types import Complex, Real
from labdsp.analysis.gmi import snr_for_rate_db
from labdsp.analysis.monte_carlo import Estimate, Trial, find_threshold
from labdsp.analysis.q_factor import ErrorCount
from labdsp.analysis.soft import soft_sums
from labdsp.coding.constellation import Constellation
from labdsp.coding.detection import detect_soft
from labdsp.coding.fec.block_code import BlockCode
from labdsp.coding.fec.interleaver import Interleaver
from labdsp.coding.pt_codes import Code, named_code
from labdsp.link.sectioned_link import sectioned_links
from labdsp.studies.symbol_link import send, soft_bits

RATIOS = np.linspace(1, 4, 16).round(1)
"""The outer level of a 16-point constellation over its inner one, as the search sweeps it."""

_CODEWORDS = 16
"""That share a Jones matrix; the detector takes as many at once."""
_FRAMES_A_BATCH = 16
_GMI_REACH_DB = 1.5
_CODING_GAP_DB = 0.7
_WATERFALL_STEP_DB = 0.1


@dataclass(frozen=True)
class OfdmLink:
    """Subcarriers through a fibre of 20 sections, with the channel known.

    Of 256 subcarriers, four neighbours share one Jones matrix. With no PDL it is a scalar
    Gaussian channel, since the detector undoes every rotation.
    """

    mean_pdl_db: float
    mean_dgd_s: float = 0.5e-12 * math.sqrt(2000)
    bandwidth_hz: float = 12e9
    matrices: int = 64

    def draw(self, links: int, rng: np.random.Generator) -> Complex:
        """(links * matrices, 2, 2)."""
        frequency_hz = self.bandwidth_hz * ((np.arange(self.matrices) + 0.5) / self.matrices - 0.5)
        drawn = sectioned_links(self.mean_dgd_s, self.mean_pdl_db, frequency_hz, links, rng)
        return drawn.reshape(-1, 2, 2)


def shaped_code(ratio: float, scheme: str = "uncoded") -> Code:
    """A scheme on 16 points with levels ±1 and ±`ratio`; "uncoded" is spatial multiplexing."""
    return Code(named_code(scheme).generator, Constellation.non_uniform(ratio))


def search_by_gmi(
    rates: Sequence[float], channels: Complex, rng: np.random.Generator, ratios: Real = RATIOS
) -> Real:
    """(ratios, rates): the C/N in dB at which the GMI over `channels` carries each code rate.

    Every ratio meets the same words and the same noise, so that differences are precise. The
    result is NaN where it lies over 1.5 dB outside what 16-QAM needs on a scalar channel.
    """
    scalar_db = [snr_for_rate_db(Constellation.qam(16), rate) for rate in rates]
    grid_db = np.linspace(min(scalar_db) - _GMI_REACH_DB, max(scalar_db) + _GMI_REACH_DB, 5)
    words = rng.integers(0, 1 << 16, (len(channels), _CODEWORDS), np.int32)
    noise_seed = rng.integers(1 << 63)

    def carried(code: Code, cn_db: float) -> float:
        scaled = channels * 10 ** (cn_db / 20)
        received = send(code, words, scaled, np.random.default_rng(noise_seed))
        llr = detect_soft(code, received, scaled).llr
        return soft_sums(llr, words)[1] / llr.size

    def required_db(code: Code) -> list[float]:
        curve = interpolate.CubicSpline(grid_db, [carried(code, cn_db) for cn_db in grid_db])
        return [min(curve.solve(rate, extrapolate=False), default=math.nan) for rate in rates]

    return np.array([required_db(code) for code in map(shaped_code, ratios)])


@dataclass(frozen=True, eq=False)
class DecodedLink:
    """FEC frames through a random bit interleaver and a link, which is drawn anew for each frame.

    Attributes:
        ber: The decoded BER that defines a threshold; by default, half the frames fail there.
        errors: The wrong bits, or else frames, counted on each side of a threshold.
    """

    fec: BlockCode
    link: OfdmLink
    errors: int
    rng: np.random.Generator
    ber: float | None = None

    def threshold_db(self, code: Code, start_db: float) -> Estimate:
        """The C/N that `code` needs, searched from `start_db`."""
        trial = self.trial(code, frames=self.ber is None)
        return find_threshold(trial, self.ber or 0.5, start_db, _WATERFALL_STEP_DB, self.errors)

    def trial(self, code: Code, *, frames: bool) -> Trial:
        """Counts wrong frames, or else wrong message bits, at a C/N in dB."""
        fec, rng = self.fec, self.rng
        codewords = _CODEWORDS * math.ceil(fec.n / (self.link.matrices * _CODEWORDS * code.bits))

        def trial(cn_db: float) -> ErrorCount:
            size = self.link.matrices * codewords * code.bits
            bits = rng.integers(0, 2, (_FRAMES_A_BATCH, size), np.uint8)  # the end stays as filler
            messages = rng.integers(0, 2, (_FRAMES_A_BATCH, fec.k), np.uint8)
            bits[:, : fec.n] = self._interleaver.interleave(fec.encode(messages))
            channels = self.link.draw(_FRAMES_A_BATCH, rng) * 10 ** (cn_db / 20)
            llr = soft_bits(code, bits.reshape(len(channels), -1), channels, rng)
            ordered = self._interleaver.deinterleave(llr.reshape(bits.shape)[:, : fec.n])
            wrong = np.count_nonzero(fec.decode(ordered) != messages, axis=1)
            return ErrorCount.of_blocks(*((np.sign(wrong), 1) if frames else (wrong, fec.k)))

        return trial

    @functools.cached_property
    def _interleaver(self) -> Interleaver:
        return Interleaver.random(self.fec.n, self.rng)


def search_by_decoding(link: DecodedLink, codes: Iterable[Code]) -> list[Estimate]:
    """The C/N in dB that each of `codes` needs on `link`.

    Each search starts as far above the scalar channel's GMI limit as the last one ended.
    """
    found, gap_db = [], _CODING_GAP_DB
    for code in codes:
        limit_db = snr_for_rate_db(code.constellation, link.fec.rate)
        found.append(link.threshold_db(code, limit_db + gap_db))
        if math.isfinite(found[-1].value):
            gap_db = found[-1].value - limit_db
    return found
