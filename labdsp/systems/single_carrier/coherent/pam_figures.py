"""What a directly detected PAM signal's levels look like where they are decided."""

from typing import Any

import numpy as np

from labdsp._types import Integer, Real
from labdsp.analysis.counting import Tally, energy
from labdsp.analysis.panels import Panel, Series
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.coding.levels import Levels, Slicer
from labdsp.systems.single_carrier.coherent.recover import Decoded

_BINS = 160
_WARNED_DB = 1.0


def figures(decoded: Decoded) -> dict[str, Any]:
    """By their JSON keys. A nonlinear equaliser also gets the linear one's, on the same symbols."""
    _, _, levels = _measured(decoded, decoded.outputs[0])
    found: dict[str, Any] = {
        "levels": levels.means[levels.order],
        "level_deviations": levels.deviations[levels.order],
    }
    if decoded.detected:
        outputs, labels, levels = _measured(decoded, decoded.detected.linear_outputs)
        points = decoded.found.streams[0].pattern.points
        decided, sent = (
            Slicer.fit(levels, outputs, labels).decide(outputs),
            points.values.real[labels],
        )
        found["ber_linear"] = float(np.bitwise_count(decided ^ labels).mean()) / points.bits
        noise = max(energy(outputs - sent) / energy(sent), 1e-12)
        found["snr_linear_db"] = float(-10 * np.log10(noise))
    return found


def decisions(decoded: Decoded) -> Integer:
    """The labels that the counted symbols were decided for."""
    if decoded.detected:
        return decoded.detected.decisions.labels[decoded.labels[0] >= 0]
    outputs, labels, levels = _measured(decoded, decoded.outputs[0])
    return Slicer.fit(levels, outputs, labels).decide(outputs)


def warnings(decoded: Decoded, tally: Tally) -> list[str]:
    """Whether a nonlinear equaliser's errors are clearly more than its SNR would give."""
    count = tally.count
    if not (decoded.detected and count.errors):
        return []
    gaussian_db = q_db_from_ber(max(tally.predicted / count.bits, 1e-300))
    excess_db = gaussian_db - q_db_from_ber(count.interval()[0])
    text = (
        f"the SNR and the EVM read too well (by {excess_db:.1f} dB or more), as this equaliser "
        "draws most symbols onto the levels and leaves a few far off: quote the BER or the NGMI"
    )
    return [text] if excess_db > _WARNED_DB else []


def histogram(decoded: Decoded) -> Panel:
    """One for each level that was sent, with the thresholds between them."""
    outputs, labels, levels = _measured(decoded, decoded.outputs[0])
    edges = np.histogram_bin_edges(outputs, _BINS)
    counts = [np.histogram(outputs[labels == label], edges)[0] for label in levels.order]
    centres, ends = (edges[1:] + edges[:-1]) / 2, [0.5, np.max(counts)]
    series = [
        Series("Each sent level", centres, np.where(each, each, np.nan), "steps") for each in counts
    ]
    thresholds = Slicer.fit(levels, outputs, labels).thresholds
    series += [Series("Best threshold", [x, x], ends, "dashed") for x in thresholds]
    return Panel("Levels at the decision", "Level", "Symbols", series, log_y=True)


def _measured(decoded: Decoded, outputs: Real) -> tuple[Real, Integer, Levels]:
    is_counted, points = decoded.labels[0] >= 0, decoded.found.streams[0].pattern.points
    outputs, labels = outputs[is_counted], decoded.labels[0, is_counted]
    return outputs, labels, Levels.measure(outputs, labels, points.values.real)
