"""Digital back-propagation: undoing the Kerr effect in a record's lanes, whatever they carry.

After E. Ip and J. M. Kahn, J. Lightwave Technol. 26, 3416 (2008). The filter on the power is that
of L. B. Du and A. J. Lowery, Opt. Express 18, 17075 (2010).

The field is taken back to the transmitter, and forwards again through dispersion alone. The lanes
then hold what a linear fibre would have delivered, with their carrier, timing and IQ errors as they
were, so that any receiver can decode them.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Complex, Real
from labdsp.dsp.dispersion import beta2_s2_per_km, delay_spread_s
from labdsp.dsp.split_step import MANAKOV, power, split_step
from labdsp.dsp.wide_fft import fast_size, fft, ifft
from labdsp.frontend.fibre import Fibre, Optics
from labdsp.frontend.lanes import RawLanes

_FLAT, _CLOSED, _SIMULATED = 1.2, 1.4, 2.0
"""In units of the signal's edge: the band that is taken back, and that in which it then mixes."""
_GUARDS_A_BLOCK, _LEAST_BLOCK = 12, 1 << 14
_MOST_SCALE = 3.0
"""Leaves room for a launch power that is described 5 dB too low."""
_MOST_SCALE_TRIALS, _MOST_FILTER_TRIALS = 6, 24


@dataclass(frozen=True, eq=False)
class BackPropagation:
    """One way to undo a fibre.

    Attributes:
        fibre: The fibre, and the number of steps.
        optics: Where the signal is in the lanes.
        band_power: That of the lanes in the signal's band, which stands for the launch power.
        sense: -1 where the lanes show the conjugate of the field.
        scale: Multiplies the fibre's nonlinear coefficient.
        low_pass_hz: Where a Gaussian filter on the power is 3 dB down; None for no filter.
    """

    fibre: Fibre
    optics: Optics
    band_power: float
    sense: int = 1
    scale: float = 1.0
    low_pass_hz: float | None = None

    def applied_to(self, lanes: RawLanes) -> RawLanes:
        """The lanes without the Kerr effect, as float32 counts."""
        blocks = _Blocks(lanes, self.fibre, self.optics)
        dispersions_s2, rad_per_w = steps(self.fibre)
        dispersions_s2 = self.sense * self.fibre.stretch(self.optics) * dispersions_s2
        rad = self.sense * self.scale * rad_per_w * self.fibre.launch_w
        # The mean phase does no harm, but it would part the band from its skirts.
        mean_turn = np.complex64(np.exp(-1j * rad.sum()))
        frequency_hz, sensed = blocks.frequency_hz[None], self._filter(blocks.frequency_hz)
        # Going back over the first stretch of fibre and forwards over all of it are one filter.
        back_s2 = np.r_[-dispersions_s2[:0:-1], dispersions_s2[1:].sum()]
        back_rad = -rad[::-1] / self.band_power

        counts = [np.array(lane, np.float32) for lane in lanes.counts]
        for start in blocks.starts:
            spectra = blocks.read(start)
            undone = split_step(spectra[None], frequency_hz, back_s2, back_rad, sensed)[0]
            blocks.add(undone * mean_turn - spectra, start, counts)
        return replace(lanes, counts=counts)

    def _filter(self, frequency_hz: Real) -> Callable[[int, Complex], Real] | None:
        if self.low_pass_hz is None:
            return None
        response = np.exp2(-0.5 * np.square(frequency_hz / self.low_pass_hz)).astype(np.float32)
        return lambda _, field: np.ascontiguousarray(ifft(fft(power(field)) * response).real)


