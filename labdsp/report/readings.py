"""The numbers that a paper reads from a sweep: crossings of a limit, gains, and optima."""

import contextlib
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labdsp._types import Real
from labdsp.analysis.crossings import Crossing, distance, find_crossings
from labdsp.analysis.estimates import Bounded
from labdsp.analysis.measured_curve import MeasuredCurve, Point
from labdsp.analysis.optimum import find_optimum
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.report import curves
from labdsp.report.curves import Curve
from labdsp.report.derived import BOTH
from labdsp.report.quantities import Quantities, is_distance, name_and_unit
from labdsp.report.sample import Sample, known
from labdsp.report.statistics import BASELINE

Entry = dict[str, Any]
_FIT_POINTS = 41
_MOST_NAMED = 4


@dataclass(frozen=True, eq=False)
class _Found:
    """A crossing, and the curve and the figure that it belongs to."""

    curve: Curve
    figure: str
    crossing: Crossing


def describe(
    points: curves.Points, limits: Mapping[str, float], quantities: Quantities
) -> tuple[dict[str, list[Entry]], list[str]]:
    """The `crossings`, `gains` and `optima` along every swept number, and the caveats on them.

    Args:
        points: A summary's, each with its `sample`, and each scheme's theory under `theories`.
        limits: Those of "ber", and of "ngmi" if it has one.
        quantities: The campaign's.
    """
    gains: list[Entry] = []
    optima: list[Entry] = []
    crossings, gaps = [], []
    for axis in curves.swept_numbers(points):
        if axis.startswith("transmitter."):  # another waveform is no step along a curve
            continue
        found = []
        for curve in curves.along(points, axis, quantities):
            for figure, limit in limits.items():
                level = float(q_db_from_ber(limit)) if figure == "ber" else limit
                measured, held = _measured(curve, axis, figure)
                for crossing in find_crossings(measured, level) if measured else ():
                    found.append(_Found(curve, figure, crossing))
                    beside = held[crossing.place : crossing.place + 2]
                    crossings.append(_crossing(found[-1], axis, limit, beside, quantities))
                if figure == "ber" and (gap := _gap(curve, limit)):
                    gaps.append(f"{curve.label} between {axis} = {gap[0]:.4g} and {gap[1]:.4g}")
            optima += _optimum(curve, axis)
        name, unit = name_and_unit(axis)
        if name == "OSNR" or (unit == "dBm" and axis != "launch_power_dbm"):
            gains += _gains(found, axis)
    return {"crossings": crossings, "gains": gains, "optima": optima}, [*_caveats(crossings, gaps)]


def _measured(
    curve: Curve, axis: str, figure: str
) -> tuple[MeasuredCurve | None, list[Mapping[str, Any]]]:
    """The curve of "ber" (as Q), "q_db" or a stored figure, and the points that have a value."""
    points: list[Point] = []
    held = []
    for entry in curve.points:
        sample: Sample = entry["sample"]
        scheme = sample.every_scheme[curve.scheme]
        x = _x(sample, axis)[scheme.places]
        ids = np.array(
            [hash(sample.rows[n].get("capture", sample.rows[n]["file"])) for n in scheme.places]
        )
        if figure in ("ber", "q_db"):
            counts = scheme.counts if curve.scheme in sample.schemes else None
            if not (counts and counts.total.errors) or (figure == "q_db" and counts.unresolved):
                continue
            noise = float(np.mean(counts.noise_db**2))
            point = Point(x, counts.q_db, float(counts.q_db.mean()), noise)
            point = Point.of_counts(x, counts, ids) if figure == "ber" else point
        else:
            if not (has := ~np.isnan(y := scheme.column(figure))).any():
                continue
            point = Point(x[has], y[has], float(y[has].mean()), captures=ids[has])
        if not points or point.x.mean() > points[-1].x.mean():
            points.append(point)
            held.append(entry)
    return MeasuredCurve(points) if len(points) > 1 else None, held


def _x(sample: Sample, axis: str) -> Real:
    """(captures,). A loop of circulations is read on a logarithmic scale, where Q is straight."""
    if axis == "osnr_db" and len(read := known(osnr_db := sample.column(axis))):
        return np.nan_to_num(osnr_db, nan=read.mean())
    value = sample.point[axis]
    return np.full(
        len(sample.rows), math.log(value) if is_distance(axis) and value > 0 else value, float
    )


