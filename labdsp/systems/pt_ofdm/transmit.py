"""The AWG's waveform."""

from typing import Any

import numpy as np

from labdsp._types import Complex, Integer, Real
from labdsp.analysis.counting import bits_of
from labdsp.dsp import ofdm
from labdsp.records import COHERENT_LANES, Reference, Transmission
from labdsp.systems.ofdm.frame import Payload, Scheme
from labdsp.systems.pt_ofdm.frame import PtFrame, lay_out, restore, store
from labdsp.systems.pt_ofdm.settings import PtOfdmSettings
from labdsp.systems.result import Signals

_KNOWN_SYMBOLS_SEED = 2013
"""Training and pilots do not follow the payload's seed, so a wrong payload can be named as such."""
_TRAINING_CANDIDATES = 200


def transmit(settings: PtOfdmSettings, rng: np.random.Generator) -> Transmission:
    """One period with a random payload."""
    frame = design_frame(settings)
    if settings.fec or settings.first_layer_fec:
        from labdsp.systems.pt_ofdm import coded

        payload, reference = coded.encode(frame, rng)
    else:
        payload = {
            name: rng.integers(
                1 << each.code.bits, size=(len(each.subcarriers), settings.codewords)
            )
            for name, each in frame.schemes.items()
        }
        reference = store(frame, payload)

    return Transmission(
        waveform_of(frame, payload),
        settings.sample_rate_hz,
        COHERENT_LANES if settings.iq else ("X", "Y"),
        _markers(frame),
        reference,
    )


def waveform_of(frame: PtFrame, payload: Payload) -> Real:
    """float32 (outputs, samples): one period, clipped and within ±1."""
    settings = frame.settings
    field = ofdm.modulate(fill_grid(frame, payload), settings.cyclic_prefix)
    drive = np.stack([field.real, field.imag], 1).reshape(4, -1) if settings.iq else field.real
    limit = min(
        np.sqrt(np.square(drive).mean()) * 10 ** (settings.clip_db / 20), np.abs(drive).max()
    )
    return np.asarray(np.clip(drive / limit, -1, 1), np.float32)


def design_frame(settings: PtOfdmSettings) -> PtFrame:
    """Place the subcarriers, and draw the training and the pilots."""
    rng = np.random.default_rng(_KNOWN_SYMBOLS_SEED)
    data, pilots = settings.subcarrier_map()
    used = np.union1d(data, pilots)

    # One polarization is dark during a training symbol. The other carries the power of both,
    # which the quietest of many candidates can do without clipping.
    candidates = _qpsk(settings, used, (1, _TRAINING_CANDIDATES + settings.training_symbols), rng)
    grid = np.zeros((settings.fft_size, *candidates.shape[1:]), np.complex64)
    grid[used] = candidates
    quietest = np.abs(ofdm.to_windows(grid)).max(axis=(0, 1)).argsort()
    training = 2**0.5 * candidates[:, 0, quietest[: settings.training_symbols]]

    values = _qpsk(settings, pilots, (2, settings.frame_symbols - settings.training_symbols), rng)
    own = settings.independent(data)
    schemes = {
        name: Scheme(settings.code(scheme), own[turn :: len(settings.schemes)])
        for turn, (name, scheme) in enumerate(settings.scheme_names.items())
    }
    return lay_out(settings, used, pilots, training, values, schemes)


def fill_grid(frame: PtFrame, payload: Payload) -> Complex:
    """The grid (FFT bins, 2, symbols) of one period."""
    settings = frame.settings
    symbols = np.arange(settings.frames * settings.frame_symbols)
    grid = np.zeros((settings.fft_size, 2, len(symbols)), np.complex64)
    grid[frame.subcarriers] = np.tile(frame.known, settings.frames)
    data = symbols[~frame.is_training(symbols)]
    for name, scheme in frame.schemes.items():
        values = scheme.code.encode(payload[name])
        grid[np.ix_(scheme.subcarriers, np.arange(2), data)] = values
        if not settings.iq:
            grid[np.ix_(-scheme.subcarriers, np.arange(2), data)] = values.conj()
    return grid


def data_rate_hz(reference: Reference) -> float:
    """Codewords a second, were one scheme to fill the frame. A mirror image adds none."""
    frame, _ = restore(reference)
    subcarriers = sum(len(scheme.subcarriers) for scheme in frame.schemes.values())
    share = 1 - len(frame.training_places) / frame.frame_symbols
    return subcarriers * share / (2 * frame.symbol_s)


def sent(reference: Reference) -> Signals:
    """Each scheme's data before its code: up its subcarriers, and then on in time."""
    frame, payload = restore(reference)
    bits, symbols = {}, {}
    for name, scheme in frame.schemes.items():
        words = payload[name].T.ravel()
        bits[name] = bits_of(words, scheme.code.bits).ravel()
        symbols[name] = scheme.code.coordinates(words).ravel().view(complex)
    return Signals(sent_bits=bits, symbols=symbols)


def summarise(transmission: Transmission) -> dict[str, Any]:
    """The true rates.

    The raw rate counts both sidebands and no overhead, as the 2013 paper does. The net rate is
    the payload of a period over its length, so a Hermitian signal's mirror adds nothing to it,
    times the rate of the FEC.
    """
    frame, payload = restore(transmission.reference)
    period_s = transmission.waveform.shape[1] / transmission.sample_rate_hz
    schemes = frame.schemes.items()
    pair_bits = sum(s.code.bits * len(frame.both_sidebands(s.subcarriers)) for _, s in schemes)
    bits, fec = sum(s.code.bits * payload[name].size for name, s in schemes), {}
    if frame.settings.fec or frame.settings.first_layer_fec:
        from labdsp.systems.pt_ofdm import coded

        fec = coded.summarise(frame, transmission.reference)
    return {
        "bandwidth_hz": 2 * frame.edge_hz,
        "raw_rate_bps": pair_bits / 2 * frame.spacing_hz,
        "net_rate_bps": bits * fec.get("fec_rate", 1) / period_s,
        "bits_per_codeword": {name: scheme.code.bits for name, scheme in schemes},
        **fec,
    }


def _qpsk(
    settings: PtOfdmSettings, subcarriers: Integer, shape: tuple[int, ...], rng: np.random.Generator
) -> Complex:
    """(subcarriers, *shape) of unit power, with Hermitian symmetry where the settings need it."""
    values = np.exp(0.5j * np.pi * (rng.integers(4, size=(len(subcarriers), *shape)) + 0.5))
    if not settings.iq:
        values[subcarriers < 0] = values[::-1][subcarriers < 0].conj()
    return values.astype(np.complex64)


def _markers(frame: PtFrame) -> Integer:
    """High for the first symbol of the period (row 0) and of every frame (row 1)."""
    symbols = np.arange(frame.settings.frames * frame.settings.frame_symbols)
    high = np.stack([symbols == 0, symbols % frame.settings.frame_symbols == 0])
    return np.repeat(high, frame.symbol_samples, axis=1).astype(np.uint8)
