"""What both ends know, and the form in which files keep it.

Beside a `Frame`'s arrays, they keep the "payload" (packets, data bits of a packet).
"""

from dataclasses import dataclass

from labdsp._types import Array, Complex, Real
from labdsp.coding.loaded_qam import LoadedQam
from labdsp.records import Reference
from labdsp.systems.dd_ofdm.settings import DdOfdmSettings
from labdsp.systems.payload import stored

NAME = "dd-ofdm"
LANES = ("PD",)


@dataclass(frozen=True, eq=False)
class Frame:
    """The known part of the OFDM signal.

    Attributes:
        settings: The transmitter's.
        training: (training symbols, subcarriers), of unit energy and alike in every packet. A
            pilot repeats its first training value.
        qam: What the data symbols carry.
    """

    settings: DdOfdmSettings
    training: Complex
    qam: LoadedQam

    @classmethod
    def restore(cls, settings: DdOfdmSettings, reference: Reference) -> "Frame":
        """The inverse of `arrays`."""
        qam = LoadedQam(stored(reference, "bits"), stored(reference, "power"))
        return cls(settings, stored(reference, "training"), qam)

    def arrays(self) -> dict[str, Array]:
        """By their names in the reference."""
        return {"training": self.training, "bits": self.qam.bits, "power": self.qam.power}

    @property
    def offset_hz(self) -> Real:
        """(subcarriers,), from the RF carrier."""
        return self.settings.indices * self.settings.spacing_hz

    def with_pilots(self, data: Complex) -> Complex:
        """Data symbols (..., subcarriers) as they are sent."""
        return data + self.training[0] * self.settings.is_pilot


def stored_settings(reference: Reference) -> DdOfdmSettings:
    """Those of the transmitter."""
    return DdOfdmSettings.parse(reference.settings, "the stored transmitter settings")
