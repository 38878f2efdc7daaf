"""What the driver does with a described fibre: it guides and checks, and may back-propagate."""

import math
from collections.abc import Sequence
from dataclasses import replace

from labdsp.errors import DecodeError
from labdsp.frontend.back_propagation import BackPropagation, tune
from labdsp.frontend.fibre import Fibre
from labdsp.frontend.lanes import RawLanes
from labdsp.systems.merge import merge
from labdsp.systems.receiver import Piece, Receiver, Segment
from labdsp.systems.result import Result
from labdsp.systems.segments import Plan

_TUNING_CELLS = 1 << 15
"""The part that tunes lasts this long, in units of the inverse of the signal's bandwidth."""
_NO_FIELD = (
    "back-propagation needs the optical field at more than one sample a symbol, which this record "
    "does not hold, so the figures are the linear receiver's"
)
_NO_GAIN = "back-propagation gained nothing, so the figures are the linear receiver's"


def on_fibre(receiver: Receiver, fibre: Fibre | None) -> Receiver:
    """The receiver, which now tries the fibre's dispersion first and warns if it finds another."""
    if fibre is None:
        return receiver

    def checked(piece: Piece) -> Piece:
        text = piece.optics and fibre.contradiction(piece.optics)
        return replace(piece, warnings=(*piece.warnings, text)) if text else piece

    def decode(segment: Segment) -> Sequence[Piece]:
        guided = replace(segment, likely_dispersion_s2=fibre.dispersion_s2)
        return [checked(piece) for piece in receiver.decode(guided)]

    return replace(receiver, decode=decode)


def back_propagated(plan: Plan, linear: Result, length: int) -> Result:
    """`linear`, unless back-propagation is asked for; then the result with it, beside `linear`.

    Args:
        plan: The one that gave `linear`.
        linear: The linear receiver's result.
        length: The record's samples a lane.
    """
    if (fibre := plan.fibre) is None or not fibre.settings.steps_per_span:
        return linear
    if linear.optics is None:
        return replace(linear, warnings=(*linear.warnings, _NO_FIELD))
    method, samples = _tuned(plan, fibre, linear)
    result, note = linear, _NO_GAIN
    if method.scale:

        def decode(segment: Segment) -> Sequence[Piece]:
            return plan.receiver.decode(replace(segment, lanes=method.applied_to(segment.lanes)))

        undoing = replace(plan.receiver, decode=decode)
        result = merge(replace(plan, receiver=undoing, is_final=True), length)
        note = (
            f"back-propagated with a nonlinear coefficient that was tuned, for the best SNR, on "
            f"{min(samples / length, 1):.0%} of this same record"
        )
    own = {
        "steps_per_span": fibre.settings.steps_per_span,
        "gamma_scale": method.scale,
        "gamma_per_w_km": method.scale * fibre.settings.gamma_per_w_km,
        "low_pass_hz": method.low_pass_hz,
        "snr_gain_db": 10 * math.log10(_noise(linear) / _noise(result)),
        "linear": {name: scheme.to_json() for name, scheme in linear.schemes.items()},
    }
    figures = {**result.figures, "back_propagation": own}
    return replace(result, figures=figures, notes=(*result.notes, note))


def _tuned(plan: Plan, fibre: Fibre, linear: Result) -> tuple[BackPropagation, int]:
    """The method, and on how many samples it was tuned: the fewest that decode, in the middle."""
    assert linear.optics is not None
    first, stop = max(plan.spans, key=lambda span: span[1] - span[0])

    def noise(lanes: RawLanes) -> float:
        try:
            pieces = plan.receiver.decode(Segment(lanes, faults=plan.faults))
        except DecodeError:
            return math.inf
        tallies = [tally for piece in pieces for tally in piece.tallies.values()]
        return _noise(Result({str(n): each.result() for n, each in enumerate(tallies)}, {}))

    cell = plan.capture.sample_rate_hz / (2 * linear.optics.edge_hz)
    size = max(int(_TUNING_CELLS * cell), 2 * plan.sizes.fewest, 4 * plan.sizes.overlap)
    while True:
        start = max(first, (first + stop - size) // 2)
        lanes = plan.lanes(start, min(stop, start + size))
        if math.isfinite(before := noise(lanes)):
            return tune(lanes, fibre, linear.optics, noise, before), lanes.length
        if size >= stop - first:
            raise DecodeError(
                "back-propagation cannot be tuned, because this record decodes only in pieces: "
                "set fibre.steps_per_span = 0"
            )
        size *= 4


def _noise(result: Result) -> float:
    """Over the signal: the mean of all schemes'."""
    snrs_db = [each.snr_db for each in result.schemes.values() if each.snr_db is not None]
    return sum(10 ** (-each / 10) for each in snrs_db) / len(snrs_db)