def _crossing(
    found: _Found, axis: str, limit: float, beside: curves.Points, quantities: Quantities
) -> Entry:
    curve, crossing = found.curve, found.crossing
    x = Bounded(*np.exp(crossing.x)) if is_distance(axis) else crossing.x
    entry = {"scheme": curve.scheme, "x": axis, "figure": found.figure, "limit": limit}
    entry |= {"point": curve.rest_values, **x.named("value")}
    entry |= {"passes": "above" if crossing.is_rising else "below"}
    entry |= {"failed": sum(point["failed"] for point in beside)}
    entry |= {"repeats": min(point["schemes"][curve.scheme]["captures"] for point in beside)}
    if is_distance(axis) and quantities.circulation_km:
        entry |= Bounded(*np.multiply(x, quantities.circulation_km)).named("distance_km")
    theory = beside[0]["theories"].get(curve.scheme)
    with contextlib.suppress(TypeError):  # raised by a point without an OSNR
        osnr_db = x
        if axis != "osnr_db":
            ends = crossing.curve.x[crossing.place : crossing.place + 2]
            (low, high), share = (
                (p["osnr_db"]["mean"] for p in beside),
                (np.array(crossing.x) - ends[0]) / np.ptp(ends),
            )
            osnr_db = Bounded(float(low + share[0] * (high - low)))
        needed = theory.required_osnr_db(found.figure, limit) if theory else math.nan
        if math.isfinite(needed + osnr_db.value):
            entry |= {"theory_osnr_db": needed}
            entry |= Bounded(*np.subtract(osnr_db, needed)).named("penalty_db")
    return entry


def _gap(curve: Curve, limit: float) -> tuple[float, float] | None:
    """Two settings between which the BER passes the limit, where the better one has no error."""
    ber, highest = curve.column("ber"), curve.column("ber_high")
    for m, n in itertools.permutations(range(len(ber)), 2):
        if abs(m - n) == 1 and ber[m] > limit > highest[n] and ber[n] == 0:
            beyond = ber[n:] if n > m else ber[n::-1]
            if not (counted := beyond[beyond > 0]).size or counted[0] > limit:
                return curve.settings[min(m, n)], curve.settings[max(m, n)]
    return None


def _gains(found: Sequence[_Found], axis: str) -> Iterator[Entry]:
    """Over each other scheme at the same point, and over the same scheme at the first point."""
    found = sorted(found, key=lambda each: each.curve.scheme != BASELINE)
    first: dict[tuple[str, str, bool], _Found] = {}
    for each in found:
        first.setdefault((each.curve.scheme, each.figure, each.crossing.is_rising), each)
    for theirs, ours in itertools.combinations(found, 2):
        a, b, is_rising = ours.curve, theirs.curve, ours.crossing.is_rising
        if (ours.figure, is_rising) != (theirs.figure, theirs.crossing.is_rising) or a is b:
            continue
        is_rival = a.rest == b.rest and BOTH not in (a.scheme, b.scheme)
        if is_rival or theirs is first[a.scheme, ours.figure, is_rising]:
            pair = (ours.crossing, theirs.crossing)
            gain = distance(*pair) if is_rising else distance(*pair[::-1])
            entry = {"scheme": a.scheme, "point": a.rest_values, "x": axis, "figure": ours.figure}
            entry |= {"baseline": b.scheme, "baseline_point": b.rest_values}
            yield entry | {"passes": "above" if is_rising else "below"} | gain.named("gain_db")


def _optimum(curve: Curve, axis: str) -> Iterator[Entry]:
    """From the counted Q, or from the soft Q where some point has too few errors for that."""
    if axis == "osnr_db" or is_distance(axis):
        return
    is_soft = (
        curve.column("unresolved").any() and not np.isnan(curve.column("q_soft_db_mean")).any()
    )
    figure = "q_soft_db" if is_soft else "q_db"
    measured, _ = _measured(curve, axis, figure)
    is_power = name_and_unit(axis)[1] == "dBm"
    if measured and (best := find_optimum(measured, is_power_dbm=is_power)):
        x = np.linspace(*best.span, _FIT_POINTS)
        entry = {"scheme": curve.scheme, "x": axis, "point": curve.rest_values, "figure": figure}
        fit = {"model": best.model, "x": x, "q_db": best.fitted(x)}
        yield entry | best.x.named("value") | best.y.named("q_db") | {"fit": fit}


def _caveats(crossings: Sequence[Entry], gaps: Sequence[str]) -> Iterator[str]:
    if gaps:
        more = f", and {len(gaps) - _MOST_NAMED} more" * (len(gaps) > _MOST_NAMED)
        yield (
            f"The BER passes its limit for {'; '.join(gaps[:_MOST_NAMED])}{more}. The better of "
            "the two points holds no error, so no crossing is given: measure between them."
        )
    if any(entry["failed"] for entry in crossings):
        yield (
            "Some captures beside a crossing gave no figures. If a poor signal made them fail, "
            "that crossing looks better than it is."
        )
    if any(entry["repeats"] == 1 for entry in crossings):
        yield (
            "A crossing rests on points of one capture each. Its interval cannot show well how "
            "much the link varies: take three or more."
        )
