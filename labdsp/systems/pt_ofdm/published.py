"""The link settings of the published 1000 km bench. `LoopModel`'s defaults are its loop."""

from typing import Any

LOOP_LINK: dict[str, Any] = {
    "launch_power_dbm": -3.0,
    "osnr_db": 12.0,
    "pdl_db": 0.0,
    # The one fitted setting: `python -m benchmarks loop_model` repeats the fit.
    "excess_noise_db": 1.3,
    "loop": {"circulations": 5},
    "scope": {"samples": 1_000_000},
}
"""The distributions of Q and PDL: 2 dB of PDL in the loop, and noise loaded to 12 dB."""

LAUNCH_POWER_LINK: dict[str, Any] = {
    **LOOP_LINK,
    "osnr_db": 200.0,
    "pdl_axes": "aligned",
    "loop": {**LOOP_LINK["loop"], "pdl_db": 0.0, "nonlinear": True},
}
"""The launch-power sweep: no noise loading, and `pdl_db` is an attenuator in a transmitter arm."""

LINKS = {"loop-1000km": LOOP_LINK, "launch-power": LAUNCH_POWER_LINK}
"""By the names that `labdsp simulate` takes."""
