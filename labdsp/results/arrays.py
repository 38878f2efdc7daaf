"""What was sent and what was decoded, as the variables of a .mat file."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from labdsp._types import Array
from labdsp.records import Transmission
from labdsp.systems import get_system
from labdsp.systems.result import Result


def of_transmission(transmission: Transmission) -> dict[str, Any]:
    """The waveform, one period's bits and symbols, and all else that the transmit file holds."""
    reference = transmission.reference
    sent = get_system(reference.system).sent(reference)
    return {
        "waveform": transmission.waveform.T,
        "markers": transmission.markers.T,
        "sample_rate_hz": float(transmission.sample_rate_hz),
        "outputs": np.array(transmission.outputs),
        "system": reference.system,
        "settings_json": json.dumps(reference.settings),
        **_named("sent_bits", sent.sent_bits),
        **_named("sent_symbols", sent.symbols),
        **_named("reference", reference.arrays),
    }


def of_result(result: Result, *, simulated: bool) -> dict[str, Any]:
    """The arrays behind a capture's figures. What its receiver does not give is left out."""
    signals = result.signals()
    subcarriers = result.figures.get("subcarriers")
    optional = {
        "channel": signals.channel,
        "subcarriers": None if subcarriers is None else np.array(subcarriers, float),
        "phase_rad": signals.phase_rad,
    }
    return {
        "schemes": np.array(list(result.schemes)),
        "simulated": float(simulated),
        "results_json": json.dumps(result.to_json()),
        **_named("llr", signals.llr),
        **_named("sent_bits", signals.sent_bits),
        **_named("decided_bits", signals.decided_bits),
        **_named("symbols", signals.symbols),
        **{name: array for name, array in optional.items() if array is not None},
    }


def _named(kind: str, arrays: Mapping[str, Array]) -> dict[str, Array]:
    return {f"{kind}_{name}": array for name, array in arrays.items()}
