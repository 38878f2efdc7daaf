import functools
import json
from dataclasses import replace

import numpy as np
import pytest

import labdsp
from labdsp.errors import DecodeError, SettingsError
from labdsp.tomography import profile
from tests import outside_fibre as outside

FIBRE = {"spans": 3, "span_km": 50, "launch_power_dbm": 8}
LOSS_KM, PDL_KM = 62, 117


@functools.cache
def line(is_faulty=True, power_dbm=8, **changes):
    faults = {"losses": [(LOSS_KM, 3)], "pdls": [(PDL_KM, 2)]} if is_faulty else {}
    rng, changes = np.random.default_rng(4), {"step_km": 2} | faults | changes
    return outside.Line(rng, [50] * 3, power_dbm, symbols=8192, **changes)


def capture(link, seed=0, periods=6):
    return link.capture(np.random.default_rng(seed), periods=periods)


def assert_events(found, *expected):
    """Each is a kind, a place and a size."""
    assert [each["kind"] for each in found["events"]] == [kind for kind, _, _ in expected]
    for event, (kind, z_km, size_db) in zip(found["events"], expected, strict=True):
        within_km, within_db = (10, 1) if kind == "loss" else (15, 0.3)
        assert event["z_km"] == pytest.approx(z_km, abs=within_km)
        assert event["size_db"] == pytest.approx(size_db, abs=within_db)
        assert event["z_km_low"] <= event["z_km"] <= event["z_km_high"]


def curve(found, *keys):
    return (np.array(found[key], float) for key in keys)


def test_the_command_finds_both_events_and_draws_the_true_curves(cli, tmp_path):
    labdsp.write_capture("a.h5", replace(capture(line()), reference=None))
    sent = labdsp.transmit({"period_symbols": 1024}, system="sc-coherent")
    labdsp.write_transmission("tx.h5", replace(sent, reference=line().reference))
    (tmp_path / "rx.toml").write_text("[fibre]\nspans = 3\nspan_km = 50\nlaunch_power_dbm = 8\n")
    run = cli("profile", "a.h5", "--tx", "tx.h5", "--settings", "rx.toml", "--json", "-o", "p.pdf")
    found = json.loads(run.out)
    assert (run.status, found["simulated"], found["warnings"]) == (0, True, [])
    assert (tmp_path / "p.pdf").read_bytes().startswith(b"%PDF")
    assert_events(found, ("loss", LOSS_KM, 3), ("pdl", PDL_KM, 2))

    z_km, power_db, low, high = curve(found, "z_km", "power_db", "power_db_low", "power_db_high")
    truth_db = -0.2 * (z_km % 50) - 3 * ((z_km > LOSS_KM) & (z_km < 100)) - 0.89 * (z_km > PDL_KM)
    shown = np.isfinite(power_db) & (np.abs(z_km - LOSS_KM) > 4) & (np.abs(z_km - PDL_KM) > 4)
    assert shown[truth_db > -7].mean() > 0.8
    assert ((low - 0.1 < truth_db) & (truth_db < high + 0.1))[shown].mean() > 0.8
    assert np.abs(power_db - truth_db)[shown & (truth_db > -4)].max() < 0.3
    z_km, pdl_db = curve(found, "pdl_z_km", "pdl_db")
    assert np.nanmean(pdl_db[z_km < 110]) < 0.5
    assert np.nanmean(pdl_db[z_km > 120]) == pytest.approx(2, abs=0.6)


def test_a_folder_gives_a_table_and_keeps_an_earlier_picture(cli, tmp_path):
    (tmp_path / "night").mkdir()
    (tmp_path / "profile.png").write_text("mine")
    (tmp_path / "night/broken.h5").write_text("no capture")
    for n in range(2):
        taken = replace(capture(line(False), n, 3), metadata={"fibre": FIBRE})
        labdsp.write_capture(f"night/{n}.h5", taken)
    run = cli("profile", "night", "night/0.h5")
    assert "from 2 simulated captures" in run.out
    assert "no loss and no PDL element was found" in run.out
    assert (run.status, "broken.h5" in run.err) == (1, True)
    assert (tmp_path / "profile.png").read_text() == "mine"
    assert (tmp_path / "profile-2.png").exists()


