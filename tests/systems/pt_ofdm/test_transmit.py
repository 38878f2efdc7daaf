import numpy as np
import pytest

import labdsp
from labdsp.systems.pt_ofdm.frame import restore
from labdsp.systems.pt_ofdm.transmit import summarise


def naive_grid(transmission):
    drive = transmission.waveform
    field = drive if len(drive) == 2 else drive[0::2] + 1j * drive[1::2]
    symbols = field.reshape(2, -1, 274)
    np.testing.assert_array_equal(symbols[:, :, :18], symbols[:, :, -18:])
    return np.fft.fft(symbols[:, :, 18:])


def test_the_default_is_the_published_frame(transmission):
    assert transmission.waveform.shape == (2, 14 * 64 * 274)
    assert transmission.waveform.shape[1] % 64 == 0
    assert np.abs(transmission.waveform).max() == 1
    power = np.abs(naive_grid(transmission)) ** 2
    lit = power > 1e-2 * power.mean()
    assert lit[0, 0].sum() == lit[1, 1].sum() == 204
    assert not lit[1, 0::64].any()
    assert not lit[0, 1::64].any()
    facts = summarise(transmission)
    assert facts["raw_rate_bps"] == pytest.approx(194 * 4 * 12e9 / 256)
    assert facts["net_rate_bps"] == pytest.approx(97 * 4 * 12e9 / 274 * 62 / 64)
    assert np.flatnonzero(np.diff(transmission.markers[1], prepend=0) == 1).tolist() == [
        frame * 64 * 274 for frame in range(14)
    ]


@pytest.mark.parametrize("iq", [False, True])
def test_the_stored_payload_is_what_the_waveform_carries(iq):
    transmission = labdsp.transmit({"iq": iq, "clip_db": 100})
    frame, payload = restore(transmission.reference)
    data = naive_grid(transmission)[:, np.arange(14 * 64) % 64 >= 2]
    sent = data[:, :, frame.schemes["uncoded"].subcarriers].reshape(
        2, -1, 2, len(payload["uncoded"])
    )
    bits = (
        np.stack([sent.real > 0, sent.imag > 0])
        .transpose(4, 2, 3, 1, 0)
        .reshape(*payload["uncoded"].shape, 8)
    )
    np.testing.assert_array_equal(np.packbits(bits, axis=2)[..., 0], payload["uncoded"])
    assert sum(len(words) for words in payload.values()) == (194 if iq else 97)


def test_clipping_sets_the_papr():
    assert labdsp.transmit({"clip_db": 9}).papr_db == pytest.approx(9, abs=0.1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"fft_sise": 128}, "unknown setting 'fft_sise', did you mean 'fft_size'"),
        ({"fft_size": 128}, "does not fit an fft_size of 128"),
        ({"qam": 8}, "qam: input should be 4, 16 or 64, got 8"),
        ({"schemes": ["golden", "golden"]}, "twice"),
        ({"schemes": ["goldn"]}, "did you mean 'golden'"),
        ({"data_subcarriers": 97}, "even"),
        ({"data_subcarriers": list(range(1, 40)), "pilot_subcarriers": [7]}, "used twice"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(labdsp.SettingsError, match=message):
        labdsp.transmit(settings)
