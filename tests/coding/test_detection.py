import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import ortho_group, unitary_group

from labdsp.analysis.soft import soft_sums
from labdsp.coding._pruning import LLR_LIMIT
from labdsp.coding.constellation import Constellation
from labdsp.coding.detection import detect, detect_soft
from labdsp.coding.pt_codes import CODE_NAMES, Code, named_code
from labdsp.errors import SettingsError

CODES = {f"{name}-{qam}": named_code(name, qam) for name in CODE_NAMES for qam in (4, 16)}
CODES["alamouti-64"] = named_code("alamouti", 64)
CODES["unstructured"] = Code(ortho_group.rvs(8, random_state=1), Constellation.qam(4))
# These leave a group with two hypotheses, and no other to make it up to four.
CODES["lone axis"] = Code(np.eye(8)[:, [0, 4, 5, 2]], Constellation.qam(4))
CODES["lone pair"] = Code(np.eye(8)[:, [0, 1, 4, 5, 2, 6]], Constellation.qam(4))


def gaussian(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def exhaustive_distances(code, received, channel):
    """(channels, codewords, words), in double precision and straight from the definition."""
    book = np.einsum("wa,apt->wpt", code.coordinates(np.arange(2**code.bits)), code.basis)
    images = np.einsum("crp,wpt->cwrt", channel, book)
    y = received.reshape(*received.shape[:2], -1, 2).transpose(0, 2, 1, 3)
    return (np.abs(y[:, :, None] - images[:, None]) ** 2).sum(axis=(3, 4))


@pytest.mark.parametrize(
    ("outputs", "gain", "is_long"),
    [(2, 1.0, False), (2, 6.0, False), (4, 2.0, False), (2, 3.0, True)],
)
@pytest.mark.parametrize("name", CODES)
def test_every_detector_agrees_with_exhaustive_search(name, outputs, gain, is_long):
    """No count of codewords fills its last block."""
    code, rng = CODES[name], np.random.default_rng(5)
    channels, count = (8, 37) if code.bits <= 8 else (2, 5)
    if is_long:
        channels, count = 1, 171
    channel = gain * gaussian(rng, channels, outputs, 2)
    sent = code.encode(rng.integers(2**code.bits, size=(channels, count)))
    received = channel @ sent + gaussian(rng, channels, outputs, 2 * count)
    distance = exhaustive_distances(code, received, channel)
    ones = [np.arange(2**code.bits) >> shift & 1 == 1 for shift in reversed(range(code.bits))]
    exact = [logsumexp(-distance[..., m], 2) - logsumexp(-distance[..., ~m], 2) for m in ones]
    max_log = [distance[..., ~m].min(2) - distance[..., m].min(2) for m in ones]

    np.testing.assert_array_equal(detect(code, received, channel), distance.argmin(2))
    for method, wanted in [("exact", np.clip(exact, -LLR_LIMIT, LLR_LIMIT)), ("max-log", max_log)]:
        words, llr = detect_soft(code, received, channel, method)
        np.testing.assert_array_equal(words, distance.argmin(2))
        np.testing.assert_allclose(llr, np.swapaxes(wanted, 0, 1), atol=2e-3)


@pytest.mark.parametrize("name", ["uncoded", "silver", "golden"])
def test_64_qam_decisions_are_never_farther_than_the_sent_word(name):
    code, rng = named_code(name, 64), np.random.default_rng(6)
    channel = 12 * gaussian(rng, 2, 2, 2)
    sent = rng.integers(2**24, size=(2, 32))
    received = channel @ code.encode(sent) + gaussian(rng, 2, 2, 64)

    def distance(words):
        error = np.abs(received - channel @ code.encode(words)) ** 2
        return error.reshape(2, 2, 32, 2).sum(axis=(1, 3))

    assert (distance(detect(code, received, channel)) <= distance(sent) + 1e-2).all()
    np.testing.assert_array_equal(detect(code, channel @ code.encode(sent), channel), sent)


@pytest.mark.parametrize(("snr_db", "pdl_db"), [(0, 0), (-5, 6), (-15, 3), (5, 20), (0, 200)])
@pytest.mark.parametrize("qam", [16, 64])
@pytest.mark.parametrize("name", ["uncoded", "silver", "golden"])
def test_pruning_changes_no_decision_and_little_information(name, qam, snr_db, pdl_db):
    """The SNR is counted from where the BER is about 1e-3."""
    code, rng = named_code(name, qam), np.random.default_rng(7)
    turns = unitary_group.rvs(2, size=4, random_state=rng)
    gains = np.sqrt(3 * qam * 10 ** (np.array([snr_db, snr_db - pdl_db]) / 10))
    channel = turns[:2] * gains @ turns[2:]
    sent = rng.integers(2**code.bits, size=(2, 8000 // qam))
    received = channel @ code.encode(sent) + gaussian(rng, 2, 2, 2 * sent.shape[1])
    whole, pruned = (detect_soft(code, received, channel, each) for each in ("exact", "pruned"))

    def distance(words):
        error = np.abs(received - channel @ code.encode(words)) ** 2
        return error.reshape(2, 2, -1, 2).sum(axis=(1, 3))

    for words in (pruned.words, detect(code, received, channel)):  # ties may fall either way
        np.testing.assert_allclose(distance(words), distance(whole.words), atol=5e-3)
    (errors, gmi), (true_errors, true_gmi) = (soft_sums(x.llr, sent) for x in (pruned, whole))
    assert abs(gmi - true_gmi) < 0.001 * whole.llr.size
    assert errors == pytest.approx(true_errors, rel=0.03)


def test_mismatched_shapes_are_named():
    with pytest.raises(SettingsError, match=r"got \(3, 2, 4\) and \(2, 2, 2\)"):
        detect(named_code("silver"), np.zeros((3, 2, 4), complex), np.zeros((2, 2, 2), complex))