def test_an_inverted_spectrum_and_a_wrong_launch_power_move_no_event():
    taken = capture(line(restores=False))
    taken.samples[1::2] *= -1
    found = labdsp.profile(taken, **FIBRE | {"launch_power_dbm": 5})
    assert_events(found, ("loss", LOSS_KM, 3), ("pdl", PDL_KM, 2))
    assert found["power_db"][0] == pytest.approx(3 - 0.2 * found["z_km"][0], abs=0.3)


def test_where_the_light_is_too_weak_there_is_no_figure():
    dim, dark = (labdsp.profile(capture(line(False, x), 0, 2), **FIBRE) for x in (4, -12))
    z_km, power_db = curve(dim, "z_km", "power_db")
    assert np.isfinite(power_db[z_km % 50 < 10]).all()
    assert np.isnan(power_db[z_km % 50 > 43]).all()
    assert set(dark["power_db"] + dark["pdl_db"]) == {None}
    assert dim["events"] == dark["events"] == []
    assert "too weak everywhere" in dark["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize("restores", [True, False])
def test_a_dim_span_is_one_loss_at_its_start(restores):
    link = line(False, losses=((50, 2),), restores=restores)
    assert_events(labdsp.profile(capture(link), **FIBRE), ("loss", 50, 2))


@pytest.mark.slow
def test_spans_may_differ_a_little_from_their_description_but_not_much():
    taken = capture(line(False))
    assert_events(labdsp.profile(taken, **FIBRE | {"span_km": [53, 46, 51]}))
    wrong = labdsp.profile(taken, **FIBRE | {"spans": 2, "span_km": 75})
    assert (wrong["events"], "no events are listed" in wrong["warnings"][0]) == ([], True)


@pytest.mark.slow
def test_a_record_shorter_than_the_pattern_serves():
    found = labdsp.profile(capture(line(power_dbm=10), periods=0.9), **FIBRE)
    assert_events(found, ("loss", LOSS_KM, 3), ("pdl", PDL_KM, 2))


@pytest.mark.slow
def test_the_equaliser_tracks_only_a_polarization_that_really_turns(monkeypatch):
    tracks, process = [], profile.process

    def spy(*given, **options):
        tracks.append(options["settings"].get("equaliser.track", True))
        return process(*given, **options)

    monkeypatch.setattr(profile, "process", spy)
    link = line(False)
    for sop_rad_s in (0, 5e6):
        field = link.field(np.random.default_rng(0), periods=4)
        turned = sop_rad_s / link.rate_hz * np.arange(field.shape[1])
        field *= np.exp(np.outer([0.5j, -0.5j], turned))
        found = labdsp.profile(outside.as_capture(field, link.rate_hz, link.reference), **FIBRE)
        assert tracks[-1] == any("turns so fast" in x for x in found["warnings"]) == (sop_rad_s > 0)


def simulated(seed, loop, sent=(), **link):
    settings = {"symbol_rate_hz": 64e9, "order": 16, "period_symbols": 8192} | dict(sent)
    line = {"nonlinear": True, "channels": 1, "step_km": 2, "spacing_hz": 150e9, "span_km": 50}
    link |= {"osnr_db": 27, "scope": {"sample_rate_hz": 160e9, "samples": 100_000}}
    link |= {"loop": line | loop, "launch_power_dbm": 7}
    return labdsp.simulate(labdsp.transmit(settings, system="sc-coherent"), link, rng=seed)


@pytest.mark.slow
def test_a_loop_is_folded_onto_one_circulation():
    loop = {"circulations": 3, "spans": 2, "pdl_db": 0}
    loop |= {"elements": [{"z_km": 12, "pdl_db": 1.5}, {"z_km": 65, "loss_db": 2}]}
    captures = [simulated(seed, loop, pdl_db=1) for seed in range(2)]
    fibre = {"spans": 6, "span_km": 50, "launch_power_dbm": 7}
    folded = labdsp.profile(captures, **fibre, circulations=3)
    assert_events(folded, ("pdl", 0, 1), ("pdl", 12, 1.5), ("loss", 65, 2))
    assert [each["outside_loop"] for each in folded["events"]] == [True, False, False]
    assert max(folded["z_km"]) < 100 < 290 < max(folded["pdl_z_km"])
    widths = [
        found["power_db_high"][2] - found["power_db_low"][2]
        for found in (folded, labdsp.profile(captures, **fibre))
    ]
    assert widths[1] / widths[0] == pytest.approx(3**0.5, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"transmitter": {"xy_delay_ps": 1007, "drive_vpi": 0.7, "iq_gain": 1.05}},
        {"sent": {"prbs": "prbs15", "constellation": "16qam", "roll_off": 0.5}},
    ],
    ids=["a poor transmitter", "one polarization"],
)
def test_other_transmitters_show_no_false_event(changes):
    taken = simulated(0, {"circulations": 1, "pdl_db": 0}, **changes)
    found = labdsp.profile(taken, spans=2, span_km=50, launch_power_dbm=7)
    assert_events(found)
    assert found["power_db"][1] == pytest.approx(-0.2 * found["z_km"][1], abs=0.4)


