"""The polarization states that a sample's captures met, from the channels kept in their results."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from labdsp._json import CHANNEL
from labdsp._types import Real
from labdsp.analysis import loop_fit, scrambler, snr_matrix
from labdsp.analysis.measured_channel import MeasuredChannel
from labdsp.errors import FileError
from labdsp.report.sample import Row, Sample, is_number, known, subtable, swept_values

_CIRCULATIONS = (
    ("point", "circulations"),
    ("conditions", "circulations"),
    ("point", "loop.circulations"),
    ("simulation", "loop.circulations"),
)
MOST_CIRCULATIONS = 200
_PARTS = 4
_BAND_SCATTER = 0.1
"""A mean over the band hides some of the PDL's variance. Up to this share of it, that is let be."""


def stored_channel(row: Row) -> MeasuredChannel | None:
    """That of a result, if it has one."""
    if not (stored := subtable(row, CHANNEL)):
        return None
    try:
        return MeasuredChannel.from_json(stored)
    except FileError as error:
        raise FileError(f"{row['file']}: {error}: decode the capture again") from None


def circulations(sample: Sample) -> int | None:
    """How often the light went round the loop, if all captures say so and agree."""
    found: set[Any] = set()
    for row in sample.rows:
        values = (subtable(row, table).get(key) for table, key in _CIRCULATIONS)
        found.add(next(filter(is_number, values), 0))
    return (
        int(count) if len(found) == 1 and 1 <= (count := found.pop()) <= MOST_CIRCULATIONS else None
    )


@dataclass(frozen=True, eq=False)
class MeasuredStates:
    """One polarization state for each capture.

    Attributes:
        snr: (captures, 4), the channel in its noise at one frequency, as in `snr_matrix`.
        pdl_db: (captures,), that of the Jones matrix.
        noisy_pdl_db: (captures,), that of the channel in its noise. It is lower than `pdl_db` where
            the noise has passed some of the PDL too.
        snr_db: (captures,), the mean over the band and both polarizations.
        bandwidth_hz: As in `MeasuredChannel`.
        is_selective: Whether the PDL varies so much over the band that only a quarter was taken.
    """

    snr: Real
    pdl_db: Real
    noisy_pdl_db: Real
    snr_db: Real
    bandwidth_hz: float
    is_selective: bool

    @classmethod
    def of(cls, sample: Sample) -> "MeasuredStates | None":
        """Of the captures that have both a channel and a PDL; None if none has."""
        rows = (row for row in sample.rows if is_number(row.get("pdl_db")))
        held = [(channel, row["pdl_db"]) for row in rows if (channel := stored_channel(row))]
        held = [each for each in held if len(each[0].snr) == len(held[-1][0].snr) >= _PARTS]
        if not held:
            return None
        snr, pdl_db = np.array([each.snr for each, _ in held]), np.array([x for _, x in held])
        sizes_db = np.linalg.norm(snr_matrix.pdl_vector_db(snr), axis=-1)
        parts_db = np.array([part.mean(axis=1) for part in np.array_split(sizes_db, _PARTS, 1)])
        noisy_db = sizes_db.mean(axis=1)
        hidden = (parts_db - parts_db.mean(axis=1, keepdims=True)).var(axis=0).mean()
        if is_selective := bool(hidden > _BAND_SCATTER * noisy_db.var() + 0.1**2):
            pdl_db, noisy_db = pdl_db * parts_db[2] / noisy_db.clip(1e-6), parts_db[2]
        snr_db, one = 10 * np.log10(snr[..., 0].mean(axis=1)), snr[:, 5 * snr.shape[1] // 8]
        return cls(one, pdl_db, noisy_db, snr_db, held[-1][0].bandwidth_hz, is_selective)


def scrambler_fault(sample: Sample, states: MeasuredStates | None) -> scrambler.Fault | None:
    """That of one point. A PDL that the operator sets in a sweep is meant to stand still."""
    if states is None:
        return None
    fault = scrambler.scrambler_fault(states.snr, states.pdl_db, circulations(sample))
    is_set = any("pdl" in name.lower() for name in swept_values(sample.rows[0]))
    return None if is_set and fault == "still" else fault


def loop_law(sample: Sample, states: MeasuredStates | None) -> dict[str, Any] | None:
    """The exact law fitted to one point's scrambled PDL; None unless it is known to be a loop's."""
    if (count := circulations(sample) or 0) < 2:
        return None
    is_narrowed = states is not None and states.is_selective
    pdl_db = states.pdl_db if states and is_narrowed else known(sample.column("pdl_db"))
    fit = loop_fit.fit_loop(pdl_db, count)
    return {
        "circulations": count,
        **fit.element_db.named("element_pdl_db"),
        "mean_db": fit.law.mean(),
        "greatest_db": count * fit.element_db.value,
        "p_value": fit.p_value,
        "one_frequency": is_narrowed,
    }
