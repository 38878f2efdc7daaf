"""How the lanes are really wired: their order, their signs and their delays.

An I lane and its Q lane show the same responses, a quarter of a turn apart.
"""

from dataclasses import dataclass, replace

import numpy as np

from labdsp._types import Real
from labdsp.errors import DecodeError
from labdsp.frontend.lanes import RawLanes
from labdsp.frontend.paths import BLOCK, Paths
from labdsp.frontend.template import Template

LEAST_LATE_S = 100e-12
"""Y lanes that are less late than this, which is 2 cm of cable, cannot be told from DGD."""
DARK_RATIO = 4.0
"""No working receiver has this many times more signal power in one lane than in its partner."""
_LONGEST_CABLE_S = 12e-9
_PAIRINGS = ((0, 1, 2, 3), (0, 2, 1, 3), (0, 3, 1, 2))
_QUADRATURE = 0.55
"""An I and its Q have at least this coherence a quarter of a turn apart."""
_NAMED = 0.2
"""Other pairs must beat the named ones by this much, of a highest score of 2."""


class BenchFaultError(DecodeError):
    """A fault that was measured, but that cannot be undone."""


@dataclass(frozen=True, eq=False)
class Wiring:
    """What must be done to the lanes.

    Attributes:
        order: For XI, XQ, YI and YQ in turn, the lane that carries it.
        signs: Likewise, -1 where it must be inverted.
        skew_s: Likewise, its delay against the mean of its pair.
        late_y_s: How late the Y pair is.
        is_inverted: Whether the spectrum is then still inverted, which every receiver allows for.
    """

    order: tuple[int, ...]
    signs: Real
    skew_s: Real
    late_y_s: float = 0.0
    is_inverted: bool = False

    @classmethod
    def as_named(cls, count: int) -> "Wiring":
        """That of `count` lanes with no fault."""
        return cls(tuple(range(count)), np.ones(count), np.zeros(count))

    def mend(self, lanes: RawLanes) -> RawLanes:
        """The lanes as they should have been."""
        order = list(self.order)
        lanes = replace(
            lanes,
            counts=[lanes.counts[lane] for lane in order],
            gains=lanes.gains[order] * self.signs,
            delay_s=lanes.delay_s[order] + self.skew_s,
        )
        return lanes.with_late_y(self.late_y_s) if self.late_y_s else lanes

    def inverting(self, lanes: slice) -> "Wiring":
        """With these lanes inverted as well."""
        signs = self.signs.copy()
        signs[lanes] *= -1
        return replace(self, signs=signs)

    def warnings(self, names: tuple[str, ...]) -> tuple[str, ...]:
        """The right wiring, if the record's is wrong."""
        carried = ["-" * int(self.signs[n] < 0) + names[n] for n in np.argsort(self.order)]
        if carried == list(names):
            return ()
        return (
            f"the lanes are miswired, and were put right: they carry {', '.join(carried)} in the "
            f"order in which they are named {', '.join(names)}. Move or rename them",
        )


def late_lanes_warning(delay_s: float) -> str:
    """For Y lanes whose delay was found and removed."""
    return (
        f"the scope's Y lanes are {'late' if delay_s > 0 else 'early'} (by "
        f"{abs(delay_s) * 1e9:.2f} ns), and that delay was removed: match the cables, or give "
        "the skew with --skew-ps"
    )


def dark_lanes_error(dark: list[str]) -> BenchFaultError:
    """For one lane, or for a pair."""
    if len(dark) == 1:
        return BenchFaultError(
            f"lane {dark[0]} is dark: it holds far less of the signal than its partner. Check its "
            "cable, its photodiode and its volts_per_count"
        )
    return BenchFaultError(
        f"lanes {' and '.join(dark)} are dark or carry none of the signal: check their cables "
        "and the order of the lanes"
    )


def can_pair(template: Template, carrier_hz: float) -> bool:
    """Whether a lane's signal differs from its image. A real template's does only by its CFO."""
    return not template.is_real or abs(carrier_hz) > 2 * template.rate_hz / BLOCK


