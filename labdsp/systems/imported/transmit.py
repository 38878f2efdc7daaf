"""A lab's own AWG samples as a transmission."""

import hashlib
import logging
from collections import Counter
from typing import Any

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.errors import DecodeError, SettingsError
from labdsp.records import COHERENT_LANES, Reference, Transmission
from labdsp.systems.imported.find import find_frame
from labdsp.systems.imported.frame import as_sent, restore, store
from labdsp.systems.imported.layout import Found
from labdsp.systems.imported.payload import NoFitError
from labdsp.systems.imported.settings import FrameSettings
from labdsp.systems.ofdm.channel.training import training_of
from labdsp.systems.ofdm.frame import Frame

NO_SYSTEM = "none"
_LAYOUTS: dict[int, list[tuple[str, ...]]] = {
    1: [("X",)],
    2: [("X", "Y"), COHERENT_LANES[:2]],
    4: [COHERENT_LANES],
}
_MARKER_SAMPLES = 256
_RARE = (
    *("filler_samples", "carrier_hz", "q_delay_s", "y_delay_s", "frames_differ_in_gain"),
    *("data_symbols_as_training", "symbols_off_the_grid", "other_known_symbols"),
    *("damaged_symbols", "scattered_pilots", "entropy", "dft_blocks", "turn_per_symbol_deg"),
)
"""Facts that are printed only where they apply."""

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
    if given is None:
        if len(layouts) > 1:
            _log.warning("warning: two rows are taken as X, Y: for I, Q use --channels XI,XQ")
        facts: dict[str, Any] = {
            "outputs": list(layouts[0]),
            "sha256": hashlib.sha256(waveform.data).hexdigest(),
        }
        reference = Reference(NO_SYSTEM, {**facts, "sample_rate_hz": sample_rate_hz}, {})
        return Transmission(
            waveform, sample_rate_hz, layouts[0], markers(waveform.shape[1]), reference
        )

    outputs, found = _best_reading(waveform, sample_rate_hz, layouts, given)
    if found.doubtful:
        _log.warning(
            "warning: clipping or filtering has left %.2g %% of the cells between two points, "
            "so a BER below about %.0e cannot be trusted",
            100 * found.doubtful,
            found.doubtful / 10,
        )
    extra: dict[str, Any] = {
        "first_sample": int(found.starts[0]),
        "waveform_evm_percent": round(100 * found.error, 3),
    }
    if found.borrowed:
        extra["data_symbols_as_training"] = found.borrowed
        _log.warning(
            "warning: the frame has no training, so its first %d data symbols serve as training "
            "and are not counted. If it has training that looks like data, give training_symbols",
            found.borrowed,
        )
    facts = {"outputs": list(outputs), "y_delay_s": given.y_delay_s, **extra}
    reference = store(found.frame, found.labels, facts)
    try:
        training_of(restore(reference)[0])
    except DecodeError as error:
        raise SettingsError(str(error)) from None
    return Transmission(
        waveform, sample_rate_hz, outputs, markers(waveform.shape[1], found.starts), reference
    )


def markers(samples: int, starts: Integer | None = None) -> Integer:
    """uint8 (2, samples): high at the start of the period, and of each frame if those are known."""
    high, width = np.zeros((2, samples), np.uint8), min(_MARKER_SAMPLES, samples // 2)
    high[: 2 if starts is None else 1, :width] = 1
    if starts is not None:
        high[1, (starts[:, None] + np.arange(width // 4)) % samples] = 1
    return high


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
        raise min(failures, key=lambda failure: isinstance(failure, NoFitError))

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
    bits = (cells.is_counted.sum(axis=2) * cells.entropy).sum() * frames / (1 + frame.hermitian)
    level_db = 10 * np.log10(cells.power[is_data])
    turns_rad = np.diff(cells.precoding.turns_rad)
    facts = {
        "fft_size": frame.fft_size,
        "cyclic_prefix": frame.cyclic_prefix,
        "filler_samples": frame.filler,
        "hermitian": frame.hermitian,
        "carrier_hz": frame.carrier_hz,
        "q_delay_s": frame.q_delay_s,
        "first_sample": reference.settings["first_sample"],
        "frames": frames,
        "frame_symbols": frame.frame_symbols,
        "training_symbols": len(frame.training_places),
        "data_symbols_as_training": reference.settings.get("data_symbols_as_training"),
        "symbols_off_the_grid": _off_the_grid(frame),
        "frames_differ_in_gain": frame.has_own_gains,
        "other_known_symbols": np.setdiff1d(
            np.flatnonzero(is_training), frame.training_places
        ).tolist(),
        "padding_samples": round(sum(frame.steps) - frames * frame.frame_samples),
        "subcarriers": _ranges(frame.subcarriers),
        "pilot_subcarriers": frame.subcarriers[is_pilot.all(axis=1)].tolist(),
        "scattered_pilots": int(is_pilot[~is_pilot.all(axis=1)].sum()),
        "damaged_symbols": np.flatnonzero(is_damaged).tolist(),
        "constellations": dict(counts),
        "entropy": None if cells.shaping is None else cells.mean_entropy,
        "dft_blocks": len(cells.precoding.blocks),
        "turn_per_symbol_deg": float(np.degrees(np.median(turns_rad))) if len(turns_rad) else None,
        "power_range_db": float(np.ptp(level_db)),
        "y_delay_s": reference.settings["y_delay_s"],
        "waveform_evm_percent": reference.settings["waveform_evm_percent"],
        "bandwidth_hz": float(np.ptp(frame.subcarriers) + 1) * frame.spacing_hz,
        "net_rate_bps": float(bits / period_s) * (2 if reference.settings["y_delay_s"] else 1),
    }
    facts |= {} if cells.has_payload else {"payload_known": False}
    return {key: value for key, value in facts.items() if value or key not in _RARE}


def _off_the_grid(frame: Frame) -> list[int]:
    """The symbols that the next one does not follow at the usual distance."""
    steps = np.zeros(0) if frame.starts is None else np.diff(frame.starts) - frame.symbol_samples
    return np.flatnonzero(steps).tolist()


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
