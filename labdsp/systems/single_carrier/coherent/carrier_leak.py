"""Running the equaliser on a signal that may have a residual carrier."""

from dataclasses import replace

import numpy as np

from labdsp._types import Complex
from labdsp.systems.single_carrier.coherent.equalise import Recovered, equalise, track
from labdsp.systems.single_carrier.coherent.settings import EqualiserSettings
from labdsp.systems.single_carrier.coherent.synchronise import Synchronised

_WEAK_CARRIER = 0.08
"""The amplitude of a residual carrier, against the r.m.s. symbol."""


class EqualiserRun:
    """The equaliser's run. A residual carrier passes it, and is then taken away.

    It first runs with its least step, because a fast one would follow a jump of the pattern.
    """

    def __init__(
        self,
        found: Synchronised,
        known: Complex,
        settings: EqualiserSettings,
        points: Complex | None = None,
    ) -> None:
        self._leak, self._may_track = carrier_leak(found, known), settings.track
        if found.trained.has_phase and not settings.widely_linear:
            # A weak one is a fault of the transmitter, which a linear receiver counts as noise.
            self._leak *= np.abs(self._leak) > _WEAK_CARRIER
        known = known + self._leak * (known != 0)
        points = None if points is None else points + self._leak
        self._arguments = (found.acquired.signal, found.trained, known, points)
        self._first = equalise(*self._arguments, settings.step)
        self.outputs = self._first.outputs - self._leak

    def tracked(self) -> Recovered:
        """The run with a faster step, if the channel changes and that does better."""
        best = track(*self._arguments, self._first) if self._may_track else self._first
        return replace(
            best, outputs=self.outputs if best is self._first else best.outputs - self._leak
        )


def carrier_leak(found: Synchronised, known: Complex) -> Complex:
    """(streams, 1): the mean that the trained equaliser gives beyond the known symbols'."""
    part = known[:, found.trained.stretch]
    return np.asarray(np.mean(found.trained.outputs - part, 1, keepdims=True, where=part != 0))
