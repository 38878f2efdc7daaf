"""The OFDM receiver on an imported frame, with as many lanes as the record has."""

import functools
from dataclasses import replace

import numpy as np

from labdsp._types import Integer
from labdsp.dsp import ofdm
from labdsp.errors import DecodeError
from labdsp.frontend.template import Template
from labdsp.records import COHERENT_LANES, Capture, Reference
from labdsp.systems.driver import run_receiver
from labdsp.systems.imported.frame import restore
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.ofdm.frame import DATA, Frame
from labdsp.systems.ofdm.receive import ofdm_receiver
from labdsp.systems.payload import shared
from labdsp.systems.result import Result

_restore = shared(restore)


def receive(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """Decode a record and count its errors."""
    frame, labels = _restore(reference)
    lanes: tuple[str, ...] = COHERENT_LANES
    have = tuple(name.strip().upper() for name in capture.channels)
    if len(have) < len(lanes) and frame.polarizations == 2:
        raise DecodeError(
            f"this frame is sent on X and Y, so it needs the lanes {', '.join(lanes)}, but the "
            f"capture has {', '.join(capture.channels)}"
        )
    if len(have) == 1:
        lowest_hz = frame.carrier_hz + frame.subcarriers[0] * frame.spacing_hz
        if not frame.hermitian and lowest_hz <= 0:
            raise DecodeError(
                "this frame is complex, so one real lane cannot hold it: record both I and Q"
            )
        lanes, frame = have, frame.on_one_lane()
        labels = labels[-len(frame.subcarriers) :]
    elif len(have) < len(lanes):
        lanes = lanes[2:] if set(lanes[2:]) <= set(have) else lanes[:2]
    template = functools.partial(_template, frame, labels)
    receiver = ofdm_receiver(frame, {DATA: labels}, options, capture.sample_rate_hz, template)
    result = run_receiver(replace(receiver, lanes=lanes), capture, options)
    if (split_s := reference.settings.get("y_delay_s")) and "xy_delay_ps" in result.figures:
        whole_ps = round(split_s / frame.symbol_s) * frame.symbol_s * 1e12  # the frame holds those
        delay = {"xy_delay_ps": result.figures["xy_delay_ps"] + whole_ps}
        return replace(result, figures={**result.figures, **delay})
    return result


def _template(frame: Frame, labels: Integer) -> Template | None:
    """One period, with silence between the frames wherever the waveform has anything else."""
    assert frame.cells is not None
    if not frame.cells.has_payload or frame.carrier_hz:
        return None
    count = labels.shape[2] // frame.frame_symbols
    values = frame.cells.points(labels) * frame.cells.gains[..., None]
    data = frame.cells.precoding.apply(values, frame.subcarriers, np.arange(labels.shape[2]))
    grid = np.zeros((frame.fft_size, *labels.shape[1:]), np.complex64)
    grid[frame.subcarriers] = np.where(
        np.tile(frame.is_known, count), np.tile(frame.known, count), data
    )
    starts = np.rint(np.cumsum([0, *np.resize(frame.steps or frame.frame_samples, count)]))
    starts = starts.astype(int)
    firsts = starts[:-1, None] + frame.first_samples(np.arange(frame.frame_symbols))
    places = (firsts[..., None] + np.arange(frame.fft_size + frame.cyclic_prefix)).ravel()
    field = np.zeros((frame.polarizations, starts[-1]), np.complex64)
    field[:, places % starts[-1]] = ofdm.modulate(grid, frame.cyclic_prefix)
    rates_hz = frame.sample_rate_hz, frame.sample_rate_hz / frame.oversampling
    return Template.of(field, *rates_hz, has_carrier=not frame.is_real, is_bursty=True)


def refuse(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """A waveform that was imported with no system cannot be decoded."""
    raise DecodeError(
        "labdsp has no receiver for this waveform, which was imported with no system. If it is "
        "OFDM, run `labdsp tx-import --system ofdm` on its samples and give that file with --tx"
    )
