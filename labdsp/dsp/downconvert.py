"""From block spectra to a clean, lightly oversampled field, in one filter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft

from labdsp._jit import kernel
from labdsp._ranks import quantile
from labdsp._types import Complex, Integer, Real
from labdsp.dsp.block_spectra import GUARD_FRACTION, BlockSpectra
from labdsp.dsp.dispersion import dispersion_rad
from labdsp.dsp.iq import LaneErrors
from labdsp.dsp.phase import phasor
from labdsp.dsp.resample import COMPLEX_BAND
from labdsp.dsp.wide_fft import ABREAST, Plan, row_plan, transform_row, work_row

SKIRT = 1.3
"""The filter is flat to 1.1 times the band's edge and closed at this many times."""

FLAT = 1.1
_GENTLE_SKIRT, _GENTLE_BAND, _GENTLE_REACH = 1.9, 0.2, 1.25


@dataclass(frozen=True, eq=False)
class Baseband:
    """A field whose first sample is at the start of the record.

    Attributes:
        samples: complex64 (polarizations, samples).
        sample_rate_hz: High enough for `interpolate`.
        centre_hz: The frequency of the record that was moved to zero.
        band: The fraction of the rate within which it must be interpolated accurately.
    """

    samples: Complex
    sample_rate_hz: float
    centre_hz: float
    band: float = COMPLEX_BAND

    @property
    def duration_s(self) -> float:
        """How long the field lasts."""
        return float(self.samples.shape[1] / self.sample_rate_hz)

    def conjugated(self) -> "Baseband":
        """The field of I - jQ."""
        return Baseband(self.samples.conj(), self.sample_rate_hz, -self.centre_hz, self.band)


def downconvert(
    spectra: BlockSpectra,
    errors: LaneErrors,
    centre_hz: float,
    edge_hz: float,
    dispersion_s2: float = 0.0,
    duration_s: float = np.inf,
    notch_tones: bool = False,
    gentle: bool = False,
    spans_s: Real | None = None,
    pulse: Callable[[Real], Real] | None = None,
) -> Baseband:
    """Correct the lanes, centre the band, remove dispersion and lower the rate.

    Args:
        spectra: The record.
        errors: The lane errors to undo.
        centre_hz: Where the band is; the nearest frequency of `spectra` is used.
        edge_hz: Half the signal's bandwidth.
        dispersion_s2: The dispersion to undo.
        duration_s: Stop after this much of the record.
        notch_tones: Suppress strong lines and their images. That distorts the signal a little,
            but keeps a residual carrier from misleading a search.
        gentle: Close the filter only at 1.9 times the edge, at a higher rate. It then rings too
            briefly to disturb a short prefix or a dense constellation.
        spans_s: (spans, 2), the start and end of the only stretches that are wanted. The rest of
            the field may then be zero.
        pulse: A further filter, by the frequency from the centre in Hz.

    Returns:
        The field, whose `samples` are complex64 (polarizations, samples) at its `sample_rate_hz`.

    Example:
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> band = x.lock.carrier_hz, x.frame.edge_hz, x.lock.dispersion_s2
        >>> field = stages.downconvert(x.spectra, x.errors, *band)
        >>> len(field.samples), bool(field.sample_rate_hz < x.capture.sample_rate_hz)
        (2, True)
    """
    closed, band = (_GENTLE_SKIRT, _GENTLE_BAND) if gentle else (SKIRT, COMPLEX_BAND)
    wanted = edge_hz / band / spectra.spacing_hz
    size = GUARD_FRACTION * scipy.fft.next_fast_len(
        max(int(np.ceil(wanted / GUARD_FRACTION)), 2), True
    )
    sample_rate_hz, guard = size * spectra.spacing_hz, size // GUARD_FRACTION
    hop = size - 2 * guard
    length = int(min(spectra.length / spectra.sample_rate_hz, duration_s) * sample_rate_hz)
    blocks, polarizations, half = -(-length // hop), len(spectra.power), spectra.bins.shape[2] // 2

    shift, reach = round(centre_hz / spectra.spacing_hz), int(closed * edge_hz / spectra.spacing_hz)
    kept = np.arange(max(shift - reach, 1 - half), min(shift + reach, half - 1) + 1)
    offset_hz = (kept - shift) * spectra.spacing_hz
    skirt = np.clip((np.abs(offset_hz) / edge_hz - FLAT) / (closed - FLAT), 0, 1)
    shape = phasor(np.pi / 2 * skirt).real ** 2 * phasor(dispersion_rad(-dispersion_s2, offset_hz))
    shape /= spectra.block**0.5
    if pulse:
        shape *= pulse(offset_hz)
    if notch_tones:
        power = np.maximum(*(spectra.power.take(half + each, 1) for each in (kept, -kept))).sum(
            axis=0
        )
        shape *= np.minimum(1, 3 * quantile(power, 0.9) / (power + 1e-300))
    direct, mirrored = (
        (shape * gain).astype(np.complex64) for gain in errors.correction(kept * spectra.spacing_hz)
    )
    # Moving bins restarts the carrier in each block; these phases join the blocks up.
    starts = (np.arange(blocks) * hop - guard) / size
    joins = phasor(-2 * np.pi * shift * starts)

    wanted_blocks = np.arange(blocks)
    if spans_s is not None:
        firsts, lasts = np.floor(spans_s.T * sample_rate_hz / hop)[..., None]
        wanted_blocks = wanted_blocks[((wanted_blocks >= firsts) & (wanted_blocks <= lasts)).any(0)]
    samples = (np.empty if spans_s is None else np.zeros)(
        (polarizations, blocks * hop), np.complex64
    )
    plan, places = row_plan(size, inverse=True), (kept[0], kept[0] - shift)
    for p in range(polarizations):
        _filter(
            spectra.bins, wanted_blocks, p, *places, direct[p], mirrored[p], plan, joins, samples[p]
        )
    band *= _GENTLE_REACH if gentle else 1
    return Baseband(samples[:, :length], sample_rate_hz, shift * spectra.spacing_hz, band)


@kernel
def _filter(
    bins: Complex,
    blocks: Integer,
    p: int,
    lowest: int,
    place: int,
    direct: Complex,
    mirrored: Complex,
    plan: Plan,
    joins: Complex,
    samples: Complex,
) -> None:
    """Filter the bins from `lowest` up, move them to the index `place`, and transform back."""
    half, count, size = bins.shape[2] // 2, len(direct), ABREAST * len(plan.places)
    row, field, guard = work_row(size), work_row(size), size // GUARD_FRACTION
    below, hop = min(max(-place, 0), count), size - 2 * guard
    for b in blocks:
        spectrum = bins[b, p]
        row[:] = 0
        for first, stop in (0, below), (below, count):
            target, rising = row[(place + first) % size :], spectrum[half + lowest + first :]
            falling, own, image = (
                spectrum[half - lowest - stop + 1 :],
                direct[first:],
                mirrored[first:],
            )
            for k in range(stop - first):
                target[k] = (
                    own[k] * rising[k]
                    + image[k] * falling[np.uint64(stop - first - 1 - k)].conjugate()
                )
        transform_row(row, plan, field)
        source, target, join = field[guard:], samples[b * hop :], joins[b]
        for n in range(hop):
            target[n] = source[n] * join
