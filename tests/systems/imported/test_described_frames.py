"""`frame.toml` describes a frame outright, and what it states is taken as true."""

from pathlib import Path

import numpy as np
import pytest
import scipy.io

import labdsp
from labdsp.systems.imported.transmit import summarise

RATE_HZ, SIZE, PREFIX = 1e9, 64, 8
USED = np.r_[-24:0, 1:25]
PILOTS = [-20, 20]
APSK = np.r_[
    np.exp(0.5j * np.pi * (np.arange(4) + 0.5)), 2.6 * np.exp(1j * np.pi * np.arange(12) / 6)
]
NATURAL = np.add.outer([-3, -1, 1, 3], 1j * np.array([-3, -1, 1, 3])).ravel()
STATED = {"fft_size": SIZE, "cyclic_prefix": PREFIX}


def script(points, folder, count=60, gaps=True):
    """A burst with three training symbols and random gaps. Its files are written as MATLAB's."""
    rng = np.random.default_rng(0)
    labels = np.full((count, SIZE), -1)
    labels[3:, USED] = rng.integers(len(points), size=(count - 3, len(USED)))
    labels[:, PILOTS] = -1
    grid = np.where(labels >= 0, points[labels], 0) / np.sqrt(np.mean(abs(points) ** 2))
    grid[:3, USED] = rng.choice([-1, 1], (3, len(USED)))
    grid[3:, PILOTS] = 1
    starts = np.cumsum(SIZE + PREFIX + gaps * rng.integers(9, size=count)) - SIZE - PREFIX
    waveform = np.zeros(starts[-1] + 200, complex)
    windows = np.fft.ifft(grid, norm="ortho")
    waveform[starts[:, None] + np.arange(SIZE + PREFIX)] = np.hstack(
        [windows[:, -PREFIX:], windows]
    )
    np.save(folder / "awg.npy", waveform)
    scipy.io.savemat(folder / "sent.mat", {"grid": grid.T, "labels": labels.T, "starts": starts})
    return waveform, grid, labels, starts


def load(folder, **settings):
    return labdsp.import_transmission(
        folder / "awg.npy", settings, system="ofdm", sample_rate_hz=RATE_HZ, folder=folder
    )


def record(waveform, snr_db):
    """A capture, and its field."""
    noise = np.random.default_rng(1).normal(size=2 * len(waveform)).view(complex)
    field = waveform + noise * 10 ** (-snr_db / 20) / 2**0.5
    padded = np.pad(np.fft.ifft(np.fft.fft(field)) * np.exp(1j), 300) + 1e-4
    lanes = np.array([padded.real, padded.imag], "f4")
    return labdsp.Capture(lanes, RATE_HZ, ("XI", "XQ"), (1, 1), (0, 0), simulated=True), field


