"""From a raw segment to LLRs. There is no payload to look at."""

from dataclasses import dataclass
from typing import get_args

import numpy as np

from labdsp._types import Real
from labdsp.dsp.chi_square import ChiSquareChannel, learn_channel
from labdsp.dsp.turbo import Detector, Equaliser
from labdsp.frontend.lanes import RawLanes
from labdsp.systems.turbo_pmd import acquire
from labdsp.systems.turbo_pmd.frame import Frame


@dataclass(frozen=True, eq=False)
class Detected:
    """Whole periods of a record, which share one clock and one channel table.

    Attributes:
        start: The sampling instant, on the time axis of `pulse`.
        samples: (periods, line bits + memory), as `channel.metrics` takes them.
        detected: By detector, the LLRs (periods, line bits) that it finds without the code.
        length: The samples of the record that it uses up.
    """

    pulse: acquire.Pulse
    start: float
    channel: ChiSquareChannel
    samples: Real
    detected: dict[str, Real]
    sfo_ppm: float
    length: int


def detect(lanes: RawLanes, frame: Frame) -> Detected:
    """Recover the clock, learn the channel from the training, and run each detector."""
    receiver = frame.block.settings.receiver
    stream = acquire.recover_clock(lanes.counts[0], lanes.sample_rate_hz, frame)
    pulse = acquire.find_pulse(stream, frame.training)
    start = acquire.choose_instant(stream, pulse, frame.training, receiver)
    readings, known = stream.readings(start), len(frame.training)
    learnt = learn_channel(readings[:, :known], frame.training, receiver.memory, receiver.degrees)
    # The block's last bits reach into the readings of the training that follows.
    samples = learnt.samples(np.hstack([readings[:, known:], readings[:, : receiver.memory]]))
    detected = _each_detector(learnt.channel, samples, frame)
    length = stream.next_piece(start)
    return Detected(pulse, start, learnt.channel, samples, detected, stream.sfo_ppm, length)


def _each_detector(channel: ChiSquareChannel, samples: Real, frame: Frame) -> dict[str, Real]:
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
