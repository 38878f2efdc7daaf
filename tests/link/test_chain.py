"""Every system through the one simulator. `released_links.json` was made by release 5a061ff."""

import json
from pathlib import Path

import numpy as np
import pytest

import labdsp
from labdsp.errors import SettingsError

RELEASED = json.loads(Path(__file__).with_name("released_links.json").read_text(encoding="utf-8"))
SYSTEMS = ["pt-ofdm", "dd-ofdm", "turbo-pmd", "sc-coherent", "sc-alamouti"]
SHORT = {"scope": {"samples": 50_000}}


def sent(name):
    return labdsp.transmit(RELEASED[name]["transmitter"], system=RELEASED[name]["system"])


def holds(new, old):
    return all(holds(new[key], old[key]) for key in old) if isinstance(old, dict) else new == old


@pytest.mark.parametrize("name", RELEASED)
def test_a_seed_gives_the_released_capture_and_its_q(name):
    case, transmission = RELEASED[name], sent(name)
    capture = labdsp.simulate(transmission, case["link"], rng=1)
    assert holds(capture.metadata["link"], case["stored"])
    assert capture.volts_per_count[0] == pytest.approx(case["volts_per_count"], rel=1e-3)
    counts = capture.samples[-1, :: capture.length // 24]
    np.testing.assert_allclose(counts, case["counts"], atol=1)
    figures = labdsp.process(capture).to_json()["schemes"][case["scheme"]]
    assert figures["q_db"] == pytest.approx(case["q_db"], abs=0.3)
    for stored in (case["stored"], capture.metadata["link"]):
        np.testing.assert_array_equal(
            labdsp.simulate(transmission, stored, rng=1).samples, capture.samples
        )


@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.parametrize("nonlinear", [False, True])
def test_any_system_goes_round_the_loop_and_gets_its_noise(name, nonlinear):
    loop = labdsp.LoopModel(circulations=1, pdl_db=0, nonlinear=nonlinear, channels=1)
    common = {"scope": labdsp.ScopeModel(samples=50_000), "pdl_db": 0, "launch_power_dbm": -20}
    common |= {"thermal_noise_pa_sqrt_hz": 0} if name == "dd-ofdm" else {}
    round_trip, loaded = (
        labdsp.simulate(sent(name), labdsp.LinkSettings(**common, **line), rng=0).volts().var()
        for line in (
            {"loop": loop, "osnr_db": 100},
            {"length_km": 200, "osnr_db": loop.osnr_db(-20)},
        )
    )
    assert round_trip == pytest.approx(loaded, rel=0.1)


def test_a_single_carrier_sees_pdl():
    link = SHORT | {"pdl_db": 6, "osnr_db": 60, "loop": {"pdl_db": 0}, "launch_power_dbm": 10}
    volts = labdsp.simulate(sent("sc-coherent"), link, rng=0).volts()
    weak, strong = np.linalg.eigvalsh(np.cov(volts[0::2] + 1j * volts[1::2]))
    assert 10 * np.log10(strong / weak) == pytest.approx(6, abs=0.2)


def test_a_photodiode_gets_the_power_that_aligned_pdl_leaves():
    link = SHORT | {"power_split": 1, "pdl_axes": "aligned"}
    plain, favoured = (
        labdsp.simulate(sent("dd-ofdm"), link | {"pdl_db": pdl_db}, rng=0).volts().mean()
        for pdl_db in (0, 10)
    )
    assert favoured / plain == pytest.approx(20 / 11, rel=0.01)


def test_typed_settings_leave_the_systems_defaults():
    link = labdsp.LinkSettings(if_hz=4e9, scope=labdsp.ScopeModel(samples=1000))
    stored = labdsp.simulate(sent("sc-alamouti"), link).metadata["link"]
    assert (stored["if_hz"], stored["length_km"], stored["pdl_db"]) == (4e9, 100, 0)
    assert stored["scope"]["sample_rate_hz"] == 25e9
    assert labdsp.simulate(sent("sc-alamouti"), {"scope": link.scope}).sample_rate_hz == 25e9


@pytest.mark.parametrize(
    ("name", "link", "message"),
    [
        ("dd-ofdm", {"cfo_hz": 1e9}, "cfo_hz has no effect on this link"),
        ("pt-ofdm", {"pulse": "nrz"}, "a setting of on-off links"),
        ("pt-ofdm", {"dgd_ps": 600}, "at most 500"),
        ("pt-ofdm", {"detector": "photodiode"}, "takes 1 AWG outputs, got 2"),
        ("sc-coherent", {"length_km": 5, "loop": {}}, "length_km contradicts loop"),
        ("sc-coherent", {"scope.samples": 10**10}, "too long to simulate"),
    ],
)
def test_settings_that_cannot_work_are_refused(name, link, message):
    with pytest.raises(SettingsError, match=message):
        labdsp.simulate(sent(name), link)
