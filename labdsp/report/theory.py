"""The BER and NGMI of an ideal receiver at a given OSNR, for the systems with a closed form."""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import optimize, special

from labdsp._types import Real
from labdsp.analysis.gmi import gmi
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.coding.constellation import Constellation, gray_labels
from labdsp.coding.pt_codes import CODE_NAMES, Code
from labdsp.errors import LabdspError
from labdsp.io.capture_file import open_capture
from labdsp.link.light import REFERENCE_BANDWIDTH_HZ
from labdsp.report.derived import BOTH
from labdsp.report.sample import Sample, is_number, known, swept_values
from labdsp.systems.pt_ofdm.settings import PtOfdmSettings
from labdsp.systems.single_carrier.coherent.frame import stored_frame, stored_patterns
from labdsp.systems.single_carrier.coherent.pattern import Pattern
from labdsp.systems.single_carrier.coherent.settings import ScCoherentSettings

_OSNR_RANGE_DB = (-30.0, 60.0)
_NODES, _WEIGHTS = special.roots_hermite(16)


@dataclass(frozen=True, eq=False)
class Theory:
    """One scheme in white noise, with no PDL.

    Attributes:
        frame: What it holds for, in words.
        ber: As a function of the OSNR in dB.
        ngmi: Likewise.
    """

    frame: str
    ber: Callable[[float], float]
    ngmi: Callable[[float], float]

    def required_osnr_db(self, figure: str, limit: float) -> float:
        """That at which "ber" or "ngmi" is at this limit; NaN if there is none."""
        function = self.ber if figure == "ber" else self.ngmi
        with contextlib.suppress(ValueError):
            return float(optimize.brentq(lambda x: function(x) - limit, *_OSNR_RANGE_DB, xtol=1e-4))
        return math.nan


def theories(sample: Sample, folder: Path) -> dict[str, Theory]:
    """By scheme, for a point whose OSNR is known."""
    first = sample.rows[0]
    if not is_number(_osnr_db(sample)):
        return {}
    if first.get("system") == "sc-coherent":
        found = _single_carrier(folder / first["file"], len(sample.schemes.keys() - {BOTH}))
    elif first.get("system") == "pt-ofdm":
        found = _pt_ofdm(folder / first["file"], first.get("sidebands") == "combined")
    else:
        return {}
    return {name: theory for name, theory in found.items() if name in sample.schemes}


def figures(theory: Theory, sample: Sample) -> dict[str, float | str]:
    """Those at a point's OSNR, by their JSON keys."""
    osnr_db = _osnr_db(sample)
    values = {
        "theory_q_db": q_db_from_ber(theory.ber(osnr_db)),
        "theory_ngmi": theory.ngmi(osnr_db),
    }
    return values | {"theory_frame": theory.frame}


def _osnr_db(sample: Sample) -> float:
    """The measured mean, or else the swept value."""
    measured = known(sample.column("osnr_db"))
    swept: float = swept_values(sample.rows[0]).get("osnr_db", math.nan)
    return float(measured.mean()) if len(measured) else swept


def _pt_ofdm(path: Path, is_combined: bool) -> dict[str, Theory]:
    stored = _stored_frame(path)
    frame = stored or PtOfdmSettings()
    subcarriers = sum(map(len, frame.subcarrier_map()))
    band_hz = subcarriers * frame.sample_rate_hz / frame.fft_size
    shape = "non-uniform " * (frame.non_uniform is not None)
    words = f"{subcarriers} subcarriers in {band_hz / 1e9:.5g} GHz, {shape}{frame.qam}-QAM"
    words += "" if stored else " (the default, assumed because the captures do not say)"
    band_hz /= 2 if is_combined else 1
    built_in = set(frame.schemes) & set(CODE_NAMES)  # never a code file
    return {name: _of_code(words, frame.code(name), band_hz) for name in built_in}


def _of_code(words: str, code: Code, band_hz: float) -> Theory:
    """For a code that is orthogonal over the reals, so that without PDL each axis stands alone."""
    gain = np.square(code.generator[:, 0]).sum() * REFERENCE_BANDWIDTH_HZ / band_hz
    gain_db = 10 * math.log10(gain)
    ber, ngmi = (functools.partial(f, code.constellation, gain_db) for f in (_ber, _ngmi))
    return Theory(words, ber, ngmi)


