"""The OFDM receiver on a `pt-ofdm` frame, with its FEC."""

from dataclasses import replace

from labdsp.dsp import ofdm
from labdsp.frontend.template import Template
from labdsp.records import Capture, Reference
from labdsp.systems.driver import run_receiver
from labdsp.systems.interface import ReceiverOptions
from labdsp.systems.ofdm.receive import ofdm_receiver
from labdsp.systems.payload import AfterFec, shared
from labdsp.systems.pt_ofdm.frame import restore
from labdsp.systems.pt_ofdm.transmit import fill_grid
from labdsp.systems.result import Result

_restore = shared(restore)


def receive(capture: Capture, reference: Reference, options: ReceiverOptions) -> Result:
    """Decode a record and count its errors."""
    frame, payload = _restore(reference)

    def template() -> Template:
        field = ofdm.modulate(fill_grid(frame, payload), frame.cyclic_prefix)
        return Template.of(field, frame.sample_rate_hz)

    def after_fec() -> AfterFec | None:
        if not (frame.settings.fec or frame.settings.first_layer_fec):
            return None
        from labdsp.systems.pt_ofdm import coded  # only coded captures pay for the import

        return coded.after_fec(frame, payload, reference)

    receiver = ofdm_receiver(frame, payload, options, capture.sample_rate_hz, template)
    return run_receiver(replace(receiver, after_fec=after_fec), capture, options)
