from dataclasses import replace
from pathlib import Path

import pytest

import labdsp

SHIPPED = Path(__file__).parents[2] / "captures" / "simulated.h5"
KEYS = {"bits", "errors", "ber", "q_db", "q_db_low", "q_db_high", "q_soft_db", "snr_db", "gmi"}


def test_generate_simulate_process(cli):
    Path("link.toml").write_text("pdl_db = 5\n[scope]\nsamples = 400000\n", encoding="utf-16")
    assert "36.38 Gb/s" in cli("tx-generate", "--seed", 3).out
    assert cli("simulate", "link.toml", "-o", "capture.h5").status == 0
    (row,) = cli("process", "capture.h5", "--tx", "tx.h5", "--json", "--plot", "plots").lines
    assert (row["ok"], row["error"], row["simulated"]) == (True, None, True)
    assert row["pdl_db"] == pytest.approx(5, abs=0.2)
    assert list(row["schemes"]) == ["uncoded", "silver", "golden", "alamouti"]
    assert set(row["schemes"]["silver"]) >= KEYS
    assert Path("plots/capture.png").read_bytes().startswith(b"\x89PNG")


def test_the_shipped_capture_decodes_and_says_that_it_is_simulated(cli):
    run = cli("process", SHIPPED)
    assert run.status == 0
    assert "simulated.h5 (simulated)" in run.out


@pytest.mark.parametrize("jobs", [1, 2])
def test_one_bad_file_does_not_stop_a_batch(cli, capture, transmission, jobs):
    labdsp.write_capture("run/a.h5", capture)
    Path("run/b.h5").write_bytes(Path("run/a.h5").read_bytes()[:5000])
    labdsp.write_capture("run/c.h5", replace(capture, reference=None))
    labdsp.write_capture("run/d.H5", capture)
    labdsp.write_transmission("run/tx.h5", transmission)
    run = cli("process", "run", "gone.h5", "--json", "--jobs", jobs)
    assert run.status == 1
    assert [row["ok"] for row in run.lines] == [True, False, False, True, False]
    assert "--tx" in run.lines[2]["error"]
    assert "schemes" not in run.lines[1]
    assert "Traceback" not in run.err


def test_files_are_not_replaced_unasked(cli):
    assert cli("tx-generate").status == cli("tx-generate").status == 0
    before = Path("tx.h5").read_bytes()
    assert cli("tx-generate", "--seed", 1).status == cli("simulate", "-o", "tx.h5").status == 1
    assert Path("tx.h5").read_bytes() == before
    assert cli("tx-generate", "--iq", "--force").status == 0
    assert len(labdsp.read_transmission("tx.h5").waveform) == 4


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["process", "x.h5", "--skew-ps", "1;2"], "--skew-ps takes numbers"),
        (["process", "x.h5", "--sidebands", "both"], "'separate' or 'combined'"),
        (["tx-generate", "--system", "pt-odfm"], "did you mean 'pt-ofdm'"),
        (["tx-generate", "gone.toml"], "cannot read gone.toml"),
        (["simulate", "typo.toml"], "'scope.sample', did you mean 'samples'"),
    ],
)
def test_wrong_usage_exits_with_2(cli, arguments, message):
    Path("typo.toml").write_text("[scope]\nsample = 1\n", encoding="utf-8")
    run = cli(*arguments)
    assert run.status == 2
    assert message in run.err
