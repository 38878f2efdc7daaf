"""LDPC-coded OFDM with direct detection against first-order PMD, after Djordjevic (2007).

SNR is a subcarrier's symbol energy over N0 before fading, and BW is the transform's sample rate.
"""

from collections.abc import Iterator

from labdsp.studies.dd_ofdm import captures, coded, codes, uncoded
from labdsp.studies.plan import Finding, Plan


def run(plan: Plan) -> Iterator[Finding]:
    """The study."""
    for part in (codes, uncoded, coded, captures):
        yield from part.run(plan)