@pytest.mark.parametrize("points", [NATURAL, APSK], ids=["natural 16-QAM", "16-APSK"])
def test_errors_are_counted_with_the_labs_own_labels(points, tmp_path):
    waveform, _, labels, starts = script(points, tmp_path, count=200)
    files = {
        "symbol_starts": "sent.mat:starts",
        "grid": "sent.mat:grid",
        "labels": "sent.mat:labels",
    }
    capture, field = record(waveform, 14)
    result = labdsp.process(capture, load(tmp_path, **STATED, **files))
    cells = np.fft.fft(field[starts[:, None] + PREFIX // 2 + np.arange(SIZE)], norm="ortho")
    cells *= np.exp(2j * np.pi * np.arange(SIZE) * (PREFIX // 2) / SIZE)
    unit = points / np.sqrt(np.mean(abs(points) ** 2))
    wrong = np.bitwise_count(abs(cells[..., None] - unit).argmin(axis=2) ^ labels)[labels >= 0]
    count = result.schemes["data"].count
    assert count.bits == 4 * len(wrong)
    assert count.errors == pytest.approx(int(wrong.sum()), rel=0.1)
    in_order = labels[:, np.sort(USED)]
    assert (result.sent_bits().reshape(-1, 4) @ [8, 4, 2, 1] == in_order[in_order >= 0]).all()


def test_a_grid_without_labels_may_hold_a_constellation_without_a_name(cli):
    _, grid, *_ = script(APSK, Path(), gaps=False)
    Path("lab").mkdir()
    np.save("lab/cells.npy", grid[:, USED])
    data = [int(k) for k in USED if k not in PILOTS]
    text = f"{STATED}".strip("{}").replace("'", "").replace(":", " =").replace(", ", "\n")
    Path("lab/frame.toml").write_text(text, encoding="utf-8")
    command = ["tx-import", "awg.npy", "--system", "ofdm", "--sample-rate", RATE_HZ, "--json"]
    command += ["--settings", "lab/frame.toml"]
    assert "grid" in cli(*command).err
    text += f'\ngrid = "cells.npy"\ntraining_symbols = 3\npilot_subcarriers = {PILOTS}'
    Path("lab/frame.toml").write_text(f"{text}\ndata_subcarriers = {data}", encoding="utf-8")
    (facts,) = cli(*command).lines
    assert (facts["constellations"], facts["waveform_evm_percent"]) == ({"16 points": 46}, 0)


def test_starts_alone_leave_the_cells_to_be_found(tmp_path):
    *_, starts = script(NATURAL, tmp_path)
    facts = summarise(load(tmp_path, **STATED, symbol_starts=starts.tolist()))
    assert (facts["training_symbols"], facts["pilot_subcarriers"]) == (3, PILOTS)
    assert facts["constellations"] == {"16qam": 46}


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda grid, labels, starts: (np.fft.fftshift(grid, 1), labels, starts), "does not match"),
        (lambda grid, labels, starts: (grid, labels, starts + 30), "does not match"),
        (lambda grid, labels, starts: (grid[:, :50], labels, starts), "a column for each"),
        (lambda grid, labels, starts: (grid, labels, starts[::-1]), "symbol_starts needs"),
        (lambda grid, labels, starts: (grid, labels, starts + 0.5), "whole numbers"),
        (lambda grid, labels, starts: (grid, labels % 8 - 8 * (labels < 0), starts), "one label"),
        (lambda grid, labels, starts: (grid * np.nan, labels, starts), "NaN"),
    ],
)
def test_a_description_that_the_samples_disprove_is_refused(change, cause, tmp_path):
    for name, array in zip("gls", change(*script(NATURAL, tmp_path)[1:]), strict=True):
        np.save(tmp_path / f"{name}.npy", array)
    labelled = {"training_symbols": 3} if "match" in cause else {"labels": "l.npy"}
    with pytest.raises(labdsp.LabdspError, match=cause):
        load(
            tmp_path,
            **STATED,
            grid="g.npy",
            symbol_starts="s.npy",
            pilot_subcarriers=PILOTS,
            **labelled,
        )


@pytest.mark.parametrize("settings", [{}, {"fft_size": 64}, {"fft_size": 64, "cyclic_prefix": 0}])
@pytest.mark.parametrize("kind", ["one symbol", "noise", "tone", "square", "short"])
def test_what_holds_no_frame_is_refused_without_asking_for_what_was_given(kind, settings, tmp_path):
    rng, n = np.random.default_rng(2), np.arange(6400)
    waveform = {
        "one symbol": np.tile(np.fft.ifft(rng.choice(NATURAL, 64)), 100),
        "noise": rng.normal(size=6400),
        "tone": np.sin(n * np.pi / 8),
        "square": np.sign(np.sin(n / 30)),
        "short": rng.normal(size=40),
    }[kind]
    np.save(tmp_path / "awg.npy", waveform)
    with pytest.raises(labdsp.SettingsError) as refusal:
        load(tmp_path, **settings)
    assert not any(f"Give {key}" in str(refusal.value) for key in settings)


@pytest.mark.parametrize("name", ["y", "x", "Y"])
@pytest.mark.parametrize(("imaginary", "outputs"), [(1, ("XI", "XQ")), (1e-15, ("X",))])
def test_a_lone_file_drives_x_and_a_real_one_a_single_output(name, imaginary, outputs, tmp_path):
    path = tmp_path / f"{name}.npy"
    np.save(path, np.random.default_rng(3).normal(size=(5000, 2)) @ [1, 1j * imaginary])
    assert labdsp.import_transmission(path, sample_rate_hz=RATE_HZ).outputs == outputs
