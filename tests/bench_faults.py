"""Every fault of the bench on every system where it applies, drawn at random.

A draw is right if its Q and its PDL are within 0.3 dB of those of the same link without the fault.
Where decoding is impossible, it is right if the refusal names the true cause. The coherent systems
go through the second link model. Those with one lane go through the simulator.
"""

import functools
import re
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import labdsp
from tests.foreign_ofdm import foreign_waveform, imported
from tests.outside_link import joined, outside_link, q_db, rewired

TOLERANCE_DB = 0.3
CARRIERS = {
    "sc-coherent": {"period_symbols": 16_384},
    "sc-codes": {"period_symbols": 16_384, "schemes": ["uncoded", "silver"]},
    "sc-subcarriers": {"period_symbols": 8192, "subcarriers": 4, "symbol_rate_hz": 1.5e9},
    "sc-pilots": {"pilot_spacing": 32},
}
COHERENT = ("pt-ofdm", "pt-ofdm-iq", "ofdm", *CARRIERS)
ONE_LANE = {
    "sc-alamouti": ({"pairs": 8192}, {"osnr_db": 8.5}, 400_000),
    "dd-ofdm": ({"packet_symbols": 16, "period_s": 4e-6}, {"loss_db": 27}, 800_000),
    "dmt": ({}, {"osnr_db": 23}, 500_000),
    "pam": ({"constellation": "4pam", "period_symbols": 16_384}, {"osnr_db": 21}, 500_000),
    "turbo-pmd": ({"block_bits": 20_000, "coded": False}, {"osnr_db": 14}, 800_000),
}
LANES = ("XI", "XQ", "YI", "YQ")


@functools.cache
def sent(system):
    if system in ONE_LANE:
        return labdsp.transmit(ONE_LANE[system][0], system=system.replace("pam", "sc-coherent"))
    if system == "ofdm":
        with tempfile.TemporaryDirectory() as folder:
            return imported(foreign_waveform(np.random.default_rng(0)), Path(folder))
    if system in CARRIERS:
        return labdsp.transmit(CARRIERS[system], system="sc-coherent")
    return labdsp.transmit({"iq": system.endswith("iq"), "period_s": 4e-6})


@dataclass
class Draw:
    """One link of one system, whose records differ only in their faults."""

    system: str
    seed: int

    def __post_init__(self):
        self.rng = rng = np.random.default_rng([self.seed, 1])
        self.link = {
            "samples": 500_000,
            "osnr_db": 6 if self.system in CARRIERS else 13 if self.system == "ofdm" else 8,
            "pdl_db": rng.uniform(1, 5),
            "length_km": rng.uniform(0, 1500),
            "linewidth_hz": 2e4 if self.system == "ofdm" else 2e5,
            "cfo_hz": rng.uniform(5e7, 2.5e9) * rng.choice([-1, 1]),
            "sfo_ppm": rng.uniform(-50, 50),
            "scope_rms": 6.5,
        }
        self.one_lane = {"scope.sfo_ppm": self.link["sfo_ppm"]}
        if self.system == "sc-alamouti":
            self.one_lane["if_hz"] = rng.uniform(4e9, 7e9)

    def record(self, other=0, **faults):
        rng = np.random.default_rng([self.seed, 2 + other])
        if self.system not in ONE_LANE:
            return outside_link(sent(self.system), rng, **self.link | faults).capture
        _, link, samples = ONE_LANE[self.system]
        link = link | self.one_lane | {"scope.samples": samples}
        return labdsp.simulate(sent(self.system), link | faults, rng=rng)

    def signed(self, low, high):
        """A size between these two, even on a logarithmic scale, with either sign."""
        return low * (high / low) ** self.rng.random() * self.rng.choice([-1, 1])


def iq_skew(draw):
    skew_ps = np.zeros(4)
    skew_ps[draw.rng.integers(4)] = draw.signed(20, 1500)
    return draw.record(skew_ps=tuple(skew_ps)), None


def late_y_lanes(draw):
    late_ps = draw.signed(200, 10_000)
    return draw.record(skew_ps=(0, 0, late_ps, late_ps)), None