def find_wiring(
    paths: Paths, template: Template, carrier_hz: float, names: tuple[str, ...]
) -> Wiring:
    """The wiring that the paths show.

    Raises:
        BenchFaultError: A lane is dark, or two hold the same signal.
    """
    wiring = Wiring.as_named(len(names))
    if len(names) > 1 and can_pair(template, carrier_hz):
        wiring = _paired(paths, template, carrier_hz, names)
    if len(names) < 4:
        return wiring
    late_s = paths.pair_delay_s(wiring.order, wiring.skew_s)
    if late_s is None:
        late_s = _unmixed_delay_s(paths, wiring)
    return replace(wiring, late_y_s=late_s * (LEAST_LATE_S < abs(late_s) < _LONGEST_CABLE_S))


def arm_delay_s(paths: Paths, wiring: Wiring) -> float:
    """How much later Y arrives than X, once the lanes are mended."""
    if paths.exists.shape[1] == 1:
        return 0.0
    if (both := paths.exists.all(axis=1)).any():
        return float(np.median(np.diff(paths.delay_s[both])))
    if wiring.late_y_s or not paths.exists.any(axis=0).all():
        return 0.0
    return float(np.diff(np.nanmean(paths.delay_s, axis=0))[0])


def _unmixed_delay_s(paths: Paths, wiring: Wiring) -> float:
    """Where each pair has one polarization alone, a delay that a cable can explain is its own."""
    pairs_s = paths.delay_s[list(wiring.order)].reshape(2, -1)
    if np.isnan(pairs_s).all(axis=1).any():
        return 0.0
    return float(np.diff(np.nanmean(pairs_s, axis=1))[0])


def _paired(paths: Paths, template: Template, carrier_hz: float, names: tuple[str, ...]) -> Wiring:
    energy = paths.energy.sum(axis=1, dtype=float)

    def trial(order: tuple[int, ...]) -> tuple[float, tuple[int, ...], Real, Real]:
        pairs = np.reshape(order, (-1, 2))
        skew_s, coherence = np.transpose([paths.relation(i, q, carrier_hz) for i, q in pairs])
        balance = 2 * np.sqrt(energy[pairs].prod(axis=1)) / (energy[pairs].sum(axis=1) + 1e-60)
        score = np.abs(coherence.imag).clip(max=1) @ balance + _NAMED * (order == orders[0])
        return float(score), order, skew_s.real, coherence

    orders = _PAIRINGS if len(names) == 4 else ((0, 1),)
    trials = [trial(order) for order in orders]
    # Lanes are moved only where that leaves every lit lane with a partner.
    trials[1:] = [each for each in trials[1:] if _is_sound(energy, each[1], each[3])]
    _, order, skew_s, coherence = max(trials, key=lambda each: each[0])
    _check_pairs(paths, [names[lane] for lane in order], energy[list(order)], coherence)

    is_pair = np.abs(coherence.imag) > _QUADRATURE
    if not is_pair.any():
        return Wiring.as_named(len(names))
    senses = -np.sign(np.where(is_pair, coherence.imag, coherence.imag[is_pair][0]))
    # Where the pairs disagree, a real template cannot tell which of them is inverted.
    sense = senses[0] if template.is_real or senses[0] == senses[-1] else 1
    signs = np.stack([np.ones(len(senses)), senses * sense], axis=1).ravel()
    return Wiring(order, signs, np.kron(skew_s * is_pair, [-0.5, 0.5]), is_inverted=sense < 0)


def _is_sound(energy: Real, order: tuple[int, ...], coherence: Real) -> bool:
    pairs = energy[np.reshape(order, (-1, 2))]
    is_pair = (np.abs(coherence.imag) > _QUADRATURE) & (DARK_RATIO * pairs.min(1) > pairs.max(1))
    return bool((is_pair | ~pairs.any(axis=1)).all())


def _check_pairs(paths: Paths, names: list[str], energy: Real, coherence: Real) -> None:
    partners = energy[np.arange(len(energy)) ^ 1]
    # Where X lies almost wholly in one pair, the other is too faint to be judged.
    is_dark = (DARK_RATIO * energy < partners) & (partners > 0.02 * energy.max())
    if is_dark.any():
        raise dark_lanes_error([names[int(is_dark.argmax())]])
    is_dark = energy + partners == 0
    if is_dark.any() and paths.exists.shape[1] == 2 and paths.exists.any(axis=0).all():
        raise dark_lanes_error([names[lane] for lane in np.flatnonzero(is_dark)])
    for pair in np.flatnonzero(np.abs(coherence.real) > 0.95):
        raise BenchFaultError(
            f"lanes {names[2 * pair]} and {names[2 * pair + 1]} are not an I and a Q: they hold "
            "the same signal. Check the cables and the order of the lanes"
        )
