"""The figures of merit beside BER and Q, and the limits that make a capture an outage."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from labdsp._settings import suggest
from labdsp._types import Mask, Real
from labdsp.errors import SettingsError

Limits = Mapping[str, float]
"""By the key of a figure of merit, and in the unit of that key."""


@dataclass(frozen=True)
class Merit:
    """One figure of a scheme in a capture.

    Attributes:
        key: Its JSON key, which begins those of its statistics.
        name: In a heading.
        unit: That of `scale` times the stored value.
        form: The format of that number.
        scale: See `unit`.
        is_high_good: Whether a higher value is a better one.
        span: The limits that make sense, without these two ends.
    """

    key: str
    name: str
    unit: str = ""
    form: str = "z.2f"
    scale: float = 1.0
    is_high_good: bool = True
    span: tuple[float, float] = (-math.inf, math.inf)

    @property
    def slug(self) -> str:
        """Its part in the name of a figure."""
        return self.name.lower().replace(" ", "-")

    def label(self, gmi_unit: str | None = None) -> str:
        """The name and the unit.

        >>> MERITS["gmi"].label("bit/codeword"), MERITS["ngmi"].label()
        ('GMI (bit/codeword)', 'NGMI')
        """
        unit = gmi_unit if self.key == "gmi" else self.unit
        return f"{self.name} ({unit})" if unit else self.name

    def fails(self, values: Real, limit: float) -> Mask:
        """Which of these values are outages."""
        return values < limit if self.is_high_good else values > limit

    def failing(self, limit: float) -> str:
        """What an outage is, in words."""
        side = "below" if self.is_high_good else "above"
        return f"{self.name} {side} {limit * self.scale:g} {self.unit}".strip()


MERITS = {
    merit.key: merit
    for merit in (
        Merit("ngmi", "NGMI", form=".4f", span=(0, 1)),
        Merit("gmi", "GMI", form=".3f", span=(0, math.inf)),
        Merit("snr_db", "SNR", "dB"),
        Merit("evm_percent", "EVM", "%", is_high_good=False, span=(0, math.inf)),
        Merit("net_rate_bps", "Net rate", "Gb/s", ".3f", 1e-9, span=(1e3, math.inf)),
    )
}
_GMI_UNITS = {
    "pt-ofdm": "bit/codeword",
    "ofdm": "bit/symbol",
    "dmt": "bit/symbol",
    "dd-ofdm": "bit/symbol",
    "sc-coherent": "bit/symbol",
    "sc-alamouti": "bit/symbol pair",
    "turbo-pmd": "bit/line bit",
}


def gmi_unit(rows: Iterable[Mapping[str, Any]]) -> str:
    """That of these results. Each system counts GMI over the symbols that it decides together."""
    units: dict[str, list[str]] = {}
    kinds = (
        (row.get("system"), row.get("receiver"), "x" in row.get("schemes", ())) for row in rows
    )
    for system, own, by_polarization in dict.fromkeys(kinds):
        unit = "bit, as the receiver counts" if own or system not in _GMI_UNITS else None
        if system == "sc-coherent" and not (own or by_polarization):
            unit = "bit/codeword"  # of a polarization-time code
        units.setdefault(unit or _GMI_UNITS[str(system)], []).append(str(own or system))
    if len(units) > 1:
        return "; ".join(f"{unit} for {' and '.join(names)}" for unit, names in units.items())
    return next(iter(units), "bit")


def check_limits(fec_limit_ber: float, limits: Limits) -> None:
    """Refuse a limit that its figure cannot have, such as a Q in dB for a BER."""
    if not 0 < fec_limit_ber < 0.5:
        raise SettingsError(
            f"the FEC limit is a BER between 0 and 0.5, such as 1e-3; got {fec_limit_ber:g}"
        )
    for key, limit in limits.items():
        if key not in MERITS:
            raise SettingsError(f"no figure {key!r} can have a limit, {suggest(key, MERITS)}")
        low, high = MERITS[key].span
        if not low < limit < high:
            wanted = f"above {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
            wanted = "finite" if low == -math.inf else wanted
            raise SettingsError(f"the limit of {key} must be {wanted}; got {limit:g}")
