"""The figures of one sample of captures, by their JSON keys. What is unknown is NaN."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from labdsp._types import Real
from labdsp.analysis import estimates, maxwell
from labdsp.analysis.q_distribution import Counts
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.report import capacity
from labdsp.report.merits import MERITS, Limits, Merit
from labdsp.report.sample import Sample, Scheme, known

BASELINE = "uncoded"
PERCENTILES = (1, 5, 50, 95)
FEWEST_FOR_DISTRIBUTION = 10
TAIL_PROBABILITY = 0.01
_POSSIBLE = {"ngmi": (-np.inf, 1.0), "evm_percent": (0.0, np.inf)}
_STEADY_PDL_SHARE, _STEADY_PDL_DB = 0.15, 0.1
"""A PDL is fixed if its deviation is below this share of its mean, where a Maxwellian's is 0.42,
or below the error of the estimate."""


def describe(sample: Sample, fec_limit_ber: float, limits: Limits) -> dict[str, Any]:
    """The link's figures and each scheme's."""
    pdl_db, baseline = known(sample.column("pdl_db")), sample.schemes.get(BASELINE)
    schemes = {}
    for name, scheme in sample.every_scheme.items():
        figures: dict[str, Any] = {"captures": len(scheme.places), "unresolved": False}
        if name in sample.schemes:
            figures = _counted(scheme, fec_limit_ber) | _soft(scheme, fec_limit_ber)
            figures |= (_gain(scheme, baseline) if name != BASELINE else {}) | _after_fec(scheme)
        figures |= capacity.of_scheme(scheme)
        for merit in MERITS.values():
            figures |= merit_figures(scheme, merit, limits.get(merit.key))
        schemes[name] = figures | with_failures(figures, len(sample.rows) + len(sample.failed))
    return {
        "pdl_db": _moments(pdl_db, least=0) | {"maxwellian": _maxwellian(pdl_db), "loop_law": None},
        "capacity": capacity.of_link(sample),
        "osnr_db": _moments(known(sample.column("osnr_db"))),
        "schemes": schemes,
    }


def merit_figures(scheme: Scheme, merit: Merit, limit: float | None) -> dict[str, Any]:
    """The distribution of one figure of merit, and its outage if it has a limit."""
    values = known(scheme.column(merit.key))
    outage = estimates.Bounded()
    if limit is not None:
        outage = estimates.proportion(int(merit.fails(values, limit).sum()), len(values))
    figures = _distribution(merit.key, values) | outage.named(f"{merit.key}_outage")
    for end in (f"{merit.key}_mean_low", f"{merit.key}_mean_high"):
        figures[end] = float(np.clip(figures[end], *_POSSIBLE.get(merit.key, (-np.inf, np.inf))))
    return figures | {f"{merit.key}_captures": len(values)}


def with_failures(figures: Mapping[str, Any], attempts: int) -> dict[str, float]:
    """Each outage of these figures over `attempts` captures, of which those without one are out."""
    found: dict[str, float] = {}
    for prefix in ("", *(f"{key}_" for key in MERITS)):
        share, size = figures.get(f"{prefix}outage", math.nan), figures.get(f"{prefix}captures", 0)
        outage = estimates.Bounded()
        if not math.isnan(share):
            outage = estimates.proportion(round(share * size) + attempts - size, attempts)
        found |= outage.named(f"{prefix}outage_with_failures")
    return found


def curve_figures(scheme: Scheme, fec_limit_ber: float) -> dict[str, Any]:
    """Only the counted and soft figures that the live view shows, which are quick to compute."""
    counts = scheme.counts
    figures = counts.ber().named("ber") | estimates.mean(counts.q_db).named("q_db_mean")
    figures |= estimates.mean(known(scheme.q_soft_db)).named("q_soft_db_mean")
    figures |= {"q_db_std": estimates.deviation(counts.q_db).value} | _outage(counts, fec_limit_ber)
    return figures | _limits(counts) | _after_fec(scheme)


def _outage(counts: Counts, fec_limit_ber: float) -> dict[str, Any]:
    outages = int(np.count_nonzero(counts.errors > fec_limit_ber * counts.bits))
    return {
        "captures": len(counts.bits),
        "error_free_captures": np.count_nonzero(counts.errors == 0),
        "unresolved": counts.unresolved,
        **estimates.proportion(outages, len(counts.bits)).named("outage"),
    }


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


def _distribution(key: str, values: Real) -> dict[str, Any]:
    figures = estimates.mean(values).named(f"{key}_mean")
    figures |= estimates.deviation(values).named(f"{key}_std")
    for percent in PERCENTILES:
        figures |= estimates.percentile(values, percent).named(f"{key}_p{percent}")
    return figures


def _counted(scheme: Scheme, fec_limit_ber: float) -> dict[str, Any]:
    counts = scheme.counts
    link_mean, link_std = counts.link()
    return {
        **_outage(counts, fec_limit_ber),
        "bits": counts.total.bits,
        "errors": counts.total.errors,
        **counts.ber().named("ber"),
        **_distribution("q_db", counts.q_db),
        **_limits(counts),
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
