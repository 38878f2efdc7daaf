"""Joining the waveforms of one or more files into captures."""

import logging
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from labdsp._settings import suggest
from labdsp._types import Array, Real
from labdsp.errors import FileError, SettingsError
from labdsp.io.lane_names import name_lanes
from labdsp.io.readers.any_file import read_traces
from labdsp.io.readers.own_files import TRANSMIT_FILE
from labdsp.io.traces import CODES, OsaTrace, Side, Waveform
from labdsp.records import COHERENT_LANES, Capture, Reference

_SAME_RATE = 1e-6
_LARGEST_SKEW_S = 1e-9
"""Lanes that start further apart than this, and than a sample, are not of one acquisition."""
_SHORTEST_SIGNAL = 64
"""Beside longer arrays, shorter ones are a script's settings."""
_SAME_RECORD = "give the files of one acquisition"
_KINDS = {
    "logic": "a logic record",
    "envelope": "an envelope (peak-detect) record",
    "spectrum": "a spectrum",
}

_log = logging.getLogger("labdsp")


@dataclass(frozen=True, eq=False)
class _Lane:
    path: Path
    waveform: Waveform
    skew_ps: float
    gain: float

    def __str__(self) -> str:
        name = self.waveform.name
        return str(self.path) if name == self.path.stem else f"{self.path} ({name})"


def import_captures(
    paths: str | PathLike[str] | Sequence[str | PathLike[str]],
    *,
    sample_rate_hz: float | None = None,
    channels: Sequence[str] | None = None,
    traces: Sequence[str] | None = None,
    raw: str | None = None,
    reference: Reference | None = None,
    point: Mapping[str, float | str] | None = None,
    side: Side = "rx",
) -> list[Capture]:
    """The captures in a scope's or a script's files: one, or one a frame of a segmented record.

    What had to be assumed is logged as a warning.

    Args:
        paths: One file with every lane, or one file a channel.
        sample_rate_hz: Needed where the files do not give it; it replaces theirs.
        channels: A name for each lane, such as XI, in the order of the files and their traces.
        traces: The traces or variables to take, in order; by default all.
        raw: As for `read_traces`.
        reference: What was sent, to be kept with each capture.
        point: The record's place in a sweep, such as `{"osnr_db": 12}`.
        side: As for `read_traces`.

    Returns:
        The captures. Their `metadata["imported_from"]` says for each lane which file and trace it
            was, and where its rate came from.

    Raises:
        FileError: A file cannot be read, or the files do not belong to one record.
        SettingsError: The sample rate is needed, or the choice of files or traces is wrong.

    Examples:
        >>> import tempfile
        >>> import labdsp
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = f"{folder}/scope.npy"
        ...     np.save(path, np.sin(np.arange(1000.0)))
        ...     (capture,) = labdsp.import_captures(path, sample_rate_hz=50e9, channels=["PD"])
        >>> capture.channels, capture.samples.shape
        (('PD',), (1, 1000))
    """
    files = [Path(paths)] if isinstance(paths, str | PathLike) else list(map(Path, paths))
    if sample_rate_hz is not None and not 0 < sample_rate_hz < np.inf:
        raise SettingsError(f"--sample-rate must be positive, got {sample_rate_hz}")
    lanes, fields = _read_lanes(files, traces, raw, side)
    if side == "rx" and not channels:
        _refuse_many_records(lanes)
    names, order = name_lanes([(lane.path, lane.waveform.name) for lane in lanes], channels)
    lanes = [lanes[index] for index in order]
    _refuse_mismatch(lanes)
    sources = [_source(lane, sample_rate_hz) for lane in lanes]
    sample_rate_hz = _sample_rate_hz(lanes, sample_rate_hz)
    skew_ps, times = _skew_ps(lanes, sample_rate_hz), _times(lanes)
    if any(lane.gain != 1 for lane in lanes):
        fields["lane_gains"] = tuple(lane.gain for lane in lanes)
    fields["metadata"] = {**fields.get("metadata", {}), "imported_from": sources}
    if point:
        fields["metadata"]["point"] = {**fields["metadata"].get("point", {}), **point}
    fields["reference"] = reference or fields.get("reference")
    stated_time = fields.pop("time", None)
    samples, scales, offsets = _join(lanes)
    return [
        Capture(
            record,
            sample_rate_hz,
            names,
            scales,
            offsets,
            tuple(skew_ps[frame].tolist()) if skew_ps[frame].any() else None,
            time=times[frame] or stated_time,
            **fields,
        )
        for frame, record in enumerate(samples)
    ]


