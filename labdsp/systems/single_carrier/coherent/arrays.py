"""The conventional receiver for plain arrays."""

import numpy as np
from numpy.typing import ArrayLike

from labdsp.records import COHERENT_LANES, Capture, Reference
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.result import Result
from labdsp.systems.single_carrier.coherent.receive import receive
from labdsp.systems.single_carrier.coherent.settings import NAME, ScCoherentSettings
from labdsp.systems.single_carrier.coherent.symbols import as_rows


def process_single_carrier(
    received: ArrayLike,
    symbols: ArrayLike,
    *,
    sample_rate_hz: float,
    symbol_rate_hz: float,
    roll_off: float,
    length_km: float | None = None,
    **equaliser: float,
) -> Result:
    """Decode a coherent record of single-carrier QAM against the symbols that were sent.

    The delay, frequency offset, clock, polarization state and conjugation are found. The result
    has the schemes "x" and "y", and says in `figures["data_aided"]` whether it is data-aided.

    Args:
        received: Complex (samples,), or two polarizations as rows or as columns.
        symbols: One period of square QAM at any scale, laid out likewise.
        sample_rate_hz: That of `received`.
        symbol_rate_hz: That of `symbols`.
        roll_off: That of the root-raised-cosine pulses.
        length_km: The length of standard fibre to undo. By default it is estimated.
        **equaliser: `taps`, `step` and `training_symbols`, as in a settings file's `[equaliser]`.

    Raises:
        SettingsError: An argument is not as described.
        DecodeError: The record gives no figure that can be trusted; the message says why.
    """
    values = {"symbol_rate_hz": symbol_rate_hz, "roll_off": roll_off, "equaliser": equaliser}
    settings = ScCoherentSettings.parse(values, "process_single_carrier")
    options = ReceiverOptions.parse({"length_km": length_km}, "process_single_carrier")
    field = as_rows(np.asarray(received), "received")
    field = field / (np.abs(field).max() or 1.0)
    lanes = np.stack([field.real, field.imag], 1, dtype=np.float32).reshape(2 * len(field), -1)
    count = len(lanes)
    capture = Capture(lanes, sample_rate_hz, COHERENT_LANES[:count], (1.0,) * count, (0.0,) * count)
    reference = Reference(NAME, settings.model_dump(mode="json"), {"symbols": np.asarray(symbols)})
    return receive(capture, reference, options)
