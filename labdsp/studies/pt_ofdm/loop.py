"""The distributions of PDL and Q after five circulations of the loop."""

from collections.abc import Iterator

import numpy as np

from labdsp._api import process, simulate, transmit
from labdsp._types import Real
from labdsp.analysis.maxwell import Maxwellian
from labdsp.analysis.monte_carlo import Estimate
from labdsp.analysis.panels import Panel, Series
from labdsp.analysis.pdl import pdl_db
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.analysis.union_bound import predicted_ber
from labdsp.coding.pt_codes import CODE_NAMES, named_code
from labdsp.dsp.whitening import whitening_matrices
from labdsp.link.line import draw_channel
from labdsp.link.presets import LOOP_LINK
from labdsp.link.settings import LinkSettings
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row
from labdsp.systems.pt_ofdm.settings import PtOfdmSettings

_PUBLISHED_PDL_DB = 4.2
_PUBLISHED_MEANS_DB = dict(zip(CODE_NAMES, (11.2, 11.8, 11.8, 8.3), strict=True))
_PUBLISHED_DEVIATIONS_DB = dict(zip(CODE_NAMES, (0.55, 0.35, 0.37, 0.24), strict=True))
_DEVIATIONS_DB = ("0.6 to 0.76", "0.16 to 0.19", "0.24 to 0.26", "0 to 0.14")
_FREQUENCIES = 4
_RECORDS = 160

_BY_STATES = (
    "Each state's Q follows from the union bound on its whitened channel, so it has no counting "
    "noise; the published deviations include that noise. One setting of the model is fitted: the "
    "receiver's excess noise, to the published Q without PDL."
)
_BY_RECORDS = f"Errors counted in {_RECORDS} raw records, through the whole receiver."


def states(plan: Plan) -> Iterator[Finding]:
    """Many states of the loop, at the level of symbols."""
    rng = plan.begin("states of the loop")
    pdls_db, qs_db = draw_states(plan.size(quick=500, full=2000), rng)
    yield Row("Loop PDL, mean", Estimate.of_mean(pdls_db), "dB", _PUBLISHED_PDL_DB).near(4.22, 0.15)
    yield Row("Loop PDL, deviation", Estimate.of_deviation(pdls_db), "dB", expected=1.65)
    note = "The paper calls it Maxwellian, but five elements of 2 dB cannot exceed 10 dB."
    yield Row("Loop PDL, greatest", pdls_db.max(), "dB", note=note).within(high=10)
    grid_db = np.linspace(0, 12, 121)
    maxwellian = Series("Maxwellian", grid_db, Maxwellian.fit(pdls_db).density(grid_db))
    series = [Series.of_samples("loop", pdls_db), maxwellian]
    yield Panel("Five circulations", "PDL (dB)", "Density (1/dB)", series, name="loop-pdl")

    for name, published_db in _PUBLISHED_MEANS_DB.items():
        mean = Estimate.of_mean(qs_db[name])
        row = Row(f"Loop Q, mean, {name}", mean, "dB", published_db, note=_BY_STATES)
        yield row.near(published_db, 0.4)
    widths = {name: Estimate.of_deviation(values) for name, values in qs_db.items()}
    for (name, width), independent in zip(widths.items(), _DEVIATIONS_DB, strict=True):
        published_db = _PUBLISHED_DEVIATIONS_DB[name]
        yield Row(f"Loop Q, deviation, {name}", width, "dB", published_db, independent, _BY_STATES)
    order = sorted(widths, key=lambda name: widths[name].value)
    yield Row("Loop Q: uncoded is widest", order[-1] == "uncoded").exactly(True)
    yield Row("Loop Q: alamouti is narrowest", order[0] == "alamouti").exactly(True)
    scores = (qs_db["uncoded"] - qs_db["uncoded"].mean()) / widths["uncoded"].value
    skewness = float(np.mean(scores**3))
    yield Row("Loop Q, skewness, uncoded", skewness, published="low tail").within(high=0)
    yield _q_chart("loop-q", "Five circulations, without counting noise", qs_db)


def records(plan: Plan) -> Iterator[Finding]:
    """Fewer states, as raw scope records."""
    if plan.quick:
        unknown = np.full(2, np.nan)
        rows = _record_rows(unknown, dict.fromkeys(CODE_NAMES, unknown))
        yield from map(Row.left_for_full_run, rows)
        return
    pdls_db, qs_db = _process_records(plan.begin("raw records of the loop"))
    yield from _record_rows(pdls_db, qs_db)
    yield _q_chart("loop-q-counted", "Five circulations, counted in raw records", qs_db)


def draw_states(count: int, rng: np.random.Generator) -> tuple[Real, dict[str, Real]]:
    """The PDL of each of `count` states, and each scheme's Q in it; all in dB."""
    link, frame = LinkSettings.parse(LOOP_LINK), PtOfdmSettings()
    band_hz = sum(map(len, frame.subcarrier_map())) * frame.sample_rate_hz / frame.fft_size
    frequency_hz = band_hz * ((np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES - 0.5)
    drawn = np.array([draw_channel(link, frequency_hz, band_hz, rng) for _ in range(count)])
    channels, covariances = drawn.swapaxes(0, 1)
    whitened = whitening_matrices(covariances) @ channels
    codes = {name: named_code(name) for name in CODE_NAMES}
    qs_db = {
        name: q_db_from_ber(np.array([predicted_ber(code, state) for state in whitened]))
        for name, code in codes.items()
    }
    return pdl_db(channels).mean(axis=1), qs_db


def _process_records(rng: np.random.Generator) -> tuple[Real, dict[str, Real]]:
    """As `draw_states`. A record without errors counts as having half of one."""
    transmission = transmit()
    results = [process(simulate(transmission, LOOP_LINK, rng=rng)) for _ in range(_RECORDS)]
    counts = {name: [result.schemes[name].count for result in results] for name in CODE_NAMES}
    qs_db = {
        name: q_db_from_ber(np.array([max(count.errors, 0.5) / count.bits for count in each]))
        for name, each in counts.items()
    }
    return np.array([result.figures["pdl_db"] for result in results]), qs_db


def _record_rows(pdls_db: Real, qs_db: dict[str, Real]) -> Iterator[Row]:
    mean = Estimate.of_mean(pdls_db)
    yield Row("Loop PDL in records, mean", mean, "dB", _PUBLISHED_PDL_DB, 4.22, _BY_RECORDS)
    for name, published_db in _PUBLISHED_MEANS_DB.items():
        mean = Estimate.of_mean(qs_db[name])
        row = Row(f"Loop Q in records, mean, {name}", mean, "dB", published_db, note=_BY_RECORDS)
        yield row.near(published_db, 0.4)
    for name, published_db in _PUBLISHED_DEVIATIONS_DB.items():
        quantity, width = (
            f"Loop Q in records, deviation, {name}",
            Estimate.of_deviation(qs_db[name]),
        )
        yield Row(quantity, width, "dB", published_db, note=_BY_RECORDS)


def _q_chart(name: str, title: str, qs_db: dict[str, Real]) -> Panel:
    edges_db = np.arange(7, 13.6, 0.15)
    series = [Series.of_samples(scheme, values, edges_db) for scheme, values in qs_db.items()]
    return Panel(title, "Q (dB)", "Density (1/dB)", series, name=name)