def steps(fibre: Fibre) -> tuple[Real, Real]:
    """As `split_step` takes them, from the transmitter on.

    A span's steps have equal nonlinear phase, and each acts where half of its own has built up.
    """
    count, places_km, rad_per_w, start_km = fibre.settings.steps_per_span, [], [], 0.0
    for span in fibre.spans * fibre.settings.circulations:
        places_km += [*(start_km + span.place_km((np.arange(count) + 0.5) / count))]
        whole = MANAKOV * span.gamma_per_w_km * span.effective_km(0, span.length_km)
        rad_per_w += [whole / count] * count
        start_km += span.length_km
    beta2 = beta2_s2_per_km(fibre.settings.dispersion_ps_nm_km)
    return beta2 * np.diff([0, *places_km, start_km]), np.array(rad_per_w)


def tune(
    lanes: RawLanes, fibre: Fibre, optics: Optics, noise: Callable[[RawLanes], float], linear: float
) -> BackPropagation:
    """The nonlinear coefficient, and the filter if one is asked for, that leave the least noise.

    Args:
        lanes: A part of the record.
        fibre: As it is described.
        optics: What the linear receiver found.
        noise: Decodes lanes, and gives their noise over the signal; infinite if it cannot.
        linear: What `noise` gives for `lanes` as they are.

    Returns:
        The best that was tried. Its `scale` is zero if none did better than the linear receiver.
    """
    plain = BackPropagation(fibre, optics, _Blocks(lanes, fibre, optics).band_power(), scale=0.0)
    tried = [(1.0, plain)]

    def cost(scale: float, sense: int, low_pass_hz: float | None = None) -> float:
        trial = replace(plain, sense=sense, scale=float(scale), low_pass_hz=low_pass_hz)
        # Where nothing decodes, the search must still be led back towards the linear receiver.
        tried.append((min(noise(trial.applied_to(lanes)) / linear, 100 * scale**2 + 2), trial))
        return tried[-1][0]

    def best() -> BackPropagation:
        return min(tried, key=lambda each: each[0])[1]

    for sense in fibre.senses(optics):
        _search_scale(functools.partial(cost, sense=sense))
    if fibre.settings.low_pass and (start := best()).scale:
        from scipy import optimize  # slow to import

        # The second coordinate is the filter's width, in octaves below the signal's edge.
        corners = np.array([[1.0, 0.0], [1.3, 1.0], [1.3, 2.5]]) * [start.scale, 1]
        optimize.minimize(
            lambda x: cost(x[0], start.sense, float(optics.edge_hz / 2 ** x[1])),
            corners[0],
            method="Nelder-Mead",
            bounds=[(0, 1.3 * _MOST_SCALE), (-2, 8)],
            options={
                "initial_simplex": corners,
                "maxfev": _MOST_FILTER_TRIALS,
                "xatol": 0.2,
                "fatol": 2e-3,
            },
        )
    return best()


def _search_scale(cost: Callable[[float], float]) -> None:
    """Try the vertex of the parabola through the three best, since the noise is nearly one."""
    known = {0.0: 1.0} | {scale: cost(scale) for scale in (0.5, 1.0)}
    for _ in range(_MOST_SCALE_TRIALS):
        scales = sorted(known, key=known.__getitem__)[:3]
        curvature, slope, _ = np.polyfit(scales, [known[each] for each in scales], 2)
        vertex = -slope / (2 * curvature) if curvature > 0 else 2 * scales[0]
        scale = float(np.clip(vertex, 0, _MOST_SCALE))
        if min(abs(scale - each) for each in known) < 0.01 * (1 + scale):
            return
        known[scale] = cost(scale)


