"""Polarization-time coded OFDM over a 1000 km recirculating loop.

After Awwad, Jaouën and Rekaya-Ben Othman, Optics Express 21(19), 22773 (2013). Quadruples are for
the schemes in the order of `CODE_NAMES`: uncoded, silver, golden, alamouti.
"""

from collections.abc import Iterator

from labdsp.studies.plan import Finding, Plan
from labdsp.studies.pt_ofdm import launch_power, loop, lumped


def run(plan: Plan) -> Iterator[Finding]:
    """The study."""
    yield from lumped.distances()
    yield from lumped.penalties(plan)
    yield from lumped.coding_gains(plan)
    yield from lumped.ber_curves(plan)
    yield from loop.states(plan)
    yield from loop.records(plan)
    yield from launch_power.sweep(plan)
