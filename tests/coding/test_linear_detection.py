import numpy as np
import pytest
from scipy import special

from labdsp import SettingsError
from labdsp.analysis.counting import bits_of
from labdsp.coding.linear_detection import detect_linear, lmmse_filters
from labdsp.coding.pt_codes import BUILT_IN_CODES, named_code
from labdsp.studies.symbol_link import send


def random_channels(rng, count, outputs=2):
    return rng.normal(size=(count, outputs, 4)).view(complex)


def naive_llr(code, received, channel, cancel):
    """(bits, codewords) for one channel, by the textbook's covariance form."""
    columns = np.array([(channel @ each).ravel() for each in code.basis]).view(float).T
    y = np.ascontiguousarray(received.reshape(len(channel), -1, 2).swapaxes(0, 1), complex)
    y, levels, half = y.reshape(len(y), -1).view(float), code.constellation.by_label, code.axes // 2
    labels = bits_of(np.arange(len(levels)), code.constellation.bits_per_axis).T
    llr, means, doubts = [], [], []
    for axis, own in enumerate(columns.T):
        is_late = cancel and axis >= half
        others = np.delete(columns, [axis, *range(half * is_late)], axis=1)
        filter_ = np.linalg.solve((others @ others.T + np.eye(len(own))) / 2, own)
        variance = 1 / (filter_ @ own)
        value, leak = y @ filter_ * variance, filter_ @ columns[:, :half] * variance
        if is_late:
            value, variance = value - leak @ means[:half], variance + leak**2 @ doubts[:half]
        logs = -((value - levels[:, None]) ** 2) / (2 * variance)
        means.append(levels @ special.softmax(logs, axis=0))
        doubts.append(levels**2 @ special.softmax(logs, axis=0) - means[-1] ** 2)
        llr += [
            special.logsumexp(logs[b == 1], 0) - special.logsumexp(logs[b == 0], 0) for b in labels
        ]
    return np.array(llr)


@pytest.mark.parametrize("cancel", [False, True])
@pytest.mark.parametrize("name", BUILT_IN_CODES)
@pytest.mark.parametrize("qam", [4, 16, 64])
def test_llrs_are_those_of_the_textbook(name, qam, cancel):
    rng = np.random.default_rng([qam, len(name)])
    code, channel = named_code(name, qam), random_channels(rng, 3, rng.choice([2, 4])) * qam**0.4
    words = rng.integers(1 << code.bits, size=(3, rng.integers(1, 70)))
    received = channel @ code.encode(words)
    received += rng.normal(0, 0.5**0.5, (*received.shape[:2], 4 * words.shape[1])).view(complex)
    found = detect_linear(code, received, channel, cancel=cancel)
    expected = np.array(
        [naive_llr(code, *pair, cancel) for pair in zip(received, channel, strict=True)]
    )
    is_exact = np.abs(expected) < 28  # beyond 30 each sum is its largest of up to four terms
    assert found.llr[is_exact] == pytest.approx(expected[is_exact], abs=0.01)
    assert np.abs(found.llr - expected).max() < np.log(4)
    sure = np.abs(expected) > 1
    assert (bits_of(found.words, code.bits).swapaxes(1, 2) == (expected > 0))[sure].all()


def test_silver_with_cancellation_reaches_the_capacity_of_any_channel():
    channel = 3 * random_channels(np.random.default_rng(0), 200)
    capacity = np.log2(np.linalg.det(np.eye(2) + channel.conj().swapaxes(1, 2) @ channel).real)
    sinr = 0.5 / lmmse_filters(named_code("silver"), channel, cancel=True).variance
    assert np.log2(1 + sinr).sum(axis=1) / 4 == pytest.approx(capacity)
    assert np.allclose(sinr, sinr[:, [0] * 4 + [4] * 4])
    golden = 0.5 / lmmse_filters(named_code("golden"), channel, cancel=True).variance
    assert np.median(capacity - np.log2(1 + golden).sum(axis=1) / 4) > 0.01


def test_a_dark_polarization_gives_finite_llrs_and_wrong_shapes_are_refused():
    rng, code, channel = np.random.default_rng(0), named_code("uncoded"), np.diag([9.0, 0])[None]
    received = send(code, rng.integers(256, size=(1, 40)), channel, rng)
    llr = detect_linear(code, received, channel, cancel=True).llr
    assert np.isfinite(llr).all()
    assert np.abs(llr[0, 2:4]).max() < 1e-3
    with pytest.raises(SettingsError, match="wanted received"):
        detect_linear(code, received[..., 1:], channel, cancel=False)
