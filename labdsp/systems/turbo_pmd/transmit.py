"""The AWG's waveform: one sample a bit, at the line rate."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from labdsp._types import Integer
from labdsp.records import Reference, Transmission
from labdsp.systems.fec_settings import FecSettings
from labdsp.systems.payload import draw_bits
from labdsp.systems.period import GRANULARITY, LEAST_SAMPLES
from labdsp.systems.result import Signals
from labdsp.systems.turbo_pmd.block import BlockFormat
from labdsp.systems.turbo_pmd.frame import Frame, restore, store
from labdsp.systems.turbo_pmd.settings import MOST_CHANNEL_MEMORY, TurboPmdSettings

_KNOWN_BITS_SEED = 2006
"""The training does not follow the payload's seed, so a wrong payload can be named as such."""
_MARKER_BITS = 256
_INTERLEAVING = {"interleaver", "interleaver_frames"}


def transmit(settings: TurboPmdSettings, rng: np.random.Generator) -> Transmission:
    """One period with a random payload."""
    for warning in settings.warnings():
        logging.getLogger("labdsp").warning("warning: %s", warning)
    settings, data, fec_arrays = draw_bits(settings, _fec(settings), settings.data_bits, rng)
    frame = Frame(_training(settings), BlockFormat.draw(settings, rng))
    bits = np.concatenate([frame.training, frame.block.line_bits(frame.block.code_bits(data))])
    markers = np.zeros((2, len(bits)), np.uint8)
    markers[:, :_MARKER_BITS] = 1  # a period is one frame
    reference = store(frame, data)
    return Transmission(
        2 * bits[None].astype(np.float32) - 1,
        settings.line_rate_bps,
        ("DATA",),
        markers,
        replace(reference, arrays={**reference.arrays, **fec_arrays}),
    )


def data_rate_hz(reference: Reference) -> float:
    """Line bits a second, without the training."""
    frame, _ = restore(reference)
    settings = frame.block.settings
    return settings.line_rate_bps * settings.line_bits / frame.period_bits


def sent(reference: Reference) -> Signals:
    """The block's bits on the line, and the data that the turbo loop is to find in them."""
    frame, data = restore(reference)
    line = frame.block.line_bits(frame.block.code_bits(data))
    return Signals(sent_bits={"line": line, "data": data}, symbols={"line": line.astype(float)})


def summarise(transmission: Transmission) -> dict[str, Any]:
    """The true rates. The net rate allows for the training and every code."""
    frame, _ = restore(transmission.reference)
    settings, facts = frame.block.settings, {}
    useful_bits = settings.data_bits
    if settings.fec:
        from labdsp.systems import fec

        outermost = fec.restore(settings.fec, transmission.reference.arrays)
        frames = outermost.frames_in(settings.data_bits)
        useful_bits = frames * len(outermost.message_positions)
        facts = {"fec": str(outermost), "fec_rate": outermost.rate, "fec_frames": frames}
    return {
        "raw_rate_bps": settings.line_rate_bps,
        "net_rate_bps": settings.line_rate_bps * useful_bits / frame.period_bits,
        "code_rate": settings.code_rate,
        "block_bits": settings.line_bits,
        "training_bits": len(frame.training),
        **facts,
    }


def _training(settings: TurboPmdSettings) -> Integer:
    """Random bits, as many more than asked for as make a period that AWGs accept."""
    period = max(settings.line_bits + settings.training_bits, LEAST_SAMPLES)
    count = period + -period % GRANULARITY - settings.line_bits
    training = np.random.default_rng(_KNOWN_BITS_SEED).integers(2, size=count, dtype=np.uint8)
    training[-MOST_CHANNEL_MEMORY - 1 :] = 0
    return training


def _fec(settings: TurboPmdSettings) -> FecSettings | None:
    table = settings.fec
    if table and table.family == "reed-solomon" and not table.model_fields_set & _INTERLEAVING:
        # The decoder's errors come in short bursts, which spoil fewest bytes if left together.
        return table.replace(interleaver="none")
    return table
