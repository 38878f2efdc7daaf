"""Turbo equalisation of first-order PMD, after Jäger, Rankl, Speidel, Bülow and Buchali (2006).

Every OSNR is the paper's own, `model_osnr_db`, and d is the DGD over the line's bit period.
"""

from collections.abc import Iterator

from labdsp.studies.plan import Finding, Plan
from labdsp.studies.turbo_pmd import captures, convergence, decoding, uncoded


def run(plan: Plan) -> Iterator[Finding]:
    """The study."""
    for part in (uncoded, convergence, decoding, captures):
        yield from part.run(plan)