def miswired(draw):
    return rewired(draw.record(), draw.rng.permutation(4), draw.rng.choice([-1, 1], 4)), None


def unplugged(draw):
    """The scope may have ranged the lane up, so that its noise is as loud as a signal."""
    capture, lane = draw.record(), draw.rng.integers(4)
    samples = capture.samples.astype(np.float32)
    samples[lane] = draw.rng.normal(
        0, samples[lane].std() * abs(draw.signed(0.03, 1)), capture.length
    )
    return replace(capture, samples=samples), f"lane {LANES[lane]} is dark"


def neighbours(draw):
    """They carry the same waveform, may be stronger, and have another state and another PDL."""
    spacing_hz = 12.5e9 if draw.system != "ofdm" else 15e9
    volts = draw.record().volts()
    for side in (1, 2):
        cfo_hz = draw.link["cfo_hz"] + (-1) ** side * spacing_hz
        other = draw.record(side, cfo_hz=cfo_hz, osnr_db=60, pdl_db=0)
        volts += draw.rng.uniform(0.8, 1.4) * other.volts()
    return replace(other, samples=volts, volts_per_count=(1,) * 4), None


def awg_rate(draw):
    played_hz = float(f"{sent(draw.system).sample_rate_hz * np.exp(draw.signed(0.01, 0.3)):.3g}")
    key = "transmitter.sample_rate_hz" if draw.system in ONE_LANE else "awg_hz"
    return draw.record(**{key: played_hz}), f"AWG rate of {played_hz / 1e9:g} GS/s"


def dark_ends(draw):
    lit = abs(draw.signed(0.005, 0.25)), min(draw.rng.uniform(0.8, 1.2), 1)
    if draw.system in ONE_LANE:
        return draw.record(gate={"opens_at": lit[0], "closes_at": lit[1]}), None
    return draw.record(lit=lit), None


def next_circulation(draw):
    share = draw.rng.uniform(0.6, 0.98)
    further = {} if draw.system in ONE_LANE else {"length_km": draw.link["length_km"] + 200}
    ours, other = draw.record(), draw.record(1, **further)
    is_first = draw.rng.random() < 0.5
    return joined(*((ours, other, share) if is_first else (other, ours, 1 - share))), None


def padding(draw):
    count = round(abs(draw.signed(1, 3000)))
    faults = {"transmitter.padding_samples" if draw.system in ONE_LANE else "padding": count}
    if draw.system == "sc-alamouti":  # the simulator's OSNR is that of the mean power, pauses too
        lit = 1 / (1 + count / sent(draw.system).waveform.shape[1])
        faults["osnr_db"] = ONE_LANE[draw.system][1]["osnr_db"] + 10 * np.log10(lit)
    return draw.record(**faults), None


OF_LANES = (iq_skew, late_y_lanes, miswired, unplugged, neighbours)
OF_TIME = (awg_rate, dark_ends, next_circulation, padding)
CELLS = [(system, fault) for system in COHERENT for fault in OF_LANES + OF_TIME]
CELLS += [(system, fault) for system in ONE_LANE for fault in OF_TIME]


def figures(result):
    """The mean Q of the schemes that have errors enough, and the PDL."""
    counts = [scheme.count for scheme in result.schemes.values()]
    total = sum(x.errors for x in counts) / sum(x.bits for x in counts)
    return {"Q": q_db(total), "PDL": result.figures.get("pdl_db") or 0.0}


@functools.cache
def without_fault(system, seed):
    return figures(labdsp.process(Draw(system, seed).record()))


def verdict(system, fault, seed):
    """Empty if the draw is right; otherwise what is wrong."""
    capture, cause = fault(Draw(system, seed))
    try:
        result = labdsp.process(capture)
    except labdsp.DecodeError as error:
        return "" if cause and re.search(cause, str(error)) else f"refused: {error}"
    if cause:
        return f"decoded, where it should say {cause!r}"
    found, due = figures(result), without_fault(system, seed)
    misses = [
        f"{key} {found[key]:.2f} for {due[key]:.2f}"
        for key in due
        if not abs(found[key] - due[key]) <= TOLERANCE_DB
    ]
    return ", ".join(misses) and f"wrong: {', '.join(misses)}; {result.warnings}"
