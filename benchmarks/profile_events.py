"""How often a profile finds a loss and a PDL element, and how often it lists a false event.

The links are those of `tests/outside_fibre.py`: three to five spans of 50 to 80 km, 64 GBd, 20 dB
of SNR, 100 kHz of linewidth and PMD. The receiver is told the spans and the launch power, but not
that the attenuation and the dispersion differ from its defaults, nor how the amplifiers are run. A
faulty link has both 2 dB of PDL anywhere, and a loss of 3 dB in the first 25 km of a span.
"""

import numpy as np

import labdsp
from benchmarks.harness import Row
from tests.outside_fibre import Line

LINKS, FIRST_SEED, POWERS_DBM = 20, 1000, (8, 6, 4)


def trial(seed, power_dbm, is_faulty, line=Line):
    """The events that are listed, and the places of the loss and the PDL."""
    rng = np.random.default_rng([seed, is_faulty])
    spans, span_km = int(rng.integers(3, 6)), int(rng.integers(50, 81))
    loss_km = rng.integers(spans) * span_km + rng.uniform(0, 25)
    pdl_km = rng.uniform(0, spans * span_km)
    faults = {"losses": [(loss_km, 3)], "pdls": [(pdl_km, 2)]} if is_faulty else {}
    fibre = {
        "loss_db_km": rng.uniform(0.19, 0.21),
        "dispersion_ps_nm_km": rng.uniform(16.5, 17.5),
        "pmd_ps_sqrt_km": rng.uniform(0.03, 0.1),
        "restores": rng.random() < 0.5,
    }
    link = line(rng.spawn(1)[0], [span_km] * spans, power_dbm, **faults, **fibre)
    described = {"spans": spans, "span_km": span_km, "launch_power_dbm": power_dbm}
    return labdsp.profile(link.capture(rng), **described)["events"], loss_km, pdl_km


def errors(events, kind, z_km, size_db):
    """Those in km and dB of the nearest event of this kind, and whether its interval holds."""
    own = [each for each in events if each["kind"] == kind]
    if not own:
        return np.inf, np.inf, False
    event = min(own, key=lambda each: abs(each["z_km"] - z_km))
    is_inside = event["z_km_low"] <= z_km <= event["z_km_high"]
    return abs(event["z_km"] - z_km), abs(event["size_db"] - size_db), is_inside


def rows(power_dbm, faulty, sound):
    """Only the first power has targets. The others show how far it can be lowered."""
    least, most = (LINKS, 1) if power_dbm == POWERS_DBM[0] else (None, None)
    for kind, size_db, column, limits in ("pdl", 2, 2, (15, 0.3)), ("loss", 3, 1, (10, 1)):
        found = np.array([errors(each[0], kind, each[column], size_db) for each in faulty])
        worst_km, worst_db = found[:, :2].max(axis=0)
        note = f"worst {worst_km:.1f} km, {worst_db:.2f} dB; {found[:, 2].sum():.0f} in interval"
        name = f"{power_dbm} dBm: {kind} within {limits[0]} km and {limits[1]} dB"
        hits = (found[:, :2] <= limits).all(axis=1).sum()
        yield Row(name, hits, f"of {len(faulty)}", note, at_least=least)
    extra = sum(len(x) - len({each["kind"] for each in x}) for x, *_ in faulty)
    yield Row(f"{power_dbm} dBm: further events on the faulty links", extra, "events")
    false = sum(len(events) for events, *_ in sound)
    yield Row(f"{power_dbm} dBm: events on {len(sound)} sound links", false, "events", at_most=most)


def run():
    seeds = range(FIRST_SEED, FIRST_SEED + LINKS)
    for power_dbm in POWERS_DBM:
        faulty, sound = ([trial(x, power_dbm, kind) for x in seeds] for kind in (True, False))
        yield from rows(power_dbm, faulty, sound)
