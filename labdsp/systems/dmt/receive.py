"""The OFDM receiver on a DMT frame, with the SNR in the form that loading takes."""

from dataclasses import replace

import numpy as np

from labdsp.records import Capture, Reference
from labdsp.systems.imported import receive as imported
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.payload import stored
from labdsp.systems.result import Result


def receive(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """Decode a record. Each subcarrier's SNR is given for an even share of the power."""
    result = imported.receive(capture, reference, options)
    rows = np.searchsorted(stored(reference, "subcarriers"), result.figures["subcarriers"])
    gains = np.abs(stored(reference, "gains")[rows, 0])
    snr_db = result.figures["subcarrier_snr_db"] - 20 * np.log10(np.where(gains > 0, gains, 1))
    return replace(
        result, figures={**result.figures, "subcarrier_snr_db": snr_db.round(2).tolist()}
    )
