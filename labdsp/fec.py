"""Error-correcting codes on arrays, for use outside a transmitter. See docs/fec.md."""

from labdsp.coding.fec.bch import Bch
from labdsp.coding.fec.interleaver import Interleaver
from labdsp.coding.fec.ldpc import Ldpc
from labdsp.coding.fec.ldpc_families import (
    affine_plane,
    difference_system,
    girth_8,
    product_of_designs,
)
from labdsp.coding.fec.parity_check import ParityCheck
from labdsp.coding.fec.reed_solomon import ReedSolomon
from labdsp.coding.fec.repeat_accumulate import repeat_accumulate, substitute_addresses
from labdsp.coding.matcher import Matcher
from labdsp.io.ldpc_files import read_address_table, read_alist, write_alist

__all__ = [
    "Bch",
    "Interleaver",
    "Ldpc",
    "Matcher",
    "ParityCheck",
    "ReedSolomon",
    "affine_plane",
    "difference_system",
    "girth_8",
    "product_of_designs",
    "read_address_table",
    "read_alist",
    "repeat_accumulate",
    "substitute_addresses",
    "write_alist",
]
