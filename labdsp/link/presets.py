"""Each system's default link, and the links that have names, as changes to `LinkSettings`."""

import math
from typing import Any

from labdsp.link.band import band_edges_hz
from labdsp.records import Transmission

LOOP_LINK: dict[str, Any] = {
    "launch_power_dbm": -3.0,
    "osnr_db": 12.0,
    "pdl_db": 0.0,
    # The one fitted setting: `python -m benchmarks loop_model` repeats the fit.
    "excess_noise_db": 1.3,
    "loop": {"circulations": 5},
    "scope": {"samples": 1_000_000},
}
"""The published 1000 km bench: 2 dB of PDL in the loop, and noise loaded to 12 dB."""

LAUNCH_POWER_LINK: dict[str, Any] = {
    **LOOP_LINK,
    "osnr_db": 200.0,
    "pdl_axes": "aligned",
    "loop": {**LOOP_LINK["loop"], "pdl_db": 0.0, "nonlinear": True},
}
"""Its launch-power sweep: no noise loading, and `pdl_db` is an attenuator in a transmitter arm."""

LINKS = {"loop-1000km": LOOP_LINK, "launch-power": LAUNCH_POWER_LINK}
"""By the names that `labdsp simulate` takes."""

_PLAIN: dict[str, Any] = {"pdl_db": 0.0, "pmd_ps_sqrt_km": 0.0}
_SHORT_REACH = _PLAIN | {"length_km": 0.0, "linewidth_hz": 0.0, "osnr_db": 40.0}
_SINGLE_CARRIER: dict[str, Any] = _PLAIN | {
    "osnr_db": 10.0,
    "length_km": 100.0,
    "channel_filter": False,
    "scope": {"sample_rate_hz": 25e9, "samples": 1_000_000},
}
SYSTEM_LINKS: dict[str, dict[str, Any]] = {
    "pt-ofdm": {},
    "sc-coherent": _SINGLE_CARRIER,
    "sc-alamouti": _SINGLE_CARRIER | {"detector": "heterodyne"},
    "dd-ofdm": {
        **_SHORT_REACH,
        "modulator": "iq",
        "detector": "amplified-photodiode",
        "transmitter": {"drive_vpi": 0.25, "carrier_db": -200.0},
        "launch_power_dbm": 0.0,
        "dgd_ps": 400.0,
        "pmd_ps_sqrt_km": 0.05,
        "linewidth_hz": 10e6,
        # A photocurrent peaks higher over its r.m.s. value than a field does.
        "scope": {"full_scale_rms": 7.0},
    },
    "turbo-pmd": {
        **_SHORT_REACH,
        "modulator": "on-off",
        "osnr_db": 15.0,
        "dgd_ps": 108.0,
        "filter_bandwidth_hz": 45e9,
        "electrical_bandwidth_hz": 20e9,
        "scope": {"samples": 1_000_000, "full_scale_rms": 6.0},
    },
}
_USUAL_RATES_HZ = (1e9, 30e9)
"""The usual scope and lasers suit AWG rates between these."""
_SCOPES_HZ, _SCOPE_OVER_EDGE = (25e9, 50e9, 80e9, 100e9, 160e9, 256e9), 3.0
"""A single carrier gets the slowest of these scopes that takes 1.5 samples a symbol."""


def default_link(transmission: Transmission) -> dict[str, Any]:
    """The system's link; for any other waveform, one that suits its outputs and its rate."""
    reference, rate_hz = transmission.reference, transmission.sample_rate_hz
    is_pam = reference.system == "sc-coherent" and len(transmission.outputs) == 1
    if reference.system == "sc-coherent" and not is_pam:
        edge_hz = band_edges_hz(transmission.waveform, rate_hz)[0]
        fast = [each for each in _SCOPES_HZ if each > _SCOPE_OVER_EDGE * edge_hz]
        scope = _SINGLE_CARRIER["scope"] | {"sample_rate_hz": min(fast, default=2 * rate_hz)}
        return _SINGLE_CARRIER | {"scope": scope}
    if reference.system in SYSTEM_LINKS and not is_pam:
        return SYSTEM_LINKS[reference.system]
    values: dict[str, Any] = {"modulator": "iq"} if {"XI", "I"} & {*transmission.outputs} else {}
    if delay_s := reference.settings.get("y_delay_s"):
        values["y_delay_s"] = delay_s
    elif is_pam or (len(transmission.outputs) == 1 and reference.system in ("ofdm", "dmt", "none")):
        values = _SHORT_REACH | {"modulator": "intensity"}
    if not _USUAL_RATES_HZ[0] <= rate_hz <= _USUAL_RATES_HZ[1]:
        values["scope"] = {"sample_rate_hz": 2.5 * rate_hz}
    if rate_hz < _USUAL_RATES_HZ[0]:
        values |= {"cfo_hz": rate_hz / 100, "linewidth_hz": 0}
        values["osnr_db"] = values.get("osnr_db", 25) + round(10 * math.log10(rate_hz / 12.5e9))
    return values
