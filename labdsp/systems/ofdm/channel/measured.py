"""The channel in its noise, as a result keeps it."""

import numpy as np

from labdsp.analysis import snr_matrix
from labdsp.analysis.measured_channel import MeasuredChannel, spread_over
from labdsp.dsp.whitening import product, whitening_matrices
from labdsp.systems.ofdm.channel.estimate import ChannelEstimate
from labdsp.systems.ofdm.frame import Frame


def measured_channel(
    channel: ChannelEstimate, frame: Frame, combine: bool
) -> MeasuredChannel | None:
    """As the detector meets it; None unless two polarizations are sent and received."""
    if channel.matrices.shape[1:] != (2, 2):
        return None
    whitened = product(whitening_matrices(channel.noise), channel.matrices)
    if channel.whiteners is not None:  # the polarization turned, so each row takes another moment
        rows, blocks = channel.whiteners.shape[:2]
        moments = (spread_over(rows) * blocks).astype(int)
        whitened = product(channel.whiteners[np.arange(rows), moments], whitened)
    bins, bandwidth_hz = frame.subcarriers, len(frame.subcarriers) * frame.spacing_hz
    if frame.cells:
        is_data = np.all(np.any(frame.cells.is_counted, axis=2), axis=1)
        gains = frame.cells.gains * np.sqrt(frame.cells.energy)
        bins, whitened = bins[is_data], (whitened * gains[:, None])[is_data]
    snr = snr_matrix.of_channel(whitened)
    if combine and frame.hermitian:
        upper = (bins > 0) & np.isin(-bins, bins)
        mirrors = snr[np.searchsorted(bins, -bins[upper])] * snr_matrix.CONJUGATE
        bins, snr, bandwidth_hz = bins[upper], snr[upper] + mirrors, bandwidth_hz / 2
    if not len(bins):
        return None
    return MeasuredChannel(bins, frame.spacing_hz, snr, bandwidth_hz, hermitian=frame.hermitian)