def _read_lanes(
    files: list[Path], wanted: Sequence[str] | None, raw: str | None, side: Side
) -> tuple[list[_Lane], dict[str, Any]]:
    """The lanes to import, and what else the files say of the capture."""
    if not files:
        raise SettingsError("name at least one file to import")
    if len({path.resolve() for path in files}) < len(files):
        raise SettingsError("a file is named twice: give each channel's file once")
    lanes: list[_Lane] = []
    fields: dict[str, Any] = {}
    for path in files:
        content = read_traces(path, raw=raw, side=side)
        if content.format == TRANSMIT_FILE:
            raise FileError(f"{path} is a transmit file, not a record: give it with --tx")
        for warning in content.warnings:
            _log.warning("warning: %s: %s", path, warning)
        own = {key: value for key, value in content.capture_fields.items() if value}
        waveforms = [trace for trace in content.traces if isinstance(trace, Waveform)]
        skews = own.pop("skew_ps", (0.0,) * len(waveforms))
        gains = own.pop("lane_gains", (1.0,) * len(waveforms))
        if not len(waveforms) == len(skews) == len(gains):
            raise FileError(f"{path} does not have a skew_ps and a gain for each of its lanes")
        found = [_Lane(path, *lane) for lane in zip(waveforms, skews, gains, strict=True)]
        if not any(waveform.kind == "analogue" for waveform in waveforms):
            raise _not_a_capture(path, content.traces[0])
        lanes += found if wanted else _signals(found)
        fields = own | fields
    return _pick(lanes, wanted) if wanted else lanes, fields


def _refuse_many_records(lanes: list[_Lane]) -> None:
    counts = Counter(lane.path for lane in lanes)
    if len(counts) > 1 and len(lanes) > len(COHERENT_LANES) and min(counts.values()) > 1:
        raise SettingsError(
            f"these {len(counts)} files would make one capture of {len(lanes)} lanes: add --each "
            "to make a capture of each file, or name the lanes with --channels"
        )


def _source(lane: _Lane, given_hz: float | None) -> dict[str, str]:
    rate = "--sample-rate" if given_hz else lane.waveform.rate_source or "the instrument's header"
    source = {"file": lane.path.name, "trace": lane.waveform.name, "rate_from": rate}
    return source | {"unit": CODES} if lane.waveform.unit == CODES else source


def _not_a_capture(path: Path, trace: Waveform | OsaTrace) -> FileError:
    kind = _KINDS[trace.kind] if isinstance(trace, Waveform) else "an optical spectrum"
    return FileError(
        f"{path} ({trace.name}) is {kind}, and a capture needs volts against time. "
        "`labdsp inspect` shows it"
    )


def _signals(lanes: list[_Lane]) -> list[_Lane]:
    shortest = min(_SHORTEST_SIGNAL, max(lane.waveform.points for lane in lanes))
    has_even = any(e.waveform.points >= shortest and not e.waveform.uneven for e in lanes)
    kept = []
    for lane in lanes:
        if lane.waveform.kind != "analogue":
            _log.warning("warning: %s is %s, and was left out", lane, _KINDS[lane.waveform.kind])
        elif lane.waveform.uneven and has_even:
            _log.warning("warning: %s was left out: %s", lane, lane.waveform.rate_doubt)
        elif lane.waveform.points >= shortest:
            kept.append(lane)
    return kept


def _pick(lanes: list[_Lane], wanted: Sequence[str]) -> list[_Lane]:
    """The lanes with these names; a variable's name stands for all of its lanes."""
    picked = []
    for name in wanted:
        pattern = re.compile(re.escape(name.replace(" ", "")) + r"($|[.\[{(])", re.IGNORECASE)
        found = [lane for lane in lanes if pattern.match(lane.waveform.name.replace(" ", ""))]
        if not found:
            hint = suggest(name, {lane.waveform.name for lane in lanes})
            raise SettingsError(f"--traces: there is no trace {name!r}, {hint}")
        analogue = [lane for lane in found if lane.waveform.kind == "analogue"]
        if not analogue:
            raise _not_a_capture(found[0].path, found[0].waveform)
        picked += analogue
    if len(set(picked)) < len(picked):
        raise SettingsError("--traces names a trace twice")
    return picked


def _refuse_mismatch(lanes: list[_Lane]) -> None:
    first = lanes[0]
    for lane in lanes:
        for what in ("points", "frames"):
            counts = [getattr(each.waveform, what) for each in (first, lane)]
            if counts[0] != counts[1]:
                advice = "pick the lanes with --traces" if lane.path == first.path else _SAME_RECORD
                raise FileError(
                    f"the lanes differ in length: {first} has {counts[0]:,} {what} "
                    f"and {lane} has {counts[1]:,}; {advice}"
                )


