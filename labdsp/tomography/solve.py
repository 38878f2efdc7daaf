"""From observations to the curves and the events of a profile."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from labdsp._types import Real
from labdsp.dsp.split_step import MANAKOV
from labdsp.frontend.fibre import Fibre
from labdsp.tomography.events import DB, LEAST_LOSS_DB, Event, listed
from labdsp.tomography.marks import Grid, Marks
from labdsp.tomography.observation import Observation
from labdsp.tomography.pdl import PdlData, PdlFit
from labdsp.tomography.power import PowerData, PowerFit, losses
from labdsp.tomography.spans import Spans

_PASSES = 3
_WORST_POWER_ERROR, _WORST_PDL_ERROR_DB = 0.2, 0.5
"""A cell shows no figure if its standard deviation is larger. The first is a share of its power."""
_POOR_FIT, _MOST_DEVIATIONS = 3.0, 6.0
_Pdl = tuple[PdlData, PdlFit] | None
"""None for a signal on one polarization."""
_TOO_WEAK = (
    "the Kerr effect is too weak everywhere to show anything: raise the launch power, or give "
    "more captures"
)


@dataclass(frozen=True)
class Signal:
    """The pulses, and the fibre's beta2 in s^2/km as the records show it."""

    symbol_rate_hz: float
    roll_off: float
    beta2_s2_per_km: float


def grid_for(fibre: Fibre, signal: Signal) -> Grid:
    """At the resolution of the whole band, skirts included."""
    return Grid(fibre.length_km, fibre.resolution_km((1 + signal.roll_off) * signal.symbol_rate_hz))


def solve(observations: Sequence[Observation], fibre: Fibre, signal: Signal) -> dict[str, Any]:
    """The keys of a profile that describe the link, and its `warnings`."""
    resolution_km = fibre.resolution_km(signal.symbol_rate_hz)
    power_data, power, pdl = _fitted(observations, fibre, signal)
    edges_km = _cell_edges_km(power.spans, resolution_km)
    curves = _power_curves(power_data, power, edges_km)
    is_lit = np.isfinite(curves["power_db"]).any()
    curves |= _pdl_curves(pdl if is_lit else None, power.spans, edges_km)

    events = [*losses(power, resolution_km), *(pdl[1].events if pdl else ())]
    warnings = list(_doubts(power, events)) if is_lit else [_TOO_WEAK]
    starts_km = Spans.as_described(fibre).starts_km.tolist()
    events = [] if warnings else listed(events, starts_km, 2 * resolution_km)
    if power.misfit > _POOR_FIT:
        warnings.append(
            f"spans and lumped losses explain the record poorly (what is left is "
            f"{power.misfit:.0f} times the noise), so the intervals were widened: check the "
            "description of the fibre"
        )
    return {
        "resolution_km": resolution_km,
        "events": [each.to_json() for each in events],
        **{key: np.round(values, 3) for key, values in curves.items()},
        "warnings": warnings,
    }


def _fitted(
    observations: Sequence[Observation], fibre: Fibre, signal: Signal
) -> tuple[PowerData, PowerFit, _Pdl]:
    """Measure the marks against the last model, and fit the next."""
    grid, typical = grid_for(fibre, signal), max(observations[0].blocks, key=lambda x: x.used.sum())
    marks = Marks(grid, signal.beta2_s2_per_km, signal.symbol_rate_hz, signal.roll_off, typical)
    rad_per_km = [MANAKOV * fibre.settings.gamma_per_w_km * x.launch_w for x in observations]
    ends = np.array([each.end_pdl for each in observations if each.end_pdl is not None])

    spans, pdl = Spans.as_described(fibre), None
    # The first pass starts from a linear fibre, so a wrong launch power cannot mislead it.
    weights_km = np.zeros((len(observations), 4, len(grid.places_km)))
    for _ in range(_PASSES):
        evidence = [
            marks.evidence(observation, rad * own_km).in_units_of(rad)
            for observation, rad, own_km in zip(observations, rad_per_km, weights_km, strict=True)
        ]
        power_data = PowerData(grid, marks.power_gram, evidence)
        power = power_data.fit(spans)
        spans = power.spans
        weights_km[:, 0] = grid.weights @ spans.slices_km(grid)
        if len(ends):
            evidence = [each.in_more_noise(power.misfit) for each in evidence]
            pdl_data = PdlData(grid, marks.pdl_gram, evidence, ends, spans)
            pdl = pdl_data, pdl_data.fit()
            weights_km[:, 1:] = pdl[1].weights_km
    return power_data, power, pdl


