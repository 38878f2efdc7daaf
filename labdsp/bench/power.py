"""An optical power that an attenuator sets: raised in steps, and levelled if there is a meter."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from labdsp.bench.levels import level_launch
from labdsp.bench.station import Station
from labdsp.bench.tables import LaunchSettings, PowerMeterSettings
from labdsp_instruments.protocols import Attenuator, PowerMeter

_DARK_DB = 20.0
"""Light that is this far below the usual power counts as none. A ramp starts there."""


@dataclass(frozen=True)
class Meter:
    """A power meter, and its settings."""

    station: Station[PowerMeter]
    table: PowerMeterSettings

    def read_dbm(self, retries: int | None = None) -> float:
        """A new reading, referred to the place whose power is meant."""
        return self.station.call(lambda meter: meter.read_dbm(), retries) + self.table.offset_db


class Power:
    """The launch power, or the received power.

    Args:
        station: The attenuator.
        table: Its settings.
        meter: The power meter behind it, if there is one.
    """

    def __init__(
        self, station: Station[Attenuator], table: LaunchSettings, meter: Meter | None
    ) -> None:
        self.station, self.table, self._meter = station, table, meter
        self._dark_db = table.power_at_0_db_dbm - table.power_dbm + _DARK_DB
        self._dim_db = min(max(self._dark_db, table.min_db), table.max_db)
        self._error_db = 0.0
        self._last: tuple[object, float] | None = None

    def set(self, power_dbm: float) -> None:
        """Bring it to this power, and hold the attenuator there."""
        nominal_db = self.table.loss_db(power_dbm)
        if self._meter is None:
            self._hold(nominal_db)
            return
        meter, read_dbm = self._meter.table, self._meter.read_dbm
        limits_db = (max(self.table.min_db, nominal_db - meter.max_rise_db), self.table.max_db)
        first_db = min(max(nominal_db + self._error_db, limits_db[0]), limits_db[1])
        for loss_db in self._steps(self.station.call(self._loss_db), first_db):
            self._hold(loss_db)
            # There may be more light than the bench file says, so the last steps are watched.
            if 0 < loss_db - first_db < meter.max_rise_db and read_dbm() >= power_dbm:
                first_db = loss_db
                break

        def measure(loss_db: float) -> float:
            self._hold(loss_db)
            return read_dbm()

        settled_db = level_launch(
            measure, power_dbm, meter.tolerance_db, first_db, limits_db, self.table.quantity
        )
        self._error_db = settled_db - nominal_db

    def is_dark(self) -> bool:
        """Whether the attenuator is known to pass next to nothing."""
        return (self.station.call(self._loss_db) or 0.0) >= self._dark_db

    def keep(self) -> bool:
        """Hold the loss that it is found at, unless one is held; say whether one is held now."""
        if not self.station.is_holding:
            found_db = self.station.call(self._loss_db)
            if found_db is not None and math.isfinite(found_db):
                self._hold(max(found_db, self.table.min_db))
        return self.station.is_holding

    def dim(self, attenuator: Attenuator) -> None:
        """Go to where a ramp starts, unless it is darker already. The held loss stays as it is."""
        if (self._loss_db(attenuator) or 0.0) < self._dim_db:
            attenuator.attenuate(self._dim_db)

    def ramp(
        self, attenuator: Attenuator, loss_db: float, check: Callable[[], None] = lambda: None
    ) -> None:
        """Pass the light with this loss. `check` is called before each step, and may raise."""
        now_db = self._loss_db(attenuator)
        for number, step_db in enumerate(self._steps(now_db, loss_db)):
            check()
            attenuator.attenuate(step_db)
            if number == 0 and (now_db is None or math.isinf(now_db)):
                attenuator.set_shutter(True)
            if now_db is None or step_db < now_db:
                time.sleep(self.table.ramp_wait_s)
        self._last = attenuator.settings(), loss_db

    def _hold(self, loss_db: float) -> None:
        self.station.hold(lambda attenuator: self.ramp(attenuator, loss_db, self.station.check))

    def _steps(self, now_db: float | None, loss_db: float) -> Iterator[float]:
        """The losses on the way, with the wanted one last."""
        step_db = self._dim_db if now_db is None else min(now_db - self.table.ramp_db, self._dim_db)
        while step_db > loss_db + 1e-3:
            yield round(step_db, 3)
            step_db -= self.table.ramp_db
        yield loss_db

    def _loss_db(self, attenuator: Attenuator) -> float | None:
        """Infinite behind a closed shutter. None if a lab's own driver does not tell."""
        found = attenuator.settings()
        if "loss_db" in found and "shutter_open" in found:
            return float(found["loss_db"]) if found["shutter_open"] else math.inf
        return self._last[1] if self._last and found and self._last[0] == found else None
