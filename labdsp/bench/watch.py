"""Figures from a bench, one record after another."""

import time
from collections.abc import Iterator
from typing import Any

from labdsp._api import process
from labdsp.bench.bench import Bench
from labdsp.bench.levels import CLIPPED_SHARE, SignalError
from labdsp.errors import DecodeError

_SWEEP_INTERVAL_S = 5.0
"""An OSA is slower than a scope, so its reading stands for this long."""


def watch(bench: Bench) -> Iterator[dict[str, Any]]:
    """A reading of each new record, without end.

    A dark or undecodable signal is a reading too, since that is where aligning starts.
    """
    sweep_at, osnr_db = time.monotonic(), None
    while True:
        reading: dict[str, Any] = {"ok": True, "error": None, "simulated": bench.is_simulated}
        try:
            is_due = time.monotonic() >= sweep_at
            capture = bench.capture({}, with_spectrum=is_due)
            if is_due:
                sweep_at = time.monotonic() + _SWEEP_INTERVAL_S
                osnr_db = capture.metadata["osnr_db"]
            facts, lanes = capture.metadata, capture.channels
            clipped = zip(lanes, facts["adc_clipped"], strict=True)
            reading |= {
                "time": capture.time,
                "osnr_db": osnr_db,
                "adc_fill": dict(zip(lanes, facts["adc_fill"], strict=True)),
                "clipped": [lane for lane, share in clipped if share > CLIPPED_SHARE],
            }
            reading |= process(capture).to_json()
        except (SignalError, DecodeError) as error:
            reading |= {"ok": False, "error": str(error)}
        yield reading
