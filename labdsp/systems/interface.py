"""What a system provides, so that files, campaigns and reports work for all of them."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field, field_validator

from labdsp._settings import Settings
from labdsp._types import Real
from labdsp.frontend.fibre import FibreSettings
from labdsp.records import Capture, Reference, Transmission
from labdsp.systems.result import Result, Signals


class ReceiverOptions(Settings):
    """What an operator may tell a receiver. None of it is needed.

    Attributes:
        skew_ps: Each lane's delay, in the capture's order; replaces the capture's own.
        length_km: The length of standard fibre to undo. By default it is estimated.
        sidebands: Whether a Hermitian signal's two sidebands are decoded apart or together.
        settings: The system's own receiver settings, in place of those in the transmit file, by
            dotted paths such as "equaliser.taps".
        fibre: Keys of `FibreSettings`, in place of those that the capture holds.

    Example:
        >>> options = ReceiverOptions(skew_ps=(0, 2.5, 0, -1), sidebands="combined")
    """

    skew_ps: tuple[float, ...] | None = None
    length_km: float | None = Field(default=None, ge=-20_000, le=20_000)
    sidebands: Literal["separate", "combined"] = "separate"
    settings: dict[str, Any] = Field(default_factory=dict)
    fibre: dict[str, Any] = Field(default_factory=dict)

    @field_validator("fibre", mode="before")
    @classmethod
    def _only_what_was_given(cls, fibre: Any) -> dict[str, Any]:
        given = FibreSettings.parse(fibre, "[fibre]")
        return given.model_dump(mode="json", exclude_unset=True, exclude_none=True)

    def as_flags(self) -> dict[str, str]:
        """Those that are not at their defaults, as the command line takes them.

        >>> ReceiverOptions(skew_ps=(0, 2.5)).as_flags()
        {'skew_ps': '--skew-ps 0.0,2.5'}
        """
        fibre = {f"fibre.{k}": json.dumps(v, separators=(",", ":")) for k, v in self.fibre.items()}
        tables = {"settings": self.settings, "fibre": fibre}
        flags = {
            name: f"--{name.replace('_', '-')} {','.join(map(str, np.atleast_1d(value)))}"
            for name, value in self.model_dump(exclude_defaults=True, exclude=set(tables)).items()
        }
        return flags | {
            name: " ".join(f"--set {key}={value}" for key, value in sorted(table.items()))
            for name, table in tables.items()
            if table
        }


@dataclass(frozen=True)
class System:
    """One transmission system. Another package adds one under the entry point `labdsp.systems`.

    Attributes:
        name: As in `--system`.
        settings: The transmitter's settings. A table in them named `receiver` or `equaliser` can
            also be given to `process`, and `receive` then finds it in the reference's settings.
        transmit: (settings, rng) to the AWG's waveform.
        summarise: A transmission's rates and other facts, by keys that end in their units.
        receive: (capture, reference, options) to figures, or a `DecodeError`.
        options: The `ReceiverOptions` that `receive` heeds.
        link_defaults: The link's settings that a transmission calls for, unless others are given.
            Without them the simulator uses a coherent link.
        link: The settings of a link model of the system's own, with the scope's under `scope`.
            It is needed only where labdsp's simulator cannot describe the link.
        propagate: That model: (waveform, its rate in Hz, link, rng) to the `Lanes` at the scope's
            inputs. It sees the waveform alone, as an AWG does.
        describe: The settings that tell one waveform from another, whatever their payloads.
            A report never pools captures that differ in them.
        sent: One period's data, as the `sent_bits` and the `symbols` of each scheme, for export.
        data_rate_hz: How many of the symbols that the GMI refers to carry data in a second. Each
            scheme then gets a `net_rate_bps`.

    Example:
        The manual's page on your own code fills in these three parts.

        >>> import labdsp
        >>> class ToneSettings(labdsp.Settings):
        ...     frequency_hz: float = 1e9
        >>> def transmit(settings, rng): ...
        >>> def receive(capture, reference, options): ...
        >>> labdsp.System("tone", ToneSettings, transmit, receive).name
        'tone'
    """

    name: str
    settings: type[Settings]
    transmit: Callable[[Any, np.random.Generator], Transmission]
    receive: Callable[[Capture, Reference, ReceiverOptions], Result]
    summarise: Callable[[Transmission], Mapping[str, Any]] = lambda transmission: {}
    options: tuple[str, ...] = ("skew_ps",)
    link_defaults: Callable[[Transmission], Mapping[str, Any]] = lambda transmission: {}
    link: type[Settings] | None = None
    propagate: Callable[[Real, float, Any, np.random.Generator], Any] | None = None
    describe: Callable[[Reference], Mapping[str, Any]] | None = None
    sent: Callable[[Reference], Signals] = lambda reference: Signals()
    data_rate_hz: Callable[[Reference], float] | None = None
