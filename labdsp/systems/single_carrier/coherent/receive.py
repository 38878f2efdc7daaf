"""The conventional receiver, from two or four lanes to each polarization's figures."""

from dataclasses import replace

import numpy as np

from labdsp._types import Complex
from labdsp.analysis.counting import bits_of
from labdsp.dsp.phase import phasor
from labdsp.dsp.response import channel_response
from labdsp.errors import DecodeError
from labdsp.records import COHERENT_LANES, Capture, Reference
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.payload import stored
from labdsp.systems.result import Result, Signals
from labdsp.systems.single_carrier import common
from labdsp.systems.single_carrier.coherent.align import align
from labdsp.systems.single_carrier.coherent.count import count
from labdsp.systems.single_carrier.coherent.equalise import equalise, widely_linear_noise
from labdsp.systems.single_carrier.coherent.settings import LEAST_SYMBOLS, ScCoherentSettings
from labdsp.systems.single_carrier.coherent.symbols import Symbols

_LOCK_SYMBOLS = 256
_DATA_AIDED = (
    "data-aided: the equaliser and the carrier recovery learnt from the sent symbols throughout, "
    "so a receiver that follows its own decisions may do worse (equaliser.training_symbols)"
)
_PARTLY_AIDED = (
    "the equaliser and the carrier recovery followed their own decisions, but the frequency offset "
    "and one gain a polarization were still fitted to the sent symbols"
)


def receive(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """Decode the stretch of a record that matches the reference symbols."""
    settings = ScCoherentSettings.parse(reference.settings, "the stored transmitter settings")
    symbols = Symbols.of_array(stored(reference, "symbols"))
    record, acquired, warnings = common.front_end(
        capture, _lanes(capture), symbols.values, settings, options
    )
    aligned = align(acquired, symbols, settings.equaliser.taps)
    sent, training = aligned.sent.values, settings.equaliser.training_symbols
    known = sent if training is None else _training(sent, training)
    recovered = equalise(acquired.signal, aligned.first, known, symbols.levels, settings.equaliser)

    counted = slice(training, None)
    schemes, clouds, soft = {}, {}, {}
    for row, name in enumerate(aligned.names):
        _check_lock(recovered.outputs[row, counted], sent[row, counted], name, training is None)
        outputs, noise = common.unbiased(recovered.outputs[row, counted], sent[row, counted])
        tally, llr, words = count(
            outputs, noise, symbols.levels, aligned.sent.indices[row, counted]
        )
        schemes[name], soft[name] = tally.result(), (llr, words)
        clouds[name.upper()] = outputs
    if training is None:
        for name, noise in zip(
            aligned.names, widely_linear_noise(recovered.outputs, sent), strict=True
        ):
            extra = {**schemes[name].extra, "snr_widely_linear_db": -10 * np.log10(noise)}
            schemes[name] = replace(schemes[name], extra=extra)

    conjugated, phase_rad = acquired.match.conjugated, recovered.phase_rad
    drift_hz = (
        (phase_rad[-1] - phase_rad[0]) / (2 * np.pi * len(phase_rad)) * settings.symbol_rate_hz
    )
    cfo_hz = acquired.centre_hz + (-drift_hz if conjugated else drift_hz)
    figures = {
        **common.link_figures(acquired, cfo_hz),
        "data_aided": training is None,
        "conjugated": conjugated,
        "swapped": _is_swapped(recovered.taps, aligned.names),
        "delay_s": acquired.start_s + acquired.match.delay * acquired.step_s,
    }
    symbol_s = 1 / settings.symbol_rate_hz
    return Result(
        schemes,
        figures,
        (*warnings, *aligned.warnings, _DATA_AIDED if training is None else _PARTLY_AIDED),
        lambda: common.panels(record, recovered.taps, phase_rad, symbol_s, clouds),
        lambda: Signals(
            {name: llr.T.ravel() for name, (llr, _) in soft.items()},
            {name: bits_of(words, len(llr)).ravel() for name, (llr, words) in soft.items()},
            {name.lower(): cloud for name, cloud in clouds.items()},
            channel_response(
                acquired.signal[:, aligned.first :][:, : 2 * len(phase_rad)]
                * phasor(-phase_rad.repeat(2)),
                sent,
            ),
            phase_rad,
        ),
    )


def _lanes(capture: Capture) -> tuple[str, ...]:
    """All four, or the two of a record of one polarization."""
    if len(capture.channels) != 2:
        return COHERENT_LANES
    is_y = {name.strip().upper() for name in capture.channels} == set(COHERENT_LANES[2:])
    return COHERENT_LANES[2:] if is_y else COHERENT_LANES[:2]


def _training(sent: Complex, symbols: int) -> Complex:
    if sent.shape[1] < symbols + LEAST_SYMBOLS:
        raise DecodeError(
            f"the record is too short: its {sent.shape[1]} symbols leave too few to count after "
            f"the {symbols} of equaliser.training_symbols"
        )
    return np.asarray(sent * (np.arange(sent.shape[1]) < symbols))


def _check_lock(outputs: Complex, sent: Complex, name: str, data_aided: bool) -> None:
    """In lock, every block of outputs holds much the same share of what was sent."""
    gains = (outputs * sent.conj()).real
    lost = common.bad_blocks(-gains, _LOCK_SYMBOLS, -max(gains.mean() / 2, 0.25))
    if lost.any():
        cause = "" if data_aided else "the carrier's phase slipped, "
        raise DecodeError(
            f"loss of lock in {lost.sum()} of {len(lost)} blocks of {name.upper()}: {cause}the "
            "signal is too weak or was interrupted, or the reference differs from it in part"
        )


def _is_swapped(taps: Complex, names: str) -> bool | None:
    """Whether X and Y arrive mostly on each other's lanes; unknown with one pair of lanes."""
    if taps.shape[1] == 1:
        return None
    energy = np.square(np.abs(taps)).sum(axis=2)
    own = sum(energy[row, "xy".index(name)] for row, name in enumerate(names))
    return bool(own < energy.sum() / 2)
