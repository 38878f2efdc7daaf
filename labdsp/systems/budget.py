"""The SNR budget: where the SNR went, from the share of the noise that each cause accounts for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy.fft
from scipy import special

from labdsp._types import Array, Real
from labdsp.analysis.panels import Panel

CAUSES = {
    "optical": "optical noise",
    "phase": "phase noise",
    "isi": "interference between symbols",
    "transmitter": "transmitter distortion",
    "scope": "the scope",
}
"""By the word in each one's JSON key."""
_ADVICE = {
    "phase": "check the lasers' linewidth, or use shorter symbols",
    "isi": "check for reflections, delays and dispersion that outlast the prefix or the equaliser",
    "transmitter": "check the drive level, the clipping and the bias, and then the launch power, "
    "since the fibre's nonlinearity looks the same",
    "scope": "set its vertical scale so that the signal fills it without clipping",
}
_WARNED_DB = 1.0
_UNSEEN = 1e-4
_NEGLIGIBLE = 1e-3
"""A loss is not worth a warning while its noise is weaker than this share of the signal."""
_BLOCKS, _BLOCK = 16, 256
_RAIL_SAMPLES = 1 << 15


def budget_figures(shares: Mapping[str, float], snr: float) -> dict[str, Any]:
    """By JSON key: the SNR, that which each cause alone would allow, and the loss."""
    figures: dict[str, Any] = {"snr_total_db": 10 * np.log10(snr)}
    for name in CAUSES:
        share = shares.get(name, 0.0)
        figures[f"snr_{name}_db"] = 10 * np.log10(snr / share) if share > _UNSEEN else None
    if not shares:
        return figures | {"snr_loss_db": None, "snr_loss_cause": None}
    # Where no optical noise is seen, as on an electrical link, the floor is the scope's.
    floor = shares["optical" if shares["optical"] > _UNSEEN else "scope"]
    return figures | {
        "snr_loss_db": -10 * np.log10(floor) if floor > _UNSEEN else None,
        "snr_loss_cause": max(_ADVICE, key=shares.__getitem__),
    }


def budget_warnings(
    shares: Mapping[str, float], snr: float, least_db: float = _WARNED_DB
) -> tuple[str, ...]:
    """Name the likeliest cause of an SNR that is well below what the noise floor allows."""
    figures = budget_figures(shares, snr)
    loss_db, cause = figures["snr_loss_db"], figures["snr_loss_cause"]
    if not shares or 1 - shares["optical"] < _NEGLIGIBLE * snr:
        return ()
    if loss_db is None or (cause == "scope" and figures["snr_optical_db"] is None):
        size = "no optical noise is seen"
    elif loss_db < max(least_db, 10 * np.log10(1 + 5 * shares["doubt"])):
        return ()
    else:
        size = f"by {loss_db:.1f} dB"
    return (
        f"the SNR is lower than the noise floor allows ({size}), most likely through "
        f"{CAUSES[cause]}: {_ADVICE[cause]}",
    )


def budget_panels(figures: Mapping[str, Any], axis: str, ends: Real) -> list[Panel]:
    """The SNR that each cause alone would allow, as lines between two `ends` of an axis."""
    if figures["snr_loss_cause"] is None:
        return []
    levels = {
        f"{cause}, {level:.1f} dB": (ends, np.full(2, level))
        for name, cause in {"total": "all together", **CAUSES}.items()
        if (level := figures[f"snr_{name}_db"]) is not None
    }
    loss_db = figures["snr_loss_db"]
    title = "SNR budget" + ("" if loss_db is None else f": {loss_db:.1f} dB below the floor's")
    return [Panel(title, axis, "SNR from each cause alone (dB)", levels)]


def scope_noise(counts: Sequence[Array], gains: Real) -> tuple[float, float, float]:
    """The scope's own part, from each lane's raw samples and its volts a count.

    Returns:
        The variance of a complex sample's rounding, the same for the lowest level of the spectrum,
        and the power of the distortion from clipping over the signal's.
    """
    blocks = min(_BLOCKS, len(counts[0]) // _BLOCK)
    if not blocks:
        return 0.0, 0.0, 0.0
    middle = max(0, len(counts[0]) - _RAIL_SAMPLES) // 2
    parts = np.array([lane[middle : middle + _RAIL_SAMPLES] for lane in counts])
    some = parts[:, : blocks * _BLOCK].astype(np.float32)
    gaps = np.diff(np.sort(some[:, :1024]))
    steps = np.where(gaps > 0, gaps, gaps.max()).min(axis=1) * gains
    window = np.hanning(_BLOCK).astype(np.float32)
    volts = (some * gains[:, None].astype(np.float32)).reshape(-1, _BLOCK)
    power = np.square(np.abs(scipy.fft.rfft(volts * window)[:, 1:])).mean(axis=0)
    far = power.reshape(8, -1).mean(axis=1).min() / np.square(window).sum()

    # A Gaussian signal of which this share is on the rails (Bussgang's theorem).
    ends = [end(axis=1, keepdims=True) for end in (parts.min, parts.max)]
    railed: Real = np.minimum(
        sum(np.count_nonzero(parts == end, axis=1) for end in ends) / len(parts.T), 0.9
    )
    rail = -special.ndtri(railed / 2)
    clipped = (1 + rail**2) * railed - 2 * rail * np.exp(-(rail**2) / 2) / np.sqrt(2 * np.pi)
    in_band = 0.6 * float(((clipped - railed**2) / (1 - railed) ** 2).mean())
    per_sample = min(2, len(parts))
    return per_sample * float(np.square(steps).mean()) / 12, per_sample * float(far), in_band
