"""The emulated instruments, wired to one optical link."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from labdsp_instruments.emulator.awg import EmulatedAwg
from labdsp_instruments.emulator.delay_generator import EmulatedDelayGenerator
from labdsp_instruments.emulator.device import Device
from labdsp_instruments.emulator.keysight_awg import EmulatedKeysightAwg
from labdsp_instruments.emulator.keysight_scope import EmulatedKeysightScope
from labdsp_instruments.emulator.optical import EmulatedAttenuator, EmulatedOsa
from labdsp_instruments.emulator.power_meter import EmulatedPowerMeter
from labdsp_instruments.emulator.scope import Acquisition, EmulatedScope
from labdsp_instruments.emulator.server import Server, Transport
from labdsp_instruments.protocols import Array


@dataclass(frozen=True)
class Sources:
    """What the instruments put into the link. Equal sources give the same light.

    Attributes:
        outputs: What each AWG channel plays, within ±1; None where it is off.
        playing: Tells one state of `outputs` from another.
        sample_rate_hz: The AWG's rate.
        launch_loss_db: That of the attenuator before the fibre; infinite when it is shut.
        noise_loss_db: Likewise, that of the attenuator behind the noise source.
        delay_s: How long after the trigger the light is looked at.
        receiver_loss_db: That of the attenuator before the receiver, if there is one.
    """

    outputs: list[Array | None] = field(compare=False)
    playing: tuple[int, ...]
    sample_rate_hz: float
    launch_loss_db: float
    noise_loss_db: float
    delay_s: float
    receiver_loss_db: float | None = None


class Link(Protocol):
    """Everything between the instruments. It raises a `ScpiError` for what it cannot do."""

    def digitise(self, sources: Sources, acquisition: Acquisition) -> Array:
        """The scope's signed codes (lanes, samples); the first lane is on channel 1."""

    def look(self, sources: Sources, edges_nm: Array) -> tuple[Array, np.random.Generator]:
        """The OSA's light in mW between each two edges, and a generator for its own noise."""


class Rack:
    """An AWG, a scope, an OSA and two attenuators, each on a loopback port.

    With a Keysight AWG the scope is a UXR, and the rack has a power meter and a DG645 as well.

    Args:
        link: What connects them.
        awg_model: As in *IDN?.
        scope_bits: Above 8 a Tektronix scope is an MSO64B, else a DSA72004C. Where those are too
            slow, it is a made-up model that ends in X.
        scope_rate_hz: Its real-time limit.
        first_port: That of the AWG, with the others after it; 0 takes any free ones.
        transport: How they are served.

    Attributes:
        servers: By the instruments' names.
        wired_outputs: The AWG's outputs in the order of the link's inputs; None is all of them.
        tap_dbm: What the power meter reads with no loss in the launch attenuator.
        is_timed: Whether the DG645 loads the loop from AB, triggers the scope from EF and gates
            the OSA from GH.
    """

    def __init__(
        self,
        link: Link,
        awg_model: str = "AWG7122C",
        scope_bits: int = 8,
        scope_rate_hz: float = 50e9,
        first_port: int = 0,
        transport: Transport = "socket",
    ) -> None:
        self._link, self._first_port, self._transport = link, first_port, transport
        self.wired_outputs: Sequence[int] | None = None
        self.tap_dbm, self.is_timed = 0.0, False
        self.awg: EmulatedAwg | EmulatedKeysightAwg
        self.scope: EmulatedScope | EmulatedKeysightScope
        self.osa = EmulatedOsa(self._look)
        self.noise_attenuator = EmulatedAttenuator("N7764A")
        self.power_meter = EmulatedPowerMeter(
            lambda: self.tap_dbm - self.launch_attenuator.loss_db()
        )
        self.receiver_attenuator: EmulatedAttenuator | None = None
        self.delay_generator = EmulatedDelayGenerator()
        names = ["awg", "scope", "osa", "launch_attenuator", "noise_attenuator"]
        if awg_model.startswith("M8"):
            self.awg = EmulatedKeysightAwg(awg_model)
            self.scope = EmulatedKeysightScope(
                self._digitise, "UXR0334A", scope_bits, scope_rate_hz
            )
            self.launch_attenuator = EmulatedAttenuator("8164B")
            names += ["power_meter", "delay_generator"]
        else:
            self.awg = EmulatedAwg(awg_model)
            model = _tek_scope_model(scope_bits, scope_rate_hz)
            self.scope = EmulatedScope(self._digitise, model, scope_bits, scope_rate_hz)
            self.launch_attenuator = EmulatedAttenuator()
        self.servers: dict[str, Server] = {}
        for name in names:
            self.serve(name, getattr(self, name))

    def serve(self, name: str, device: Device) -> str:
        """Add an instrument on the next port, and give its address. A failure closes the rack."""
        port = self._first_port and self._first_port + len(self.servers)
        try:
            self.servers[name] = Server(device, port, self._transport)
        except (OSError, OverflowError):
            self.close()
            raise
        return self.servers[name].address

    def add_receiver(self, launch_at_0_db_dbm: float, tap_db: float) -> None:
        """Serve an attenuator before the receiver, and a power meter on a tap behind it."""
        attenuator = self.receiver_attenuator = EmulatedAttenuator("N7752A")

        def tap_dbm() -> float:
            loss_db = self.launch_attenuator.loss_db() + attenuator.loss_db()
            return launch_at_0_db_dbm - loss_db - tap_db

        self.serve("receiver_attenuator", attenuator)
        self.serve("receiver_power_meter", EmulatedPowerMeter(tap_dbm))

    def close(self) -> None:
        """Stop serving."""
        for server in self.servers.values():
            server.close()

    def _digitise(self, acquisition: Acquisition) -> Array:
        return self._link.digitise(self._sources(acquisition.delay_s), acquisition)

    def _look(self, edges_nm: Array) -> tuple[Array, np.random.Generator]:
        """Without a gate of its own, the OSA is taken to be gated with the scope."""
        trigger, gate = map(self.delay_generator.pulse_s, ("EF", "GH"))
        delay_s = self.scope.delay_from_trigger_s()
        if self.is_timed and trigger and gate:
            delay_s = gate[0] - trigger[0]
        return self._link.look(self._sources(delay_s), edges_nm)

    def _sources(self, delay_s: float) -> Sources:
        outputs = self.awg.outputs()
        if self.wired_outputs:
            outputs = [outputs[n - 1] for n in self.wired_outputs]
        is_loaded = not self.is_timed or self.delay_generator.pulse_s("AB")
        return Sources(
            outputs,
            (self.awg.revision, *(output is not None for output in outputs)),
            self.awg.sample_rate_hz(),
            self.launch_attenuator.loss_db() if is_loaded else math.inf,
            self.noise_attenuator.loss_db(),
            round(delay_s, 10),  # the scope and the DG645 round it differently
            self.receiver_attenuator.loss_db() if self.receiver_attenuator else None,
        )


def _tek_scope_model(bits: int, rate_hz: float) -> str:
    if bits > 8:
        return "MSO64B" if rate_hz <= 25e9 else "MSO64X"
    return "DSA72004C" if rate_hz <= 50e9 else "DSA70004X"
