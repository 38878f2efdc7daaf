"""The three steps of any system: transmit, simulate, process."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from labdsp._json import strict_json
from labdsp._own_receiver import OwnReceiver, call_receiver
from labdsp._settings import Settings
from labdsp.errors import DecodeError, SettingsError
from labdsp.frontend.fibre import FibreSettings
from labdsp.io.capture_file import open_capture, read_capture
from labdsp.io.toml_file import read_toml
from labdsp.io.transmit_file import read_reference, read_transmission
from labdsp.records import Capture, Reference, Transmission
from labdsp.systems import DEFAULT_SYSTEM, get_system, system_of
from labdsp.systems.files import SettingsWithFiles
from labdsp.systems.interface import ReceiverOptions, System
from labdsp.systems.receiver_settings import dotted, with_receiver_settings
from labdsp.systems.result import Result

FilePath = str | PathLike[str]
AnySettings = Settings | Mapping[str, Any] | FilePath


def transmit(
    settings: AnySettings | None = None,
    *,
    system: str = DEFAULT_SYSTEM,
    seed: int = 0,
    folder: str | PathLike[str] = ".",
) -> Transmission:
    """Make the AWG's waveform.

    Args:
        settings: A class of `labdsp.settings`, a dictionary of its keys, or a TOML file. By
            default it is the published frame.
        system: The system's name. It is not needed where the class or a key `system` tells it.
        seed: Picks the payload.
        folder: Where relative names of code, matrix and symbol files start. For a TOML file it
            is by default the file's folder.

    Returns:
        One seamless period, with the `reference` that a receiver needs.

    Example:
        >>> transmit({"period_symbols": 4096}, system="sc-coherent").waveform.shape
        (4, 8192)
    """
    from labdsp.io.named_files import Folder  # its readers would slow the start of `process`

    if isinstance(settings, Settings):
        chosen, parsed = system_of(settings), settings
        if system not in (DEFAULT_SYSTEM, chosen.name):
            raise SettingsError(f"these are the settings of {chosen.name}, not of {system}")
    else:
        values = as_values(settings)
        named = str(values.pop("system", system))
        chosen = get_system(named if system == DEFAULT_SYSTEM else system)
        parsed = chosen.settings.parse(values, "transmitter settings")
    if isinstance(settings, str | PathLike) and folder == ".":
        folder = Path(settings).parent
    if isinstance(parsed, SettingsWithFiles):
        parsed = parsed.reading(Folder(Path(folder)))
    return chosen.transmit(parsed, np.random.default_rng(seed))


def import_transmission(
    paths: str | PathLike[str] | Sequence[str | PathLike[str]],
    settings: AnySettings | None = None,
    *,
    system: str | None = None,
    sample_rate_hz: float | None = None,
    channels: Sequence[str] | None = None,
    traces: Sequence[str] | None = None,
    raw: str | None = None,
    folder: str | PathLike[str] = ".",
) -> Transmission:
    """Take a lab's own AWG samples, scaled to the AWG's range.

    Args:
        paths: One file with every output, or one file an output.
        settings: `frame.toml`, its keys, or `FrameSettings`. They correct what is found.
        system: "ofdm" finds the frame. With none the waveform can be played, but not decoded.
        sample_rate_hz: The AWG's rate, where the files do not give it.
        channels: What each row drives: X and Y, or XI, XQ, YI and YQ.
        traces: The traces or variables to take, in order; by default all.
        raw: As for `read_traces`.
        folder: Where relative names of the files in `settings` start. For a TOML file it is by
            default the file's folder.

    Returns:
        The samples as one period, with the frame that was found in its `reference`.

    Example:
        >>> import tempfile, labdsp, numpy as np
        >>> folder = tempfile.TemporaryDirectory()
        >>> grid = np.zeros((32, 64), complex)  # symbols, FFT bins
        >>> grid[:, 1:21] = 1j ** np.random.default_rng(0).integers(4, size=(32, 20))
        >>> symbols = np.fft.ifft(grid)
        >>> np.save(path := f"{folder.name}/awg.npy", np.hstack([symbols[:, -8:], symbols]).ravel())
        >>> settings = {"training_symbols": 4, "frame_symbols": 32}
        >>> sent = labdsp.import_transmission(path, settings, system="ofdm", sample_rate_hz=10e9)
        >>> sent.reference.settings["fft_size"], sent.reference.settings["cyclic_prefix"]
        (64, 8)
        >>> folder.cleanup()
    """
    from labdsp.io.awg_import import read_awg_samples
    from labdsp.io.named_files import Folder
    from labdsp.systems.imported.settings import FrameSettings
    from labdsp.systems.imported.transmit import NO_SYSTEM, wrap

    if system not in (None, NO_SYSTEM, "ofdm"):
        raise SettingsError(f"a waveform is imported as ofdm or with no system, not as {system!r}")
    if settings and system != "ofdm":
        raise SettingsError("the settings describe an OFDM frame, so add --system ofdm")
    given = FrameSettings.parse(as_values(settings), "frame settings") if system == "ofdm" else None
    if isinstance(settings, str | PathLike) and folder == ".":
        folder = Path(settings).parent
    given = given and given.reading(Folder(Path(folder)))
    files = [Path(paths)] if isinstance(paths, str | PathLike) else list(map(Path, paths))
    return wrap(*read_awg_samples(files, sample_rate_hz, channels, traces, raw), given)


def simulate(
    transmission: Transmission | FilePath,
    link: AnySettings | None = None,
    *,
    rng: np.random.Generator | int | None = None,
) -> Capture:
    """One raw scope record through a modelled link, marked as simulated.

    Args:
        transmission: What the AWG plays, or a transmit file.
        link: `labdsp.settings.LinkSettings`, a dictionary of its keys, or a TOML file.
        rng: Draws the link's state, the noise and the record's start. A generator, or a seed.

    Returns:
        The scope's counts, of shape (lanes, samples), with the reference of the transmission.

    Example:
        >>> sent = transmit({"period_symbols": 4096}, system="sc-coherent")
        >>> simulate(sent, {"osnr_db": 15, "scope": {"samples": 50_000}}, rng=0).samples.shape
        (4, 50000)
    """
    from labdsp.link.scope import digitise  # slow to import, and decoding does not need it
    from labdsp.systems.simulation import link_settings, propagate, stored_link

    if not isinstance(transmission, Transmission):
        transmission = read_transmission(_as_path(transmission, "a Transmission"))
    rng = np.random.default_rng(rng)
    system = get_system(transmission.reference.system)
    model = link_settings(system, transmission, as_values(link))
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
        metadata={"link": stored_link(model)},
    )


def process(
    capture: Capture | FilePath,
    reference: Transmission | Reference | FilePath | None = None,
    *,
    settings: AnySettings | None = None,
    receiver: Callable[..., Any] | OwnReceiver | str | None = None,
    **options: Any,
) -> Result:
    """Decode a record.

    Args:
        capture: The record, or a capture file.
        reference: What was sent, or a transmit file; needed only where the capture lacks it.
        settings: Receiver settings, in place of those that the transmit file holds: a class of
            `labdsp.settings`, a dictionary of its keys, or a TOML file.
        receiver: Your own function, or "FILE.py:FUNCTION", in place of the system's receiver.
        **options: `skew_ps`, `length_km` and `sidebands`, as on the command line, and any single
            receiver setting, such as `taps` or `steps_per_span`.

    Returns:
        The figures of each scheme and of the link, and on request the arrays behind them.

    Raises:
        DecodeError: The record gives no figure that can be trusted; the message says why.

    Example:
        >>> sent = transmit({"period_symbols": 4096}, system="sc-coherent")
        >>> list(process(simulate(sent, rng=0), taps=31).schemes)
        ['x', 'y']
    """
    own = OwnReceiver.named(receiver) if isinstance(receiver, str) else receiver
    given = as_reference(reference), receiver_options(settings, options), own
    if isinstance(capture, Capture):
        return _decode(capture, *given)
    if isinstance(capture, np.ndarray):
        raise SettingsError(
            "an array does not say its sample rate or its lanes: put it in a labdsp.Capture, or "
            "give it to labdsp.process_single_carrier"
        )
    path = _as_path(capture, "a Capture")
    with open_capture(path) as opened:
        result = _decode(opened, *given)
    if own or result.figures.get("pieces", 1) == 1:
        return result
    # The arrays of a long record need a second pass, and by then its file has been closed.
    path = path.absolute()
    return replace(result, signals=lambda: _decode(read_capture(path), *given).signals())


def _decode(
    capture: Capture,
    reference: Reference | None,
    options: ReceiverOptions,
    own: Callable[..., Any] | OwnReceiver | None,
) -> Result:
    reference = reference or capture.reference
    if own:
        return call_receiver(own, capture, reference, options)
    if reference is None:
        raise DecodeError("the capture does not say what was sent: give the transmit file (--tx)")
    system = get_system(reference.system)
    reference = with_receiver_settings(system, reference, options.settings)
    result = _with_net_rates(system.receive(capture, reference, options), system, reference)
    heeded = (*system.options, "settings")
    idle = [flag for name, flag in options.as_flags().items() if name not in heeded]
    notes = (f"{flag} has no effect on {system.name}" for flag in idle)
    return replace(result, warnings=(*result.warnings, *notes))


def _with_net_rates(result: Result, system: System, reference: Reference) -> Result:
    """The rate that an ideal binary FEC would reach, for each scheme that has a GMI."""
    schemes = result.schemes.items()
    due = {k: x.gmi for k, x in schemes if x.gmi is not None and "net_rate_bps" not in x.extra}
    if not (due and system.data_rate_hz):
        return result
    rate_hz = system.data_rate_hz(reference)
    rated = {
        name: replace(x, extra={**x.extra, "net_rate_bps": due[name] * rate_hz})
        for name, x in schemes
        if name in due
    }
    return replace(result, schemes={**result.schemes, **rated})


def receiver_options(settings: AnySettings | None, changes: Mapping[str, Any]) -> ReceiverOptions:
    """The options that every system has, and under `settings` whatever else was given."""
    given = dotted(as_values(settings)) | dotted(changes)
    flat = {key.removeprefix("settings."): strict_json(value) for key, value in given.items()}
    common = {key: given[key] for key in flat if key in ReceiverOptions.model_fields}
    of_fibre = [x for x in flat if x.startswith("fibre.") or x in FibreSettings.model_fields]
    fibre = {key.removeprefix("fibre."): flat.pop(key) for key in of_fibre}
    own = {key: value for key, value in flat.items() if key not in common}
    return ReceiverOptions.parse({"fibre": fibre, **common, "settings": own}, "receiver options")


def as_values(settings: AnySettings | None) -> dict[str, Any]:
    """The keys that were given, in whichever form."""
    if isinstance(settings, Settings):
        return settings.model_dump(exclude_unset=True)
    if isinstance(settings, Mapping | None):
        return dict(settings or {})
    return read_toml(_as_path(settings, "settings, a dictionary"))


def as_reference(sent: Transmission | Reference | FilePath | None) -> Reference | None:
    """What a receiver needs of what was sent, in whichever form that was given."""
    if isinstance(sent, Reference | None):
        return sent
    if isinstance(sent, Transmission):
        return sent.reference
    return read_reference(_as_path(sent, "a Transmission"))


def _as_path(given: object, expected: str) -> Path:
    if not isinstance(given, str | PathLike):
        raise SettingsError(f"expected {expected} or a file's name, got {type(given).__name__}")
    return Path(given)
