"""Frames that are each sent with a gain of their own, as when a script scales each to its peak."""

import numpy as np

from labdsp._types import Complex, Integer
from labdsp.systems.ofdm.channel.training import align_phases, training_places
from labdsp.systems.ofdm.frame import Frame
from labdsp.systems.ofdm.sync.timing import Lock, responses_in


def levelled(windows: Complex, frame: Frame, lock: Lock, symbols: Integer) -> Complex:
    """Windows (FFT size, outputs, symbols) without the gain that each frame's training shows."""
    if not frame.has_own_gains:
        return windows
    responses = responses_in(windows, frame, lock, symbols)
    power = np.square(np.abs(responses)).mean(axis=(0, 1, 2))
    factors = np.sqrt(power.mean() / power)
    if frame.is_real:  # nothing else would follow the phase
        factors = factors * align_phases(responses)[0]
    trained = symbols[training_places(frame, symbols)[0]] // frame.frame_symbols
    own = np.searchsorted(trained, symbols // frame.frame_symbols)
    return np.asarray(windows * factors.take(own, mode="clip"), np.complex64)
