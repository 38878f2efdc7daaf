"""Gain, phase and skew between the I and Q lanes of a coherent receiver.

The recorded Q lane is modelled as ``g * (Q cos(phi) + I sin(phi))``, late by a skew. Correction
keeps the sum of the two lanes' powers. Scaling each polarization to unit power, as Gram-Schmidt
orthogonalisation usually does, would erase the polarization-dependent loss being measured.
"""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Complex, Mask, Real
from labdsp.dsp.block_spectra import BlockSpectra, reflect
from labdsp.dsp.phase import phasor
from labdsp.dsp.sync import peak_offset
from labdsp.dsp.whitening import inverse, product

_SKEW_GRID_S = np.linspace(-40e-12, 40e-12, 81)
_SIGNIFICANT = 12.0
"""An estimate is used when its square exceeds its variance this many times."""


@dataclass(frozen=True, eq=False)
class LaneErrors:
    """What is wrong with the lanes; each array has one entry a polarization.

    Attributes:
        delay_s: How late the I lane is.
        skew_s: How much later the Q lane is.
        gain: The Q lane's gain over the I lane's.
        phase_rad: How far the Q lane is turned towards I.

    Example:
        >>> LaneErrors.from_delays(np.array([0, 4e-12, 0, 0])).skew_s.tolist()
        [4e-12, 0.0]
    """

    delay_s: Real
    skew_s: Real
    gain: Real
    phase_rad: Real

    @classmethod
    def from_delays(cls, delay_s: Real) -> "LaneErrors":
        """Lanes that are perfect but for these delays, in the order I, Q, I, Q.

        Args:
            delay_s: (lanes,), how late each lane is.
        """
        i, q = delay_s[0::2], delay_s[1::2]
        return cls(i, q - i, np.ones(len(i)), np.zeros(len(i)))

    def conjugated(self) -> "LaneErrors":
        """The same errors as they appear in I - jQ."""
        return replace(self, phase_rad=-self.phase_rad)

    def mirroring(self) -> "LaneErrors":
        """Errors whose correction gives the conjugate of the corrected field."""
        return replace(self, gain=-self.gain, phase_rad=-self.phase_rad)

    def correction(self, frequency_hz: Real) -> tuple[Complex, Complex]:
        """(a, b), each (polarizations, frequencies): the clean field is a Z(f) + b conj(Z(-f)).

        Args:
            frequency_hz: (frequencies,), counted from the local oscillator.
        """
        omega = 2 * np.pi * frequency_hz
        gain, phase = self.gain[:, None], self.phase_rad[:, None]
        half = np.sqrt((1 + gain**2) / 8)
        from_i = phasor(omega * self.delay_s[:, None]) * (half * (1 - 1j * np.tan(phase)))
        from_q = phasor(omega * (self.delay_s + self.skew_s)[:, None])
        from_q = from_q * (half / (gain * np.cos(phase)) + 0j)
        return from_i + from_q, from_i - from_q


def lane_powers(spectra: BlockSpectra) -> tuple[Real, Real]:
    """The power spectra (polarizations, frequencies) of the I lanes and of the Q lanes."""
    even = (spectra.power + reflect(spectra.power)) / 4
    return even + spectra.mirror.real / 2, np.maximum(even - spectra.mirror.real / 2, 0)


