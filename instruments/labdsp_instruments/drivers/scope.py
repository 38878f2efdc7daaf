"""What the drivers of scopes share: the order of the steps, and the checks on a record."""

import abc
import math
import re
from typing import Any

from labdsp_instruments.drivers.base import Driver
from labdsp_instruments.drivers.connection import Connection
from labdsp_instruments.drivers.panel import Setting
from labdsp_instruments.protocols import InstrumentError, Record, RefusedError, ScopeSetup

_RATE_TOLERANCE = 1e-5
_START_TOLERANCE_SAMPLES = 4
_HINT = ". The real-time rate and the record's length may be lower with more channels on"


def rate_setting(setup: ScopeSetup) -> Setting:
    """The sample rate."""
    return Setting(setup.sample_rate_hz, _RATE_TOLERANCE * setup.sample_rate_hz)


def delay_setting(delay_s: float) -> Setting:
    """A time after the trigger, which may be read back with only five digits."""
    return Setting(delay_s, 1e-4 * abs(delay_s) + 1e-9)


def level_setting(setup: ScopeSetup) -> Setting:
    """The trigger's level, which has coarse steps."""
    return Setting(setup.trigger_level_v, 0.02 + 0.02 * abs(setup.trigger_level_v))


def check_timing(setup: ScopeSetup, channel: int, step_s: float, start_s: float) -> None:
    """Refuse a record whose preamble gives another rate or another start than the set-up."""
    if not math.isclose(step_s * setup.sample_rate_hz, 1, rel_tol=_RATE_TOLERANCE):
        raise RefusedError(
            f"CH{channel}'s samples are {step_s:g} s apart, which is not "
            f"{setup.sample_rate_hz:g} S/s: the record is interpolated or decimated"
        )
    tolerance_s = (delay_setting(setup.delay_s).tolerance or 0) + _START_TOLERANCE_SAMPLES * step_s
    if abs(start_s - setup.delay_s) > tolerance_s:
        raise RefusedError(
            f"CH{channel}'s record starts {start_s:.6g} s after the trigger, not "
            f"{setup.delay_s:.6g} s, so it may show another circulation"
        )


class ScopeDriver(Driver, abc.ABC):
    """A `Scope` whose inputs are limited to `bandwidth_hz`, or not at all."""

    _headers_off: str
    _stop: str
    _time_base: tuple[str, ...]

    def __init__(self, connection: Connection, bandwidth_hz: float | None) -> None:
        super().__init__(connection)
        self._bandwidth_hz = bandwidth_hz
        self._setup: ScopeSetup | None = None
        # The model's last digit counts the channels.
        self._inputs = int(re.findall(r"\d", self._model)[-1])

    def configure(self, setup: ScopeSetup) -> None:
        """Apply the set-up, and refuse it unless it reads back."""
        if not re.fullmatch(r"AUX|CH[1-8]", setup.trigger_source):
            raise RefusedError(f"the trigger source is AUX or CHn, not {setup.trigger_source!r}")
        self._setup = None
        self._scpi.write(self._headers_off, "*CLS", self._stop)
        self._panel.apply(self._settings_for(setup), _HINT)
        limit_hz = self._real_time_hz(len(setup.channels)) or math.inf
        if setup.sample_rate_hz > limit_hz * (1 + _RATE_TOLERANCE):
            raise RefusedError(
                f"with {len(setup.channels)} channels on, the {self._model} samples at "
                f"{limit_hz / 1e9:g} GS/s in real time, so {setup.sample_rate_hz / 1e9:g} GS/s "
                "would be interpolated"
            )
        self._setup = setup

    def acquire(self, trigger_timeout_s: float) -> Record:
        """Arm a single acquisition, wait for it, and fetch it if no setting has been changed."""
        self._scpi.write(self._headers_off, "*CLS", self._stop)
        if not self._capture(trigger_timeout_s):
            self._scpi.write(self._stop)
            cause = self._panel.differences() or (
                "check the cable to its trigger input, the level, and that the loop's controller "
                "is running"
            )
            raise InstrumentError(f"no trigger came in {trigger_timeout_s:g} s: {cause}")
        self._check_errors("acquiring", InstrumentError)
        if changes := self._panel.differences():
            raise InstrumentError(f"its settings were changed: {changes}")
        return self.fetch()

    def fetch(self) -> Record:
        """The acquisition that the stopped scope holds."""
        if self._setup is None:
            raise RefusedError("it has not been configured")
        return self._fetch(self._setup)

    def settings(self) -> dict[str, Any]:
        """By their SCPI headers: what `configure` set, or before that only the time base."""
        self._scpi.write(self._headers_off)
        return self._panel.read() or {
            header: self._scpi.number(f"{header}?") for header in self._time_base
        }

    def _unused_channels(self, setup: ScopeSetup) -> list[int]:
        return [n for n in range(1, self._inputs + 1) if n not in setup.channels]

    def _bandwidth(self, full: str) -> Setting:
        """It is read back in hertz, as the nearest that the scope has."""
        if self._bandwidth_hz is None:
            return Setting(full, None, is_pinned=True)
        return Setting(self._bandwidth_hz, 0.1 * self._bandwidth_hz, is_pinned=True)

    def _real_time_hz(self, channels: int) -> float | None:
        """The converters' rate; None where reading the set-up back has shown that it suffices."""
        return None

    @abc.abstractmethod
    def _settings_for(self, setup: ScopeSetup) -> dict[str, Setting]:
        """In the order of sending."""

    @abc.abstractmethod
    def _capture(self, trigger_timeout_s: float) -> bool:
        """Arm the stopped scope, and say whether it took a record in time."""

    @abc.abstractmethod
    def _fetch(self, setup: ScopeSetup) -> Record:
        """All channels of the last record."""
