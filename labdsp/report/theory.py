"""The Q of an ideal receiver at a given OSNR, for the systems that have a closed form."""

import contextlib
from pathlib import Path

import numpy as np
from scipy import special

from labdsp._types import Real
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.coding.constellation import gray_labels
from labdsp.coding.pt_codes import CODE_NAMES
from labdsp.errors import LabdspError
from labdsp.io.capture_file import open_capture
from labdsp.link.light import REFERENCE_BANDWIDTH_HZ
from labdsp.report.sample import Sample, is_number, known, swept_values
from labdsp.systems.pt_ofdm.settings import PtOfdmSettings
from labdsp.systems.single_carrier.coherent.pattern import stored_patterns
from labdsp.systems.single_carrier.coherent.settings import ScCoherentSettings


def ideal(sample: Sample, folder: Path) -> dict[str, dict[str, float | str]]:
    """Each scheme's `theory_q_db` with white noise and no PDL, and the frame that it holds for.

    The OSNR is the measured mean, or else the swept value. Without either there is no theory.
    """
    first = sample.rows[0]
    measured = known(sample.column("osnr_db"))
    osnr_db = measured.mean() if len(measured) else swept_values(first).get("osnr_db", np.nan)
    if first.get("system") == "sc-coherent" and is_number(osnr_db):
        return _single_carrier(sample, folder / first["file"], osnr_db)
    if first.get("system") != "pt-ofdm" or not is_number(osnr_db):
        return {}
    stored = _stored_frame(folder / first["file"])
    frame = stored or PtOfdmSettings()
    subcarriers = sum(map(len, frame.subcarrier_map()))
    band_hz = subcarriers * frame.sample_rate_hz / frame.fft_size
    snr = 10 ** (osnr_db / 10) * REFERENCE_BANDWIDTH_HZ / band_hz
    snr *= 2 if first.get("sidebands") == "combined" else 1
    shape = "non-uniform " * (frame.non_uniform is not None)
    words = f"{subcarriers} subcarriers in {band_hz / 1e9:.5g} GHz, {shape}{frame.qam}-QAM"
    words += "" if stored else " (the default, assumed because the captures do not say)"
    figures: dict[str, dict[str, float | str]] = {}
    for name in set(sample.schemes) & set(frame.schemes) & set(CODE_NAMES):  # never a code file
        # These codes are orthogonal over the reals, so without PDL each axis is decoded alone.
        code = frame.code(name)
        gain = np.linalg.norm(code.generator[:, 0]) * np.sqrt(2 * snr)
        ber = _gray_ber(gain * np.array(code.constellation.levels))
        figures[name] = {"theory_q_db": q_db_from_ber(ber), "theory_frame": words}
    return figures


def _single_carrier(
    sample: Sample, path: Path, osnr_db: float
) -> dict[str, dict[str, float | str]]:
    """For a coherent receiver and the constellations in the capture's own reference."""
    with contextlib.suppress(LabdspError), open_capture(path) as capture:
        if not capture.reference or len(capture.channels) == 1:
            return {}
        settings = ScCoherentSettings.parse(capture.reference.settings, str(path))
        patterns = stored_patterns(capture.reference)
        # The OSNR counts the noise of both polarizations, however many carry a signal.
        share = max(len(patterns), len(sample.schemes)) / 2
        noise = share * settings.symbol_rate_hz / REFERENCE_BANDWIDTH_HZ / 10 ** (osnr_db / 10)
        return {
            name: {
                "theory_q_db": q_db_from_ber(each.points.ber(noise, each.priors)),
                "theory_frame": f"{each.points.name} at {settings.symbol_rate_hz / 1e9:g} GBd",
            }
            for name, each in zip("xy", patterns * 2, strict=False)
            if name in sample.schemes and not each.has_carrier
        }
    return {}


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
