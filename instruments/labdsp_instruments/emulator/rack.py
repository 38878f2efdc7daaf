"""The emulated instruments, wired to one optical link."""

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from labdsp_instruments.emulator.awg import EmulatedAwg
from labdsp_instruments.emulator.optical import EmulatedAttenuator, EmulatedOsa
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
    """

    outputs: list[Array | None] = field(compare=False)
    playing: tuple[int, ...]
    sample_rate_hz: float
    launch_loss_db: float
    noise_loss_db: float
    delay_s: float


class Link(Protocol):
    """Everything between the instruments. It raises a `ScpiError` for what it cannot do."""

    def digitise(self, sources: Sources, acquisition: Acquisition) -> Array:
        """The scope's signed codes (lanes, samples); the first lane is on channel 1."""

    def look(self, sources: Sources, edges_nm: Array) -> tuple[Array, np.random.Generator]:
        """The OSA's light in mW between each two edges, and a generator for its own noise."""


def _tek_scope_model(bits: int, rate_hz: float) -> str:
    if bits > 8:
        return "MSO64B" if rate_hz <= 25e9 else "MSO64X"
    return "DSA72004C" if rate_hz <= 50e9 else "DSA70004X"


class Rack:
    """An AWG, a scope, an OSA and two attenuators, each on a loopback port.

    Args:
        link: What connects them.
        awg_model: As in *IDN?.
        scope_bits: Above 8 the scope is an MSO64B, else a DSA72004C. Where those are too slow,
            it is a made-up model that ends in X.
        scope_rate_hz: Its real-time limit.
        first_port: That of the AWG, with the others after it; 0 takes any free ones.
        transport: How they are served.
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
        self.awg = EmulatedAwg(awg_model)
        self.scope = EmulatedScope(
            lambda acquisition: link.digitise(self._sources(acquisition.delay_s), acquisition),
            _tek_scope_model(scope_bits, scope_rate_hz),
            scope_bits,
            scope_rate_hz,
        )
        # The OSA is gated with the scope, so it shows the same circulation.
        self.osa = EmulatedOsa(
            lambda edges: link.look(self._sources(self.scope.delay_from_trigger_s()), edges)
        )
        self.launch_attenuator = EmulatedAttenuator()
        self.noise_attenuator = EmulatedAttenuator("N7764A")
        self.servers: dict[str, Server] = {}
        try:
            for name in ("awg", "scope", "osa", "launch_attenuator", "noise_attenuator"):
                port = first_port and first_port + len(self.servers)
                self.servers[name] = Server(getattr(self, name), port, transport)
        except OSError:
            self.close()
            raise

    def close(self) -> None:
        """Stop serving."""
        for server in self.servers.values():
            server.close()

    def _sources(self, delay_s: float) -> Sources:
        outputs = self.awg.outputs()
        return Sources(
            outputs,
            (self.awg.revision, *(output is not None for output in outputs)),
            self.awg.sample_rate_hz(),
            self.launch_attenuator.loss_db(),
            self.noise_attenuator.loss_db(),
            delay_s,
        )
