"""The AWG's waveform. Its frame is stored as an imported one is, so the same receiver reads it."""

from typing import Any

import numpy as np

from labdsp.analysis.bit_loading import load_bits, mean_ber
from labdsp.coding.loaded_qam import LoadedQam
from labdsp.coding.pair_detection import NO_SYMBOL
from labdsp.coding.points import Points, named_points
from labdsp.dsp import ofdm
from labdsp.records import Transmission
from labdsp.systems.dmt.settings import NAME, DmtLoading, DmtSettings
from labdsp.systems.imported import transmit as imported
from labdsp.systems.imported.frame import store
from labdsp.systems.imported.layout import with_mirror
from labdsp.systems.ofdm.frame import Cells, Frame

_TRAINING_SEED = 1993
"""Training does not follow the payload's seed, so a wrong payload can be named as such."""
_ROUNDS = 4


def transmit(settings: DmtSettings, rng: np.random.Generator) -> Transmission:
    """One period with a random payload."""
    frame, frames = _upper_sideband(settings), settings.period_frames
    assert frame.cells is not None
    cells, shape = frame.cells, (len(frame.subcarriers), 1, frames * settings.frame_symbols)
    is_data = np.tile(cells.is_counted, frames)
    labels = (rng.integers(1 << cells.bits[..., None], size=shape) * is_data).astype(np.int16)
    grid = np.zeros((settings.fft_size, *shape[1:]), np.complex64)
    data = cells.points(labels) * cells.gains[..., None] * is_data
    grid[frame.subcarriers] = np.tile(frame.known, frames) + data

    # The scale does not follow the payload or the loading, so a probe's SNR holds for them all.
    rms = np.sqrt(len(frame.subcarriers) / (2 * settings.fft_size))
    drive = ofdm.modulate(grid, settings.cyclic_prefix).real / (
        rms * 10 ** (settings.clipping_db / 20)
    )
    waveform = np.clip(drive, -1, 1).astype(np.float32)
    facts = {
        "outputs": ["X"],
        "y_delay_s": None,
        "first_sample": 0,
        "waveform_evm_percent": round(float(100 * (drive - waveform).std() / drive.std()), 3),
        "dmt": settings.model_dump(mode="json"),
    }
    starts = settings.frame_samples * np.arange(frames)
    reference = store(*with_mirror(frame, labels), facts, NAME)
    markers = imported.markers(waveform.shape[1], starts)
    return Transmission(waveform, settings.sample_rate_hz, ("X",), markers, reference)


def subcarrier_loading(settings: DmtSettings) -> LoadedQam:
    """Each subcarrier's bits, and its power over the even share. The total power is fixed."""
    if settings.loading:
        return _loaded(settings.loading)
    bits = np.resize(settings.bits, len(settings.subcarriers))
    return LoadedQam(bits, (bits > 0) / np.mean(bits > 0))


def _loaded(loading: DmtLoading) -> LoadedQam:
    """Subcarriers beyond the link's band get nothing, and the rest share their power anew."""
    snr = 10 ** ((np.array(loading.snr_db) - loading.margin_db) / 10)
    bits, power, is_used = np.ones(len(snr), np.int64), np.ones(len(snr)), np.ones(len(snr), bool)
    for _ in range(_ROUNDS):
        is_used &= bits > 0
        share = 1 / is_used.mean()
        own = load_bits(snr[is_used] * share, loading.target_ber, loading.most_bits)
        bits[is_used], power[is_used] = own.bits, own.power * share
    return LoadedQam(bits, power * (bits > 0))


def _points(bits: int) -> Points:
    """Rectangular QAM, whose BER the loading has calculated."""
    suffix = "-rectangular" if bits > 3 and bits % 2 else ""
    return named_points(f"{1 << bits}qam{suffix}")


def _upper_sideband(settings: DmtSettings) -> Frame:
    qam, trained = subcarrier_loading(settings), settings.training_symbols
    sizes = np.unique(qam.bits[qam.bits > 0])
    kinds = np.where(qam.bits > 0, np.searchsorted(sizes, qam.bits), NO_SYMBOL).astype(np.int8)
    known = np.zeros((len(kinds), 1, settings.frame_symbols), np.complex64)
    quarters = np.random.default_rng(_TRAINING_SEED).integers(4, size=(len(kinds), 1, trained))
    known[..., :trained] = np.exp(0.5j * np.pi * (quarters + 0.5))
    is_data = (qam.bits > 0)[:, None, None] & (np.arange(settings.frame_symbols) >= trained)
    gains = np.sqrt(qam.power)[:, None] + 0j
    return Frame(
        sample_rate_hz=settings.sample_rate_hz,
        fft_size=settings.fft_size,
        cyclic_prefix=settings.cyclic_prefix,
        hermitian=False,
        subcarriers=settings.subcarriers,
        known=known,
        is_known=~is_data,
        training_places=np.arange(trained),
        cells=Cells(tuple(map(_points, sizes.tolist())), kinds[:, None], gains, is_data),
        steps=(settings.frame_samples,) * settings.period_frames,
    )


def summarise(transmission: Transmission) -> dict[str, Any]:
    """The frame's facts; after loading, each subcarrier's bits and the BER that is predicted."""
    settings = DmtSettings.parse(transmission.reference.settings["dmt"])
    facts, qam = imported.summarise(transmission), subcarrier_loading(settings)
    for key in ("hermitian", "first_sample", "padding_samples", "pilot_subcarriers"):
        del facts[key]
    counts = np.bincount(qam.bits)
    facts |= {
        "subcarriers": f"{settings.subcarriers[0]} to {settings.subcarriers[-1]}",
        "constellations": {_points(n).name: int(x) for n, x in enumerate(counts) if n and x},
        "bandwidth_hz": settings.subcarriers[-1].item()
        * settings.sample_rate_hz
        / settings.fft_size,
        "bits_per_symbol": qam.symbol_bits,
    }
    if settings.loading:
        facts["subcarrier_bits"] = qam.bits.tolist()
        facts["expected_ber"] = mean_ber(qam, 10 ** (np.array(settings.loading.snr_db) / 10))
    return facts
