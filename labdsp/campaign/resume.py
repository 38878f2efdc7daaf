"""Whether a plan continues a stored campaign, and which number each of its points has there."""

import contextlib
import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from labdsp.campaign.procedure import Plan
from labdsp.errors import FileError
from labdsp.io.capture_file import open_capture
from labdsp.records import Reference, Transmission

Manifest = Mapping[str, Any]
_COMPARED_APART = ("prompt", "sweep", "waveforms", "waveform_sha256", "renumbered")
_SKETCH_VALUES = 31
_ROUNDING = 1e-4
"""Far above what processors differ by in float32, and far below a step of any AWG."""


def differences(stored: Manifest, plan: Plan, captures: Path) -> list[str]:
    """What the plan would measure differently. Prompts and the sweeps' values may change."""
    was, now = stored["procedure"], plan.fingerprint()
    keys = (was.keys() | now.keys()) - set(_COMPARED_APART)
    changed = sorted(key for key in keys if was.get(key) != now.get(key))
    old, new = ({a["name"]: a.get("simulates") for a in p.get("sweep", ())} for p in (was, now))
    if old != new:
        return [*changed, "sweep"]
    old, new = was.get("waveforms", {}), now.get("waveforms", {})
    changed += ["waveforms"] * any(old[name] != new[name] for name in old.keys() & new.keys())
    return changed + ["the waveform"] * (not all(_same_waveforms(stored, plan, captures)))


def numbered_points(stored: Manifest | None, plan: Plan) -> list[dict[str, Any]]:
    """The values of point 1, 2 and so on: those that have a number already, then the new ones."""
    points = stored_points(stored) if stored else []
    known = {frozenset(each.items()) for each in points}
    return points + [
        dict(p.values) for p in plan.points if frozenset(p.values.items()) not in known
    ]


def record(stored: Manifest | None, plan: Plan) -> dict[str, Any]:
    """What a manifest keeps of the plan."""
    points, procedure = numbered_points(stored, plan), plan.fingerprint()
    if points != [point.values for point in plan.points]:
        procedure["renumbered"] = True  # stops labdsp 0.1.0, which would mistake the points
    sketches = {name: _sketch(each) for name, each in _waveforms(plan).items()}
    return {
        "procedure": procedure,
        "planned_captures": plan.captures,
        "points": points,
        "waveform_sketches": sketches | (stored or {}).get("waveform_sketches", {}),
    }


def stored_points(stored: Manifest) -> list[dict[str, Any]]:
    """The values of point 1, 2 and so on. A manifest of labdsp 0.1.0 has only the sweeps."""
    axes = {axis["name"]: axis["values"] for axis in stored["procedure"].get("sweep", ())}
    product = (dict(zip(axes, row, strict=True)) for row in itertools.product(*axes.values()))
    return list(stored.get("points", product))


def _waveforms(plan: Plan) -> dict[str, Transmission]:
    return {str(point.values.get("waveform", "")): point.transmission for point in plan.points}


def _sketch(transmission: Transmission) -> list[float]:
    """The rate, the shape, and sums of every 31st sample. Unlike a hash, these survive rounding."""
    samples = transmission.waveform.ravel()
    sums = [samples[n::_SKETCH_VALUES].sum(dtype=np.float64) for n in range(_SKETCH_VALUES)]
    scale = np.sqrt(_SKETCH_VALUES / samples.size)
    facts = [round(transmission.sample_rate_hz), *transmission.waveform.shape]
    return [*facts, *(round(float(each * scale), 7) for each in sums)]


def _same_waveforms(stored: Manifest, plan: Plan, captures: Path) -> Iterator[bool]:
    names = [str(point.get("waveform", "")) for point in stored_points(stored)]
    hashes = dict(zip(dict.fromkeys(names), stored["procedure"]["waveform_sha256"], strict=False))
    for (name, sent), digest in zip(
        _waveforms(plan).items(), plan.fingerprint()["waveform_sha256"], strict=False
    ):
        if sketch := stored.get("waveform_sketches", {}).get(name):
            yield np.allclose(sketch, _sketch(sent), rtol=0, atol=_ROUNDING)
        elif "waveform_sketches" not in stored and hashes.get(name, digest) != digest:
            # labdsp 0.1.0 kept only a hash of the samples, so a capture has to say what was sent.
            yield _alike(_sent_in(captures, name), sent.reference)


def _sent_in(captures: Path, waveform: str) -> Reference | None:
    for path in sorted(captures.glob("*.h5")):
        with contextlib.suppress(FileError), open_capture(path) as capture:
            if str(capture.metadata.get("point", {}).get("waveform", "")) == waveform:
                return capture.reference
    return None


def _alike(old: Reference | None, new: Reference) -> bool:
    """Later versions add settings, so only those that both have are compared."""
    if old is None or old.arrays.keys() != new.arrays.keys():
        return False
    shared = old.settings.keys() & new.settings.keys()
    return all(old.settings[key] == new.settings[key] for key in shared) and all(
        array.shape == new.arrays[name].shape and np.allclose(array, new.arrays[name], 0, _ROUNDING)
        for name, array in old.arrays.items()
    )