def _sample_rate_hz(lanes: list[_Lane], given_hz: float | None) -> float:
    rates = {lane: 1 / s for lane in lanes if (s := lane.waveform.sample_interval_s)}
    doubts = {lane.waveform.rate_doubt: lane for lane in lanes if lane.waveform.rate_doubt}
    if given_hz is None and (not rates or not rates.keys() >= {*doubts.values()}):
        doubt, lane = next(iter(doubts.items()), ("", lanes[0]))
        raise SettingsError(
            f"{lane.path} does not give its sample rate{doubt and f' ({doubt})'}: add it in "
            "hertz, such as --sample-rate 50e9"
        )
    for doubt, lane in doubts.items():
        if given_hz is None or lane.waveform.uneven:
            _log.warning("warning: %s: %s", lane.path, doubt)
    if rates:
        slowest, fastest = min(rates, key=rates.__getitem__), max(rates, key=rates.__getitem__)
        if rates[fastest] > rates[slowest] * (1 + _SAME_RATE):
            raise FileError(
                f"the lanes differ in sample rate: {slowest} has {rates[slowest]:.9g} Hz "
                f"and {fastest} has {rates[fastest]:.9g} Hz; {_SAME_RECORD}"
            )
    stated_hz = float(f"{next(iter(rates.values()), given_hz):.13g}")
    if given_hz is not None and abs(given_hz / stated_hz - 1) > _SAME_RATE:
        _log.warning("warning: --sample-rate replaces the files' own %.9g Hz", stated_hz)
    if (rate_hz := given_hz or stated_hz) < 1e4:
        _log.warning("warning: the sample rate is only %g Hz; --sample-rate is in hertz", rate_hz)
    return rate_hz


def _skew_ps(lanes: list[_Lane], sample_rate_hz: float) -> Real:
    """(frames, lanes). A lane whose sampling starts earlier shows its signal later."""
    skew_ps = np.tile([lane.skew_ps for lane in lanes], (lanes[0].waveform.frames, 1))
    starts = [
        lane.waveform.t_first_s / lane.waveform.sample_interval_s
        for lane in lanes
        if lane.waveform.t_first_s is not None and lane.waveform.sample_interval_s
    ]
    if len(starts) < len(lanes):
        return skew_ps
    late = (starts[0] - np.array(starts)).T
    apart = np.abs(late).max(axis=0)
    if apart.max() > max(1.0, _LARGEST_SKEW_S * sample_rate_hz):
        raise FileError(
            f"{lanes[0]} and {lanes[apart.argmax()]} start {apart.max():,.1f} samples apart, "
            f"which is too much for skew: {_SAME_RECORD}"
        )
    return skew_ps + np.round(late / sample_rate_hz * 1e12, 4)


def _times(lanes: list[_Lane]) -> list[str | None]:
    """When each frame was taken."""
    stamps = [s for lane in lanes if (s := lane.waveform.trigger_time_s) is not None]
    if not stamps or not all(((s > 0) & (s < 2**32)).all() for s in stamps):
        return [None] * lanes[0].waveform.frames
    if (apart_s := np.ptp(stamps, axis=0).max()) > 1e-3:
        _log.warning("warning: the files' triggers are %.3g s apart: %s", apart_s, _SAME_RECORD)
    return [datetime.fromtimestamp(s, UTC).isoformat(timespec="microseconds") for s in stamps[0]]


def _join(lanes: list[_Lane]) -> tuple[Array, tuple[float, ...], tuple[float, ...]]:
    """(frames, lanes, points), and each lane's scale and offset.

    This empties `lanes`, so that each one's memory is freed as soon as it has been copied.
    """
    storage = [_storage(lane) for lane in lanes]
    dtype = np.result_type(*(dtype for dtype, _ in storage))
    samples = np.empty((lanes[0].waveform.frames, len(lanes), lanes[0].waveform.points), dtype)
    scales, offsets = [], []
    for index, (_, middle) in enumerate(storage):
        waveform = lanes.pop(0).waveform
        if middle:
            np.subtract(waveform.codes, middle, samples[:, index], dtype="i4", casting="unsafe")
        else:
            samples[:, index] = waveform.codes
        volts = 1e-3 if waveform.unit == "mV" else 1.0
        scales.append(waveform.scale * volts)
        offsets.append((waveform.offset + middle * waveform.scale) * volts)
    return samples, tuple(scales), tuple(offsets)


def _storage(lane: _Lane) -> tuple[np.dtype[Any], int]:
    """The capture's type that keeps a lane's codes, and the code to take away for them to fit."""
    codes = lane.waveform.codes
    if codes.dtype.kind in "iu" and codes.itemsize <= 2:
        return np.dtype(f"i{codes.itemsize}"), (codes.dtype.kind == "u") << 8 * codes.itemsize - 1
    peak = float(np.abs([float(codes.min()), float(codes.max())]).max())
    if not peak < float(np.finfo(np.float32).max):
        raise FileError(
            f"{lane} holds NaN or infinite samples, which scopes write where a signal is off "
            "the screen: check the vertical scale"
        )
    return np.dtype("i2" if codes.dtype.kind in "iu" and peak < 2**15 else "f4"), 0
