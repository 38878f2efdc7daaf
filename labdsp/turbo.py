"""Turbo equalisation at one sample a bit; see docs/systems/turbo-pmd.md."""

from labdsp.dsp.chi_square import ChiSquareChannel
from labdsp.dsp.turbo import Equaliser
from labdsp.systems.turbo_pmd.model import SymbolLink

__all__ = ["ChiSquareChannel", "Equaliser", "SymbolLink"]
