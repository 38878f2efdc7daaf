import csv
import json
from pathlib import Path

import numpy as np
import pytest

import labdsp
from labdsp.coding.pt_codes import named_code
from tests.synthetic_channels import channel_rows, count, haar, loop_jones, store_campaign
from tests.synthetic_results import loop_rows, store_rows


@pytest.fixture(scope="module")
def jones():
    return loop_jones(haar(np.random.default_rng(0), 5, 24))


@pytest.fixture(scope="module")
def night(jones, tmp_path_factory):
    return store_campaign(
        tmp_path_factory.mktemp("night"), jones, np.random.default_rng(1), codewords=8000
    )


def test_python_gets_the_channels_at_a_defined_scale(night, jones):
    channels = labdsp.read_channels(night)
    expected = 10**0.9 * jones.conj().swapaxes(1, 2) @ jones
    assert channels.snr.shape == (24, 8, 2, 2)
    assert channels.snr[:, 3] == pytest.approx(expected, abs=0.02)
    assert channels.matrices @ channels.matrices == pytest.approx(channels.snr)
    assert channels.capacity == pytest.approx(labdsp.read_results(night)["capacity"], abs=0.003)


def test_another_constellation_and_snr_are_predicted(night, jones, cli):
    run = cli("replay", night, "--scheme", "Square", "--qam", 16, "--snr-shift-db", 6, "--json")
    (found,), rng = run.lines, np.random.default_rng(2)
    sent = [count(named_code("square", 16), x[None] * 10**0.75, 8000, rng).to_json() for x in jones]
    square, q_db = found["schemes"]["square"], [each["q_db"] for each in sent]
    assert (found["predicted"], found["simulated"], found["warnings"]) == (True, True, [])
    assert square["q_db_mean"] == pytest.approx(np.mean(q_db), abs=0.05)
    assert square["q_db_std"] == pytest.approx(np.std(q_db, ddof=1), abs=0.05)
    assert square["ngmi_mean"] == pytest.approx(np.mean([x["ngmi"] for x in sent]), abs=0.002)
    assert abs(found["check"]["uncoded"]["error_db"]) < 0.05


def test_a_code_file_is_replayed_and_all_output_says_predicted(night, cli):
    Path("=mine.json").write_text(
        json.dumps({"generator": named_code("silver").generator.tolist()})
    )
    run = cli("replay", night, "--scheme", "=mine.json", "--scheme", "silver", "-o", "out")
    assert run.out.startswith("Predicted on 24 simulated channels")
    rows = list(csv.DictReader(Path("out/replay.csv").read_text().splitlines()))
    assert [row["predicted.=mine.q_db"] for row in rows] == [
        x["predicted.silver.q_db"] for x in rows
    ]
    assert Path("out/replay.png").stat().st_size > 10_000


def test_noise_in_bursts_is_warned_of(jones, tmp_path):
    store_campaign(tmp_path, jones[:8], np.random.default_rng(3), snr_db=11, bursts=0.1)
    found = labdsp.replay(tmp_path, ["silver"])
    assert found["check"]["uncoded"]["error_db_low"] > 0.3
    assert "not Gaussian enough" in found["warnings"][0]


def test_points_stay_apart_and_absent_captures_are_told(jones, tmp_path):
    rng = np.random.default_rng(4)
    rows = [
        row
        for n in (0, 1)
        for row in channel_rows(jones[:4], rng, 6 + 3 * n, first=4 * n, point={"osnr_db": n})
    ]
    store_rows(tmp_path, [*rows, rows[0] | {"file": "captures/old.h5", "measured_channel": None}])
    (tmp_path / "exclude.txt").write_text("000001.h5 bumped\n")
    found = labdsp.replay(tmp_path, ["alamouti"], detector="lmmse")
    assert [point["captures"] for point in found["points"]] == [3, 4]
    low, high = (point["schemes"]["alamouti"]["q_db_mean"] for point in found["points"])
    assert 2 < high - low < 3
    assert [text[:15] for text in found["warnings"]] == ["1 of 9 captures"] * 2
    with pytest.raises(labdsp.SettingsError, match=r"--point\. 1: osnr_db = 0; 2"):
        labdsp.outage(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        (["--scheme", "silvre"], 2, "did you mean 'silver'"),
        (["--scheme", "absent.json"], 1, "cannot read"),
        (["--qam", 0], 2, "4, 16 or 64"),
        (["--snr-shift-db", "nan"], 2, "SNR shift"),
        (["--detector", "zf"], 2, "unknown detector"),
        (["--ngmi-limit", 90], 2, "NGMI limit"),
    ],
)
def test_bad_input_is_refused(night, cli, arguments, status, words):
    run = cli("replay", night, *arguments)
    assert (run.status, words in run.err) == (status, True)


def test_results_without_channels_are_refused(tmp_path, cli):
    store_rows(tmp_path, loop_rows(3, np.random.default_rng(0)))
    assert "holds a channel" in cli("replay", tmp_path).err


def test_a_code_is_designed_for_a_campaign_in_one_state(tmp_path, cli):
    rng = np.random.default_rng(5)
    store_campaign(tmp_path / "one", loop_jones(haar(rng, 1, 1), 10).repeat(2, 0), rng, snr_db=12)
    (found,) = cli("design-code", "--campaign", "one", "--starts", 4, "--json").lines
    assert found["designed"]["ber"] < 0.8 * found["silver"]["ber"]
    again = labdsp.replay("one", ["code.json"])["schemes"]["code"]
    assert again["q_db_mean"] == pytest.approx(found["designed"]["q_db_mean"], abs=0.1)
    assert (
        cli("design-code").status
        == cli("design-code", "--campaign", "one", "--pdl-db", 3).status
        == 2
    )
