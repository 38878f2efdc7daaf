"""One instrument of a bench, kept connected and in the state that it was given."""

import contextlib
import functools
import importlib
import inspect
import logging
import runpy
import threading
import time
from collections.abc import Callable, Mapping
from typing import Any, Generic, TypeVar

from labdsp.bench.bench_file import BenchSettings
from labdsp.bench.tables import InstrumentSettings
from labdsp.errors import LabdspError, SettingsError
from labdsp_instruments.drivers.choice import connect_awg, connect_scope
from labdsp_instruments.drivers.keysight_attenuator import KeysightAttenuator
from labdsp_instruments.drivers.keysight_power_meter import KeysightPowerMeter
from labdsp_instruments.drivers.scpi_setting import ScpiSetting
from labdsp_instruments.drivers.srs_delay_generator import SrsDelayGenerator
from labdsp_instruments.drivers.yokogawa_osa import YokogawaOsa
from labdsp_instruments.protocols import Instrument, InstrumentError, RefusedError

_Driver = TypeVar("_Driver", bound=Instrument)
_Result = TypeVar("_Result")
_OWN_DRIVERS: dict[str, Callable[..., Any]] = {
    "awg": connect_awg,
    "scope": connect_scope,
    "osa": YokogawaOsa,
    "launch_attenuator": KeysightAttenuator,
    "noise_attenuator": KeysightAttenuator,
    "receiver_attenuator": KeysightAttenuator,
    "power_meter": KeysightPowerMeter,
    "receiver_power_meter": KeysightPowerMeter,
    "delay_generator": SrsDelayGenerator,
    "scpi": ScpiSetting,
}


class BenchError(LabdspError):
    """An instrument, or the light, is not as it must be."""


