"""Typed settings, paths in place of content, receiver settings, and how objects show."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import labdsp
from labdsp import settings
from labdsp._settings import merged

STORED = Path(__file__).parent / "fixtures" / "format-1"
CAPTURE = STORED / "campaign/captures/capture-00001.h5"


@pytest.mark.parametrize("name", settings.__all__)
def test_every_field_is_documented(name):
    model = getattr(settings, name)
    text = "".join(base.__doc__ or "" for base in model.__mro__)
    assert [field for field in model.model_fields if f" {field}: " not in text] == []


def test_classes_dictionaries_and_files_are_equivalent(tmp_path):
    (tmp_path / "tx.toml").write_text('system = "sc-coherent"\nperiod_symbols = 2048', "utf-8")
    (tmp_path / "link.toml").write_text("osnr_db = 15\nscope.samples = 9000", "utf-8")
    typed = labdsp.transmit(settings.ScCoherentSettings(period_symbols=2048))
    plain = labdsp.transmit({"period_symbols": 2048}, system="sc-coherent")
    digests = {
        each.reference.digest for each in (typed, plain, labdsp.transmit(tmp_path / "tx.toml"))
    }
    assert len(digests) == 1
    labdsp.write_transmission(tmp_path / "tx.h5", typed)
    link = settings.LinkSettings(osnr_db=15, scope=settings.ScopeModel(samples=9000))
    first = labdsp.simulate(plain, {"osnr_db": 15, "scope": {"samples": 9000}}, rng=0)
    for given in (link, tmp_path / "link.toml"):
        assert np.array_equal(
            labdsp.simulate(tmp_path / "tx.h5", given, rng=0).samples, first.samples
        )
    with pytest.raises(labdsp.SettingsError, match="settings of sc-coherent, not of dd-ofdm"):
        labdsp.transmit(settings.ScCoherentSettings(), system="dd-ofdm")


def test_a_path_serves_for_content_and_an_array_is_explained(tmp_path):
    bare = replace(labdsp.read_capture(CAPTURE), reference=None)
    assert (
        labdsp.process(bare, str(STORED / "tx.h5")).to_json() == labdsp.process(CAPTURE).to_json()
    )
    labdsp.export_capture(tmp_path / "a.mat", CAPTURE)
    assert (tmp_path / "a.mat").stat().st_size > bare.samples.nbytes
    for arguments in ([bare.samples], [[1, 2]], [bare, bare.samples]):
        with pytest.raises(labdsp.SettingsError, match=r"labdsp\.Capture|file's name"):
            labdsp.process(*arguments)


@pytest.mark.parametrize(
    ("system", "path", "value"),
    [
        ("sc-coherent", "equaliser.taps", 9),
        ("sc-alamouti", "equaliser.update", "published"),
        ("dd-ofdm", "receiver.estimation", "none"),
        ("turbo-pmd", "receiver.memory", 1),
    ],
)
def test_receiver_settings_act_as_those_of_a_transmit_file(cli, system, path, value):
    file = STORED / f"captures/{system}.h5"
    stored = labdsp.read_capture(file).reference
    remade = replace(stored, settings=merged(stored.settings, {path: value}))
    expected = labdsp.process(file, remade).to_json()["schemes"]
    assert expected != labdsp.process(file).to_json()["schemes"]
    (row,) = cli("process", file, "--set", f"{path.partition('.')[2]}={value}", "--json").lines
    Path("rx.toml").write_text(f"{path} = {value!r}", "utf-8")
    assert (
        row["schemes"] == labdsp.process(file, settings="rx.toml").to_json()["schemes"] == expected
    )


def test_the_fec_decoder_can_be_changed():
    capture = labdsp.read_capture(STORED / "captures/pt-ofdm-ldpc.h5")
    noise = np.random.default_rng(0).normal(0, 0.75 * capture.samples.std(), capture.samples.shape)
    noisy = replace(capture, samples=capture.samples + noise)
    results = (labdsp.process(noisy, iterations=n).to_json()["schemes"]["uncoded"] for n in (1, 50))
    hasty, patient = results
    assert hasty["errors"] == patient["errors"]
    assert hasty["post_fec_errors"] > patient["post_fec_errors"]


def test_only_receiver_settings_can_be_changed():
    file = STORED / "captures/sc-coherent.h5"
    typed = labdsp.process(file, settings=settings.ScCoherentEqualiser(taps=9))
    assert typed.to_json() == labdsp.process(file, taps=9).to_json()
    for wrong, cause in [({"order": 16}, "not a receiver setting"), ({"taps": 8}, "must be odd")]:
        with pytest.raises(labdsp.SettingsError, match=cause):
            labdsp.process(file, **wrong)


def test_objects_print_briefly_and_show_as_tables(tmp_path):
    capture = replace(labdsp.read_capture(CAPTURE), metadata={"note": "<b>" * 9000})
    table = labdsp.read_results(shutil.copytree(STORED / "campaign", tmp_path / "campaign"))
    things = [capture, capture.reference, capture.spectrum, labdsp.transmit(), table]
    for thing in [*things, labdsp.read_traces(CAPTURE), settings.LinkSettings(osnr_db=9)]:
        assert len(repr(thing)) < 800
        assert thing._repr_html_().startswith("<table>")
        assert "<b>" not in thing._repr_html_()
    assert table["schemes.alamouti.bits"].tolist() == [3600, 3600]
    frame = pytest.importorskip("pandas").DataFrame(table)
    assert frame.shape == (2, len(table))
    assert frame["file"][0] == "captures/capture-00001.h5"
