"""How well the channels predict the schemes that were really sent through them."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from labdsp._types import Integer, Real
from labdsp.analysis import estimates
from labdsp.analysis.prediction import Rates
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.report.sample import Sample, Scheme

_TRUSTED_DB = 0.15
_FEWEST_ERRORS = 20


def compare(scheme: Scheme, places: Integer, predicted: Rates) -> dict[str, Any]:
    """The counted and the predicted figures of the scheme's captures at `places`.

    The Qs are those of all these captures' errors together, which holds for short records too.
    """
    bits, errors = scheme.counts.bits[places], scheme.counts.errors[places]
    expected = predicted.ber * bits
    counted_db, predicted_db = q_db_from_ber(np.array([errors.sum(), expected.sum()]) / bits.sum())
    # The count scatters as bursts of errors do, or as much as the captures show, if that is more.
    variance = max(errors.sum(), 1) * float(scheme.column("error_burst")[places].clip(1).mean())
    if len(places) > 1:
        misses = errors - np.outer([1, errors.sum() / expected.sum()], expected)
        variance = np.fmax(variance, len(places) * misses.var(axis=1, ddof=1).min())
    ends = errors.sum() + 2 * math.sqrt(variance) * np.array([-1, 1])
    low, high = predicted_db - q_db_from_ber(ends / bits.sum())
    return {
        "captures": len(places),
        "errors": int(errors.sum()),
        "q_db_counted": counted_db,
        "q_db_predicted": predicted_db,
        **estimates.Bounded(predicted_db - counted_db, low, high).named("error_db"),
        "scatter_db": _scatter_db(errors, bits, predicted.ber),
        "ngmi_counted": scheme.column("ngmi")[places].mean(),
        "ngmi_predicted": predicted.ngmi.mean(),
    }


def _scatter_db(errors: Real, bits: Real, ber: Real) -> float:
    """Between the two Qs of single captures. It includes the noise of counting."""
    used = ber * bits >= _FEWEST_ERRORS
    misses = q_db_from_ber(ber[used]) - q_db_from_ber(errors[used].clip(0.5) / bits[used])
    return estimates.deviation(misses).value


def doubts(sample: Sample, checks: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """Why the predictions for these captures should not be trusted."""
    for name, check in checks.items():
        found = f"{name} is predicted {abs(check['error_db']):.2f} dB"
        if check["error_db_low"] > _TRUSTED_DB:
            yield (
                f"The noise is not Gaussian enough for a replay: {found} better than it was "
                "counted, as under the Kerr effect, clipping or bursts. Expect the other "
                "predictions to be too good as well."
            )
        elif check["error_db_high"] < -_TRUSTED_DB:
            yield (
                f"The noise is not Gaussian enough for a replay: {found} worse than it was "
                "counted, as when much of the noise is a bounded distortion."
            )
    if flagged := sum(any("not Gaussian" in x for x in row["warnings"]) for row in sample.rows):
        yield (
            f"The receiver found that the noise is not Gaussian in {flagged} of "
            f"{len(sample.rows)} captures, so their predictions are too good."
        )
    if not any(check["errors"] >= _FEWEST_ERRORS for check in checks.values()):
        yield (
            "The predictions are unchecked: the captures hold too few errors, or no scheme that a "
            "replay can describe."
        )