def _doubts(power: PowerFit, events: Sequence[Event]) -> Iterator[str]:
    """Whether the amplifiers are elsewhere than described, which would make any event a guess."""
    advice = "so no events are listed: check fibre.span_km and fibre.loss_db_km"
    if rises := [each for each in events if each.size_db < -2 * LEAST_LOSS_DB]:
        rise = min(rises, key=lambda each: each.size_db)
        yield (
            f"the power rises by {-rise.size_db:.1f} dB at {rise.z_km:.0f} km, where no amplifier "
            f"is described, {advice}"
        )
    elif np.abs(power.spans.deviations()).max() > _MOST_DEVIATIONS:
        yield f"the spans' lengths or their attenuation are far from those described, {advice}"


def _cell_edges_km(spans: Spans, resolution_km: float) -> Real:
    """Whole cells in each span. At twice the resolution, neighbours hardly share their noise."""
    counts = (max(round(each.length_km / (2 * resolution_km)), 1) for each in spans.fibre.spans)
    ends = zip(itertools.pairwise(spans.starts_km), counts, strict=True)
    return np.concatenate([[0], *(np.linspace(*span, count + 1)[1:] for span, count in ends)])


def _power_curves(data: PowerData, fit: PowerFit, edges_km: Real) -> dict[str, Real]:
    spans, middles_km = fit.spans, (edges_km[:-1] + edges_km[1:]) / 2
    factors, errors = data.cells(fit, edges_km)
    is_shown = errors < _WORST_POWER_ERROR * np.minimum(2 * factors, 1)
    fitted = np.where(is_shown, spans.power(middles_km), np.nan)
    shares = {"power_db": factors, "fitted_power_db": 1.0}
    shares |= {"power_db_low": factors - 1.96 * errors, "power_db_high": factors + 1.96 * errors}
    curves = {key: DB * np.log(fitted * share) for key, share in shares.items()}
    return {"z_km": spans.as_described_km(middles_km), **curves}


def _pdl_curves(pdl: _Pdl, spans: Spans, edges_km: Real) -> dict[str, Real]:
    """Over all circulations, since a scrambler makes the PDL add up differently in each."""
    rounds = np.arange(spans.fibre.settings.circulations)[:, None]
    middles_km, length_km = (edges_km[:-1] + edges_km[1:]) / 2, edges_km[-1]
    z_km = (spans.as_described_km(middles_km) + rounds * spans.as_described_km(length_km)).ravel()
    pdl_db = errors_db = fitted_db = np.full(len(z_km), np.nan)
    if pdl:
        data, fit = pdl
        pdl_db, errors_db = data.cells(np.r_[0, (edges_km[1:] + rounds * length_km).ravel()])
        is_shown = errors_db < _WORST_PDL_ERROR_DB
        pdl_db = np.where(is_shown, pdl_db, np.nan)
        fitted_db = fit.accumulated_db((middles_km + rounds * length_km).ravel())
        fitted_db = np.where(is_shown, fitted_db, np.nan)
    return {
        "pdl_z_km": z_km,
        "pdl_db": pdl_db,
        "pdl_db_low": np.maximum(pdl_db - 1.96 * errors_db, 0),
        "pdl_db_high": pdl_db + 1.96 * errors_db,
        "fitted_pdl_db": fitted_db,
    }
