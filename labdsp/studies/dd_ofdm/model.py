"""The symbol-level model: Y = h X + N on the paper's 64 subcarriers."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from labdsp._types import Integer, Real
from labdsp.analysis.bit_loading import qam_ber
from labdsp.analysis.monte_carlo import Curve, Estimate, find_threshold
from labdsp.analysis.q_factor import ErrorCount
from labdsp.coding.fec.ldpc import Ldpc
from labdsp.coding.loaded_qam import LoadedQam
from labdsp.link.direct_detection import two_ray_response
from labdsp.studies.symbol_link import white_noise
from labdsp.systems.dd_ofdm.settings import DdOfdmSettings

PAPER = DdOfdmSettings()
PAPER_BER = 1e-6
QPSK, QAM_16 = 2, 4
ITERATIONS = 25

_FRAMES_AT_ONCE = 16
_SNR_RANGE_DB = (0, 100)


def fading(dgd_bw: float, shift: float = 0.0) -> Real:
    """(subcarriers,): the gains at the worst power split, which are real, and positive at i = 0.

    Args:
        dgd_bw: The DGD times BW.
        shift: Moves the subcarriers by this many spacings.
    """
    frequency_hz = PAPER.rf_hz + (PAPER.indices + shift) * PAPER.spacing_hz
    gains = two_ray_response(frequency_hz, dgd_bw / PAPER.ofdm_rate_hz, 0.5).real
    return np.asarray(gains * np.copysign(1, gains[PAPER.indices == 0]))


def uncoded_ber(
    bits: int, snr_db: float, gains: Real, assumed: Real | float | None = None
) -> float:
    """In closed form, for a receiver that knows the gains, or takes them to be `assumed`."""
    snr = 10 ** (snr_db / 10)
    if assumed is None:
        return float(qam_ber(bits, snr * gains**2).mean())
    return float(qam_ber(bits, snr * np.square(assumed), gains / assumed).mean())


def uncoded_snr_db(
    bits: int, gains: Real, assumed: Real | float | None = None, ber: float = PAPER_BER
) -> float:
    """The inverse of `uncoded_ber`."""
    return float(
        optimize.brentq(lambda x: uncoded_ber(bits, x, gains, assumed) - ber, *_SNR_RANGE_DB)
    )


@dataclass(frozen=True, eq=False)
class CodedLink:
    """Frames with random messages, each behind a random interleaver.

    Attributes:
        code: With its decoder.
        gains: (subcarriers,).
        rng: Draws the messages, the interleavers and the noise.
        bits: On each subcarrier.
        is_estimated: Whether the receiver knows the gains, or takes them to be 1.
    """

    code: Ldpc
    gains: Real
    rng: np.random.Generator
    bits: int = QPSK
    is_estimated: bool = True

    def bit_trial(self, snr_db: float) -> ErrorCount:
        """Wrong message bits in one batch."""
        return ErrorCount.of_blocks(self._errors(snr_db), self.code.k)

    def frame_trial(self, snr_db: float) -> ErrorCount:
        """Failed frames in one batch."""
        return ErrorCount.of_blocks((self._errors(snr_db) > 0).astype(int), 1)

    def threshold_db(self, start_db: float, step_db: float, failed_frames: int) -> Estimate:
        """The SNR at which half the frames fail."""
        return find_threshold(self.frame_trial, 0.5, start_db, step_db, failed_frames)

    def _errors(self, snr_db: float) -> Integer:
        qam = LoadedQam.evenly(np.full(len(self.gains), self.bits))
        messages = self.rng.integers(2, size=(_FRAMES_AT_ONCE, self.code.k), dtype=np.uint8)
        order = self.rng.permutation(self.code.n)
        stream = self.code.encode(messages).take(order, axis=1).ravel()
        symbols = -(-len(stream) // qam.symbol_bits)
        sent = qam.map(np.resize(stream, (symbols, qam.symbol_bits)))
        noise = 10 ** (-snr_db / 10)
        received = self.gains.astype(np.float32) * sent + white_noise(sent.shape, self.rng, noise)
        if self.is_estimated:
            llr = qam.llr(received, self.gains, noise)
        else:
            misfit = float(np.square(self.gains - 1).mean())
            llr = qam.llr(received, np.ones(len(self.gains)), noise + misfit)
        frames = llr.ravel()[: len(stream)].reshape(_FRAMES_AT_ONCE, -1)
        decoded = self.code.decode(frames.take(order.argsort(), axis=1))
        return np.count_nonzero(decoded != messages, axis=1)


def extrapolate_db(curve: Curve, ber: float) -> Estimate:
    """Where a line of Q against dB, fitted to a waterfall's last three points, meets `ber`."""
    seen = np.flatnonzero(curve.ber)[-3:]
    snr_db, found = np.take(curve.settings, seen), [Estimate.of_q(curve.counts[i]) for i in seen]
    q, weights = [each.value for each in found], [1 / each.standard_error for each in found]
    (slope, intercept), covariance = np.polyfit(snr_db, q, 1, w=weights, cov="unscaled")
    reached_db = float((-special.ndtri(ber) - intercept) / slope)
    place = np.array([reached_db, 1])
    return Estimate(reached_db, float(np.sqrt(place @ covariance @ place) / slope))
