"""The three steps of any system: transmit, simulate, process."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from labdsp.errors import DecodeError, SettingsError
from labdsp.io.capture_file import open_capture, read_capture
from labdsp.link.scope import digitise
from labdsp.records import Capture, Reference, Transmission
from labdsp.systems import DEFAULT_SYSTEM, get_system
from labdsp.systems.files import SettingsWithFiles
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.result import Result
from labdsp.systems.simulation import link_settings, propagate


def transmit(
    settings: Mapping[str, Any] | None = None,
    *,
    system: str = DEFAULT_SYSTEM,
    seed: int = 0,
    folder: str | PathLike[str] = ".",
) -> Transmission:
    """Make the AWG's waveform.

    Args:
        settings: The keys of a transmitter settings file; by default the published frame.
        system: The system's name.
        seed: Picks the payload.
        folder: Where relative names of code, matrix and symbol files start.
    """
    from labdsp.io.named_files import Folder  # its readers would slow the start of `process`

    chosen = get_system(system)
    parsed = chosen.settings.parse(settings or {}, "transmitter settings")
    if isinstance(parsed, SettingsWithFiles):
        parsed = parsed.reading(Folder(Path(folder)))
    return chosen.transmit(parsed, np.random.default_rng(seed))


def import_transmission(
    paths: str | PathLike[str] | Sequence[str | PathLike[str]],
    settings: Mapping[str, Any] | None = None,
    *,
    system: str | None = None,
    sample_rate_hz: float | None = None,
    channels: Sequence[str] | None = None,
    traces: Sequence[str] | None = None,
    raw: str | None = None,
) -> Transmission:
    """Take a lab's own AWG samples, scaled to the AWG's range.

    Args:
        paths: One file with every output, or one file an output.
        settings: The keys of `frame.toml`, which correct what is found.
        system: "ofdm" finds the frame. With none the waveform can be played, but not decoded.
        sample_rate_hz: The AWG's rate, where the files do not give it.
        channels: What each row drives: X and Y, or XI, XQ, YI and YQ.
        traces: The traces or variables to take, in order; by default all.
        raw: As for `read_traces`.
    """
    from labdsp.io.awg_import import read_awg_samples
    from labdsp.systems.imported.settings import FrameSettings
    from labdsp.systems.imported.transmit import NO_SYSTEM, wrap

    if system not in (None, NO_SYSTEM, "ofdm"):
        raise SettingsError(f"a waveform is imported as ofdm or with no system, not as {system!r}")
    if settings and system != "ofdm":
        raise SettingsError("the settings describe an OFDM frame, so add --system ofdm")
    given = FrameSettings.parse(settings or {}, "frame settings") if system == "ofdm" else None
    files = [Path(paths)] if isinstance(paths, str | PathLike) else list(map(Path, paths))
    return wrap(*read_awg_samples(files, sample_rate_hz, channels, traces, raw), given)


def simulate(
    transmission: Transmission,
    link: Mapping[str, Any] | None = None,
    *,
    rng: np.random.Generator | int | None = None,
) -> Capture:
    """One raw scope record through a modelled link, marked as simulated.

    Args:
        transmission: What the AWG plays.
        link: The keys of a link settings file.
        rng: Draws the link's state, the noise and the record's start. A generator, or a seed.
    """
    rng = np.random.default_rng(rng)
    system = get_system(transmission.reference.system)
    model = link_settings(system, transmission, link)
    lanes = propagate(system, transmission.waveform, transmission.sample_rate_hz, model, rng)
    counts, volts_per_count = digitise(lanes, model.scope, rng)
    return Capture(
        counts,
        model.scope.sample_rate_hz,
        lanes.names,
        volts_per_count=(volts_per_count,) * len(counts),
        offset_volts=(0.0,) * len(counts),
        reference=transmission.reference,
        simulated=True,
        time=datetime.now(UTC).isoformat(timespec="milliseconds"),
        metadata={"link": model.model_dump(mode="json")},
    )


def process(
    capture: Capture | str | PathLike[str],
    reference: Transmission | Reference | None = None,
    **options: Any,
) -> Result:
    """Decode a record.

    Args:
        capture: The record, or a capture file.
        reference: What was sent; needed only where the capture does not hold it.
        **options: `skew_ps`, `length_km` and `sidebands`, as on the command line.

    Raises:
        DecodeError: The record gives no figure that can be trusted; the message says why.
    """
    if not isinstance(capture, Capture):
        with open_capture(capture) as opened:
            result = process(opened, reference, **options)
        if result.figures.get("pieces", 1) == 1:
            return result
        # The arrays of a long record need a second pass, and by then its file has been closed.
        path = Path(capture).absolute()
        return replace(
            result, signals=lambda: process(read_capture(path), reference, **options).signals()
        )
    parsed = ReceiverOptions.parse(options, "receiver options")
    if isinstance(reference, Transmission):
        reference = reference.reference
    reference = reference or capture.reference
    if reference is None:
        raise DecodeError("the capture does not say what was sent: give the transmit file (--tx)")
    system = get_system(reference.system)
    result = system.receive(capture, reference, parsed)
    idle = [flag for name, flag in parsed.as_flags().items() if name not in system.options]
    notes = (f"{flag} has no effect on {system.name}" for flag in idle)
    return replace(result, warnings=(*result.warnings, *notes))
