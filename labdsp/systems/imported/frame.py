"""The form in which files keep an imported frame, and the frame that reaches the receiver."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from labdsp._types import Array, Integer
from labdsp.analysis.counting import bits_of
from labdsp.coding.points import POINTS_NAMES, Points, named_points
from labdsp.dsp.precoding import Precoding
from labdsp.errors import SettingsError
from labdsp.records import Reference
from labdsp.systems.ofdm.frame import DATA, Cells, Frame
from labdsp.systems.payload import stored
from labdsp.systems.result import Signals

NAME = "ofdm"
_SCALARS = ("sample_rate_hz", "fft_size", "cyclic_prefix", "hermitian")
_ARRAYS = ("subcarriers", "known", "is_known", "training_places", "strays")
_CELLS = ("kinds", "gains", "is_counted")
_OPTIONAL = {"filler": 0, "has_own_gains": False, "q_delay_s": 0.0}
_OPTIONAL |= {"carrier_hz": 0.0, "has_image": False}
"""These are stored only where a frame departs from the values here."""
_WIDEST_BAND = 1 / 3
"""Windows are cut at a rate that the band's edge is within this share of, lest noise alias."""
_PREFIX_SHARE = 0.75


def store(frame: Frame, labels: Integer, facts: Mapping[str, Any], system: str = NAME) -> Reference:
    """The frame as the modulator sends it. `facts` are kept with its settings."""
    assert frame.cells is not None
    arrays: dict[str, Array] = {name: getattr(frame, name) for name in _ARRAYS}
    arrays |= {name: getattr(frame.cells, name) for name in _CELLS}
    arrays |= {f"constellations/{each.name}": each.values for each in frame.cells.constellations}
    arrays |= {"steps": np.array(frame.steps, float), "payload": labels}
    precoding = frame.cells.precoding
    optional = {"starts": frame.starts, "shaping": frame.cells.shaping}
    optional |= {"turns_rad": precoding.turns_rad, "dft_blocks": np.array(precoding.blocks)}
    arrays |= {name: each for name, each in optional.items() if each is not None and len(each)}
    arrays = {
        name: each.view(np.uint8) if each.dtype == bool else each for name, each in arrays.items()
    }
    settings = {name: getattr(frame, name) for name in _SCALARS}
    settings |= {
        name: x for name, usual in _OPTIONAL.items() if (x := getattr(frame, name)) != usual
    }
    settings |= {} if frame.cells.has_payload else {"payload_known": False}
    settings["constellations"] = [each.name for each in frame.cells.constellations]
    contiguous = {name: np.ascontiguousarray(each) for name, each in arrays.items()}
    return Reference(system, {**facts, **settings}, contiguous)


def describe(reference: Reference) -> dict[str, Any]:
    """What tells this frame from another, whatever their payloads."""
    facts = {name: reference.settings.get(name) for name in (*_SCALARS, "y_delay_s")}
    rare = ("filler", "carrier_hz", "payload_known")
    facts |= {name: reference.settings[name] for name in rare if name in reference.settings}
    if "dft_blocks" in reference.arrays:
        facts["dft_blocks"] = len(reference.arrays["dft_blocks"])
    if "shaping" in reference.arrays and (cells := as_sent(reference)[0].cells):
        facts["entropy"] = round(cells.mean_entropy, 1)
    return facts | {
        "constellations": sorted(reference.settings["constellations"]),
        "subcarriers": stored(reference, "subcarriers").tolist(),
        "known_share": round(float(stored(reference, "is_known").mean()), 4),
    }


def data_rate_hz(reference: Reference) -> float:
    """Data cells a second, on all polarizations. A mirror image adds none."""
    frame, _ = as_sent(reference)
    assert frame.cells is not None
    copies = (2 if reference.settings.get("y_delay_s") else 1) / (1 + frame.hermitian)
    return float(
        copies * frame.cells.is_counted.sum() * frame.sample_rate_hz / np.mean(frame.steps)
    )


