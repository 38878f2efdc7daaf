"""The single-carrier receiver for plain arrays."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from labdsp.errors import SettingsError
from labdsp.frontend.fibre import FibreSettings
from labdsp.records import COHERENT_LANES, Capture, Reference
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.result import Result
from labdsp.systems.single_carrier.coherent.pattern import as_rows
from labdsp.systems.single_carrier.coherent.receive import receive
from labdsp.systems.single_carrier.coherent.settings import NAME, ScCoherentSettings
from labdsp.systems.single_carrier.coherent.transmit import (
    as_symbols,
    prbs_symbols,
    subcarriers_reference,
)


def process_single_carrier(
    received: ArrayLike,
    symbols: ArrayLike | str | None = None,
    *,
    sample_rate_hz: float,
    symbol_rate_hz: float,
    roll_off: float = 0.1,
    length_km: float | None = None,
    constellation: str | Sequence[str] | ArrayLike | None = None,
    labels: Sequence[int] | None = None,
    carrier_hz: float | None = None,
    uncounted: Sequence[Sequence[int]] = (),
    subcarriers: int = 1,
    subcarrier_spacing_hz: float | None = None,
    pilot_spacing: int | None = None,
    fibre: FibreSettings | Mapping[str, Any] | None = None,
    **equaliser: float | str,
) -> Result:
    """Decode a single-carrier record: coherent, direct-detection PAM, or QAM on a subcarrier.

    The delay, CFO, clock, polarization state, conjugation, IQ skew and constellation are found.
    Pilots and headers among the symbols are recognised, and not counted.

    Args:
        received: Complex (samples,), or two polarizations as rows or as columns; one real lane;
            or the real rows or columns I, Q or XI, XQ, YI, YQ.
        symbols: One period at any scale, laid out likewise. With a `constellation`, they may be
            bits, labels, or a name such as "prbs15". None decodes blindly, and gives no BER.
        sample_rate_hz: That of `received`. It may equal the symbol rate.
        symbol_rate_hz: That of `symbols`.
        roll_off: That of the root-raised-cosine pulses. For rectangular pulses, give 1.
        length_km: The length of standard fibre to undo. By default it is estimated.
        constellation: A name such as "16qam", "8psk", "4pam" or "ook"; two names, for X and Y; or
            the points (points,). By default it is found from the symbols.
        labels: Each point's bits as a number, the first most significant. By default, its index.
        carrier_hz: The subcarrier's frequency in a real lane. For QAM it is found if not given.
            In a complex record it picks one of several subcarriers, and may be negative.
        uncounted: Further symbols of the period that are not data, each as (start, stop) or
            (start, stop, step).
        subcarriers: How many digital subcarriers to decode together. `symbols` is then
            (subcarriers, polarizations, symbols), from the lowest subcarrier up.
        subcarrier_spacing_hz: By default they just touch.
        pilot_spacing: If given, the receiver knows only the pilots, and any header.
        fibre: The fibre that was passed. With `steps_per_span`, it is back-propagated.
        **equaliser: `taps`, `step`, `track`, `training_symbols` and `widely_linear`, as in a
            settings file's `[equaliser]`. `widely_linear=True` also undoes the transmitter's IQ
            imbalance and skew. For direct detection, `kind` may be "dfe", "volterra" or "mlse".

    Returns:
        The schemes "x" and, if there is a second polarization, "y".

    Raises:
        SettingsError: An argument is not as described.
        DecodeError: The record gives no figure that can be trusted; the message says why.

    Example:
        >>> rng = np.random.default_rng(0)
        >>> sent = rng.choice([-3, -1, 1, 3], 8192)
        >>> lane = sent + rng.normal(0, 0.05 * 5**0.5, 8192)
        >>> result = process_single_carrier(lane, sent, sample_rate_hz=1e9, symbol_rate_hz=1e9)
        >>> round(result.schemes["x"].snr_db)
        26
    """
    values: dict[str, Any] = {
        "symbol_rate_hz": symbol_rate_hz,
        "roll_off": roll_off,
        "equaliser": equaliser,
        "blind": symbols is None,
        "carrier_hz": carrier_hz,
        "uncounted": uncounted,
        "subcarriers": subcarriers,
        "subcarrier_spacing_hz": subcarrier_spacing_hz,
        "pilot_spacing": pilot_spacing,
        "labels": [] if labels is None else np.ravel(labels).tolist(),
    }
    if constellation is not None:
        given = np.ravel(constellation)
        if given.dtype.kind in "biufc":
            values["points"] = np.stack([given.real, given.imag], 1).tolist()
        else:
            values["constellation"] = given.tolist()
    settings = ScCoherentSettings.parse(values, "process_single_carrier")
    given_options = {"length_km": length_km, "fibre": fibre or {}}
    options = ReceiverOptions.parse(given_options, "process_single_carrier")
    if not 0 < sample_rate_hz < np.inf:
        raise SettingsError(f"sample_rate_hz must be positive, got {sample_rate_hz}")

    arrays = {}
    if isinstance(symbols, str):
        arrays["symbols"] = prbs_symbols(symbols, settings)
    elif symbols is not None:
        arrays["symbols"] = as_symbols(np.asarray(symbols), settings, "the symbols")
    if subcarriers > 1:
        arrays |= subcarriers_reference(list(arrays["symbols"]), settings).arrays
    field = as_rows(np.asarray(received), "received")
    field = field / (np.abs(field).max() or 1.0)
    lanes = np.stack([field.real, field.imag], 1, dtype=np.float32).reshape(2 * len(field), -1)
    count = 1 if len(field) == 1 and not lanes[1].any() else len(lanes)
    capture = Capture(
        lanes[:count], sample_rate_hz, COHERENT_LANES[:count], (1.0,) * count, (0.0,) * count
    )
    return receive(capture, Reference(NAME, settings.as_stored(), arrays), options)
