import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import labdsp
from labdsp.records import Spectrum
from tests.io import writers

CODES = np.random.default_rng(5).integers(-100, 100, (4, 200)).astype("i1")
NM = np.linspace(1549, 1551, 2001)
DBM = np.where(abs(NM - 1550) < 0.0995, -20.0, -40.0)


def test_channel_files_to_figures(cli, capture, transmission):
    labdsp.write_transmission("tx.h5", transmission)
    for number, lane in enumerate(capture.samples[[2, 3, 0, 1]], start=1):
        writers.wfm(Path(f"été Ch{number}.WFM"), lane, 2e-11)
    assert "labdsp import" in cli("process", "été Ch1.WFM").err
    assert "give it with --tx" in cli("import", "tx.h5").err
    assert "--channels" in cli("import", "été Ch*.WFM", "-o", "guess.h5").err
    run = cli("import", "été Ch*.WFM", "-o", "c.h5", "--tx", "tx.h5", "--channels", "yi,yq,xi,xq")
    assert (run.status, run.out, "warning" in run.err) == (0, "c.h5\n", False)
    (row,) = cli("process", "c.h5", "--json").lines
    counted = labdsp.process(capture).schemes["silver"].count
    assert (row["schemes"]["silver"]["errors"], row["simulated"]) == (counted.errors, False)


def test_each_frame_is_a_capture_and_nothing_is_replaced_unasked(cli):
    writers.wfm(Path("a.wfm"), CODES, 2e-11, second=1_600_000_000)
    Path("run-00003.h5").write_text("precious")
    assert cli("import", "a.wfm", "-o", "run.h5").status == 1
    assert [path.name for path in Path().glob("run*")] == ["run-00003.h5"]
    assert cli("import", "a.wfm", "-o", "run.h5", "--force").status == 0
    frames = [labdsp.read_capture(path) for path in sorted(Path().glob("run*"))]
    np.testing.assert_array_equal([frame.samples[0] for frame in frames], CODES)
    assert frames[0].time == "2020-09-13T12:26:40.250000+00:00"


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["import", "a.npy"], 2, "--sample-rate"),
        (["import", "a.npy", "--sample-rate", "nan"], 2, "must be positive"),
        (["import", "a.npy", "--channels", "XI,XQ"], 2, "names 2 lanes, and the files hold 4"),
        (["import", "a.npy", "--channels", "XI,XQ,YI,YK"], 2, "did you mean 'YQ'"),
        (["import", "a.npy", "--traces", "a[5]"], 2, "did you mean"),
        (["import", "a.npy", "a.npy"], 2, "named twice"),
        (["import", "a.npy", "--sample-rate", 5e10, "-o", "a.npy", "--force"], 2, "being read"),
        (["import", "logic.wfm"], 1, "a logic record"),
        (["import", "osa.csv"], 1, "an optical spectrum"),
        (["inspect", "gone.wfm"], 1, "No such file"),
        (["inspect", "."], 1, "is a folder"),
        (["inspect", "bare.dat"], 1, "--raw"),
        (["inspect", "a.npy", "--plot", "osa.csv"], 2, "--plot takes"),
        (["export", "a.npy", "-o", "b.xlsx"], 2, ".mat or .csv"),
        (["export", "a.npy", "-o", "osa.csv"], 1, "exists already"),
    ],
)
def test_refusals_say_what_settles_them(cli, arguments, status, message):
    writers.npy(Path("a.npy"), CODES)
    writers.wfm(Path("logic.wfm"), CODES[0], 2e-11, data_type=6)
    writers.text(Path("osa.csv"), writers.rows_text([NM, DBM]))
    Path("bare.dat").write_bytes(CODES.tobytes())
    run = cli(*arguments)
    assert (run.status, message in run.err) == (status, True), run.err


def test_inspect_a_capture_with_a_spectrum(cli, capture):
    labdsp.write_capture("c.h5", replace(capture, spectrum=Spectrum(NM, DBM, 0.02)))
    (summary,) = cli("inspect", "c.h5", "--json", "--plot", "plots").lines
    lane, *_, osa = summary["traces"]
    assert (summary["simulated"], summary["system"]) == (True, "pt-ofdm")
    assert (lane["name"], lane["points"], lane["frames"]) == ("XI", capture.length, 1)
    volts = capture.volts()[0].astype(float)
    assert [lane["min"], lane["max"], lane["mean"]] == pytest.approx(
        [volts.min(), volts.max(), volts.mean()], abs=1e-7
    )
    # 99 times the noise's density over 0.199 nm, against the noise in 0.1 nm.
    assert osa["osnr_db"] == pytest.approx(10 * np.log10(99 * 1.99), abs=0.05)
    assert Path("plots/c.png").read_bytes().startswith(b"\x89PNG")
    assert "c.h5 (simulated)" in cli("inspect", "c.h5").out


def test_inspect_a_transmit_file_and_a_trace_without_a_channel(cli, transmission):
    labdsp.write_transmission("tx.h5", transmission)
    assert "12 GS/s" in cli("inspect", "tx.h5").out
    writers.text(Path("flat.csv"), writers.rows_text([NM, DBM * 0 - 40]))
    (trace,) = cli("inspect", "flat.csv", "--json").lines[0]["traces"]
    assert (trace["osnr_db"], trace["first_nm"], trace["unit"]) == (None, 1549, "dBm")


def test_export_results(cli, capture):
    labdsp.write_capture("run/=a.h5", capture)
    labdsp.write_capture("run/b.h5", replace(capture, reference=None))
    assert (
        cli("export", "run", "-o", "r.mat").status
        == cli("export", "run", "-o", "r.csv").status
        == 1
    )
    errors = labdsp.process(capture).schemes["silver"].count.errors
    saved = scipy.io.loadmat("r.mat", squeeze_me=True)
    np.testing.assert_array_equal(saved["schemes_silver_errors"], [errors, np.nan])
    assert saved["file"].tolist() == ["=a.h5", "b.h5"]
    first, _ = csv.DictReader(Path("r.csv").read_text(encoding="utf-8").splitlines())
    assert (first["file"], first["schemes.silver.errors"]) == ("'=a.h5", str(errors))
    assert cli("export", "run/=a.h5", "--results", "-o", "one.mat").out == "one.mat (simulated)\n"
    assert scipy.io.loadmat("one.mat")["schemes_silver_errors"] == errors
    assert cli("export", "run/b.h5", "-o", "b.mat").status == 0
    np.testing.assert_array_equal(scipy.io.loadmat("b.mat")["samples"].T, capture.samples)
