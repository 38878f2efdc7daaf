import numpy as np
import pytest

import labdsp
from labdsp import SettingsError
from labdsp.coding.linear_detection import Layers
from labdsp.coding.pt_codes import named_code
from labdsp.systems import fec, get_system
from labdsp.systems.layered_fec import LayeredCounter
from tests.outside_link import outside_link

LAYERS = {
    "schemes": ["silver"],
    "first_layer_fec": {"family": "repeat-accumulate", "k": 10800},
    "second_layer_fec": {"family": "repeat-accumulate", "k": 12960},
}


def record(transmission, **link):
    link = {"samples": 400_000, "pdl_db": 6, "cfo_hz": 5e8, "bits": 12} | link
    return outside_link(transmission, np.random.default_rng(0), **link).capture


def test_the_detectors_rank_as_they_should_and_know_their_errors():
    capture = record(labdsp.transmit({"schemes": ["silver", "tetra"], "qam": 16}), osnr_db=15)
    found = {x: labdsp.process(capture, detector=x) for x in ("lmmse", "sic", "ml")}
    bers = [result.schemes["silver"].count.ber for result in found.values()]
    assert bers == sorted(bers, reverse=True)
    for detector, result in found.items():
        assert result.warnings == ()
        for figures in result.to_json()["schemes"].values():
            assert figures.get("detector", "ml") == detector
            assert figures["q_soft_db"] == pytest.approx(figures["q_db"], abs=0.3)
    with pytest.raises(SettingsError, match="'ml', 'lmmse' or 'sic'"):
        labdsp.process(capture, detector="zf")


@pytest.mark.parametrize(("qam", "osnr_db", "pdl_db"), [(64, 28, 6), (16, 20, 15), (4, 12, 15)])
def test_wrong_first_decisions_do_not_pass_for_noise(qam, osnr_db, pdl_db):
    link = {"osnr_db": osnr_db, "pdl_db": pdl_db, "linewidth_hz": 200e3}
    capture = record(labdsp.transmit({"qam": qam}), **link)
    ml, sic = (labdsp.process(capture, detector=x) for x in ("ml", "sic"))
    assert not any("misjudged" in text for text in (*ml.warnings, *sic.warnings))
    assert sic.figures["capacity"] == pytest.approx(ml.figures["capacity"], abs=0.05)


@pytest.mark.parametrize(
    ("iq", "sidebands", "osnr_db"),
    [(False, "separate", 4.0), (False, "combined", 1.2), (True, "separate", 4.0)],
)
def test_the_second_layer_decodes_only_once_the_first_is_subtracted(iq, sidebands, osnr_db):
    capture = record(labdsp.transmit(LAYERS | {"iq": iq}), osnr_db=osnr_db)
    cancelled = labdsp.process(capture, sidebands=sidebands).schemes["silver"].extra
    linear = labdsp.process(capture, sidebands=sidebands, detector="lmmse").schemes["silver"].extra
    assert cancelled["second_layer_frames"] == linear["second_layer_frames"] > 2
    assert (cancelled["post_fec_errors"], linear["first_layer_frame_errors"]) == (0, 0)
    assert linear["second_layer_frame_errors"] > linear["second_layer_frames"] / 2


def test_layers_stand_beside_other_schemes_and_survive_a_file(tmp_path):
    one = {"family": "repeat-accumulate", "k": 11880}
    sent = labdsp.transmit(LAYERS | {"schemes": ["uncoded", "silver"], "fec": one})
    assert get_system("pt-ofdm").summarise(sent)["fec_rate"] == pytest.approx(11 / 15)
    labdsp.write_capture(tmp_path / "a.h5", record(sent, osnr_db=10))
    result = labdsp.process(tmp_path / "a.h5", settings={"second_layer_fec.iterations": 7})
    assert [each.extra["post_fec_errors"] for each in result.schemes.values()] == [0, 0]
    assert (
        "second layer: repeat-accumulate (16200, 12960), sum-product decoder of up to 7"
        in result.figures["fec"]
    )


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"second_layer_fec": None}, "given together"),
        ({"schemes": ["golden"]}, "add that to schemes"),
        ({"fec": {"family": "girth-8"}}, "no scheme to protect"),
    ],
)
def test_layers_that_make_no_sense_are_refused(changes, words):
    with pytest.raises(SettingsError, match=words):
        labdsp.transmit(LAYERS | changes)


@pytest.mark.parametrize("seed", range(4))
def test_layers_of_unlike_frames_count_alike_however_the_record_is_cut(seed):
    rng, code, words = np.random.default_rng(seed), named_code("silver", 16), 500
    tables = [
        {"family": "bch", "n": n, "k": k, "interleaver_frames": 3} for n, k in ((63, 45), (31, 26))
    ]
    codes = [fec.design(labdsp.settings.FecSettings(**x), None, 8 * words, rng) for x in tables]
    sent = np.hstack([each.fill(8 * words, rng).reshape(words, 8) for each in codes])
    start, length = int(rng.integers(words)), 1300
    bits = sent[(start + np.arange(length)) % words]
    values = code.coordinates(bits @ (1 << np.arange(16)[::-1]))
    coupling = rng.normal(size=(length, 4, 4))
    first_llr = (2.0 * bits[:, :8] - 1) * np.where(np.arange(8 * length) % 101, 1, -1).reshape(
        -1, 8
    )
    estimates = values[:, 4:] + (coupling @ values[:, :4, None])[..., 0]
    layers = [
        x[None].astype(np.float32)
        for x in (first_llr, estimates, np.full((length, 4), 0.01), coupling)
    ]
    figures = []
    for cuts in ([], np.sort(rng.choice(np.arange(1, length), 60, replace=False))):
        counter = LayeredCounter(codes, code, sent)
        for low, high in zip([0, *cuts], [*cuts, length], strict=True):
            counter.add(Layers(*(x[:, low:high] for x in layers)), 16 * ((start + low) % words))
        figures.append(counter.figures())
    assert figures[0] == figures[1]
    assert figures[0]["post_fec_errors"] == 0
    assert figures[0]["second_layer_frames"] > 0.85 * 8 * length / 31
