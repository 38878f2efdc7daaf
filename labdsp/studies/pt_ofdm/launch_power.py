"""Q against launch power: raw records through the nonlinear loop and the whole receiver."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import optimize

from labdsp._api import process, simulate, transmit
from labdsp._types import Real
from labdsp.analysis.monte_carlo import Estimate
from labdsp.analysis.panels import Panel, Series
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.coding.pt_codes import CODE_NAMES
from labdsp.errors import DecodeError
from labdsp.link.presets import LAUNCH_POWER_LINK
from labdsp.records import Transmission
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row

_PDLS_DB = (0, 3, 6)
_POWERS_DBM = np.array([-15.0, -12, -9, -7, -5, -3, -1, 0, 1, 3, 5])
_FITTED_DBM = (-12, 1)
_PERIOD_S = 5.85e-6
"""A quarter of the usual one: the split-step solver's time is in proportion."""
_COUNTABLE = 10
_PUBLISHED_POWER_DBM = -3.0
_PUBLISHED_QS_DB = {"uncoded": 10.5, "silver": 12.3}
_METHOD = (
    "The peak of 1/Q^2 = a/P + b P^2, fitted from -12 to 1 dBm. Q is counted, or with under "
    f"{_COUNTABLE} errors it is the receiver's soft Q."
)
_SPREAD = (
    "The paper's one best power for all schemes does not quite hold in this model: as PDL grows, "
    "the coded schemes peak below uncoded, by about 1 dB at 6 dB."
)
_LEVEL = (
    "The paper does not state the noise in its sweep. The model has only that of its amplifiers "
    "and receiver, so its Q is 3 to 4 dB higher; the lead is what can be compared."
)


class Peak(NamedTuple):
    """The best launch power, and the Q there."""

    power_dbm: Estimate
    q_db: Estimate


def sweep(plan: Plan) -> Iterator[Finding]:
    """The rows; a quick run lists them with no figure, since one record takes seconds."""
    qs_db = np.full((len(_PDLS_DB), len(CODE_NAMES), len(_POWERS_DBM)), np.nan)
    if plan.quick:
        yield from map(Row.left_for_full_run, _rows(qs_db))
        return
    transmission = transmit({"period_s": _PERIOD_S})
    for pdl_db, curves in zip(_PDLS_DB, qs_db, strict=True):
        rng = plan.begin(f"launch power, PDL {pdl_db} dB")
        curves.T[:] = [_q_db(transmission, pdl_db, power, rng) for power in _POWERS_DBM]
        yield _chart(pdl_db, curves)
    yield from _rows(qs_db)


def fit_peak(power_dbm: Real, q_db: Real) -> Peak:
    """By least squares in dB, of amplifier noise and of interference that grows as the cube."""
    used = np.isfinite(q_db) & (power_dbm >= _FITTED_DBM[0]) & (power_dbm <= _FITTED_DBM[1])
    power_dbm, q_db = power_dbm[used], q_db[used]
    if len(q_db) < 3:
        return Peak(Estimate(math.nan), Estimate(math.nan))
    start = power_dbm[q_db.argmax()], q_db.max()
    best, covariance = optimize.curve_fit(_bell, power_dbm, q_db, start)
    return Peak(*map(Estimate, best.tolist(), np.sqrt(covariance.diagonal()).tolist()))


def _bell(power_dbm: Real, best_dbm: float, peak_db: float) -> Real:
    """At the peak the amplifiers' noise is twice the interference."""
    ratio = 10 ** ((power_dbm - best_dbm) / 10)
    return peak_db - 10 * np.log10((2 / ratio + ratio**2) / 3)


def _q_db(
    transmission: Transmission, pdl_db: float, power_dbm: float, rng: np.random.Generator
) -> list[float]:
    """Each scheme's Q in one record; NaN where the receiver refuses it."""
    link = LAUNCH_POWER_LINK | {"pdl_db": pdl_db, "launch_power_dbm": power_dbm}
    try:
        schemes = process(simulate(transmission, link, rng=rng)).schemes.values()
    except DecodeError:
        return [math.nan] * len(CODE_NAMES)
    bers = [x.count.ber if x.count.errors >= _COUNTABLE else x.soft_ber for x in schemes]
    return list(q_db_from_ber(np.array(bers, float)))


def _rows(qs_db: Real) -> Iterator[Row]:
    """From Q over (PDLs, schemes, powers)."""
    for pdl_db, curves in zip(_PDLS_DB, qs_db, strict=True):
        peaks = {name: fit_peak(_POWERS_DBM, q) for name, q in zip(CODE_NAMES, curves, strict=True)}
        for name, peak in peaks.items():
            quantity = f"Best launch power, {name}, {pdl_db} dB"
            row = Row(quantity, peak.power_dbm, "dBm", _PUBLISHED_POWER_DBM, note=_METHOD)
            yield row.near(_PUBLISHED_POWER_DBM, 2)
        powers = sorted((peak.power_dbm for peak in peaks.values()), key=lambda x: x.value)
        quantity = f"Best launch power, spread of the schemes, {pdl_db} dB"
        yield Row(quantity, powers[-1] - powers[0], "dB", 0.0, note=_SPREAD).within(high=1)
    for name, published_db in _PUBLISHED_QS_DB.items():
        quantity = f"Q at the best power, {name}, {pdl_db} dB"
        yield Row(quantity, peaks[name].q_db, "dB", published_db, note=_LEVEL)
    lead = peaks["silver"].q_db - peaks["uncoded"].q_db
    quantity = f"Lead of silver at the best power, {pdl_db} dB"
    yield Row(quantity, lead, "dB", 1.8, note=_METHOD).within(low=1.5)

    plain = dict(zip(_POWERS_DBM.tolist(), qs_db[0, 0].tolist(), strict=True))
    slope = (plain[-9] - plain[-12]) / 3
    yield Row("Slope of Q from -12 to -9 dBm, uncoded, 0 dB", slope, "dB/dB", "linear", 1.0)
    loss = fit_peak(_POWERS_DBM, qs_db[0, 0]).q_db - plain[1]
    yield Row("Q lost at 1 dBm, uncoded, 0 dB", loss, "dB", "severe")


def _chart(pdl_db: int, curves: Real) -> Panel:
    series, grid_dbm = [], np.linspace(*_FITTED_DBM, 53)
    for name, q_db in zip(CODE_NAMES, curves, strict=True):
        best_dbm, peak_db = (each.value for each in fit_peak(_POWERS_DBM, q_db))
        fitted = Series(name, grid_dbm, _bell(grid_dbm, best_dbm, peak_db))
        series += [Series(name, _POWERS_DBM, q_db, "points"), fitted]
    title = f"{pdl_db} dB of PDL at the transmitter; lines are fits"
    return Panel(title, "Launch power (dBm)", "Q (dB)", series, name=f"launch-power-{pdl_db}db")
