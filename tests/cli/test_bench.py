"""`labdsp emulate`, and the single steps on its instruments."""

import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import labdsp
from labdsp.bench.bench_file import read_bench
from labdsp_instruments.drivers.keysight_attenuator import KeysightAttenuator


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    folder = tmp_path_factory.mktemp("emulate")
    (folder / "p.toml").write_text(
        "[conditions]\nosnr_db = 12\n"
        "[simulation]\nlength_km = 0\npdl_db = 0\nreceiver.y_gain_db = 2\n"
        "scope = { samples = 300_000, skew_ps = [0, 0, 12, 12] }\n"
    )
    command = [sys.executable, "-m", "labdsp", "emulate", "p.toml", "-o", "bench.toml"]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as process:
        try:
            assert b"simulated" in process.stdout.readline()
            yield folder / "bench.toml"
        finally:
            process.kill()


def test_check_names_each_instrument_and_each_fault(cli, bench):
    found = cli("bench", "check", "--bench", bench, "--json").lines[0]
    assert [each["identity"].split(",")[1] for each in found.values()][:3] == [
        "AWG7122C",
        "DSA72004C",
        "AQ6370D",
    ]
    settings = read_bench(bench)
    Path("b.toml").write_text(
        bench.read_text().replace(settings.awg.address, settings.scope.address)
    )
    result = cli("bench", "check", "--bench", "b.toml")
    assert (result.status, "this driver is for the AWG7000" in result.err) == (1, True)
    assert "noise_attenuator: Keysight" in result.out
    assert "template.toml" in cli("bench", "check", "--bench", "simulate").err


def test_load_osnr_calibrate_capture(cli, bench):
    assert "X, Y at 12 GS/s (simulated)" in cli("bench", "load", "--bench", bench).out
    reading = cli("bench", "osnr", "--bench", bench, "--target-db", 25, "--json").lines[0]
    assert reading == {"osnr_db": pytest.approx(25, abs=0.2), "simulated": True}

    lines = cli("bench", "calibrate", "--bench", bench, "--count", 2).out
    assert tomllib.loads(lines)["skew_ps"]["YQ"] == pytest.approx(12, abs=1)
    Path("b.toml").write_text(bench.read_text().replace("[scope]\n", f"[scope]\n{lines}"))
    assert cli("bench", "capture", "--bench", "b.toml").out == "capture.h5 (simulated)\n"
    capture = labdsp.read_capture("capture.h5")
    assert capture.metadata["osnr_db"] == pytest.approx(25, abs=0.2)
    assert labdsp.process(capture).figures["pdl_db"] < 0.3
    assert "exists already" in cli("bench", "capture", "--bench", "b.toml").err
    gains = tomllib.loads(cli("bench", "calibrate", "capture.h5").out)["lane_gains"]
    assert gains["YI"] == pytest.approx(10**0.1, rel=0.02)


def test_monitor_shows_figures_and_outlasts_darkness(cli, bench):
    cli("bench", "load", "--bench", bench, "--osnr-db", 12)
    header, *rows = cli("monitor", "--bench", bench, "--count", 2).out.splitlines()
    assert all(name in header for name in ("silver", "PDL dB", "OSNR dB", "CFO MHz", "YQ %"))
    assert [len(row.split()) for row in rows] == [12, 12]
    reading = cli("monitor", "--bench", bench, "--count", 1, "--json").lines[0]
    assert [reading["pdl_db"], reading["osnr_db"]] == pytest.approx([2, 12], abs=0.3)
    assert reading["cfo_hz"] == pytest.approx(400e6, rel=0.01)

    KeysightAttenuator(read_bench(bench).launch_attenuator.address, 5, "@py").set_shutter(False)
    dark = cli("monitor", "--bench", bench, "--count", 1)
    assert (dark.status, "no signal" in dark.out) == (0, True)