class Station(Generic[_Driver]):
    """Calls a driver, and after a failure makes a new one and tries again.

    Args:
        name: That of its table.
        bench: The bench file.
        admit: Gets `name` and `unit` before the instrument counts as reached, and may refuse it.

    Attributes:
        identity: The instrument's, once it has been reached.
        unit: From then on, what tells it from any other.
    """

    def __init__(
        self, name: str, bench: BenchSettings, admit: Callable[[str, object], None]
    ) -> None:
        self._table = table = bench.instruments()[name]
        self.identity = ""
        self.unit: object = None
        self._admit = functools.partial(admit, name)
        self._title = f"the {name if '.' in name else name.replace('_', ' ')} at {table.address}"
        # An instrument may take one client at a time, so settings that share one take turns.
        addresses = [each.address for each in bench.instruments().values()]
        self._takes_turns = "." in name and addresses.count(table.address) > 1
        self._bench = bench
        self._make: Callable[[], _Driver] = _factory(name, table, bench.visa_library)
        self._driver: _Driver | None = None
        self._step: Callable[[_Driver], object] | None = None
        self._has_stepped = False
        self._held: Mapping[str, Any] | None = None
        self._lock, self._is_halted = threading.RLock(), False

    @property
    def is_holding(self) -> bool:
        """Whether it has been given a step to hold."""
        return self._step is not None

    def is_busy(self) -> bool:
        """Whether another thread is talking to the instrument."""
        if is_free := self._lock.acquire(blocking=False):
            self._lock.release()
        return not is_free

    def call(self, action: Callable[[_Driver], _Result], retries: int | None = None) -> _Result:
        """The result of `action`, after at most the bench's number of retries."""
        return self._try(action, retries, self.check)

    def secure(self, step: Callable[[_Driver], object]) -> None:
        """Carry out a step of the safe state, even after `halt`, and hold nothing from then on."""
        self._step = None
        self._try(step, 1, lambda: None)

    def halt(self) -> None:
        """From another thread: let nothing but `secure` reach the instrument any more."""
        self._is_halted = True

    def check(self) -> None:
        """Stop as at Ctrl-C, if it has been halted."""
        if self._is_halted:
            raise KeyboardInterrupt

    def hold(self, step: Callable[[_Driver], object]) -> None:
        """Carry out `step`, and again whenever `restore` finds that its work was undone."""
        self._step, self._held = step, None
        self.repeat()

    def repeat(self) -> None:
        """Carry out the held step again, if there is one."""
        self.call(self._apply)

    def has_changed(self) -> bool:
        """Read the settings, and say whether the held step has to be repeated."""
        now, held = self.call(lambda driver: driver.settings()), self._held
        if self._step is None:
            self._held = now
            return False
        if held is not None and not self._table.is_unchanged(now, held):
            changed = ", ".join(key for key in now if now[key] != held.get(key))
            logging.getLogger("labdsp").warning(
                "warning: %s was changed (%s); setting it again",
                self._title,
                changed or "perhaps, while the connection was lost",
            )
            self._held = None
        return self._held is None

    def restore(self) -> None:
        """Read the settings, and put them right if they have changed."""
        if self.has_changed():
            self.repeat()

    def call_set_up(self, action: Callable[[_Driver], _Result]) -> _Result:
        """Like `call`, for an action that needs the held step to have run on this very driver."""

        def prepared(driver: _Driver) -> _Result:
            if not self._has_stepped:
                self._apply(driver)
            return action(driver)

        return self.call(prepared)

    def describe(self) -> dict[str, Any]:
        """The identity, and the settings as last read."""
        return {"identity": self.identity, "settings": dict(self._held or {})}

    def close(self) -> None:
        """Drop the connection. The next call makes a new one."""
        with self._lock:
            driver, self._driver, self._has_stepped = self._driver, None, False
        if driver is not None:
            with contextlib.suppress(InstrumentError, OSError):
                driver.close()

    def _try(
        self, action: Callable[[_Driver], _Result], retries: int | None, check: Callable[[], None]
    ) -> _Result:
        retries = self._bench.retries if retries is None else min(retries, self._bench.retries)
        attempt = 0
        while True:
            with self._lock:
                check()
                try:
                    result = action(self._connected())
                    if self._takes_turns:
                        self.close()
                    return result
                except (InstrumentError, OSError) as error:
                    self.close()
                    if attempt == retries or isinstance(error, RefusedError):
                        raise BenchError(f"{self._title}: {error}") from error
                    logging.getLogger("labdsp").warning(
                        "warning: %s: %s; retrying", self._title, error
                    )
                except BaseException:
                    self.close()  # it may have been interrupted in the middle of a reply
                    raise
            time.sleep(self._bench.retry_wait_s * 2**attempt)
            attempt += 1

    def _apply(self, driver: _Driver) -> None:
        self._held = None
        if self._step:
            self._step(driver)
        self._held, self._has_stepped = driver.settings(), True

    def _connected(self) -> _Driver:
        if self._driver is None:
            self._driver = self._make()
            if self.identity and self._driver.identity != self.identity:
                raise RefusedError(f"it was {self.identity}, and is now {self._driver.identity}")
            unit = (self._driver.identity, getattr(self._driver, "slot", None))
            # A lab's own driver may give the same identity for every instrument.
            place = (self._table.address, self._table.options) if self._table.driver else None
            self._admit((unit, place))
            self.identity, self.unit = self._driver.identity, (unit, place)
        return self._driver


def _factory(name: str, table: InstrumentSettings, visa_library: str) -> Callable[[], Any]:
    if table.driver is None:
        options = table.model_dump(include=set(table.driver_keys), exclude_none=True)
        own = _OWN_DRIVERS[name.partition(".")[0]]
        return functools.partial(own, table.address, table.timeout_s, visa_library, **options)
    source, _, class_name = table.driver.rpartition(":")
    try:
        names = (
            runpy.run_path(source)
            if source.endswith(".py")
            else vars(importlib.import_module(source))
        )
        if class_name not in names:
            raise ImportError(f"{source} has no {class_name}")
        inspect.signature(names[class_name]).bind(table.address, table.timeout_s, **table.options)
    except (ImportError, OSError, SyntaxError, TypeError) as error:
        raise SettingsError(f"cannot use {name}.driver {table.driver}: {error}") from error
    return functools.partial(names[class_name], table.address, table.timeout_s, **table.options)
