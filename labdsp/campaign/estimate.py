"""What a campaign will cost in time and disk."""

import contextlib
import time
from pathlib import Path
from typing import Any

from labdsp._api import process, simulate
from labdsp.bench.bench_file import SIMULATED, BenchSettings, read_bench
from labdsp.bench.points import Point
from labdsp.bench.session import check_plan
from labdsp.bench.setups import scope_setup
from labdsp.bench.simulated_bench import Emulator
from labdsp.campaign.folder import CampaignFolder
from labdsp.campaign.procedure import Plan
from labdsp.errors import DecodeError, SettingsError
from labdsp.records import Transmission

_FILE_OVERHEAD_BYTES = 50_000
_TRANSFER_BYTES_PER_S = 10e6
_ARMING_S, _SWEEP_S = 0.5, 2.0
_AMPLE_SAMPLES, _MOST_REHEARSED = 500_000, 4_000_000
"""Records of three periods and over the first, or over the second, are taken to be long enough."""
_SET_UP_CAPTURES = 3
"""Ranging and noise loading at a point take about as long as this many captures."""


def capture_bytes(bench: BenchSettings, point: Point) -> int:
    """About how large a capture's file is, at one byte a sample unless the bench file says two."""
    setup = scope_setup(bench, point.conditions)
    record = len(setup.channels) * setup.samples * (bench.scope.bytes_per_sample or 1)
    reference = sum(array.nbytes for array in point.transmission.reference.arrays.values())
    return record + reference + _FILE_OVERHEAD_BYTES


def check_lengths(plan: Plan, bench: BenchSettings) -> None:
    """Refuse records that are too short to decode, by decoding each waveform's shortest.

    Only the receiver knows what it needs, so it is given a simulated record of that length.
    """
    for sent in plan.transmissions:
        if plan.receiver or sent.reference.system == "none":
            continue
        setups = [scope_setup(bench, p.conditions) for p in plan.points if p.transmission is sent]
        setup = min(setups, key=lambda each: each.samples / each.sample_rate_hz)
        rate_hz, samples = setup.sample_rate_hz, setup.samples
        period = sent.waveform.shape[1] * rate_hz / sent.sample_rate_hz
        if samples > min(max(3 * period, _AMPLE_SAMPLES), _MOST_REHEARSED):
            continue
        fault = _fault_at(sent, rate_hz, samples)
        longer = max(4 * samples, _AMPLE_SAMPLES)
        if fault and ("too short" in fault or not _fault_at(sent, rate_hz, longer)):
            raise SettingsError(
                f"records of {samples} samples are too short to decode ({fault}): raise samples "
                "under [conditions], or add --record-only"
            )


def _fault_at(sent: Transmission, rate_hz: float, samples: int) -> str:
    """Why a simulated record gives no figures; empty if it does, or cannot be simulated."""
    try:
        process(simulate(sent, {"scope": {"sample_rate_hz": rate_hz, "samples": samples}}, rng=0))
    except DecodeError as error:
        return str(error)
    except SettingsError:
        pass
    return ""


def estimate(plan: Plan, bench: str | Path, folder: Path, decoded: bool = True) -> dict[str, Any]:
    """Check the plan against the bench and the folder, touching neither, and say what is left."""
    campaign, first = CampaignFolder(folder, plan), plan.points[0]
    missing = campaign.missing()
    if str(bench) == SIMULATED:
        campaign.check_kind(simulated=True)
        with contextlib.closing(Emulator(plan)) as emulator:
            settings, sent = emulator.settings, first.transmission
            check_plan(plan, settings)
            record = {"scope.samples": scope_setup(settings, first.conditions).samples}
            start = time.perf_counter()
            emulator.link.propagate(sent.waveform, sent.sample_rate_hz, record)
        set_up_captures = _SET_UP_CAPTURES * bool(settings.noise_attenuator)
        capture_s, basis = time.perf_counter() - start, "one record simulated just now"
    else:
        settings = read_bench(Path(bench))
        check_plan(plan, settings)
        set_up_captures = _SET_UP_CAPTURES
        transfer_s = capture_bytes(settings, first) / _TRANSFER_BYTES_PER_S
        capture_s = _ARMING_S + transfer_s + _SWEEP_S * bool(settings.osa)
        basis = (
            f"an assumed {_TRANSFER_BYTES_PER_S / 1e6:g} MB/s, {_ARMING_S:g} s to arm and "
            f"{_SWEEP_S:g} s an OSA sweep, without steps by hand"
        )
    if decoded:
        check_lengths(plan, settings)
    left = sum(map(len, missing.values()))
    return {
        "points": len(plan.points),
        "captures": plan.captures,
        "left": left,
        "time_s": capture_s * (left + set_up_captures * len(missing)),
        "basis": basis,
        "bytes": sum(capture_bytes(settings, p) * len(repeats) for p, repeats in missing.items()),
        "free_bytes": max(campaign.free_bytes(), 0),
    }
