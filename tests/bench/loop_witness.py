"""Watches an emulated loop after every command, and notes each rule that a command breaks."""

import functools
import math
import threading

from labdsp._settings import merged
from labdsp.bench.bench_file import BenchSettings

AT_0_DB_DBM, LIMIT_DBM, DARK_DBM, RAMP_DB = 10, 5, -23, 3
_BLINK_COMMANDS = 6
"""The amplifiers count as dark once the load switch has blocked for more DG645 commands."""


def loop_settings(rack, **changes):
    tables = {name: {"address": server.address} for name, server in rack.servers.items()}
    del tables["noise_attenuator"]
    usual = {
        "visa_library": "@py",
        "retries": 1,
        "retry_wait_s": 0,
        "scope": {"samples": 5000},
        "osa": {"centre_nm": 1550},
        "loop": {"round_trip_s": 2e-4, "offset_s": 2e-5, "max_circulations": 10},
        "launch_attenuator": {
            "power_at_0_db_dbm": AT_0_DB_DBM,
            "power_dbm": -3,
            "min_db": AT_0_DB_DBM - LIMIT_DBM,
            "ramp_wait_s": 0,
        },
        "power_meter": {"offset_db": AT_0_DB_DBM},
        "delay_generator": {"level_v": 2.5},
    }
    return BenchSettings.parse(merged(merged(tables, usual), changes))


class Witness:
    """It reads the emulator's voltages and losses, and nothing that a driver says.

    Attributes:
        broken: The rules that were broken, each with the command that did it.
        countdown: After this many more commands, `mishap` is called.
    """

    def __init__(self, rack, inverted=()):
        self.rack, self.inverted, self.lock = rack, inverted, threading.RLock()
        self.broken, self.countdown, self.mishap = [], math.inf, None
        self.highest_dbm, self._fed_dbm, self._blocked = -math.inf, -math.inf, 0
        self.forgive()
        for server in rack.servers.values():
            server.device.lock = self.lock  # one command at a time, on the whole rack
            server.device.observers.append(functools.partial(self._observe, server.device))

    def forgive(self):
        """Take the present state as given, after a change that labdsp did not make."""
        self._faults = self.faults()
        self._fed_dbm = self.power_dbm() if self.conducts("AB") else -math.inf

    def power_dbm(self):
        is_driven = any(output is not None for output in self.rack.awg.outputs())
        return AT_0_DB_DBM - self.rack.launch_attenuator.loss_db() if is_driven else -math.inf

    def conducts(self, *outputs):
        """Whether at some time in the period all of these switches conduct."""
        generator = self.rack.delay_generator
        return any(
            all(generator.is_high(name, time_s) != (name in self.inverted) for name in outputs)
            for time_s in generator.edge_times_s()
        )

    def circulates(self):
        start_s, end_s = self.rack.delay_generator.pulse_s("CD") or (0, 0)
        return end_s > start_s

    def faults(self):
        rules = {
            "both switches conduct": self.conducts("AB", "CD"),
            "the power is past its limit": self.power_dbm() > LIMIT_DBM + 1e-6,
            "the ring runs dark": self.circulates() and self.power_dbm() <= DARK_DBM,
        }
        return {rule for rule, is_broken in rules.items() if is_broken}

    def _observe(self, device, header):
        with self.lock:
            if not header.endswith("?"):
                self._judge(header)
            is_timing = device is self.rack.delay_generator
            self._blocked = 0 if self.conducts("AB") else self._blocked + is_timing
            if self._blocked > _BLINK_COMMANDS:
                self._fed_dbm = -math.inf
            self.countdown -= 1
            is_due = self.countdown == 0
        if is_due:
            self.mishap()

    def _judge(self, header):
        faults, power_dbm = self.faults(), self.power_dbm()
        self.broken += [(rule, header) for rule in faults - self._faults]
        self._faults, self.highest_dbm = faults, max(self.highest_dbm, power_dbm)
        if self.conducts("AB"):
            if power_dbm > max(self._fed_dbm + RAMP_DB, DARK_DBM) + 0.01:
                self.broken.append((f"a surge from {self._fed_dbm} to {power_dbm} dBm", header))
            self._fed_dbm = power_dbm
