"""Result rows drawn from a known Q, with no receiver involved."""

from datetime import UTC, datetime, timedelta

import numpy as np
from scipy import stats

from labdsp.analysis.q_factor import ErrorCount
from labdsp.results.inventory import Identity
from labdsp.results.job import Job, bare_row
from labdsp.results.stamp import stamp
from labdsp.results.store import ResultStore
from labdsp.systems.result import Result, SchemeResult

BITS = 170_000
"""About what each of four schemes has in a 20 µs record."""


def ber_of(q_db):
    return stats.norm.sf(10 ** (np.asarray(q_db) / 20))


def draw_counts(q_db, rng, sizes=(1.0,), bits=BITS):
    """(errors, their squares by codeword); `sizes` are the odds of 1, 2, ... errors together."""
    size = np.arange(1, len(sizes) + 1)
    events = rng.poisson(ber_of(q_db)[:, None] * bits * np.array(sizes) / (size @ sizes))
    return events @ size, events @ size**2


def draw_soft_ber(q_db, rng, bits=BITS):
    """The mean posterior error probability of binary signalling, from its doubtful bits alone."""
    q = 10 ** (q_db / 20)
    share = stats.norm.sf(q - 5 / q)  # of bits whose ratio is under 10; the rest add under 1 %
    doubtful = rng.binomial(bits, share)
    if doubtful > 3000:
        return ber_of(q_db)
    ratios = 2 * q * (q + stats.norm.ppf(share * rng.random(doubtful)))
    return np.sum(1 / (1 + np.exp(np.abs(ratios)))) / bits


def make_rows(q_db, rng, *, pdl_db=None, first=0, soft=True, extra=None, **facts):
    """A row for each capture, 10 s apart; `q_db` is each scheme's true Q in each."""
    counts = {name: draw_counts(np.asarray(true), rng) for name, true in q_db.items()}
    rows = []
    for index in range(len(next(iter(q_db.values())))):
        schemes = {
            name: SchemeResult(
                ErrorCount(BITS, int(errors[index]), int(squares[index])),
                soft_ber=draw_soft_ber(q_db[name][index], rng) if soft else None,
                extra=({"q_soft_method": "posterior"} if soft else {}) | (extra or {}),
            )
            for name, (errors, squares) in counts.items()
        }
        figures = {"pdl_db": None if pdl_db is None else pdl_db[index]}
        time = datetime(2026, 1, 1, tzinfo=UTC) + timedelta(seconds=10 * (first + index))
        rows.append(
            bare_row(f"captures/{first + index:06}.h5", None)
            | {"simulated": True, "time": time.isoformat()}
            | {"system": "pt-ofdm", "sidebands": "separate"}
            | Result(schemes, figures).to_json()
            | facts
        )
    return rows


def with_merits(rows):
    """Each scheme gets the SNR, EVM and GMI that go with its soft Q, roughly as for QPSK."""
    for figures in (each for row in rows for each in row["schemes"].values()):
        snr = 10 ** (figures["q_soft_db"] / 10)
        figures |= {"snr_db": figures["q_soft_db"], "evm_percent": 100 / snr**0.5}
        figures |= {"ngmi": 1 - np.exp(-0.6 * snr).item(), "gmi": 8 - 8 * np.exp(-0.6 * snr).item()}
    return rows


def loop_pdl_db(count, rng, elements=5, element_db=2.0):
    """That of equal elements at random orientations."""
    total = np.tile(np.eye(2, dtype=complex), (count, 1, 1))
    for _ in range(elements):
        turn = np.linalg.qr(rng.normal(size=(count, 2, 2)) + 1j * rng.normal(size=(count, 2, 2)))[0]
        total = np.diag([1, 10 ** (-element_db / 20)]) @ turn @ total
    gains = np.linalg.svd(total, compute_uv=False)
    return 20 * np.log10(gains[:, 0] / gains[:, 1])


def loop_rows(count, rng, offset_db=0.0, **options):
    """Rows that resemble the 1000 km loop's."""
    pdl_db = loop_pdl_db(count, rng)
    q_db = {
        "uncoded": 11.8 - 0.07 * pdl_db**2 * rng.random(count),
        "silver": 11.8 - 0.008 * pdl_db**2,
        "golden": 11.8 - 0.014 * pdl_db**2,
        "alamouti": np.full(count, 8.2),
    }
    return make_rows({k: q + offset_db for k, q in q_db.items()}, rng, pdl_db=pdl_db, **options)


def store_rows(folder, rows):
    """Make them a folder's results. Each has an empty file that stands for its capture."""
    store = ResultStore(folder)
    (folder / "captures").mkdir(parents=True, exist_ok=True)
    for row in rows:
        (path := folder / row["file"]).touch()
        name = row["file"]
        identity = Identity(name, name, row.get("time"), stamp=stamp(path))
        store.add(Job(path), row, identity)
