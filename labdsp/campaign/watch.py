"""Figures from a bench, one record after another."""

from collections.abc import Iterator
from typing import Any

from labdsp.campaign.bench import Bench
from labdsp.campaign.levels import CLIPPED_SHARE, SignalError
from labdsp.errors import DecodeError
from labdsp.systems.api import process


def watch(bench: Bench) -> Iterator[dict[str, Any]]:
    """A reading of each new record, without end.

    A dark or undecodable signal is a reading too, since that is where aligning starts.
    """
    while True:
        reading: dict[str, Any] = {"ok": True, "error": None, "simulated": bench.is_simulated}
        try:
            capture = bench.capture({})
            facts, lanes = capture.metadata, capture.channels
            clipped = zip(lanes, facts["adc_clipped"], strict=True)
            reading |= {
                "time": capture.time,
                "osnr_db": facts["osnr_db"],
                "adc_fill": dict(zip(lanes, facts["adc_fill"], strict=True)),
                "clipped": [lane for lane, share in clipped if share > CLIPPED_SHARE],
            }
            reading |= process(capture).to_json()
        except (SignalError, DecodeError) as error:
            reading |= {"ok": False, "error": str(error)}
        yield reading
