"""Other codes, constellations and SNRs on a campaign's measured channels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from labdsp._api import FilePath
from labdsp._json import strict_json
from labdsp._types import Real
from labdsp._version import __version__
from labdsp.analysis import estimates, snr_matrix
from labdsp.analysis.panels import Panel, Series
from labdsp.analysis.prediction import Predictor, Rates
from labdsp.analysis.q_factor import q_db_from_ber
from labdsp.coding.linear_detection import Detector
from labdsp.coding.pt_codes import BUILT_IN_CODES, CODE_NAMES, Code
from labdsp.errors import SettingsError
from labdsp.io.table import write_csv
from labdsp.predictions import check
from labdsp.predictions.channels import Track, open_campaign
from labdsp.predictions.schemes import checked_detector, chosen_codes, sent_codes, sent_qam
from labdsp.report import FEC_LIMIT_BER
from labdsp.report.sample import Sample, point_label
from labdsp.report.states import stored_channel
from labdsp.results.batch import open_store

NGMI_LIMIT = 0.9
_PERCENTILES = (1, 5, 50, 95)
_CODEWORDS = (3072, 24576)
"""The fewest and the most for one capture and scheme."""
_ALL_CODEWORDS = 1_500_000
_CHECKED_CAPTURES = 200
_MOST_SHIFT_DB = 40


def replay(
    folder: FilePath,
    schemes: Sequence[FilePath] = (),
    *,
    qam: int | None = None,
    snr_shift_db: float = 0.0,
    detector: str = "ml",
    fec_limit_ber: float = FEC_LIMIT_BER,
    ngmi_limit: float = NGMI_LIMIT,
    output: FilePath | None = None,
    tx: FilePath | None = None,
    jobs: int | None = 1,
    track: Track = iter,
) -> dict[str, Any]:
    """Predict the Q and the NGMI of other signals on a campaign's channels, as `labdsp replay`.

    Args:
        folder: The campaign's folder. Captures that have no current result are decoded first.
        schemes: Built-in codes and code files. By default they are the four codes of the published
            experiment, and any other that was sent.
        qam: 4, 16 or 64; by default what was sent. Alamouti's code gets 16 beside 4, and else 64.
        snr_shift_db: Raises the SNR of every channel by this much.
        detector: "ml", "lmmse" or "sic".
        fec_limit_ber: A channel with a higher BER is an outage.
        ngmi_limit: A channel with a lower NGMI is an outage by NGMI.
        output: A folder for `replay.csv`, with each capture's figures, and `replay.png`.
        tx: The transmit file, for captures that do not hold it.
        jobs: How many processes decode; None is one for each core.
        track: Wraps the captures that are being decoded, as `tqdm` does.

    Returns:
        What `labdsp replay --json` prints.

    Example:
        >>> import tempfile, labdsp
        >>> folder = tempfile.TemporaryDirectory()
        >>> labdsp.write_capture(f"{folder.name}/a.h5", labdsp.examples.ofdm_chain().capture)
        >>> predicted = labdsp.replay(folder.name, ["golden"], qam=16, snr_shift_db=7)
        >>> round(predicted["schemes"]["golden"]["q_db_mean"])
        16
        >>> folder.cleanup()
    """
    if not abs(snr_shift_db) <= _MOST_SHIFT_DB:
        raise SettingsError(f"the SNR shift must be within 40 dB of zero, got {snr_shift_db:g}")
    if not (0 < fec_limit_ber < 0.5 and 0 < ngmi_limit < 1):
        raise SettingsError(
            "the FEC limit must be a BER from 0 to 0.5, and the NGMI limit from 0 to 1; "
            f"got {fec_limit_ber:g} and {ngmi_limit:g}"
        )
    method = checked_detector(detector)
    chosen_codes(schemes or CODE_NAMES, 4 if qam is None else qam)  # refuses before any decoding
    campaign, warnings = open_campaign(Path(folder), tx, jobs, track)
    root = open_store(Path(folder), read_only=True).folder
    sent = [sent_codes(sample, root) for sample in campaign.points]
    every = {name: code for each in reversed(sent) for name, code in each.items()}
    usual = [name for name in BUILT_IN_CODES if name in (*CODE_NAMES, *every)]
    codes = chosen_codes(schemes or usual, qam or sent_qam(every))
    if not schemes and not qam:
        codes |= {name: code for name, code in every.items() if name not in ("x", "y", "data")}

    whole, limits = campaign.whole, (fec_limit_ber, ngmi_limit)
    run = _Run.of(whole)
    gain = 10 ** (snr_shift_db / 10)
    rates = {name: run.predict(code, method, gain) for name, code in codes.items()}
    points = []
    for number, (sample, own) in enumerate(zip(campaign.points, sent, strict=True)):
        places = np.flatnonzero(campaign.membership == number)
        checks = {name: run.check(sample, name, code, places) for name, code in own.items()}
        checks = {name: figures for name, figures in checks.items() if figures}
        label = f"At {point_label(sample.point)}: " * bool(sample.point)
        warnings += [label + text for text in check.doubts(sample, checks)]
        part = {name: Rates(ber[places], ngmi[places]) for name, (ber, ngmi) in rates.items()}
        figures = {"captures": len(places), "schemes": _describe(codes, part, *limits)}
        points.append({"point": sample.point, "predicted": True, **figures, "check": checks})
    capacity = np.array([snr_matrix.capacity(gain * snr).mean() for snr in run.bands])
    if output is not None:
        _write(Path(output), whole, rates, capacity)
    summary = {
        "predicted": True,
        "simulated": whole.simulated,
        "captures": len(whole.rows),
        "detector": method,
        "snr_shift_db": snr_shift_db,
        "fec_limit_ber": fec_limit_ber,
        "ngmi_limit": ngmi_limit,
        "capacity": estimates.mean(capacity).named("mean"),
        "pooled_over": list(campaign.points[0].point),
        "schemes": _describe(codes, rates, *limits),
        "check": points[0]["check"] if len(points) == 1 else {},
        "points": points,
        "warnings": warnings,
        "labdsp_version": __version__,
    }
    return dict(strict_json(summary))


@dataclass(eq=False)
class _Run:
    """Predictions on all captures' channels, each of which is made only once."""

    bands: list[Real]
    seen: list[Real]
    made: dict[tuple[Any, ...], Rates] = field(default_factory=dict)

    @classmethod
    def of(cls, sample: Sample) -> "_Run":
        channels = [channel for row in sample.rows if (channel := stored_channel(row))]
        return cls([each.snr for each in channels], [each.as_symbols_see_it for each in channels])

    def predict(self, code: Code, detector: Detector, gain: float) -> Rates:
        key = _key(code, detector, gain)
        if key not in self.made:
            self.made[key] = on_bands(code, detector, [gain * snr for snr in self.seen])
        return self.made[key]

    def check(self, sample: Sample, name: str, code: Code, places: Any) -> dict[str, Any]:
        """`places` are those of the sample's captures among all."""
        if not (scheme := sample.schemes.get(name)):
            return {}
        detector = scheme.figures[0].get("detector", "ml")
        if detector == "sic":
            return {}  # before FEC its errors spread to the second layer, which is not predicted
        used, rows = np.arange(len(scheme.places)), places[scheme.places]
        if name in ("x", "y"):
            predictor, axis = Predictor(code, "lmmse", _rng()), 2 * "xy".index(name)
            each = [predictor.of_axes(self.seen[row]) for row in rows]
            rates = Rates(*np.array([[x[:, axis].mean() for x in pair] for pair in each]).T)
        elif made := self.made.get(_key(code, detector, 1.0)):
            rates = Rates(made.ber[rows], made.ngmi[rows])
        else:
            used = used[:: math.ceil(len(used) / _CHECKED_CAPTURES)]
            rates = on_bands(code, detector, [self.seen[row] for row in rows[used]])
        return check.compare(scheme, used, rates)


