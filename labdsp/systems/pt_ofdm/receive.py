"""The OFDM receiver on a `pt-ofdm` frame, with its FEC."""

from labdsp.records import Capture, Reference
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.ofdm.frame import Payload
from labdsp.systems.ofdm.receive import receive_frame
from labdsp.systems.pt_ofdm.frame import PtFrame, restore
from labdsp.systems.result import Result

_last: dict[str, tuple[PtFrame, Payload]] = {}
"""The captures of a batch share one frame, and so all that is worked out from it."""


def receive(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """Decode a record and count its errors."""
    restored = _last.get(reference.digest) or restore(reference)
    _last.clear()
    frame, payload = _last[reference.digest] = restored
    if not frame.settings.fec:
        return receive_frame(capture, frame, payload, options)
    from labdsp.systems.pt_ofdm.coded import PostFec  # only coded captures pay for the import

    post_fec = PostFec(frame, payload, frame.settings.fec, reference)
    return post_fec.extend(receive_frame(capture, frame, payload, options, post_fec.start))