def sent(reference: Reference) -> Signals:
    """The data cells, before any power loading: X and Y, up the subcarriers, and on in time."""
    frame, labels = as_sent(reference)
    assert frame.cells is not None
    if not frame.cells.has_payload:
        return Signals()
    is_data = np.tile(frame.cells.is_counted, labels.shape[2] // frame.frame_symbols)
    if frame.hermitian:
        is_data[frame.subcarriers < 0] = False  # the mirror image carries nothing of its own
    widths, most = frame.cells.bits[..., None] * is_data, int(frame.cells.bits.max())
    points = np.moveaxis(frame.cells.points(labels) / np.sqrt(frame.cells.energy[..., None]), 2, 0)
    widths, labels = np.moveaxis(widths, 2, 0), np.moveaxis(labels, 2, 0)
    bits = bits_of(labels, most)[widths[..., None] > np.arange(most)[::-1]]
    return Signals(sent_bits={DATA: bits}, symbols={DATA: points[widths > 0]})


def as_sent(reference: Reference) -> tuple[Frame, Integer]:
    """The inverse of `store`."""

    def read(name: str) -> Array:
        return (
            stored(reference, name).view(bool)
            if name.startswith("is_")
            else stored(reference, name)
        )

    names = reference.settings["constellations"]
    constellations = tuple(_points(name, read(f"constellations/{name}")) for name in names)
    values: dict[str, Any] = {name: reference.settings[name] for name in _SCALARS}
    values |= {name: read(name) for name in _ARRAYS}
    values |= {name: reference.settings.get(name, usual) for name, usual in _OPTIONAL.items()}
    values["starts"] = reference.arrays.get("starts")
    turns_rad, blocks = (reference.arrays.get(x, np.zeros(0)) for x in ("turns_rad", "dft_blocks"))
    cells = Cells(
        constellations,
        **{name: read(name) for name in _CELLS},
        precoding=Precoding(turns_rad, tuple(blocks), values["hermitian"]),
        shaping=reference.arrays.get("shaping"),
        has_payload=reference.settings.get("payload_known", True),
    )
    return Frame(**values, cells=cells, steps=tuple(read("steps").tolist())), read("payload")


def _points(name: str, values: Array) -> Points:
    """The stored points count. Equal ones are shared, for the sake of their tables."""
    shared = name in POINTS_NAMES and np.array_equal(named_points(name).values, values)
    return named_points(name) if shared else Points(name, values)


def restore(reference: Reference) -> tuple[Frame, Integer]:
    """The frame on the fibre, after any split and delay, and its labels."""
    frame, labels = as_sent(reference)
    if delay_s := reference.settings.get("y_delay_s"):
        frame, labels = _split_and_delayed(frame, labels, delay_s)
    lit = frame.known[:, :, frame.training_places].any(axis=(0, 1))
    is_unbroken = set(frame.steps) == {frame.frame_samples}
    factor = math.ceil(frame.edge_hz / frame.sample_rate_hz / _WIDEST_BAND)
    return replace(
        frame,
        sample_rate_hz=frame.sample_rate_hz * factor,
        fft_size=frame.fft_size * factor,
        cyclic_prefix=frame.cyclic_prefix * factor,
        filler=frame.filler * factor,
        starts=None if frame.starts is None else frame.starts * factor,
        oversampling=factor,
        training_places=frame.training_places[lit],
        steps=() if is_unbroken else tuple(step * factor for step in frame.steps),
    ), labels


def _split_and_delayed(frame: Frame, labels: Integer, delay_s: float) -> tuple[Frame, Integer]:
    """Y repeats X some whole symbols later. The rest of the delay is left to the channel."""
    assert frame.cells is not None
    delay, size = round(delay_s / frame.symbol_s), frame.frame_symbols
    rest = abs(delay_s / frame.symbol_s - delay) * frame.symbol_samples
    if frame.polarizations == 2:
        raise SettingsError("y_delay_s is for one modulator, but the waveform has X and Y already")
    if frame.starts is not None or len(frame.cells.precoding.turns_rad):
        raise SettingsError("y_delay_s needs symbols that are evenly spaced, and not turned")
    if (
        not 0 < delay < size - frame.training_places[-1]
        or rest > _PREFIX_SHARE * frame.cyclic_prefix
    ):
        raise SettingsError(
            f"y_delay_s is {delay_s / frame.symbol_s:.3f} symbols of {frame.symbol_s:.6g} s. It "
            "must be a whole number of them, to within three quarters of the prefix, and shorter "
            "than a frame: otherwise the symbols of X and Y do not line up"
        )
    # A frame grows into the gap behind it, where Y is still running.
    spare = int(np.clip(min(frame.steps) // frame.symbol_samples - size, 0, delay))
    is_unbroken = set(frame.steps) == {(size + spare) * frame.symbol_samples}

    def both(values: Array, fill: Any) -> Array:
        framed = values.reshape(len(values), 1, -1, size)
        framed = np.pad(framed, [(0, 0)] * 3 + [(0, spare)], constant_values=fill)
        flat = framed.reshape(len(values), 1, -1)
        return np.concatenate([flat, np.roll(flat, delay, axis=2)], axis=1)

    known, is_known = both(frame.known, 0), both(frame.is_known, True)
    is_counted = both(frame.cells.is_counted, False)
    if not is_unbroken:  # Y opens with the end of another frame, out of step
        spoilt = np.s_[:, 1, : delay - spare]
        known[spoilt], is_known[spoilt], is_counted[spoilt] = 0, False, False
    cells = replace(frame.cells.with_rows(lambda x: x.repeat(2, axis=1)), is_counted=is_counted)
    places = np.union1d(frame.training_places, frame.training_places + delay)
    frame = replace(frame, known=known, is_known=is_known, training_places=places, cells=cells)
    return frame, both(labels, 0)
