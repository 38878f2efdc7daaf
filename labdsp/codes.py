"""Polarization-time codes and constellations on paper and in simulation; see docs/codes.md."""

from labdsp.analysis.code_theory import (
    asymptotic_gain_db,
    block_code_gain_db,
    is_pdl_immune,
    minimum_distance,
    pairwise_bound,
    union_bound,
)
from labdsp.analysis.monte_carlo import ber_curve, find_threshold
from labdsp.analysis.pdl_law import pdl_distribution
from labdsp.coding.constellation import Constellation
from labdsp.coding.pt_codes import Code, named_code
from labdsp.io.code_file import read_code
from labdsp.studies.shaping import (
    DecodedLink,
    OfdmLink,
    search_by_decoding,
    search_by_gmi,
    shaped_code,
)
from labdsp.studies.symbol_link import lumped_trial

__all__ = [
    "Code",
    "Constellation",
    "DecodedLink",
    "OfdmLink",
    "asymptotic_gain_db",
    "ber_curve",
    "block_code_gain_db",
    "find_threshold",
    "is_pdl_immune",
    "lumped_trial",
    "minimum_distance",
    "named_code",
    "pairwise_bound",
    "pdl_distribution",
    "read_code",
    "search_by_decoding",
    "search_by_gmi",
    "shaped_code",
    "union_bound",
]