def _ber(constellation: Constellation, gain_db: float, osnr_db: float) -> float:
    return _gray_ber(
        math.sqrt(2) * 10 ** ((osnr_db + gain_db) / 20) * np.array(constellation.levels)
    )


def _ngmi(constellation: Constellation, gain_db: float, osnr_db: float) -> float:
    return gmi(constellation, osnr_db + gain_db) / (2 * constellation.bits_per_axis)


def _single_carrier(path: Path, polarizations: int) -> dict[str, Theory]:
    """For a coherent receiver and the constellations in the capture's own reference."""
    with contextlib.suppress(LabdspError), open_capture(path) as capture:
        if not capture.reference or len(capture.channels) == 1:
            return {}
        settings = ScCoherentSettings.parse(capture.reference.settings, str(path))
        rate_hz, patterns = (
            settings.symbol_rate_hz * settings.subcarriers,
            stored_patterns(capture.reference),
        )
        if settings.schemes:
            words = f"{settings.square_order}-QAM at {rate_hz / 1e9:g} GBd"
            schemes = stored_frame(capture.reference).schemes
            built_in = {*settings.schemes} & {*CODE_NAMES}
            return {x: _of_code(words, schemes[x].code, rate_hz) for x in built_in}
        # The OSNR counts the noise of both polarizations, however many carry a signal.
        share = max(len(patterns), polarizations) / 2
        noise = share * rate_hz / REFERENCE_BANDWIDTH_HZ
        sent = {name: [each] for name, each in zip("xy", patterns * 2, strict=False)}
        sent |= {BOTH: (patterns * 2)[:2]} if patterns else {}
        return {
            name: _of_patterns(held, noise, rate_hz)
            for name, held in sent.items()
            if not any(each.has_carrier for each in held)
        }
    return {}


def _of_patterns(patterns: list[Pattern], noise_at_0_db: float, symbol_rate_hz: float) -> Theory:
    def mean(figure: Callable[[Pattern, float], float], osnr_db: float) -> float:
        values = [figure(each, noise_at_0_db / 10 ** (osnr_db / 10)) for each in patterns]
        return float(np.average(values, weights=[each.points.bits for each in patterns]))

    names = " and ".join(dict.fromkeys(each.points.name for each in patterns))
    return Theory(
        f"{names} at {symbol_rate_hz / 1e9:g} GBd",
        functools.partial(mean, lambda each, noise: each.points.ber(noise, each.priors)),
        functools.partial(mean, _pattern_ngmi),
    )


def _pattern_ngmi(pattern: Pattern, noise: float) -> float:
    """By Gauss-Hermite quadrature over the plane, for any points and priors."""
    points, offsets = pattern.points, math.sqrt(noise) * (_NODES[:, None] + 1j * _NODES).ravel()
    received = (points.values[:, None] + offsets).astype(np.complex64)
    llr = points.demap(received.ravel(), noise, pattern.priors)[1].reshape(-1, *received.shape)
    bits = np.arange(len(received)) >> np.arange(points.bits)[::-1, None] & 1
    loss = np.logaddexp(0, (1 - 2 * bits[..., None]) * llr).mean(axis=0) / math.log(2)
    return float(1 - pattern.priors @ loss @ np.outer(_WEIGHTS, _WEIGHTS).ravel() / math.pi)


def _stored_frame(path: Path) -> PtOfdmSettings | None:
    with contextlib.suppress(LabdspError), open_capture(path) as capture:
        if capture.reference and capture.reference.system == "pt-ofdm":
            return PtOfdmSettings.parse(capture.reference.settings, str(path))
    return None


def _gray_ber(levels: Real) -> float:
    """That of Gray-labelled levels in noise of unit variance, with the nearest one decided."""
    labels = gray_labels(len(levels))
    wrong = np.bitwise_count(labels[:, None] ^ labels).astype(np.int64)
    # Crossing a threshold, away from the level sent, changes the number of wrong bits by one.
    offsets = (levels[1:] + levels[:-1]) / 2 - levels[:, None]
    errors = np.diff(wrong) * np.sign(offsets) * special.ndtr(-np.abs(offsets))
    return float(errors.sum() / (len(levels) * np.log2(len(levels))))
