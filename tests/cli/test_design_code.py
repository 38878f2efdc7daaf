import json

import numpy as np
import pytest

from labdsp.cli import design_code


@pytest.fixture(autouse=True)
def short_counts(monkeypatch):
    monkeypatch.setattr(design_code, "_MAX_BITS", 2e6)


def test_the_file_holds_the_code_that_is_reported(cli, tmp_path):
    (report,) = cli("design-code", "--pdl-db", 6, "--starts", 20, "--json").lines
    generator = np.array(json.loads((tmp_path / "code.json").read_text("utf-8"))["generator"])
    steps = np.sqrt(2) * (np.indices((3,) * 8).reshape(8, -1).T[: 3**8 // 2] - 1)
    differences = np.ascontiguousarray(steps @ generator.T).view(complex).reshape(-1, 2, 2)
    gains = 2 * np.array([1, 10**0.6]) / (1 + 10**0.6)
    least = (np.linalg.svd(differences, compute_uv=False) ** 2 @ gains).min()
    assert least == pytest.approx(report["designed"]["d2_min"])
    assert least >= 1.99
    assert report["silver"]["d2_min"] == pytest.approx(1.784, abs=1e-3)
    for point in report["designed"]["measured"] + report["silver"]["measured"]:
        assert point["ber_low"] < point["errors"] / point["bits"] < point["ber_high"]


def test_the_comparison_is_printed_with_a_verdict(cli):
    run = cli("design-code", "--pdl-db", 12, "--objective", "union-bound", "--starts", 5)
    assert run.status == 0
    assert "simulated" in run.out
    assert run.out.splitlines()[-2].endswith(" better")


@pytest.mark.parametrize(
    "arguments", [("--pdl-db", "nan"), ("--pdl-db", -3), ("--pdl-db", 6, "--snr-db", "inf")]
)
def test_a_bad_figure_is_named(cli, tmp_path, arguments):
    run = cli("design-code", *arguments)
    assert run.status == 2
    assert f"{arguments[-2]} must be" in run.err
    assert not list(tmp_path.iterdir())


def test_an_existing_file_is_kept(cli, tmp_path):
    (tmp_path / "code.json").write_text("mine", "utf-8")
    run = cli("design-code", "--pdl-db", 6)
    assert run.status == 1
    assert "--force" in run.err
    assert (tmp_path / "code.json").read_text("utf-8") == "mine"
