"""A lab's own AWG samples as a transmission."""

import hashlib
import logging
from collections import Counter
from typing import Any

import numpy as np

from labdsp._types import Complex, Real
from labdsp.errors import DecodeError, SettingsError
from labdsp.records import COHERENT_LANES, Reference, Transmission
from labdsp.systems.imported.find import Found, find_frame
from labdsp.systems.imported.frame import as_sent, restore, store
from labdsp.systems.imported.settings import FrameSettings
from labdsp.systems.ofdm.channel.training import training_of

NO_SYSTEM = "none"
_LAYOUTS: dict[int, list[tuple[str, ...]]] = {
    1: [("X",)],
    2: [("X", "Y"), COHERENT_LANES[:2]],
    4: [COHERENT_LANES],
}
_MARKER_SAMPLES = 256

_log = logging.getLogger("labdsp")


def wrap(
    samples: Real,
    sample_rate_hz: float,
    outputs: tuple[str, ...] | None,
    given: FrameSettings | None,
) -> Transmission:
    """Scale samples (outputs, samples) to the AWG's range, and describe them for a receiver.

    Args:
        samples: One period.
        sample_rate_hz: The AWG's rate.
        outputs: What each row drives, where known. Two rows are either X and Y, or I and Q.
        given: What is said of its OFDM frame, or None to leave the waveform without a system.
    """
    layouts = _LAYOUTS.get(len(samples))
    if not layouts:
        raise SettingsError(
            f"an AWG waveform has 1, 2 or 4 real rows, and the files hold {len(samples)}: pick "
            "them with --traces"
        )
    layouts = [outputs] if outputs and outputs in layouts else layouts
    waveform = _scaled(samples)
    markers = np.zeros((2, waveform.shape[1]), np.uint8)
    width = min(_MARKER_SAMPLES, waveform.shape[1] // 2)
    markers[:, :width] = 1
    if given is None:
        if len(layouts) > 1:
            _log.warning("warning: two rows are taken as X, Y: for I, Q use --channels XI,XQ")
        facts: dict[str, Any] = {
            "outputs": list(layouts[0]),
            "sha256": hashlib.sha256(waveform.data).hexdigest(),
        }
        reference = Reference(NO_SYSTEM, {**facts, "sample_rate_hz": sample_rate_hz}, {})
        return Transmission(waveform, sample_rate_hz, layouts[0], markers, reference)

    outputs, found = _best_reading(waveform, sample_rate_hz, layouts, given)
    markers[1] = 0
    markers[1, (found.starts[:, None] + np.arange(width // 4)) % waveform.shape[1]] = 1
    if found.doubtful:
        _log.warning(
            "warning: clipping or filtering has left %.2g %% of the cells between two points, "
            "so a BER below about %.0e cannot be trusted",
            100 * found.doubtful,
            found.doubtful / 10,
        )
    extra = {
        "first_sample": int(found.starts[0]),
        "waveform_evm_percent": round(100 * found.error, 3),
    }
    facts = {"outputs": list(outputs), "y_delay_s": given.y_delay_s, **extra}
    reference = store(found.frame, found.labels, facts)
    try:
        training_of(restore(reference)[0])
    except DecodeError as error:
        raise SettingsError(str(error)) from None
    return Transmission(waveform, sample_rate_hz, outputs, markers, reference)


def _scaled(samples: Real) -> Real:
    if not np.isfinite(samples).all() or not np.ptp(samples, axis=1).any():
        raise SettingsError("the waveform is constant, or holds NaN or infinity")
    if samples.min() >= 0:
        _log.warning("warning: no sample is negative, so the waveform was centred on its range")
        samples = samples - (samples.max() + samples.min()) / 2
    return np.ascontiguousarray(samples / np.abs(samples).max(), np.float32)


def _field(waveform: Real, outputs: tuple[str, ...]) -> Complex:
    field = waveform[0::2] + 1j * waveform[1::2] if "XI" in outputs else waveform + 0j
    is_sent = field.std(axis=1) > 0
    return np.asarray(field[is_sent])


def _best_reading(
    waveform: Real, sample_rate_hz: float, layouts: list[tuple[str, ...]], given: FrameSettings
) -> tuple[tuple[str, ...], Found]:
    """Only the right reading of two rows puts their cells on a small constellation."""
    readings, failures = {}, []
    for outputs in layouts:
        try:
            readings[outputs] = find_frame(_field(waveform, outputs), sample_rate_hz, given)
        except SettingsError as failure:
            failures.append(failure)
    if not readings:  # a reading that fails for want of a key has come further
        raise min(failures, key=lambda failure: "fit no constellation" in str(failure))

    def bits(outputs: tuple[str, ...]) -> float:
        cells = readings[outputs].frame.cells
        return float(cells.bits[cells.bits > 0].mean()) if cells else 0

    best = min(readings, key=bits)
    return best, readings[best]


def summarise(transmission: Transmission) -> dict[str, Any]:
    """What was found, under the keys of `frame.toml` where there are any."""
    reference = transmission.reference
    if reference.system == NO_SYSTEM:
        return {}
    frame, labels = as_sent(reference)
    assert frame.cells is not None
    cells, frames = frame.cells, labels.shape[2] // frame.frame_symbols
    is_training = np.asarray(frame.is_known.all(axis=(0, 1)))
    is_pilot = np.asarray(
        frame.known.any(axis=1) | ~(frame.is_known | cells.is_counted).all(axis=1)
    )[:, ~is_training]
    is_damaged = np.asarray(~cells.is_counted.any(axis=(0, 1)) & ~is_training)
    is_pilot = is_pilot[:, ~is_damaged[~is_training]]
    is_data = cells.is_counted.any(axis=2)
    counts = Counter(cells.constellations[kind].name for kind in cells.kinds[is_data])
    period_s = transmission.waveform.shape[1] / transmission.sample_rate_hz
    bits = (cells.is_counted.sum(axis=2) * cells.bits).sum() * frames // (1 + frame.hermitian)
    level_db = 20 * np.log10(np.abs(cells.gains[is_data]))
    facts = {
        "fft_size": frame.fft_size,
        "cyclic_prefix": frame.cyclic_prefix,
        "hermitian": frame.hermitian,
        "first_sample": reference.settings["first_sample"],
        "frames": frames,
        "frame_symbols": frame.frame_symbols,
        "training_symbols": len(frame.training_places),
        "other_known_symbols": np.setdiff1d(
            np.flatnonzero(is_training), frame.training_places
        ).tolist(),
        "padding_samples": round(
            sum(frame.steps) - frames * frame.frame_symbols * frame.symbol_samples
        ),
        "subcarriers": _ranges(frame.subcarriers),
        "pilot_subcarriers": frame.subcarriers[is_pilot.all(axis=1)].tolist(),
        "scattered_pilots": int(is_pilot[~is_pilot.all(axis=1)].sum()),
        "damaged_symbols": np.flatnonzero(is_damaged).tolist(),
        "constellations": dict(counts),
        "power_range_db": float(np.ptp(level_db)),
        "y_delay_s": reference.settings["y_delay_s"],
        "waveform_evm_percent": reference.settings["waveform_evm_percent"],
        "bandwidth_hz": float(np.ptp(frame.subcarriers) + 1) * frame.spacing_hz,
        "net_rate_bps": float(bits / period_s) * (2 if reference.settings["y_delay_s"] else 1),
    }
    optional = ("damaged_symbols", "other_known_symbols", "scattered_pilots", "y_delay_s")
    return {key: value for key, value in facts.items() if value or key not in optional}


def _ranges(indices: Any) -> str:
    """Ascending indices in words.

    >>> _ranges(np.array([-3, -2, -1, 1, 2, 5]))
    '-3 to -1, 1 to 2, 5'
    """
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1)
    return ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def refuse(settings: Any, rng: np.random.Generator) -> Transmission:
    """These systems have no transmitter of their own."""
    raise SettingsError("this system's waveforms come from `labdsp tx-import`, not from settings")
