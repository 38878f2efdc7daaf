"""From a raw record to figures."""

import functools
from dataclasses import replace
from typing import get_args

import numpy as np

from labdsp._types import Real
from labdsp.dsp.chi_square import ChiSquareChannel, learn_channel
from labdsp.dsp.turbo import Detector, Equaliser
from labdsp.records import Capture, Reference
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.lanes import select_lanes
from labdsp.systems.result import Result, Signals
from labdsp.systems.turbo_pmd import acquire, count
from labdsp.systems.turbo_pmd.block import History
from labdsp.systems.turbo_pmd.frame import LANE, Frame, restore
from labdsp.systems.turbo_pmd.panels import panels


def receive(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """Each detector's figures on the line bits, and the turbo loop's on the data bits."""
    frame, data = restore(reference)
    block, settings, receiver = frame.block, frame.block.settings, frame.block.settings.receiver
    lanes = select_lanes(capture, (LANE,), options.skew_ps)

    stream = acquire.recover_clock(lanes.counts[0], lanes.sample_rate_hz, frame)
    pulse = acquire.find_pulse(stream, frame.training)
    start = acquire.choose_instant(stream, pulse, frame.training, receiver)
    readings, known = stream.readings(start), len(frame.training)
    learnt = learn_channel(readings[:, :known], frame.training, receiver.memory, receiver.degrees)
    channel = learnt.channel
    # The block's last bits reach into the readings of the training that follows.
    samples = learnt.samples(np.hstack([readings[:, known:], readings[:, : receiver.memory]]))
    detected = _detect(channel, samples, frame)

    line_bits = block.line_bits(block.code_bits(data))
    count.check_lock((detected["bcjr"] > 0) != line_bits)
    exact = {"bcjr": channel} if receiver.max_star != "max-log" else {}
    schemes = {
        x: count.count_line_bits(llr, line_bits, exact.get(x)) for x, llr in detected.items()
    }
    schemes["bcjr"] = replace(schemes["bcjr"], snr_db=channel.snr_db)
    warnings = (*lanes.warnings, *settings.warnings(), *count.mismatch_warnings(schemes["bcjr"]))
    figures = {
        "sfo_ppm": stream.sfo_ppm,
        "channel_levels": channel.levels,
        "noise_variance": channel.variance,
    }

    last: str = receiver.detector
    histories, data_llr = [], detected[last]
    if settings.coded:
        histories = [History.watch(block, block.iterate(channel.metrics(x)), data) for x in samples]
        last, data_llr = "turbo", np.stack([each.data for each in histories])
        schemes[last], detected[last] = count.count_data_bits(histories, data), data_llr
    if settings.fec:
        schemes[last], figures["fec"] = count.after_fec(
            schemes[last], settings.fec, reference, data_llr, data
        )
    shown = (pulse, start, channel, samples[0], detected["bcjr"][0], line_bits, histories)

    def signals() -> Signals:
        llr = {name: each.ravel() for name, each in detected.items()}
        sent = {x: np.tile(data if x == "turbo" else line_bits, len(samples)) for x in llr}
        seen = samples[:, np.abs(channel.taps).argmax() :][:, : len(line_bits)].ravel()
        return Signals(llr, sent, dict.fromkeys(llr, seen), channel.taps)

    return Result(schemes, figures, warnings, functools.partial(panels, *shown), signals)


def _detect(channel: ChiSquareChannel, samples: Real, frame: Frame) -> dict[str, Real]:
    """By detector, the ratios (periods, line bits) that it finds with no help from a code."""
    settings = frame.block.settings
    cursor = int(np.abs(channel.taps).argmax())
    found = {
        x: np.empty((len(samples), settings.line_bits), np.float32) for x in get_args(Detector)
    }
    for period, metrics in enumerate(map(channel.metrics, samples)):
        for name, llr in found.items():
            equaliser = Equaliser(metrics, name, settings.receiver.max_star, cursor=cursor)
            llr[period] = equaliser.detect(settings.line_bits)
    return found