def _key(code: Code, detector: str, gain: float) -> tuple[Any, ...]:
    return (code.generator.round(9).tobytes(), code.constellation, detector, gain)


def _rng() -> np.random.Generator:
    return np.random.default_rng(0)  # the same channels always get the same prediction


def on_bands(code: Code, detector: Detector, bands: Sequence[Real]) -> Rates:
    """The figures of each capture, with fewer codewords each where there are many."""
    codewords = int(np.clip(_ALL_CODEWORDS / len(bands), *_CODEWORDS))
    return Predictor(code, detector, _rng()).of_bands(bands, codewords)


def q_db_of(rates: Rates) -> Real:
    """The Q of each BER, kept finite."""
    return np.asarray(q_db_from_ber(rates.ber.clip(np.finfo(float).tiny, 0.499)))


def _describe(
    codes: Mapping[str, Code], rates: Mapping[str, Rates], ber_limit: float, ngmi_limit: float
) -> dict[str, dict[str, Any]]:
    schemes = {}
    for name, (ber, ngmi) in rates.items():
        figures: dict[str, Any] = {"predicted": True, "captures": len(ber), "ber": ber.mean()}
        figures["qam"] = len(codes[name].constellation.levels) ** 2
        for key, values in (("q_db", q_db_of(rates[name])), ("ngmi", ngmi)):
            figures |= estimates.mean(values).named(f"{key}_mean")
            figures |= estimates.deviation(values).named(f"{key}_std")
            for percent in _PERCENTILES:
                figures |= estimates.percentile(values, percent).named(f"{key}_p{percent}")
        figures["gmi_mean"] = ngmi.mean() * codes[name].bits
        for key, is_out in (("outage", ber > ber_limit), ("ngmi_outage", ngmi < ngmi_limit)):
            figures |= estimates.proportion(int(is_out.sum()), len(ber)).named(key)
        if name != "uncoded" and "uncoded" in rates:
            figures |= estimates.mean(q_db_of(rates[name]) - q_db_of(rates["uncoded"])).named(
                "gain_db"
            )
        schemes[name] = figures
    return schemes


def _write(folder: Path, sample: Sample, rates: Mapping[str, Rates], capacity: Real) -> None:
    from labdsp.report.diagnostics import save_diagnostics  # matplotlib is slow to import

    columns = {
        "q_db": {name: q_db_of(each) for name, each in rates.items()},
        "ngmi": {name: each.ngmi for name, each in rates.items()},
    }
    rows = [
        {key: row.get(key) for key in ("file", "simulated", "point", "pdl_db") if key in row}
        | {"capacity": capacity[n]}
        | {"predicted": {x: {key: columns[key][x][n] for key in columns} for x in rates}}
        for n, row in enumerate(sample.rows)
    ]
    write_csv(folder / "replay.csv", strict_json(rows))
    shares = (np.arange(len(rows)) + 1) / len(rows)
    panels = [
        Panel(
            f"Predicted {label}",
            f"Predicted {label}{unit}",
            "Share of the channels at or below",
            [Series(name, np.sort(values), shares) for name, values in columns[key].items()],
        )
        for key, label, unit in (("q_db", "Q", " (dB)"), ("ngmi", "NGMI", ""))
    ]
    kind = "simulated" if sample.simulated else "measured"
    title = f"Predicted on {len(rows)} {kind} channels"
    save_diagnostics(folder / "replay.png", panels, title, simulated=sample.simulated)
