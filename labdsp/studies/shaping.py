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
    """OFDM subcarriers through a fibre of 20 random PMD and PDL sections, with the channel known.

    With no PDL it is a scalar Gaussian channel, because the detector undoes every rotation.

    Attributes:
        mean_pdl_db: The mean PDL of the whole fibre, in dB.
        mean_dgd_s: Its mean DGD, in seconds. The default is 2000 km at 0.5 ps/√km.
        bandwidth_hz: The width of the signal.
        matrices: The number of Jones matrices across the band. With 64, each one stands for four
            neighbours among 256 subcarriers.

    Examples:
        >>> from labdsp import codes
        >>> codes.OfdmLink(mean_pdl_db=1.0).draw(3, np.random.default_rng(0)).shape
        (192, 2, 2)
    """

    mean_pdl_db: float
    mean_dgd_s: float = 0.5e-12 * math.sqrt(2000)
    bandwidth_hz: float = 12e9
    matrices: int = 64

    def draw(self, links: int, rng: np.random.Generator) -> Complex:
        """Draw independent fibres.

        Args:
            links: How many fibres to draw.
            rng: The source of their sections' axes.

        Returns:
            (links * matrices, 2, 2), complex, the Jones matrices, fibre after fibre. The power
                gain is 1 on average over fibres.
        """
        frequency_hz = self.bandwidth_hz * ((np.arange(self.matrices) + 0.5) / self.matrices - 0.5)
        drawn = sectioned_links(self.mean_dgd_s, self.mean_pdl_db, frequency_hz, links, rng)
        return drawn.reshape(-1, 2, 2)


def shaped_code(ratio: float, scheme: str = "uncoded") -> Code:
    """A polarization-time code on a non-uniform constellation of 16 points.

    Args:
        ratio: The outer level of an axis over the inner level, from 1. The value 3 gives 16-QAM.
        scheme: A name for `named_code`. "uncoded" is plain spatial multiplexing.

    Returns:
        The code, with a mean symbol energy of 1.

    Examples:
        >>> from labdsp import codes
        >>> np.round(codes.shaped_code(2.0).constellation.levels, 3).tolist()
        [-0.894, -0.447, 0.447, 0.894]

    References:
        D. Pérez-Calderón, V. Baena-Lecuyer, A. C. Oria Oria and J. García Doblado, "Non-Uniform
        Constellations for Polarization Division Multiplexed CO-OFDM Systems" (2021).
    """
    return Code(named_code(scheme).generator, Constellation.non_uniform(ratio))


def search_by_gmi(
    rates: Sequence[float], channels: Complex, rng: np.random.Generator, ratios: Real = RATIOS
) -> Real:
    """The carrier-to-noise ratio (C/N) that each shape of 16 points needs with an ideal code.

    This is the C/N at which the normalised GMI equals the code rate. Every shape meets the same
    words and the same noise, so the differences between shapes are precise.

    Args:
        rates: The code rates, between 0 and 1.
        channels: (matrices, 2, 2), Jones matrices such as `OfdmLink.draw` gives.
        rng: The source of the words and the noise.
        ratios: The shapes, each as the `ratio` of `shaped_code`; by default 1 to 4 in steps of 0.2.

    Returns:
        (ratios, rates), the energy of a sent symbol in one polarization over N0, in dB. It is NaN
            where it lies over 1.5 dB outside what 16-QAM needs for `rates` on a scalar channel.

    Examples:
        At a low code rate, the most strongly shaped constellation beats 16-QAM.

        >>> from labdsp import codes
        >>> rng = np.random.default_rng(0)
        >>> channels = codes.OfdmLink(1.0).draw(4, rng)
        >>> shaped_db, square_db = codes.search_by_gmi([0.2], channels, rng, np.array([1, 3]))
        >>> bool(0.4 < square_db[0] - shaped_db[0] < 0.7)
        True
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
    """FEC frames through a random bit interleaver and a fibre, which is drawn anew for each frame.

    Attributes:
        fec: A code from `labdsp.fec`.
        link: The model of the fibre.
        errors: How many errors to count on each side of a threshold. They are wrong message bits
            if `ber` is given, and otherwise failed frames.
        rng: The source of the interleaver, the messages, the fibres and the noise.
        ber: The BER after decoding that defines a threshold. By default, the threshold is where
            half of the frames fail.

    Examples:
        >>> from labdsp import codes, fec
        >>> rng = np.random.default_rng(0)
        >>> link = codes.DecodedLink(fec.Bch(63, 45), codes.OfdmLink(1.0), errors=8, rng=rng)
        >>> count = link.trial(codes.shaped_code(3), frames=True)(25.0)
        >>> count.errors, count.bits
        (0, 16)
    """

    fec: BlockCode
    link: OfdmLink
    errors: int
    rng: np.random.Generator
    ber: float | None = None

    def threshold_db(self, code: Code, start_db: float) -> Estimate:
        """Find the carrier-to-noise ratio that a code needs on this link.

        Args:
            code: A polarization-time code, such as `shaped_code` gives.
            start_db: Where the search starts. It moves in steps of 0.1 dB, up to 4 dB each way.

        Returns:
            The C/N in dB as `value`, with its `standard_error`; NaN if it was not found.
        """
        trial = self.trial(code, frames=self.ber is None)
        return find_threshold(trial, self.ber or 0.5, start_db, _WATERFALL_STEP_DB, self.errors)

    def trial(self, code: Code, *, frames: bool) -> Trial:
        """Make a Monte Carlo trial for `ber_curve` or `find_threshold`.

        Args:
            code: A polarization-time code, such as `shaped_code` gives.
            frames: Whether to count failed frames in place of wrong message bits.

        Returns:
            A function that takes a C/N in dB, decodes 16 new frames and returns their count.
        """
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
    """The carrier-to-noise ratio (C/N) that each of several codes needs with a real FEC decoder.

    Each search starts as far above the GMI limit of the scalar channel as the last one ended.

    Args:
        link: The FEC code, the fibre and the definition of the threshold.
        codes: Polarization-time codes, such as `shaped_code` gives.

    Returns:
        For each code, the C/N in dB as `value`, with its `standard_error`; NaN if none was found.

    Examples:
        >>> from labdsp import codes, fec
        >>> ldpc, rng = fec.Ldpc(fec.difference_system(2)), np.random.default_rng(0)
        >>> link = codes.DecodedLink(ldpc, codes.OfdmLink(1.0, matrices=1), errors=16, rng=rng)
        >>> (needs,) = codes.search_by_decoding(link, [codes.named_code("uncoded")])
        >>> 0 < needs.value < 4
        True
    """
    found, gap_db = [], _CODING_GAP_DB
    for code in codes:
        limit_db = snr_for_rate_db(code.constellation, link.fec.rate)
        found.append(link.threshold_db(code, limit_db + gap_db))
        if math.isfinite(found[-1].value):
            gap_db = found[-1].value - limit_db
    return found
