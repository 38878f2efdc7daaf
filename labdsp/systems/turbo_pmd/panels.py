"""The diagnostic plots of one capture."""

import numpy as np

from labdsp._types import Integer, Real
from labdsp.analysis.exit_chart import trajectory
from labdsp.systems.result import Panel
from labdsp.systems.turbo_pmd.block import History
from labdsp.systems.turbo_pmd.detect import Detected

_BINS = 80
_SHOWN_BLOCKS = 4


def panels(piece: Detected, histories: list[History], line_bits: Integer) -> list[Panel]:
    """The samples and the LLRs are those of the first block."""
    pulse, channel, llr = piece.pulse, piece.channel, piece.detected["bcjr"][0]
    ages, time = np.arange(channel.memory + 1.0), pulse.time - piece.start
    response = {
        "measured": (time, pulse.height),
        "the table's taps": (ages, np.interp(ages, time, pulse.height)),
    }
    centres, counted = _histogram(piece.samples[0])
    fitted = np.exp(channel.log_density(np.maximum(centres, 1e-12))).mean(axis=1)
    densities = {"payload": (centres, counted), "learnt from the training": (centres, fitted)}
    by_bit = {f"sent {bit}": _histogram(llr[line_bits == bit]) for bit in (0, 1)}
    found = [
        Panel("Response to one bit", "Time (bits)", "Height", response),
        Panel("Samples", "Sample (span of the levels)", "Density", densities),
        Panel("BCJR's LLRs", "ln(P(1)/P(0))", "Density", by_bit),
    ]
    if not histories:
        return found
    shown = {f"block {n}": each for n, each in enumerate(histories[:_SHOWN_BLOCKS], 1)}
    steps = {name: trajectory(x.from_equaliser, x.from_decoder) for name, x in shown.items()}
    errors = {name: (np.arange(len(x.errors)) + 1.0, 1.0 * x.errors) for name, x in shown.items()}
    return [
        *found,
        Panel("EXIT trajectory", "From the decoder (bit)", "From the equaliser (bit)", steps),
        Panel("Wrong data bits", "Iteration", "Errors", errors),
    ]


def _histogram(values: Real) -> tuple[Real, Real]:
    density, edges = np.histogram(values, _BINS, density=True)
    return (edges[:-1] + edges[1:]) / 2, density
