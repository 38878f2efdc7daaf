"""The figures of one sample of captures, by their JSON keys. What is unknown is NaN."""

import math
from typing import Any

import numpy as np

from labdsp._types import Real
from labdsp.analysis import estimates, maxwell
from labdsp.analysis.q_distribution import Counts
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.report.sample import Sample, Scheme, known

BASELINE = "uncoded"
PERCENTILES = (1, 5, 50, 95)
FEWEST_FOR_DISTRIBUTION = 10
TAIL_PROBABILITY = 0.01
_STEADY_PDL_SHARE, _STEADY_PDL_DB = 0.15, 0.1
"""A PDL is fixed if its deviation is below this share of its mean, where a Maxwellian's is 0.42,
or below the error of the estimate."""


def describe(sample: Sample, fec_limit_ber: float) -> dict[str, Any]:
    """The link's figures and each scheme's."""
    pdl_db = known(sample.column("pdl_db"))
    return {
        "pdl_db": _moments(pdl_db, least=0) | {"maxwellian": _maxwellian(pdl_db)},
        "osnr_db": _moments(known(sample.column("osnr_db"))),
        "schemes": {
            name: _counted(scheme, fec_limit_ber)
            | _soft(scheme, fec_limit_ber)
            | (_gain(scheme, sample.schemes.get(BASELINE)) if name != BASELINE else {})
            | _after_fec(scheme)
            for name, scheme in sample.schemes.items()
        },
    }


def curve_figures(scheme: Scheme) -> dict[str, Any]:
    """Only those of a scheme's figures that a sweep draws, which are quick to compute."""
    counts = scheme.counts
    figures = counts.ber().named("ber") | estimates.mean(counts.q_db).named("q_db_mean")
    figures |= estimates.mean(known(scheme.q_soft_db)).named("q_soft_db_mean")
    return figures | _limits(counts) | _after_fec(scheme) | {"unresolved": counts.unresolved}


def is_scrambled(pdl_db: Real) -> bool:
    """Whether there are enough values, and they vary enough, to fit a distribution to them."""
    if len(pdl_db) < FEWEST_FOR_DISTRIBUTION:
        return False
    lower, upper = np.percentile(pdl_db, [16, 84])  # a few outliers do not make a distribution
    return bool((upper - lower) / 2 > max(_STEADY_PDL_SHARE * np.median(pdl_db), _STEADY_PDL_DB))


def _moments(values: Real, least: float = -math.inf) -> dict[str, Any]:
    mean = estimates.mean(values)
    return {
        **mean._replace(low=float(np.maximum(mean.low, least))).named("mean"),
        **estimates.deviation(values).named("std"),
        "min": min(values, default=math.nan),
        "max": max(values, default=math.nan),
    }


def _maxwellian(pdl_db: Real) -> dict[str, Any] | None:
    if not is_scrambled(pdl_db):
        return None
    fit = maxwell.Maxwellian.fit(pdl_db)
    distance, p_value = maxwell.goodness(pdl_db)
    return {
        "mean_db": fit.mean,
        "ks_distance": distance,
        "p_value": p_value,
        "tail_captures": np.count_nonzero(fit.survival(pdl_db) < TAIL_PROBABILITY),
        "tail_captures_expected": TAIL_PROBABILITY * len(pdl_db),
    }


def _distribution(key: str, q_db: Real) -> dict[str, Any]:
    figures = estimates.mean(q_db).named(f"{key}_mean")
    figures |= estimates.deviation(q_db).named(f"{key}_std")
    for percent in PERCENTILES:
        figures |= estimates.percentile(q_db, percent).named(f"{key}_p{percent}")
    return figures


def _counted(scheme: Scheme, fec_limit_ber: float) -> dict[str, Any]:
    counts = scheme.counts
    link_mean, link_std = counts.link()
    outages = np.count_nonzero(counts.errors > fec_limit_ber * counts.bits)
    return {
        "captures": len(counts.bits),
        "error_free_captures": np.count_nonzero(counts.errors == 0),
        "unresolved": counts.unresolved,
        "bits": counts.total.bits,
        "errors": counts.total.errors,
        **counts.ber().named("ber"),
        **_distribution("q_db", counts.q_db),
        **_limits(counts),
        **estimates.proportion(int(outages), len(counts.bits)).named("outage"),
        "counting_std_db": math.nan if counts.unresolved else np.sqrt(np.mean(counts.noise_db**2)),
        "link_mean_db": link_mean,
        **link_std.named("link_std_db"),
    }


def _limits(counts: Counts) -> dict[str, float]:
    """The statistics that error-free captures make lower limits of, from those captures' bounds."""
    is_free = counts.errors == 0
    limits = {"q_db_mean": counts.least_q_db.mean()} if counts.unresolved else {}
    for percent in PERCENTILES:
        if is_free.mean() > 1 - percent / 100:
            limits[f"q_db_p{percent}"] = counts.least_q_db[is_free].min()
    return limits | {f"{key}_{end}": math.nan for key in limits for end in ("low", "high")}


def _soft(scheme: Scheme, fec_limit_ber: float) -> dict[str, Any]:
    q_db = known(scheme.q_soft_db)
    methods = np.array([figures.get("q_soft_method") or "" for figures in scheme.figures])
    link_variance = math.nan
    if len(q_db) > 1:
        noise_db = scheme.counts.soft_noise_db(scheme.q_soft_db, methods == "posterior")
        link_variance = max(q_db.var(ddof=1) - np.square(noise_db).sum() / len(q_db), 0)
    outages = np.count_nonzero(q_db < q_db_from_ber(fec_limit_ber))
    return {
        **_distribution("q_soft_db", q_db),
        **estimates.proportion(int(outages), len(q_db)).named("soft_outage"),
        "soft_link_std_db": math.sqrt(link_variance),
        "union_bound_captures": np.count_nonzero(methods == "union-bound"),
        **{
            f"{key}_mean": estimates.mean(known(scheme.column(key))).value
            for key in ("snr_db", "gmi", "ngmi")
        },
    }


def _gain(scheme: Scheme, baseline: Scheme | None) -> dict[str, Any]:
    """Differences within each capture, in which both schemes met the same channel."""
    if baseline is None:
        return {}
    _, ours, theirs = np.intersect1d(scheme.places, baseline.places, return_indices=True)
    if not len(ours):
        return {}
    soft = known(scheme.q_soft_db[ours] - baseline.q_soft_db[theirs])
    return {
        **estimates.mean(scheme.counts.q_db[ours] - baseline.counts.q_db[theirs]).named("gain_db"),
        **estimates.mean(soft).named("soft_gain_db"),
    }


def _after_fec(scheme: Scheme) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    frames, wrong, ber = map(scheme.column, ("frames", "frame_errors", "post_fec_ber"))
    weights = np.where(np.isnan(ber), 0, np.where(np.isnan(frames), scheme.counts.bits, frames))
    if weights.any():
        figures["post_fec_ber"] = np.average(np.nan_to_num(ber), weights=weights)
    if (counted := frames + wrong > 0).any():
        total, errors = int(frames[counted].sum()), int(wrong[counted].sum())
        figures |= {"frames": total, "frame_errors": errors}
        figures |= estimates.proportion(errors, total).named("frame_error_ratio")
    return figures
