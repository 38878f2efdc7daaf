"""The OFDM receiver on an imported frame, with as many lanes as the record has."""

from dataclasses import replace

from labdsp.errors import DecodeError
from labdsp.records import COHERENT_LANES, Capture, Reference
from labdsp.systems.imported.frame import restore
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.ofdm.frame import DATA
from labdsp.systems.ofdm.receive import receive_frame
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
        if not frame.hermitian and frame.subcarriers[0] <= 0:
            raise DecodeError(
                "this frame is complex, so one real lane cannot hold it: record both I and Q"
            )
        lanes, labels, frame = have, labels[frame.subcarriers > 0], frame.on_one_lane()
    elif len(have) < len(lanes):
        lanes = lanes[2:] if set(lanes[2:]) <= set(have) else lanes[:2]
    result = receive_frame(capture, frame, {DATA: labels}, options, lanes=lanes)
    if (split_s := reference.settings.get("y_delay_s")) and "xy_delay_ps" in result.figures:
        whole_ps = round(split_s / frame.symbol_s) * frame.symbol_s * 1e12  # the frame holds those
        delay = {"xy_delay_ps": result.figures["xy_delay_ps"] + whole_ps}
        return replace(result, figures={**result.figures, **delay})
    return result


def refuse(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """A waveform that was imported with no system cannot be decoded."""
    raise DecodeError(
        "labdsp has no receiver for this waveform, which was imported with no system. If it is "
        "OFDM, run `labdsp tx-import --system ofdm` on its samples and give that file with --tx"
    )
