"""The whole system: AWG samples, a square-law photodiode, an 8-bit scope and the receiver."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from labdsp._api import process, simulate, transmit
from labdsp.analysis.monte_carlo import Estimate
from labdsp.analysis.panels import Panel, Series
from labdsp.link.presets import SYSTEM_LINKS
from labdsp.link.settings import LinkSettings
from labdsp.records import Transmission
from labdsp.studies.dd_ofdm.model import ITERATIONS, PAPER, QAM_16, QPSK, fading, uncoded_snr_db
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row
from labdsp.systems.dd_ofdm import SYSTEM
from labdsp.systems.result import Result, SchemeResult

_LINK = LinkSettings.parse(SYSTEM_LINKS["dd-ofdm"])
_LOADING_BER = 1e-3


@dataclass(frozen=True, eq=False)
class _Bench:
    samples: int
    rng: np.random.Generator

    def measure(self, sent: Transmission, snr_db: float, dgd_bw: float, **link: Any) -> Result:
        """At the received power that gives the unclipped transmitter this SNR."""
        settings = {
            "loss_db": -_power_dbm(snr_db),
            "dgd_ps": 1e12 * dgd_bw / PAPER.ofdm_rate_hz,
            "osnr_db": 100,
            "scope": {"samples": self.samples, "sfo_ppm": self.rng.uniform(-100, 100)},
        }
        return process(simulate(sent, settings | link, rng=self.rng))


def run(plan: Plan) -> Iterator[Finding]:
    """The rows and three charts."""
    samples = plan.size(quick=1_000_000, full=4_000_000)
    parts = {
        "raw captures": _against_model,
        "transmitters": _transmitters,
        "RZ-OOK": _ook,
        "bit loading": _loading,
    }
    for name, part in parts.items():
        yield from part(_Bench(samples, plan.begin(name)))


def _against_model(bench: _Bench) -> Iterator[Finding]:
    sent = {bits: _transmit(bits=bits) for bits in (QPSK, QAM_16)}
    note = "With the paper's bandwidth and period the rate is not its nominal 10 Gb/s."
    for name, bits, expected in (("QPSK", QPSK, 1.96), ("16-QAM", QAM_16, 3.91)):
        rate = SYSTEM.summarise(sent[bits])["raw_rate_bps"] / 1e9
        yield Row(f"Raw rate, {name}", rate, "Gb/s", 10, note=note).near(expected, 0.01)

    for name, bits, dgd_bw, snr_db in (
        ("QPSK, no PMD", QPSK, 0, 6),
        ("QPSK, DGD 1/BW", QPSK, 1, 7),
        ("QPSK, DGD 4/BW", QPSK, 4, 10),
        ("16-QAM, DGD 1/BW", QAM_16, 1, 14),
    ):
        ber = Estimate.of_ratio(_scheme(bench.measure(sent[bits], snr_db, dgd_bw)).count)
        model_db, worse_db = (
            uncoded_snr_db(bits, fading(dgd_bw), ber=ber.value + shift)
            for shift in (0, ber.standard_error)
        )
        penalty = Estimate(snr_db - model_db, model_db - worse_db)
        yield Row(f"Raw capture behind the model, {name}", penalty, "dB").near(0, 0.5)

    coded = _transmit(fec={"family": "girth-8", "iterations": ITERATIONS}, period_s=12e-6)
    failed = _scheme(bench.measure(coded, 15.0, 4)).extra["frame_errors"]
    yield Row("Failed frames of a raw capture at 15 dB, DGD 4/BW, rate 0.81", failed).exactly(0)

    floor = Estimate.of_ratio(_scheme(bench.measure(sent[QPSK], 40, 4)).count)
    note = "Two subcarriers vanish, which no estimator undoes."
    row = Row("Uncoded BER floor, DGD 4/BW", floor, published="none", note=note)
    yield row.near(1 / 64, 0.2 / 64)

    narrow, wide = (_snr(bench.measure(sent[QPSK], 20, 1, linewidth_hz=hz)) for hz in (0, 100e6))
    yield Row("Penalty of a 100 MHz laser, DGD 1/BW", narrow - wide, "dB").near(0, 0.1)


def _transmitters(bench: _Bench) -> Iterator[Finding]:
    """At a received power that leaves thermal noise in charge."""
    nominal_db, series = 16, []
    for name, biases in {
        "unclipped": (0.3, 0.5, None, 1.0, 1.6),
        "clipped": (0.1, 0.5, None, 1.5, 2.5),
        "biased": (None,),
    }.items():
        sent = [_transmit(transmitter=name, bias=bias, period_s=4e-6) for bias in biases]
        shares = np.array([SYSTEM.summarise(each)["carrier_share"] for each in sent])
        snrs = [_snr(bench.measure(each, nominal_db, 0)) for each in sent]
        snr_db = np.array([each.value for each in snrs])
        series.append(Series(name, shares, snr_db, "marked"))
        usual = snrs[biases.index(None)]
        row = Row(
            f"SNR at {_power_dbm(nominal_db):.0f} dBm and the default bias, {name}", usual, "dB"
        )
        if name == "unclipped":
            curvature, slope, _ = np.polyfit(shares, 10 ** (snr_db / 10), 2)
            share = float(-slope / (2 * curvature))
            yield Row("Best share of the carrier, unclipped", share, published=0.5).near(0.5, 0.05)
            row = row.near(nominal_db, 0.5)
        yield row
    yield Panel("Bias at fixed power", "Share of the carrier", "SNR (dB)", series, name="bias")


def _ook(bench: _Bench) -> Iterator[Finding]:
    snr_db, series, ber = np.array([4, 7, 10, 13, 40]), [], {}
    for name, sent in {"RZ-OOK": _transmit(transmitter="rz-ook"), "OFDM": _transmit()}.items():
        counts = [_scheme(bench.measure(sent, x, 1)).count for x in snr_db.tolist()]
        ber[name] = Estimate.of_ratio(counts[-1])
        seen = np.array([count.errors > 0 for count in counts])
        ratios = np.array([count.ber for count in counts])
        series.append(Series(name, _power_dbm(snr_db[seen]), ratios[seen], "marked"))
    note = (
        "Half of each pulse lands four bits away, so every second decision is a guess. The tails "
        "of band-limited pulses tip some of those guesses the right way."
    )
    row = Row("BER floor of 10 Gb/s RZ-OOK, DGD 1/BW", ber["RZ-OOK"], "", "a floor", 0.25, note)
    yield row.within(low=0.1)
    yield Row("BER of uncoded QPSK-OFDM at the same power", ber["OFDM"]).exactly(0)
    yield Panel("No code, DGD 1/BW", "Received power (dBm)", "BER", series, name="ook", log_y=True)


def _loading(bench: _Bench) -> Iterator[Finding]:
    """As an operator does it: one capture's SNRs make the next waveform."""
    snr_db, dgd_bw = 22, 4
    probe = bench.measure(_transmit(), snr_db, dgd_bw)
    measured_db = probe.figures["subcarrier_snr_db"]
    sent = _transmit(loading={"snr_db": measured_db.tolist(), "target_ber": _LOADING_BER})
    facts = SYSTEM.summarise(sent)
    bits = np.array(facts["subcarrier_bits"])
    where = f"DGD {dgd_bw}/BW, {snr_db} dB"
    on_nulls = int(bits[np.abs(PAPER.indices) == 16].sum())
    yield Row(f"Bits loaded on the two nulls, {where}", on_nulls).exactly(0)
    yield Row(f"BER of even QPSK, {where}", Estimate.of_ratio(_scheme(probe).count))
    ber = Estimate.of_ratio(_scheme(bench.measure(sent, snr_db, dgd_bw)).count)
    yield Row(f"BER after loading for 1e-3, {where}", ber).within(high=_LOADING_BER)
    rate = facts["bits_per_symbol"] / (QPSK * PAPER.subcarriers)
    yield Row(f"Loaded rate over even QPSK's, {where}", rate).within(low=1)
    series = [
        Series("SNR (dB)", PAPER.indices.tolist(), measured_db),
        Series("bits", PAPER.indices.tolist(), bits, "steps"),
    ]
    yield Panel(
        f"Loading, {where}", "Subcarrier", "dB, bits", series, name="loading", y_range=(-5, 25)
    )


def _transmit(**settings: Any) -> Transmission:
    return transmit(settings, system=SYSTEM.name)


def _scheme(result: Result) -> SchemeResult:
    (scheme,) = result.schemes.values()
    return scheme


def _snr(result: Result) -> Estimate:
    """Of QPSK, with the scatter of the noise's power and of the gain from the training."""
    scheme = _scheme(result)
    symbols, snr_db = scheme.count.bits / QPSK, scheme.snr_db or math.nan
    data_share = PAPER.packet_symbols / PAPER.training_symbols - 1
    variance = (1 + 2 * data_share / 10 ** (snr_db / 10)) / symbols
    return Estimate(snr_db, 10 / math.log(10) * math.sqrt(variance))


def _power_dbm(snr_db: Any) -> Any:
    """With half the light in the carrier, the RF current's mean square is (responsivity P)² / 2."""
    noise = (1e-12 * _LINK.thermal_noise_pa_sqrt_hz) ** 2 * PAPER.subcarriers * PAPER.spacing_hz
    return 30 + (snr_db + 10 * math.log10(2 * noise / _LINK.responsivity_a_w**2)) / 2
