"""The OFDM receiver on a `pt-ofdm` frame, with its FEC."""

from labdsp.records import Capture, Reference
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.ofdm.receive import receive_frame
from labdsp.systems.payload import shared
from labdsp.systems.pt_ofdm.frame import restore
from labdsp.systems.result import Result

_restore = shared(restore)


def receive(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """Decode a record and count its errors."""
    frame, payload = _restore(reference)
    if not frame.settings.fec:
        return receive_frame(capture, frame, payload, options)
    from labdsp.systems.pt_ofdm.coded import PostFec  # only coded captures pay for the import

    post_fec = PostFec(frame, payload, frame.settings.fec, reference)
    return post_fec.extend(receive_frame(capture, frame, payload, options, post_fec.start))
