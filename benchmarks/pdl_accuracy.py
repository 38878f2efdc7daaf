"""Replay, capacity, the loop's fit and cancellation, on raw records.

All but the loop's records come from the second link model, which shares no code with the simulator.
"""

import tempfile
from pathlib import Path

import numpy as np

import labdsp
from benchmarks.harness import Row
from labdsp import codes
from labdsp.link.presets import LOOP_LINK
from labdsp.results.job import Job, run_job
from tests.analysis.test_scrambler import fault_of, sound_campaign
from tests.outside_link import HARD_LINK, outside_link
from tests.synthetic_results import store_rows

SEED = 7000
STATES, LOOP_CAPTURES, CAMPAIGNS = 60, 200, 1000


def campaign(folder, captures):
    """Decode the captures one by one, and keep only their results."""
    rows, path = [], folder / "capture.h5"
    for number, capture in enumerate(captures):
        labdsp.write_capture(path, capture, overwrite=True)
        rows.append(run_job(Job(path)) | {"file": f"captures/{number:06}.h5"})
    path.unlink()
    store_rows(folder, rows)
    return rows


def replay(folder):
    """Each state has a PDL from the loop's law, and all the faults of the receiver's hard link."""
    pdls_db = codes.pdl_distribution([2] * 5).isf(np.random.default_rng(SEED).random(STATES))

    def records(schemes):
        sent = labdsp.transmit({"schemes": schemes})
        for number, pdl_db in enumerate(pdls_db):
            link = HARD_LINK | {"pdl_db": pdl_db, "osnr_db": 9.5, "samples": 1_000_000}
            yield outside_link(sent, np.random.default_rng([SEED, number]), **link).capture

    plain = campaign(folder / "plain", records(["uncoded"]))
    coded = campaign(folder / "coded", records(["silver", "golden"]))
    for name, found in labdsp.replay(folder / "plain", ["silver", "golden"])["schemes"].items():
        q_db = np.array([row["schemes"][name]["q_db"] for row in coded])
        for key, counted, most in (("mean", q_db.mean(), 0.1), ("std", q_db.std(ddof=1), 0.05)):
            predicted = found[f"q_db_{key}"]
            both = f"predicted {predicted:.3f} dB, counted {counted:.3f} dB"
            yield Row(
                f"Replay of {name}: error of Q's {key}", abs(predicted - counted), "dB", both, most
            )
    gamma, snr = np.tanh(pdls_db * np.log(10) / 20), 10**0.95 * 12.5e9 / (204 * 12e9 / 256)
    errors = [row["capacity"] for row in plain] - np.log2((1 + snr) ** 2 - (gamma * snr) ** 2)
    spread = f"mean {errors.mean():+.3f}, deviation {errors.std():.3f}"
    yield Row(
        f"Capacity: the largest error in {STATES} states", abs(errors).max(), "bit", spread, 0.1
    )


def loop(folder):
    sent = labdsp.transmit()
    campaign(folder, (labdsp.simulate(sent, LOOP_LINK, rng=SEED + n) for n in range(LOOP_CAPTURES)))
    fitted, true = (
        labdsp.outage(each, schemes=["uncoded", "silver"]) for each in (folder, LOOP_LINK)
    )
    model = fitted["model"]
    found = "{element_pdl_db:.3f} dB, {loop_noise_share:.2f} of the noise in the loop".format(
        **model
    )
    yield Row("The loop's element: error", abs(model["element_pdl_db"] - 2), "dB", found, 0.1)
    for name, margin_db in fitted["margin_db"].items():
        low, high = fitted["margin_db_low"][name], fitted["margin_db_high"][name]
        words = f"{low:.2f} to {high:.2f}; the true link's is {true['margin_db'][name]:.2f}"
        yield Row(f"Margin of {name} at 1e-5", margin_db, "dB", words)


def needed_osnr_db(settings, **state):
    """Where one frame in twenty fails, to 0.05 dB."""
    sent, (low, high) = labdsp.transmit(settings), (3.8, 7.0)
    while high - low > 0.06:
        link = HARD_LINK | state | {"osnr_db": (low + high) / 2}
        capture = outside_link(sent, np.random.default_rng(SEED), **link).capture
        (scheme,) = labdsp.process(capture).schemes.values()
        fails = scheme.extra["frame_errors"] > scheme.extra["frames"] / 20
        low, high = (link["osnr_db"], high) if fails else (low, link["osnr_db"])
    return high


def cancellation():
    """4-QAM at a net rate of 37/45, with the PDL on the transmitter's axes and on random ones."""
    first, one, second = ({"family": "repeat-accumulate", "k": k} for k in (12600, 13320, 14040))
    plain = {"schemes": ["uncoded"], "fec": one}
    layered = {"schemes": ["silver"], "first_layer_fec": first, "second_layer_fec": second}
    needs = [max(needed_osnr_db(x, mix=mix) for mix in (False, True)) for x in (plain, layered)]
    both = "uncoded needs {:.2f} dB, and Silver {:.2f} dB".format(*needs)
    yield Row(
        "OSNR saved by Silver with cancellation", needs[0] - needs[1], "dB", both, at_least=0.7
    )


def run():
    with tempfile.TemporaryDirectory() as folder:
        yield from replay(Path(folder))
        yield from loop(Path(folder) / "loop")
    yield from cancellation()
    rng = np.random.default_rng(SEED)
    alarms = sum(fault_of(*sound_campaign(rng)) is not None for _ in range(CAMPAIGNS))
    yield Row(
        f"Scrambler warnings in {CAMPAIGNS} sound campaigns", alarms, "", at_most=CAMPAIGNS / 100
    )
