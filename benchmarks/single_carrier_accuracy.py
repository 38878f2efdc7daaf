"""Codes, subcarriers, pilots and shaping against ideal receivers and theory, in random states.

All records come from tests/outside_subcarriers.py, which shares no code with the simulator.
"""

import numpy as np

import labdsp
from benchmarks.harness import Row
from labdsp.codes import named_code
from tests import outside_subcarriers as outside
from tests.outside_link import q_db

CARRIER = {"symbol_rate_hz": 64e9, "order": 16}
SHAPING = {16: (3, 0.1036, 8.86), 64: (4, 0.0517, 11.85), 256: (6, 0.0135, 18.09)}
"""By order: the GMI, nu of P(x) ~ exp(-nu x^2), and the SNR in dB that theory needs for them."""


def transmit(values):
    return labdsp.transmit(values, system="sc-coherent", seed=27)


def state(rng, longest_km=100):
    return {
        "cfo_hz": rng.uniform(-2e9, 2e9),
        "ppm": rng.uniform(-50, 50),
        "length_km": rng.uniform(0, longest_km),
        "dgd_s": rng.uniform(0, 15e-12),
        "mirrored": rng.random() < 0.5,
    }


def snr_db(result):
    return np.mean([each.snr_db for each in result.schemes.values()])


def code_rows(rng, count=8):
    for order, level_db in ((4, 9), (16, 15.5)):
        sent = transmit(CARRIER | {"order": order, "schemes": ["silver", "golden"]})
        losses = {"silver": [], "golden": []}
        for _ in range(count):
            record = outside.record(sent, rng, level_db, pdl_db=6, **state(rng))
            for name, scheme in labdsp.process(record.capture).schemes.items():
                ideal = outside.ideal_ber(named_code(name, order), record.jones, level_db, rng)
                losses[name].append(q_db(ideal) - q_db(scheme.count.ber))
        for name, each in losses.items():
            title = f"{name}, {order}-QAM, 6 dB of PDL: worst loss of Q"
            yield Row(title, max(each), "dB", f"mean {np.mean(each):.2f} dB", at_most=0.3)


def skew_row(rng, count=6):
    sent, losses = transmit({"symbol_rate_hz": 8e9, "order": 16, "subcarriers": 8}), []
    for _ in range(count):
        seed, link = rng.integers(1 << 32), state(rng, 1000)
        plain, skewed = (
            labdsp.process(
                outside.record(sent, np.random.default_rng(seed), 20, tx_skew_s=x, **link).capture
            ).figures["subcarrier_snr_db"]
            for x in (0, rng.choice([-4e-12, 4e-12]))
        )
        losses += [*np.subtract(plain, skewed)]
    title = "Eight subcarriers, 4 ps of skew: worst loss of SNR"
    return Row(title, max(losses), "dB", f"mean {np.mean(losses):.2f} dB", at_most=0.3)


def pilot_rows(rng):
    """The data-aided receiver is the LMS one, on the same records and the same symbols."""
    for order, level_db, count in ((16, 9.4, 100), (16, 18, 4), (64, 14.5, 4), (256, 19.4, 4)):
        sent, losses, ngmi, refused = (
            transmit(CARRIER | {"order": order, "pilot_spacing": 32}),
            [],
            [],
            0,
        )
        symbols, slips = sent.reference.arrays["symbols"], 0
        for number in range(count):
            capture = outside.record(sent, rng, level_db, samples=250_000, **state(rng)).capture
            try:
                result = labdsp.process(capture)
            except labdsp.DecodeError:
                refused += 1
                continue
            slips += has_slip(result)
            ngmi.append(result.schemes["x"].extra["ngmi"])
            if number < 8:
                rates = {"sample_rate_hz": capture.sample_rate_hz, "symbol_rate_hz": 64e9}
                aided = labdsp.process_single_carrier(capture.samples, symbols, **rates)
                losses.append(max(snr_db(aided), snr_db(labdsp.process(capture, data_aided=True))))
                losses[-1] -= snr_db(result)
        title = f"Pilots, {order}-QAM, NGMI {np.mean(ngmi):.3f}"
        mean = f"mean {np.mean(losses):.2f} dB"
        yield Row(f"{title}: worst loss of SNR", max(losses), "dB", mean, at_most=0.3)
        yield Row(f"  slips and refusals in {count} records", slips + refused, "", at_most=0)


def has_slip(result, block=256):
    """A quarter turn inverts one of a symbol's two signs, so half of them are then wrong."""
    bits = len(result.llr("x")) // len(result.symbols("x"))
    wrong = ((result.llr("x") > 0) != result.sent_bits("x"))[:: bits // 2]
    return bool(wrong[: len(wrong) // block * block].reshape(-1, block).mean(axis=1).max() > 0.25)


def shaping_rows(rng, count=2):
    """The SNR at which the GMI is reached, from records 0.3 dB on either side of theory's."""
    for order, (bits, nu, needed_db) in SHAPING.items():
        shares = np.exp(-nu * np.arange(1 - order**0.5, order**0.5, 2) ** 2)
        entropy = -2 * shares @ np.log2(shares / shares.sum()) / shares.sum()
        sent, gmi = transmit(CARRIER | {"order": order, "entropy": entropy}), []
        for step_db in (-0.3, 0.3):
            records = (
                outside.record(sent, rng, needed_db + step_db, linewidth_hz=1e4, **state(rng))
                for _ in range(count)
            )
            results = [labdsp.process(each.capture) for each in records]
            gmi.append(np.mean([x.gmi for each in results for x in each.schemes.values()]))
        excess_db = float(np.interp(bits, gmi, (-0.3, 0.3)))
        title = f"Shaped {order}-QAM: SNR for {bits} bits, over theory"
        yield Row(title, excess_db, "dB", f"{needed_db} dB", at_most=0.1, at_least=-0.1)


def run():
    rng = np.random.default_rng(2028)
    yield from code_rows(rng)
    yield skew_row(rng)
    yield from shaping_rows(rng)
    yield from pilot_rows(rng)
