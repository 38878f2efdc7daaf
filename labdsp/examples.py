"""Small simulated records with each stage's result, for trying one stage of a receiver."""

from types import SimpleNamespace

import numpy as np

from labdsp import single_carrier, stages
from labdsp._api import simulate, transmit

__all__ = ["ofdm_chain", "single_carrier_chain"]


def ofdm_chain() -> SimpleNamespace:
    """The published frame at an OSNR of 15 dB and a CFO of 400 MHz, taken through `labdsp.stages`.

    Returns:
        The `capture`, its `frame` and `payload`, and what the stages make of them: the `lanes`,
            `spectra`, lane `errors`, `lock`, `field`, `record`, `channel` and common `phase_rad`,
            the `grid` without that phase, and the `decoded` schemes.

    Example:
        >>> ofdm_chain().capture.simulated
        True
    """
    link = {"osnr_db": 15, "cfo_hz": 4e8, "pdl_db": 3, "scope": {"samples": 300_000}}
    x = SimpleNamespace(capture=simulate(transmit(), link, rng=0))
    x.frame, x.payload = stages.frame_and_payload(x.capture.reference)
    x.lanes = stages.select_lanes(x.capture)
    x.spectra = stages.transform(x.lanes, x.frame)
    x.record = stages.synchronise(x.lanes, x.frame)
    x.errors, x.lock = x.record.errors, x.record.lock
    band = (x.lock.carrier_hz, x.frame.edge_hz, x.lock.dispersion_s2)
    x.field = stages.downconvert(x.spectra, x.errors, *band)
    grid = stages.to_grid(x.record.windows)
    x.channel = stages.estimate_channel(grid, x.frame, x.record.symbols)
    x.phase_rad = stages.pilot_phase(grid, x.frame, x.record.symbols, x.channel)
    x.grid = stages.derotate(grid, x.phase_rad)
    x.decoded = stages.decode(x.grid, x.frame, x.channel)
    return x


def single_carrier_chain() -> SimpleNamespace:
    """DP-QPSK at 6 GBd with a CFO of 400 MHz, taken through `labdsp.single_carrier`.

    Returns:
        The `capture` and its `patterns`, and what the stages make of them: the `record`, what
            `synchronise` has `found`, its `signal`, the `known` symbols (polarizations, symbols)
            as they lie in that signal, the `trained` equaliser, its `outputs`, and what `recover`
            has `decoded`.

    Example:
        >>> single_carrier_chain().capture.simulated
        True
    """
    sent = transmit({"period_symbols": 4096}, system="sc-coherent")
    link = {"osnr_db": 15, "cfo_hz": 4e8, "pdl_db": 0, "scope": {"samples": 100_000}}
    x = SimpleNamespace(capture=simulate(sent, link, rng=0))
    x.patterns = single_carrier.read_patterns(np.asarray(sent.reference.arrays["symbols"]))
    pulse = single_carrier.PulseSettings(symbol_rate_hz=6e9, roll_off=0.1)
    x.record, _ = single_carrier.front_end(x.capture, pulse)
    x.found = single_carrier.synchronise(x.record, x.patterns)
    x.signal, x.trained = x.found.acquired.signal, x.found.trained
    x.known = x.found.sent(x.found.places())
    x.outputs = single_carrier.equalise(x.signal, x.trained, x.known).outputs
    x.decoded = single_carrier.recover(x.found)
    return x