@pytest.mark.slow
@pytest.mark.parametrize("is_inverted", [False, True])
def test_a_shaped_signal_with_pilots_serves(is_inverted):
    loop = {"circulations": 1, "pdl_db": 0}
    loop |= {"elements": [{"z_km": 14, "loss_db": 3}, {"z_km": 60, "pdl_db": 2}]}
    sent = {"order": 64, "entropy": 4.5, "pilot_spacing": 32}
    faults = {"receiver": {"inverted": is_inverted}, "transmitter": {"xy_delay_ps": 507}}
    found = labdsp.profile(simulated(1, loop, sent, **faults), **FIBRE | {"spans": 2})
    assert_events(found, ("loss", 14, 3), ("pdl", 60, 2))
    assert found["power_db"][0] == pytest.approx(-1 - 0.2 * found["z_km"][0], abs=0.4)


def test_the_published_ofdm_frame_cannot_resolve_a_span(cli):
    link = {"length_km": 200, "scope": {"samples": 300_000}}
    labdsp.write_capture("a.h5", labdsp.simulate(labdsp.transmit(), link, rng=0))
    run = cli("profile", "a.h5", "--set", "spans=2", "--set", "span_km=100", "--json")
    assert (run.status, run.out) == (1, "")
    assert "cannot resolve a span of 100 km" in run.err


def test_a_description_that_is_missing_or_wrong_is_refused():
    taken = capture(line(), periods=1)
    with pytest.raises(SettingsError, match="not described"):
        labdsp.profile(taken)
    with pytest.raises(SettingsError, match="launch_power_dbm"):
        labdsp.profile(taken, spans=3, span_km=50)
    with pytest.raises(DecodeError, match="contradicts the described fibre"):
        labdsp.profile(taken, **FIBRE | {"spans": 4})
    unlike = [replace(taken, metadata={"fibre": FIBRE | {"circulations": n}}) for n in (1, 3)]
    with pytest.raises(SettingsError, match="differ in their fibre"):
        labdsp.profile(unlike)


@pytest.mark.parametrize(("sop_rad_s", "periods"), [(0, 2), (0, 9), (1e6, 9), (8e6, 2)])
def test_the_kerr_effect_is_not_taken_for_a_rotation(sop_rad_s, periods):
    link = line(False, 11)
    field = link.field(np.random.default_rng(periods), periods=periods)
    field *= np.exp(np.outer([0.5j, -0.5j], sop_rad_s / link.rate_hz * np.arange(field.shape[1])))
    result = labdsp.process(outside.as_capture(field, link.rate_hz, link.reference))
    assert result.figures["sop_rad_s"] == pytest.approx(sop_rad_s, rel=0.1)
