"""The fibre that a record has passed: as it was described, and as the record shows it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from labdsp._settings import Settings
from labdsp.dsp.dispersion import beta2_s2_per_km
from labdsp.dsp.iq import LaneErrors
from labdsp.dsp.split_step import Span
from labdsp.errors import SettingsError
from labdsp.records import Capture

_LONGEST_KM = 20_000
_USUAL_SPREAD, _GIVEN_SPREAD = 0.06, 0.02
"""Standard fibre has 16 to 18 ps/nm/km. A coefficient that was given is known better."""
_Length = Annotated[float, Field(gt=0, le=400)]


class FibreSettings(Settings):
    """The amplified spans that the light has passed. What a capture knows of them may be left out.

    Attributes:
        spans: How many, in all circulations together.
        span_km: The length of each, or a list with one length for each span of a circulation.
        circulations: How often the light went round a loop, if the spans are those of one.
        loss_db_km: The fibre's attenuation.
        dispersion_ps_nm_km: Its dispersion coefficient.
        gamma_per_w_km: Its nonlinear coefficient, before Manakov's factor of 8/9.
        launch_power_dbm: The channel's power into each span.
        steps_per_span: The steps of back-propagation. With zero the receiver is linear.
        low_pass: Whether back-propagation filters the power, which helps where steps are few.

    Example:
        >>> fibre = FibreSettings(spans=8, span_km=80, launch_power_dbm=7, steps_per_span=2)
    """

    spans: int | None = Field(default=None, ge=1, le=1000)
    span_km: _Length | Annotated[tuple[_Length, ...], Field(min_length=1)] | None = None
    circulations: int = Field(default=1, ge=1, le=1000)
    loss_db_km: float = Field(default=0.2, ge=0, le=1)
    dispersion_ps_nm_km: float = Field(default=17.0, ge=-200, le=200)
    gamma_per_w_km: float = Field(default=1.3, gt=0, le=30)
    launch_power_dbm: float | None = Field(default=None, ge=-60, le=30)
    steps_per_span: int = Field(default=0, ge=0, le=200)
    low_pass: bool = False


@dataclass(frozen=True, eq=False)
class Optics:
    """What a coherent receiver found of the optical field, as the lanes show it.

    Attributes:
        errors: Those between the I and Q lanes.
        carrier_hz: From the local oscillator.
        edge_hz: How far the signal reaches from the carrier.
        dispersion_s2: beta2 times the length. Its sign is reversed where the spectrum is inverted.
        dispersion_error_s2: By how much that may be wrong.
    """

    errors: LaneErrors
    carrier_hz: float
    edge_hz: float
    dispersion_s2: float
    dispersion_error_s2: float


@dataclass(frozen=True)
class Fibre:
    """A whole description.

    Attributes:
        settings: As they were given.
        spans: Those of one circulation, in the order that the light meets them.
    """

    settings: FibreSettings
    spans: tuple[Span, ...]

    @classmethod
    def of(cls, settings: FibreSettings) -> "Fibre":
        """Refuses settings that leave the length open, or that contradict each other."""
        lengths_km = np.atleast_1d(settings.span_km or ()).tolist()
        is_listed = isinstance(settings.span_km, tuple)
        count = settings.spans or settings.circulations * len(lengths_km) * is_listed
        if not (count and lengths_km):
            raise SettingsError(
                "the fibre is not described: give fibre.spans and fibre.span_km in the receiver "
                "settings, or take the captures with a [fibre] in the bench file"
            )
        in_one, left = divmod(count, settings.circulations)
        if left or in_one % len(lengths_km):
            raise SettingsError(
                f"fibre.spans counts all circulations, but {count} spans do not divide into "
                f"{settings.circulations} circulations with {len(lengths_km)} lengths in span_km"
            )
        kind = settings.loss_db_km, settings.dispersion_ps_nm_km, settings.gamma_per_w_km
        fibre = cls(settings, tuple(Span(float(x), *kind) for x in np.resize(lengths_km, in_one)))
        if fibre.length_km > _LONGEST_KM:
            raise SettingsError(
                f"fibre.spans and fibre.span_km make {fibre.length_km:g} km, and at most "
                f"{_LONGEST_KM} are allowed. span_km is the length of one span"
            )
        return fibre

    @property
    def length_km(self) -> float:
        """Of all circulations together."""
        return self.settings.circulations * sum(each.length_km for each in self.spans)

    @property
    def dispersion_s2(self) -> float:
        """beta2 times the length."""
        return beta2_s2_per_km(self.settings.dispersion_ps_nm_km) * self.length_km

    @property
    def launch_w(self) -> float:
        """The launch power, which only what concerns the Kerr effect needs."""
        if self.settings.launch_power_dbm is None:
            raise SettingsError(
                "the capture does not know its launch power: give fibre.launch_power_dbm"
            )
        return 10 ** (self.settings.launch_power_dbm / 10 - 3)

    def contradiction(self, optics: Optics) -> str | None:
        """What is wrong, if the record's dispersion is not this fibre's."""
        is_given = "dispersion_ps_nm_km" in self.settings.model_fields_set
        slack_s2 = (_GIVEN_SPREAD if is_given else _USUAL_SPREAD) * abs(self.dispersion_s2)
        found_s2 = abs(optics.dispersion_s2)
        if abs(found_s2 - abs(self.dispersion_s2)) <= slack_s2 + optics.dispersion_error_s2:
            return None
        found = found_s2 / abs(beta2_s2_per_km(1.0))
        return (
            f"the record contradicts the described fibre: it has {found:.0f} ps/nm of dispersion"
            + (f", as {found / abs(d):.0f} km would" if (d := self._coefficient) else "")
            + f", but {self.length_km:g} km at {d:g} ps/nm/km are described. Check fibre.spans, "
            "fibre.span_km, fibre.dispersion_ps_nm_km and the loop's trigger delay"
        )

    def stretch(self, optics: Optics) -> float:
        """The record's dispersion over the described one, where it only refines that."""
        off_s2 = abs(optics.dispersion_s2) - abs(self.dispersion_s2)
        if abs(off_s2) <= optics.dispersion_error_s2 or self.contradiction(optics):
            return 1.0
        return abs(optics.dispersion_s2 / self.dispersion_s2)

    def senses(self, optics: Optics) -> tuple[int, ...]:
        """1 if the lanes show the field, -1 if its conjugate, and both if that cannot be told."""
        if min(abs(optics.dispersion_s2), abs(self.dispersion_s2)) <= optics.dispersion_error_s2:
            return 1, -1
        return (1 if optics.dispersion_s2 * self.dispersion_s2 > 0 else -1,)

    def resolution_km(self, bandwidth_hz: float) -> float:
        """The least distance over which dispersion changes a signal enough to tell two places.

        After T. Sasai and others, arXiv 2310.04936.

        >>> round(Fibre.of(FibreSettings(spans=1, span_km=80)).resolution_km(64e9), 1)
        3.6
        """
        per_km = math.pi * abs(beta2_s2_per_km(self._coefficient)) * bandwidth_hz**2
        return 1 / per_km if per_km else math.inf

    @property
    def _coefficient(self) -> float:
        return self.settings.dispersion_ps_nm_km


def described_fibre(capture: Capture, given: Mapping[str, Any]) -> Fibre | None:
    """What the bench stored with the capture, under the settings that are `given`; None if nothing.

    A simulator's own settings are never read.
    """
    stored, conditions = (_table(capture.metadata, key) for key in ("fibre", "conditions"))
    if not (stored or given):
        return None
    known = {x: conditions[x] for x in ("launch_power_dbm", "circulations") if x in conditions}
    known |= {key: stored[key] for key in stored.keys() & FibreSettings.model_fields.keys()}
    settings = FibreSettings.parse(known | dict(given), "the capture's fibre")
    if "circulations" not in given and (settings.spans or 0) % settings.circulations:
        settings = settings.replace(circulations=1)
    return Fibre.of(settings)


def _table(metadata: Mapping[str, Any], key: str) -> Mapping[str, Any]:
    return table if isinstance(table := metadata.get(key), Mapping) else {}
