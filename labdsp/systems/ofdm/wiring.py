"""How the lanes are really wired: their order, signs and delays, and the carrier.

Each real lane is matched with the training alone, so nothing is assumed of the others. An I and
its Q then show the same channel, a quarter of a turn apart.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from labdsp._types import Complex, Mask, Real
from labdsp.dsp import sync
from labdsp.dsp.downconvert import Baseband, downconvert
from labdsp.dsp.iq import LaneErrors
from labdsp.errors import DecodeError
from labdsp.frontend.lanes import RawLanes
from labdsp.records import COHERENT_LANES
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync import search, tuning
from labdsp.systems.ofdm.sync.acquire import find_training
from labdsp.systems.ofdm.sync.delays import peak_delay

REACH_S = 125e-9
"""How far from one polarization's training the other's is sought."""
_LONGEST_CABLE_S = 12e-9
_DECODABLE = 1 / 3
"""Arms that differ by more than this share of a symbol are refused."""
_PAIRINGS = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2))
_WEAKEST = 0.2
"""A lane's weaker echo counts only with this share of the stronger one's power."""
_GHOSTLY = 0.15
_QUADRATURE = 0.55
"""An I and its Q have at least this coherence a quarter of a turn apart."""
_BLIND_SKEW_S = 20e-12
"""A smaller skew is left to the blind estimate."""


class NamedFaultError(DecodeError):
    """A fault that was measured, but cannot be undone."""


@dataclass(frozen=True, eq=False)
class Wiring:
    """What must be done to the lanes.

    Attributes:
        carrier_hz: The carrier offset, once that is done.
        order: For XI, XQ, YI and YQ in turn, the lane that carries it.
        signs: Likewise, -1 where it must be inverted.
        skew_s: Likewise, its delay against the mean of its pair.
        late_y_s: How late the Y pair is, roughly.
    """

    carrier_hz: float
    order: tuple[int, ...]
    signs: Real
    skew_s: Real
    late_y_s: float = 0.0

    def mend(self, lanes: RawLanes) -> RawLanes:
        """The lanes as they should have been."""
        order = list(self.order)
        lanes = replace(
            lanes,
            counts=[lanes.counts[lane] for lane in order],
            gains=lanes.gains[order] * self.signs,
            delay_s=lanes.delay_s[order] + self.skew_s,
        )
        return lanes.with_late_y(self.late_y_s) if self.late_y_s else lanes

    def warnings(self) -> tuple[str, ...]:
        """The right wiring, if the record's is wrong."""
        names = COHERENT_LANES[: len(self.order)]
        carried = ["-" * int(self.signs[n] < 0) + names[n] for n in np.argsort(self.order)]
        if carried == list(names):
            return ()
        return (
            f"the lanes are miswired, and were put right: they carry {', '.join(carried)} in the "
            f"order in which they are named {', '.join(names)}. Move or rename them",
        )


def survey(lanes: RawLanes, frame: Frame, length_km: float | None = None) -> Wiring | None:
    """The wiring that a few frames show, or None if they hold no training.

    Raises:
        NamedFaultError: The transmitter's arms differ too much to be decoded.
    """
    if (found := find_in_lanes(lanes, frame, length_km)) is None:
        return None
    count, (field, start, carrier_hz) = len(lanes.counts), found
    plain = Wiring(carrier_hz, tuple(range(count)), np.ones(count), np.zeros(count))
    if frame.is_real:
        return plain
    echoes, ghost = _echoes(field, frame, start, carrier_hz)
    times_s, lit, echoes = _arrivals(echoes, ghost, field, frame)
    if not lit.any():
        return None
    arrival_s = _lane_arrivals_s(times_s, lit, frame)

    wiring = plain
    if abs(carrier_hz) >= tuning.least_offset_hz(frame):
        wiring = _paired(plain, scipy.fft.fft(echoes), np.asarray(lit.any(axis=1)), field, frame)
    pairs_s = np.ma.masked_invalid(arrival_s[list(wiring.order)].reshape(-1, 2)).mean(axis=1)
    late_y_s = float(np.ma.filled(pairs_s[-1:] - pairs_s[0], 0.0)[0])
    return replace(wiring, late_y_s=late_y_s * (abs(late_y_s) > 1 / frame.edge_hz))


