import pytest

import labdsp


def test_a_folder_is_decoded_once_and_reported(cli, tmp_path, capture):
    folder = tmp_path / "day"
    labdsp.write_capture(folder / "a.h5", capture)
    run = cli("report", folder, "--json", "--fec-limit", 1e-6)
    (summary,) = run.lines
    assert (run.status, summary["captures"], summary["failed"]) == (0, 1, 0)
    direct = labdsp.process(capture).to_json()
    assert summary["pdl_db"]["mean"] == pytest.approx(direct["pdl_db"])
    figures = summary["schemes"]["alamouti"]
    assert figures["q_db_mean"] == pytest.approx(direct["schemes"]["alamouti"]["q_db"], abs=0.01)
    assert (figures["outage"], figures["q_db_std"]) == (1, None)
    assert (folder / "report.html").exists()

    (folder / "b.h5").write_bytes(b"cut short")
    run = cli("report", folder, "--jobs", 1, "-o", "elsewhere")
    assert run.status == 1
    assert "2 captures (simulated), 1 failed, pt-ofdm, sidebands separate" in run.out
    assert f"{figures['q_db_mean']:.2f}" in run.out
    assert "b.h5" in run.err
    assert (tmp_path / "elsewhere/report.html").exists()
    assert len((folder / "results.csv").read_text().splitlines()) == 3
    assert (folder / "results.jsonl").read_text().count('"a.h5"') == 1


@pytest.mark.parametrize(
    ("arguments", "status", "cause"),
    [
        (["nowhere"], 1, "not a folder"),
        (["."], 1, "no captures"),
        ([".", "--fec-limit", "8.5"], 2, "is a BER"),
    ],
)
def test_refusals(cli, arguments, status, cause):
    run = cli("report", *arguments)
    assert (run.status, run.out) == (status, "")
    assert cause in run.err
