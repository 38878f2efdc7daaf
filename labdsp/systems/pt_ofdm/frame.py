"""The frame of polarization-time coded OFDM, and the form in which files keep it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from labdsp._types import Array, Complex, Integer
from labdsp.coding.constellation import Constellation
from labdsp.coding.pt_codes import Code
from labdsp.records import Reference
from labdsp.systems.ofdm.frame import Frame, Payload, Scheme
from labdsp.systems.payload import stored
from labdsp.systems.pt_ofdm.settings import PtOfdmSettings

NAME = "pt-ofdm"
_OPTIONAL = ("non_uniform", "fec", "first_layer_fec", "second_layer_fec")
_STORED = ("subcarriers", "pilot_subcarriers", "training", "pilots")


@dataclass(frozen=True, eq=False, kw_only=True)
class PtFrame(Frame):
    """A frame whose training takes X and Y in turn, and whose data cells form codewords.

    Attributes:
        settings: The transmitter's.
        training: (used, training symbols). Even symbols are sent on X alone, odd ones on Y.
        pilots: (pilots, 2, data symbols of a frame).
    """

    settings: PtOfdmSettings
    training: Complex
    pilots: Complex


def lay_out(
    settings: PtOfdmSettings,
    subcarriers: Integer,
    pilot_subcarriers: Integer,
    training: Complex,
    pilots: Complex,
    schemes: Mapping[str, Scheme],
) -> PtFrame:
    """Put the training and the pilots on the grid."""
    known = np.zeros((len(subcarriers), 2, settings.frame_symbols), np.complex64)
    for symbol, values in enumerate(training.T):
        known[:, symbol % 2, symbol] = values
    rows, is_known = np.searchsorted(subcarriers, pilot_subcarriers), np.zeros(known.shape, bool)
    known[rows, :, settings.training_symbols :] = pilots
    is_known[rows] = is_known[:, :, : settings.training_symbols] = True
    return PtFrame(
        sample_rate_hz=settings.sample_rate_hz,
        fft_size=settings.fft_size,
        cyclic_prefix=settings.cyclic_prefix,
        hermitian=not settings.iq,
        subcarriers=subcarriers,
        known=known,
        is_known=is_known,
        training_places=np.arange(settings.training_symbols),
        schemes=schemes,
        settings=settings,
        training=training,
        pilots=pilots,
    )


def store(frame: PtFrame, payload: Payload) -> Reference:
    """The form in which files keep a frame and its payload."""
    arrays: dict[str, Array] = {name: getattr(frame, name) for name in _STORED}
    for name, scheme in frame.schemes.items():
        arrays[f"schemes/{name}/generator"] = scheme.code.generator
        arrays[f"schemes/{name}/levels"] = np.array(scheme.code.constellation.levels)
        arrays[f"schemes/{name}/subcarriers"] = scheme.subcarriers
        word_type = np.min_scalar_type((1 << scheme.code.bits) - 1)
        arrays[f"schemes/{name}/payload"] = np.ascontiguousarray(payload[name], word_type)
    unused = {key for key in _OPTIONAL if getattr(frame.settings, key) is None}
    unused |= set() if frame.settings.receiver.detector else {"receiver"}
    return Reference(NAME, frame.settings.model_dump(mode="json", exclude=unused), arrays)


def restore(reference: Reference) -> tuple[PtFrame, Payload]:
    """The frame and the payload, from the arrays that were stored and not from the settings.

    Args:
        reference: What was sent: the `reference` of a `pt-ofdm` capture or transmission.

    Returns:
        The frame, and each scheme's words of one period, as (subcarriers, codewords).

    Example:
        >>> from labdsp import examples, stages
        >>> x = examples.ofdm_chain()
        >>> frame, payload = stages.frame_and_payload(x.capture.reference)
        >>> frame.fft_size, list(payload)
        (256, ['uncoded', 'silver', 'golden', 'alamouti'])
    """
    settings = PtOfdmSettings.parse(reference.settings, "the transmit file's settings")
    schemes, payload = {}, {}
    for name in settings.scheme_names:
        generator, levels, subcarriers, payload[name] = (
            stored(reference, f"schemes/{name}/{part}")
            for part in ("generator", "levels", "subcarriers", "payload")
        )
        code = Code(generator, Constellation(tuple(levels.tolist())))
        has_layers = len(settings.fec_keys(name)) == 2
        detector = settings.receiver.detector or ("sic" if has_layers else "ml")
        schemes[name] = Scheme(code, subcarriers, detector, has_layers)
    parts = {name: stored(reference, name) for name in _STORED}
    return lay_out(settings, **parts, schemes=schemes), payload