def find_in_lanes(
    lanes: RawLanes, frame: Frame, length_km: float | None = None
) -> tuple[Baseband, int, float] | None:
    """Each lane's part around the carrier as a field, a frame's first sample, and the carrier.

    The carrier may be anywhere that the scope's band allows.
    """
    count = len(lanes.counts)
    apart = replace(
        lanes,
        counts=[lane for lane in lanes.counts for _ in "IQ"],
        gains=np.kron(lanes.gains, [1, 0]),
    )
    spectra = tuning.transform(
        lanes if frame.is_real else apart, frame, length_km, lanes.sample_rate_hz / 2
    )
    errors = LaneErrors(lanes.delay_s, np.zeros(count), np.ones(count), np.zeros(count))
    own = np.s_[(best := int(spectra.power.sum(axis=1).argmax())) : best + 1]
    one = replace(spectra, bins=spectra.bins[:, own], power=spectra.power[own])
    guesses_hz = np.zeros(1)
    if not frame.is_real:
        middle_hz, half_hz = tuning.band_hz(frame)
        power, limit_hz = spectra.power.sum(axis=0), max(0, lanes.sample_rate_hz / 2 - half_hz)
        centres = sync.band_centres(power, spectra.frequency_hz, half_hz, limit_hz)
        centres = centres[centres > -spectra.spacing_hz][:2]
        guesses_hz = (centres[:, None] + ([-middle_hz, middle_hz] if middle_hz else [0])).ravel()
        guesses_hz = np.append(guesses_hz, 0.0)
    delay = LaneErrors.from_delays(lanes.delay_s[own].repeat(2))
    reach_km = tuning.longest_km(frame, spectra.length / spectra.sample_rate_hz)
    if (match := find_training(one, frame, delay, guesses_hz, reach_km, length_km)) is None:
        return None
    start_s, offset_hz = search.locate(match, frame)
    carrier_hz = match.field.centre_hz + offset_hz
    field = downconvert(
        spectra, errors, carrier_hz, frame.edge_hz, match.dispersion_s2, np.inf, True
    )
    if match.inverted:  # a real lane holds the upright signal on the other side
        field, carrier_hz = field.conjugated(), -carrier_hz
    if start_s < REACH_S and not frame.may_burst:
        start_s += frame.duration_s
    return field, round(start_s * field.sample_rate_hz), carrier_hz


def _echoes(field: Baseband, frame: Frame, start: int, carrier_hz: float) -> tuple[Complex, float]:
    """(lanes, polarizations, delays): each lane's match with each polarization's training.

    Also the power with which one polarization's training can pass for the other's.
    """
    rate_hz = field.sample_rate_hz
    shapes = search.polarization_templates(frame, rate_hz)
    reach, length = int(min(REACH_S, frame.duration_s / 2.2) * rate_hz), shapes.shape[1]
    margin = reach + length
    near = np.pad(field.samples, [(0, 0), (margin, margin)])[:, start + length :]
    size = scipy.fft.next_fast_len(2 * margin)
    seen = scipy.fft.fft(near[:, : 2 * reach + length], size)[:, None]
    symbols = int(np.ceil(length / rate_hz / frame.symbol_s))

    def matched(step: int) -> Complex:
        offset_hz = carrier_hz - field.centre_hz + step * frame.spacing_hz / (4 * symbols)
        turned = shapes * np.exp(2j * np.pi * offset_hz / rate_hz * np.arange(length))
        return np.asarray(
            scipy.fft.ifft(seen * scipy.fft.fft(turned, size).conj())[..., : 2 * reach]
        )

    echoes = max(
        map(matched, search.outwards(min(symbols, 8))),
        key=lambda each: np.square(np.square(np.abs(each))).sum(),
    )
    # Where a lane is loud, as during the other polarization's training, chance matches better.
    loud = scipy.fft.fft(np.square(np.abs(near[:, : 2 * reach + length])), size)[:, None]
    loud = scipy.fft.ifft(loud * scipy.fft.fft(np.square(np.abs(shapes)), size).conj()).real
    loud = loud[..., : 2 * reach]
    echoes /= np.sqrt(np.maximum(loud, np.median(loud, axis=2, keepdims=True)) + 1e-30)
    spectra = scipy.fft.fft(shapes / np.linalg.norm(shapes, axis=1, keepdims=True), size)
    return echoes, float(np.abs(scipy.fft.ifft(spectra[0] * spectra[-1].conj())).max() ** 2)