class _Blocks:
    """Overlapping blocks of a record, each as the spectrum of the field around the carrier.

    Attributes:
        starts: The first sample of the part of each block that is kept.
        frequency_hz: (bins,), from the carrier and in FFT order.
    """

    def __init__(self, lanes: RawLanes, fibre: Fibre, optics: Optics) -> None:
        self._lanes, rate_hz, edge_hz = lanes, lanes.sample_rate_hz, optics.edge_hz
        self._means = [np.float32(lane.mean(dtype=float)) for lane in lanes.counts]
        memory_s = delay_spread_s(fibre.dispersion_s2, 2 * _CLOSED * edge_hz) + 32 / edge_hz
        self._guard = math.ceil((memory_s + np.abs(lanes.delay_s).max()) * rate_hz)
        length, wanted = len(lanes.counts[0]), max(_GUARDS_A_BLOCK * self._guard, _LEAST_BLOCK)
        self._size = size = fast_size(min(wanted, length + 2 * self._guard))
        self.starts = range(0, length, size - 2 * self._guard)

        spacing_hz, count = (
            rate_hz / size,
            fast_size(int(2 * _SIMULATED * edge_hz * size / rate_hz)),
        )
        offsets = np.fft.ifftshift(np.arange(count) - count // 2)
        bins = offsets + round(optics.carrier_hz / spacing_hz)
        self.frequency_hz: Real = offsets * spacing_hz
        # One real lane holds the field at its positive frequencies.
        lowest = 0 if len(lanes.counts) == 1 else -size / 2
        is_used = (np.abs(self.frequency_hz) < _CLOSED * edge_hz) & (lowest < bins)
        self._used = np.flatnonzero(is_used & (bins < size / 2))
        self._bins, lanes_hz = bins[self._used], bins[self._used] * spacing_hz

        skirt = (np.abs(self.frequency_hz[self._used]) / edge_hz - _FLAT) / (_CLOSED - _FLAT)
        window = np.cos(np.pi / 2 * skirt.clip(0, 1)) ** 2
        (a, b), (c, d) = (optics.errors.correction(hz) for hz in (lanes_hz, -lanes_hz))
        unitary, determinant = count**0.5 / size, a * c.conj() - b * d.conj()
        self._corrections = (np.array([a, b]) * window * unitary).astype(np.complex64)
        restoring = np.array([c.conj() / determinant, -d / determinant.conj()])
        self._errors = (restoring * window / unitary).astype(np.complex64)

    def read(self, start: int) -> Complex:
        """(2, bins), a unitary spectrum without the lanes' errors. A missing Y is zero."""
        lanes, first = self._lanes, max(start - self._guard, 0)
        rows = np.zeros((-(-len(lanes.counts) // 2), self._size), np.complex64)
        parts = rows.view(np.float32)[:, 2 * (first - start + self._guard) :]
        for n, (lane, mean) in enumerate(zip(lanes.counts, self._means, strict=True)):
            own = lane[first : start - self._guard + self._size]
            parts[n // 2, n % 2 : 2 * len(own) : 2] = (own - mean) * np.float32(lanes.gains[n])
        whole, (direct, mirrored) = fft(rows), self._corrections
        spectra = np.zeros((2, len(self.frequency_hz)), np.complex64)
        band = direct * whole[:, self._bins] + mirrored * whole[:, -self._bins].conj()
        spectra[: len(rows), self._used] = band
        return spectra

    def add(self, spectra: Complex, start: int, counts: list[Real]) -> None:
        """Add to `counts` what would be read as these spectra."""
        direct, mirrored = self._errors
        band, whole = spectra[: len(direct), self._used], np.zeros((len(direct), self._size), "F")
        whole[:, self._bins] = direct * band
        whole[:, -self._bins] += mirrored * band.conj()
        parts = ifft(whole)[:, self._guard : -self._guard].view(np.float32)
        factor = 2 if len(counts) == 1 else 1  # a real lane has the band's mirror image too
        for n, lane in enumerate(counts):
            own = lane[start : start + self.starts.step]
            own += parts[n // 2, n % 2 :: 2][: len(own)] * np.float32(factor / self._lanes.gains[n])

    def band_power(self) -> float:
        """The field's mean power. Each instant counts by its own, so dark gaps do not lower it."""
        kept = round(len(self.frequency_hz) * self._guard / self._size)
        fields = (ifft(self.read(start)) for start in self.starts)
        course = np.concatenate([power(field)[kept:-kept] for field in fields]).astype(float)
        probes = course[: len(course) // kept * kept].reshape(-1, kept).mean(axis=1)
        return float(len(self.frequency_hz) * (probes @ probes) / probes.sum())
