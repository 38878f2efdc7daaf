"""The symbol-level model of single-carrier Alamouti coding, as its paper measures it.

The intermediate frequency, the clock and the frame's start are known, and the converters ideal.
"""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.fft
from scipy import special

from labdsp._types import Complex, Integer
from labdsp.analysis.q_factor import ErrorCount
from labdsp.dsp.butterfly import AlamoutiButterfly
from labdsp.dsp.dispersion import STANDARD_FIBRE_S2_PER_KM, dispersion_response
from labdsp.dsp.phase import phasor
from labdsp.dsp.pulses import matched_filter, shape_periodic
from labdsp.link.jones import turn
from labdsp.link.laser import phase_noise
from labdsp.link.presets import SYSTEM_LINKS
from labdsp.link.settings import LinkSettings
from labdsp.systems.single_carrier.alamouti.frame import Frame, polarizations
from labdsp.systems.single_carrier.alamouti.receive import count_errors, lost_blocks, tally
from labdsp.systems.single_carrier.alamouti.settings import EqualiserSettings, ScAlamoutiSettings

FEC_LIMIT = 1.5e-2

_LINK = LinkSettings.parse(SYSTEM_LINKS["sc-alamouti"])
_PAIRS, _TRAINING_PAIRS = 100_000, 30_000
_OVERSAMPLING = 4


def theory_ber(snr_db: float) -> float:
    """That of differential QPSK at this SNR a polarization, of which the image band takes 3 dB."""
    wrong = special.ndtr(-math.sqrt(10 ** (snr_db / 10) / 2))
    return float(2 * wrong * (1 - wrong))


def theory_snr_db(ber: float) -> float:
    """The inverse of `theory_ber`.

    >>> round(theory_snr_db(theory_ber(11.0)), 6)
    11.0
    """
    wrong = (1 - math.sqrt(1 - 2 * min(ber, 0.499))) / 2
    return 10 * math.log10(2 * special.ndtri(wrong) ** 2)


@dataclass(frozen=True)
class Outcome:
    """One run's errors, and whether its outputs stayed related to what was sent."""

    count: ErrorCount
    locked: bool


@dataclass(frozen=True, eq=False)
class Model:
    """The paper's frame after its fibre.

    Attributes:
        frame: Its layout.
        payload: (2, payload pairs).
        field: (2, samples), at `_OVERSAMPLING` a symbol.
    """

    frame: Frame
    payload: Integer
    field: Complex

    @classmethod
    def draw(cls, known_pair_spacing: int, rng: np.random.Generator) -> Self:
        """With a random payload."""
        settings = ScAlamoutiSettings(
            pairs=_PAIRS, training_pairs=_TRAINING_PAIRS, known_pair_spacing=known_pair_spacing
        )
        frame = Frame.design(settings)
        payload = rng.integers(4, size=(2, frame.payload_pairs), dtype=np.uint8)
        samples = 2 * _OVERSAMPLING * _PAIRS
        sent = shape_periodic(polarizations(frame.symbols(payload)), samples, settings.roll_off)
        frequency_hz = scipy.fft.fftfreq(samples, 1 / (_OVERSAMPLING * settings.symbol_rate_hz))
        dispersion_s2 = STANDARD_FIBRE_S2_PER_KM * _LINK.length_km
        spectrum = scipy.fft.fft(sent) * dispersion_response(dispersion_s2, frequency_hz)
        return cls(frame, payload, scipy.fft.ifft(spectrum).astype(np.complex64))

    @property
    def overhead_db(self) -> float:
        """The energy that the known pairs add to each bit after the training."""
        return 10 * math.log10((_PAIRS - _TRAINING_PAIRS) / self.frame.payload_pairs)

    def detect(
        self,
        snr_db: float,
        linewidth: float,
        state: tuple[float, float],
        rng: np.random.Generator,
    ) -> Complex:
        """The photocurrent, mixed down and filtered to two samples a symbol.

        Args:
            snr_db: That of one polarization, before detection.
            linewidth: That of both lasers, times the symbol period.
            state: The angles theta and phi of the polarization, in radians.
            rng: Draws the noise and the phase.
        """
        settings, samples = self.frame.settings, self.field.shape[1]
        if_bin = round(_LINK.if_hz / settings.symbol_rate_hz * 2 * _PAIRS)
        phase = phase_noise(linewidth, _OVERSAMPLING, samples, rng)
        phase += 2 * np.pi * if_bin / samples * np.arange(samples)
        from_x, from_y = turn(*state)[0].astype(np.complex64)
        # The real part of white complex noise is white, so it is drawn after detection.
        current = rng.standard_normal(samples, np.float32)
        current *= math.sqrt(_OVERSAMPLING / 2 / 10 ** (snr_db / 10))
        current += ((from_x * self.field[0] + from_y * self.field[1]) * phasor(phase)).real
        return 2 * matched_filter(scipy.fft.fft(current), 4 * _PAIRS, 2, settings.roll_off, if_bin)

    def decode(
        self, signal: Complex, step: float, phase_step: float, *, published: bool, recover: bool
    ) -> Outcome:
        """One pass from taps of zero. Without `recover`, only the training is known."""
        known = self.frame.known * (recover | (np.arange(_PAIRS) < _TRAINING_PAIRS))
        butterfly = AlamoutiButterfly(EqualiserSettings().taps, published=published)
        outputs = butterfly.run(signal, 0, known, step=step, phase_step=phase_step).outputs
        errors = count_errors(outputs, ~self.frame.is_known, self.payload)
        return Outcome(tally(errors), not lost_blocks(errors).any())