def estimate_blind(spectra: BlockSpectra, band: Mask, known: LaneErrors) -> LaneErrors:
    """Estimate the lane errors from a circular signal; `band` marks the frequencies to use.

    A real drive signal (Hermitian OFDM) is circular only while a carrier offset turns it. Skew
    shows only where the spectrum is asymmetric, which takes an offset too; where it does not
    show, the `known` skew stands.
    """
    band = band & (spectra.frequency_hz > 0)
    omega = 2j * np.pi * spectra.frequency_hz[band]
    power_i, power_q = (power[:, band] for power in lane_powers(spectra))
    odd = (spectra.power - reflect(spectra.power))[:, band] / 4
    coherence = (spectra.mirror[:, band].imag / 2 - 1j * odd) / np.sqrt(power_i * power_q)
    coherence *= np.exp(omega * known.skew_s[:, None])

    # With the skew removed, the coherence's real part is sin(phi) at every frequency.
    turns = phasor(np.outer(_SKEW_GRID_S, omega.imag))
    means = (turns @ coherence.T.astype(np.complex64)).real / len(omega)
    squares = (np.square(turns) @ np.square(coherence.T).astype(np.complex64)).real / len(omega)
    variances = (squares + np.square(np.abs(coherence)).mean(axis=1)) / 2 - means**2
    skew_s = np.zeros(len(coherence))
    for p, lane in enumerate(coherence):
        # Far from the carrier, a quarter turn of skew is steady too, but needs an absurd phase.
        cost = variances[:, p] + 0.4 * np.maximum(np.abs(means[:, p]) - 0.6, 0) ** 2
        best = int(np.clip(cost.argmin(), 1, len(cost) - 2))
        offset = peak_offset(*-cost[best - 1 : best + 2])
        found = _SKEW_GRID_S[best] + (_SKEW_GRID_S[1] - _SKEW_GRID_S[0]) * offset
        least = (lane * np.exp(omega * found)).real.var()
        if len(lane) * (lane.real.var() - least) > _SIGNIFICANT * least:
            skew_s[p] = found
    sine = (coherence * np.exp(omega * skew_s[:, None])).real.mean(axis=1)
    gain = np.sqrt(power_q.sum(axis=1) / power_i.sum(axis=1))
    return LaneErrors(known.delay_s, known.skew_s + skew_s, gain, np.arcsin(np.clip(sine, -1, 1)))


def corrected_anew(
    direct: Complex, image: Complex, before: LaneErrors, after: LaneErrors, frequency_hz: Real
) -> tuple[Complex, Complex]:
    """What the correction `after` would have given in place of `before`, without filtering again.

    `direct` and `image` are (frequencies, polarizations, ...), of the corrected record and of its
    conjugate. The skew must change by far less than the length of the transform.
    """
    if after is before:
        return direct, image
    old, new = (
        np.transpose([each.correction(frequency_hz), each.mirroring().correction(frequency_hz)])
        for each in (before, after)
    )
    mixing = product(inverse(old), new).astype(np.complex64)
    mixing = mixing.reshape(*mixing.shape, *[1] * (direct.ndim - 2))
    direct, image = (direct * mixing[:, :, 0, n] + image * mixing[:, :, 1, n] for n in (0, 1))
    return direct, image


def refine_from_residuals(
    errors: LaneErrors, residual: Complex, image: Complex, frequency_hz: Real
) -> LaneErrors:
    """One data-aided step, for records whose signal tells a blind estimator nothing.

    Args:
        errors: The correction that was applied.
        residual: (frequencies, polarizations, observations), what a model of the link leaves
            unexplained of known symbols.
        image: The same for the conjugate of the corrected record. Lane errors leak it into
            `residual`; optical noise is circular, so it serves even where the signal cannot.
        frequency_hz: (frequencies,).

    Returns:
        `errors` itself where nothing significant is left.
    """
    omega = 2 * np.pi * frequency_hz[:, None]
    beat = (residual * image.conj()).sum(axis=2)
    own, mirrored = ((np.abs(x) ** 2).sum(axis=2) for x in (residual, image))
    # Noise at f and at -f yields the same product, so there are half as many independent terms.
    variance = 2 * own * mirrored / residual.shape[2]

    leak = beat.sum(axis=0)
    leak *= np.abs(leak) ** 2 > _SIGNIFICANT * variance.sum(axis=0)
    leak /= (own + mirrored).sum(axis=0)
    # Skew adds nothing to the noise's part of the product, so only the signal's image counts.
    slope, lever = (omega * beat.imag).sum(axis=0), (omega**2 * (mirrored - own)).sum(axis=0)
    visible = lever > 0.5 * (omega**2 * own).sum(axis=0)
    slope *= visible & (slope**2 > _SIGNIFICANT * (omega**2 * variance).sum(axis=0) / 2)
    if not (leak.any() or slope.any()):
        return errors
    return LaneErrors(
        errors.delay_s,
        errors.skew_s + 2 * slope / np.where(visible, lever, 1),
        errors.gain * np.exp(-2 * leak.real),
        errors.phase_rad + 2 * leak.imag,
    )