def _arrivals(
    echoes: Complex, ghost: float, field: Baseband, frame: Frame
) -> tuple[Real, Mask, Complex]:
    """When each echo peaks, whether that is beyond chance, and the echoes around their peaks.

    Those are scaled so that each lane's have unit energy beside their noise.
    """
    power = np.square(np.abs(echoes))
    floor = np.apply_along_axis(search.usual_level, 2, power)[..., None] / np.log(2)
    running = np.cumsum(np.pad(power - floor, [(0, 0), (0, 0), (1, 0)]), axis=2)
    widest = max(4, round(search.spread_s(frame) * field.sample_rate_hz))

    def collected(width: int) -> tuple[float, int, Real, Real]:
        sums = running[..., width:] - running[..., :-width]
        clearness = sums.max(axis=2) / (floor[..., 0] * (7 * np.sqrt(width) + 14))
        return float(clearness.max(axis=1).sum()), width, sums, clearness

    # Dispersion spreads every echo alike.
    widths = np.unique(np.geomspace(4, widest, 5).astype(int))
    _, width, sums, clearness = max(map(collected, widths), key=lambda each: each[0])
    # Training that repeats a symbol also matches a symbol early and late, so look nearby first.
    offsets = np.abs(np.arange(sums.shape[2]) - sums.shape[2] / 2)
    near = sums * (offsets < 0.7 * frame.symbol_s * field.sample_rate_hz)
    if ghost > _GHOSTLY and (near.max(axis=2).sum(0) > 0.6 * sums.max(axis=2).sum(0)).all():
        sums, clearness, ghost = near, clearness * near.max(axis=2) / sums.max(axis=2), 0.0
    heights, places = sums.max(axis=2), np.zeros(clearness.shape)
    for index in np.ndindex(places.shape):
        places[index] = search.peak_centre(sums[index], int(sums[index].argmax()), width, 0)
    strongest, least = heights.max(axis=1, keepdims=True), max(_WEAKEST, 4 * ghost)
    # An I and its Q see the same two echoes, so a distance that only one lane shows is chance.
    apart = places[:, -1] - places[:, 0]
    is_shared = (np.abs(apart[:, None] - apart) < width / 2 + 2).sum(axis=1, keepdims=True) > 1
    lit = (clearness > 1) & ((heights == strongest) | (heights > least * strongest) & is_shared)

    own = places[np.arange(len(places)), heights.argmax(axis=1)][:, None]
    distance = np.abs(np.arange(power.shape[2]) - np.where(lit, places, own)[..., None])
    gate = distance < 0.7 * width + 3
    energy = np.maximum(((power - floor) * gate).sum(axis=(1, 2)), floor.mean(axis=(1, 2)))
    return places / field.sample_rate_hz, lit, echoes * gate / np.sqrt(energy)[:, None, None]


def _lane_arrivals_s(times_s: Real, lit: Mask, frame: Frame) -> Real:
    """(lanes,): when X's training reaches each, or NaN. Refuses arms that differ too much."""
    arms_s, only_y = 0.0, lit[:, -1] & ~lit[:, 0]
    only_x = lit[:, 0] & ~lit[:, -1]
    if (both := lit.all(axis=1)).any():
        arms_s = float(np.median(times_s[both, -1] - times_s[both, 0]))
    elif only_x.any() and only_y.any():
        apart_s = float(times_s[only_y, -1].mean() - times_s[only_x, 0].mean())
        arms_s = apart_s * (abs(apart_s) > _LONGEST_CABLE_S)
    if abs(arms_s) > _DECODABLE / frame.spacing_hz:
        raise NamedFaultError(
            f"Y leaves the transmitter {abs(arms_s) * 1e9:.1f} ns "
            f"{'later' if arms_s > 0 else 'earlier'} than X (an X-Y delay of "
            f"{arms_s * 1e9:.1f} ns), so their symbols do not line up: match the lengths of the "
            "two arms, or delay the other AWG output by that much"
        )
    return np.where(lit[:, 0], times_s[:, 0], np.where(only_y, times_s[:, -1] - arms_s, np.nan))


def _paired(plain: Wiring, spectra: Complex, lit: Mask, field: Baseband, frame: Frame) -> Wiring:
    """The pairs in which the lanes' spectra (lanes, polarizations, bins) are in quadrature."""
    size = spectra.shape[2]
    bins, spacing_hz = np.arange(size) - size // 2, field.sample_rate_hz / size
    spectra = scipy.fft.fftshift(spectra, axes=2)

    def relation(i: int, q: int) -> tuple[float, complex]:
        cross = (spectra[q] * spectra[i].conj()).mean(axis=0) * len(spectra[i]) / size
        skew_s, _ = peak_delay(cross[:, None], bins, spacing_hz)
        turns = np.exp(2j * np.pi * skew_s * (field.centre_hz + bins * spacing_hz))
        return skew_s, complex(cross @ turns) * bool(lit[i] and lit[q])

    def trial(order: tuple[int, ...]) -> tuple[float, tuple[int, ...], Real, Complex]:
        skew_s, coherence = np.transpose([relation(*pair) for pair in np.reshape(order, (-1, 2))])
        score = np.abs(coherence).min() + np.abs(coherence.imag).min()
        if order == plain.order:
            score += 0.1
        elif np.abs(coherence.imag).min() < _QUADRATURE:
            score = 0
        return score, order, skew_s.real, coherence

    orders = _PAIRINGS if len(spectra) == 4 else (plain.order,)
    _, order, skew_s, coherence = max(map(trial, orders), key=lambda each: each[0])
    is_pair = np.abs(coherence.imag) > _QUADRATURE
    if not is_pair.any():
        return plain
    senses = np.where(is_pair, -np.sign(coherence.imag), -np.sign(coherence.imag[is_pair][0]))
    # Where the pairs disagree, a Hermitian signal cannot tell which of them is inverted.
    sense = senses[0] if frame.hermitian or senses[0] == senses[-1] else 1
    signs = np.stack([np.ones(len(senses)), senses * sense], axis=1).ravel()
    skew_s = np.kron(skew_s * is_pair * (np.abs(skew_s) > _BLIND_SKEW_S), [-0.5, 0.5])
    return Wiring(sense * plain.carrier_hz, order, signs, skew_s)
