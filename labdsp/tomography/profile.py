"""The profile of a link, from its captures."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from labdsp._api import AnySettings, FilePath, as_reference, process, receiver_options
from labdsp._json import strict_json
from labdsp.dsp.dispersion import beta2_s2_per_km, delay_spread_s
from labdsp.errors import DecodeError, FileError, SettingsError
from labdsp.frontend.fibre import Fibre, FibreSettings, described_fibre
from labdsp.io.capture_file import open_capture
from labdsp.records import Capture, Reference, Transmission
from labdsp.results.batch import open_store
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.result import Result
from labdsp.tomography.observation import Observation, observe
from labdsp.tomography.solve import Signal, grid_for, solve

_SYSTEM = "sc-coherent"
_MOST_SAMPLES = 1 << 22
"""Of each record, which bounds the memory."""
_MOST_PLACES = 1000
"""Bounds the time and the memory, and the delay spread, which the equaliser must not follow."""
_FAST_TURN_RAD = 1e-5
"""In a symbol. An equaliser with the usual step then lags by about 0.05 rad."""
_MOST_DGD_SYMBOLS = 0.3


@dataclass(frozen=True, eq=False)
class _Record:
    """What a profile needs of one capture."""

    fibre: Fibre
    signal: Signal
    observations: list[Observation]
    warnings: list[str]
    is_simulated: bool

    @property
    def kind(self) -> tuple[Any, ...]:
        """Equal for records that one model can explain."""
        pulses = self.signal.symbol_rate_hz, self.signal.roll_off
        is_single = self.observations[0].end_pdl is None
        return self.fibre.spans, self.fibre.settings.circulations, pulses, is_single


def profile(
    captures: Capture | FilePath | Sequence[Capture | FilePath],
    reference: Transmission | Reference | FilePath | None = None,
    *,
    settings: AnySettings | None = None,
    track: Callable[[Sequence[Any]], Iterable[Any]] = iter,
    **options: Any,
) -> dict[str, Any]:
    """The power and the PDL along the fibre, and its lumped losses and PDL elements.

    Args:
        captures: Single-carrier records of one link, their files, or folders of those.
        reference: What was sent, or a transmit file; needed only where the captures lack it.
        settings: Receiver settings, as for `process`. Their `[fibre]` describes the link, as far
            as the captures do not.
        track: Wraps the captures that are being decoded, as `tqdm` does.
        **options: Single settings, as for `process`.

    Returns:
        What `labdsp profile --json` prints. A figure is None where the light is too weak to tell.

    Raises:
        DecodeError: No capture can give a profile; the message says why.

    Example:
        >>> import labdsp
        >>> signal = {"symbol_rate_hz": 64e9, "order": 16, "period_symbols": 8192}
        >>> line = {"circulations": 1, "spans": 3, "span_km": 50, "pdl_db": 0, "nonlinear": True}
        >>> line |= {"channels": 1, "step_km": 2, "spacing_hz": 150e9}
        >>> line["elements"] = [{"z_km": 62, "loss_db": 3}]
        >>> scope = {"sample_rate_hz": 160e9, "samples": 100_000}
        >>> link = {"loop": line, "launch_power_dbm": 7, "osnr_db": 27, "pdl_db": 0, "scope": scope}
        >>> capture = labdsp.simulate(labdsp.transmit(signal, system="sc-coherent"), link, rng=0)
        >>> found = labdsp.profile(capture, spans=3, span_km=50, launch_power_dbm=7)
        >>> [(each["kind"], round(each["z_km"], -1)) for each in found["events"]]
        [('loss', 60.0)]
    """
    sent, given = as_reference(reference), receiver_options(settings, options)
    records: dict[str, _Record] = {}
    failures: dict[str, DecodeError | FileError] = {}
    sources = list(_sources(captures).items())
    for name, source in track(sources):
        try:
            is_open = isinstance(source, Capture)
            with contextlib.nullcontext(source) if is_open else open_capture(source) as capture:
                records[name] = _read(capture, sent, given)
        except (DecodeError, FileError) as error:
            failures[name] = error
            continue
        if records[name].kind != (first := next(iter(records.values()))).kind:
            raise SettingsError(
                f"{name} and {next(iter(records))} differ in their fibre or their signal "
                f"({records[name].fibre.length_km:g} and {first.fibre.length_km:g} km): give "
                "captures of one signal after one number of circulations"
            )
    if not records:
        raise next(iter(failures.values()), SettingsError("a profile needs at least one capture"))

    every = list(records.values())
    fibre, beta2 = every[0].fibre, float(np.median([x.signal.beta2_s2_per_km for x in every]))
    observations = [observation for each in every for observation in each.observations]
    found = solve(observations, fibre, replace(every[0].signal, beta2_s2_per_km=beta2))
    found["warnings"] += dict.fromkeys(text for each in every for text in each.warnings)
    facts = {
        "captures": len(records),
        "simulated": any(each.is_simulated for each in every),
        "circulations": fibre.settings.circulations,
        "span_km": [each.length_km for each in fibre.spans],
        "failures": [{"file": name, "error": str(error)} for name, error in failures.items()],
    }
    return dict(strict_json(facts | found))


def _sources(captures: Any) -> dict[str, Capture | Path]:
    """By their names, each once."""
    found: dict[Any, tuple[str, Capture | Path]] = {}
    for each in [captures] if isinstance(captures, Capture | str | PathLike) else captures:
        if isinstance(each, Capture):
            found.setdefault(each, (f"capture {len(found) + 1}", each))
            continue
        for path in _files(Path(each)):
            found.setdefault(path.resolve(), (str(path), path))
    return dict(found.values())


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    store = open_store(path, read_only=True)
    if not (names := store.inventory.present()):
        raise FileError(f"{path} holds no captures (.h5)")
    return [store.folder / name for name in names]


def _read(capture: Capture, sent: Reference | None, options: ReceiverOptions) -> _Record:
    fibre = described_fibre(capture, options.fibre) or Fibre.of(FibreSettings())
    result = _decoded(capture, sent or capture.reference, options)
    if not (optics := result.optics):
        raise DecodeError("a profile needs the optical field, which this record does not hold")
    runs = result.signals().runs
    _check_resolution(fibre, runs[0].symbol_rate_hz if runs else 2 * optics.edge_hz)
    if not runs:
        raise DecodeError(
            f"a profile needs a record of {_SYSTEM} with one carrier, whose sent symbols are known"
        )
    if text := fibre.contradiction(optics):
        raise DecodeError(text)

    beta2 = beta2_s2_per_km(fibre.settings.dispersion_ps_nm_km) * fibre.stretch(optics)
    signal = Signal(runs[0].symbol_rate_hz, runs[0].roll_off, beta2)
    if (places := len(grid_for(fibre, signal).places_km)) > _MOST_PLACES:
        raise SettingsError(
            f"a profile of this signal reaches about {fibre.length_km * _MOST_PLACES / places:.0f} "
            f"km, and the fibre has {fibre.length_km:g} km: record after fewer circulations"
        )
    memory = delay_spread_s(beta2 * fibre.length_km, 2 * optics.edge_hz) * signal.symbol_rate_hz
    is_inverted = optics.dispersion_s2 * beta2 < 0
    observations = [observe(run, fibre.launch_w, is_inverted, memory) for run in runs]
    return _Record(fibre, signal, observations, list(_warnings(result, signal)), capture.simulated)


def _decoded(capture: Capture, sent: Reference | None, options: ReceiverOptions) -> Result:
    """By the linear receiver, from all the sent symbols, and without tracking unless it must.

    An equaliser that tracks also follows the slow part of the Kerr effect. That takes the same
    power away from every place, and the weak ends of long links then look like losses.
    """
    first, values = max(capture.length - _MOST_SAMPLES, 0) // 2, options.model_dump()
    capture = capture.cut(first, first + _MOST_SAMPLES)
    values["fibre"] |= {"steps_per_span": 0}
    if not (sent and sent.system == _SYSTEM):
        return process(capture, sent, **values)
    values["settings"] |= {"equaliser.training_symbols": None, "equaliser.data_aided": True}
    tracked = process(capture, sent, **values)
    if _turns_fast(tracked):
        return tracked
    values["settings"] |= {"equaliser.track": False}
    return process(capture, sent, **values)


def _turns_fast(result: Result) -> bool:
    speed_rad_s = result.figures.get("sop_rad_s") or 0
    return bool(result.optics and speed_rad_s > _FAST_TURN_RAD * 2 * result.optics.edge_hz)


def _check_resolution(fibre: Fibre, bandwidth_hz: float) -> None:
    """Two places in a span are the fewest that tell its start from its end."""
    resolution_km = fibre.resolution_km(bandwidth_hz)
    if 2 * resolution_km <= (span_km := min(each.length_km for each in fibre.spans)):
        return
    if not np.isfinite(resolution_km):
        raise DecodeError("without dispersion a signal cannot resolve a span")
    least_hz = bandwidth_hz * (2 * resolution_km / span_km) ** 0.5
    raise DecodeError(
        f"a signal of {bandwidth_hz / 1e9:.3g} GHz tells places apart only if they are "
        f"{resolution_km:.0f} km apart, so it cannot resolve a span of {span_km:g} km: send a "
        f"single carrier of {np.ceil(least_hz / 1e9):.0f} GBd or more"
    )


def _warnings(result: Result, signal: Signal) -> Iterator[str]:
    if _turns_fast(result):
        yield (
            "the polarization turns so fast that the equaliser had to track it, which hides part "
            "of the Kerr effect. Events where the light is weak may be false: stop the scrambler"
        )
    if (result.figures.get("dgd_ps") or 0) * 1e-12 * signal.symbol_rate_hz > _MOST_DGD_SYMBOLS:
        yield (
            "the link's DGD is a third of a symbol or more. The model leaves it out, so the power "
            "and the PDL may read too low towards the link's end"
        )
