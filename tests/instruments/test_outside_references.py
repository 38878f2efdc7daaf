"""Other people's clients talk to the emulator, and our headers are in Tektronix's lists."""

import importlib.util
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from labdsp_instruments.drivers.tek_awg import TekAwg
from labdsp_instruments.drivers.tek_scope import TekScope
from labdsp_instruments.emulator.awg import EmulatedAwg
from labdsp_instruments.emulator.rack import Rack
from tests.instruments.stubs import SETUP, known_volts, talk

pytestmark = pytest.mark.filterwarnings("ignore:GPIB library", "ignore:A VISA IO error")

NOT_LISTED = {
    # Only the :I and :Q forms are listed for this family. Blackchirp's AWG70002A driver sends it.
    "awg70ka": {"WLIST:WAVEFORM:DATA"},
    # Only the commands are listed, though their descriptions say that they can be queried.
    **dict.fromkeys(("mso4", "mso5", "mso6"), frozenset({"#:SCALE?", "#:POSITION?"})),
}


def canonical(header):
    return re.sub(r"^(SOURCE|OUTPUT)(\d|\[N\])|CH(\d|<X>)", r"\1#", header.upper())


def listed_headers(model):
    """Each module that a model's command tree imports opens with its headers."""
    spec = importlib.util.find_spec("tm_devices")
    if spec is None:
        pytest.skip("tm_devices is not installed")
    folder = Path(spec.origin).parent / "commands"
    tree = (folder / f"{model}_commands.py").read_text(encoding="utf-8")
    headers = set()
    for package, module in re.findall(r"^from \.(gen_\w+)\.(\w+) import", tree, re.MULTILINE):
        text = (folder / package / f"{module}.py").read_text(encoding="utf-8")
        syntax = text.split("Commands and Queries:")[1].split('"""')[0]
        headers |= set(map(canonical, re.findall(r"^\s+- (\S+)", syntax, re.MULTILINE)))
    return headers


@pytest.mark.parametrize(
    ("model", "tree"), [("AWG7122C", "awg7kc"), ("AWG70002A", "awg70ka"), ("AWG5204", "awg5200")]
)
def test_every_awg_header_is_listed(serve, connect, model, tree):
    device = EmulatedAwg(model)
    awg = connect(TekAwg, serve(device))
    for _ in range(2):  # the second finds the first's waveforms
        awg.play(np.zeros((2, 64), "f4"), np.eye(2, 64), 1e9, [1, 2], 0.5)
    sent = set(map(canonical, device.log))
    assert len(sent) > 20
    assert sent - listed_headers(tree) == NOT_LISTED.get(tree, set())


@pytest.mark.parametrize(
    ("bits", "tree"), [(8, "dsa70kc"), (8, "dpo70kc"), (12, "mso4"), (12, "mso5"), (12, "mso6")]
)
def test_every_scope_header_is_listed(link, closing, connect, bits, tree):
    rack = closing(Rack(link, scope_bits=bits))
    scope = connect(TekScope, rack.servers["scope"])
    for source in ("AUX", "CH1"):
        scope.configure(replace(SETUP, trigger_source=source))
        scope.acquire(1)
    sent = {*map(canonical, rack.scope.log), "ALLEV?"}
    assert len(sent) > 40
    assert sent - listed_headers(tree) == NOT_LISTED.get(tree, set())


def test_pymeasure_reads_the_osa(rack):
    yokogawa = pytest.importorskip("pymeasure.instruments.yokogawa")
    from pymeasure.adapters import VISAAdapter

    ends = {"read_termination": "\r\n", "write_termination": "\r\n"}
    adapter = VISAAdapter(rack.servers["osa"].address, visa_library="@py", **ends)
    osa = yokogawa.AQ6370D(adapter)
    osa.authenticate_ethernet("anonymous")
    osa.wavelength_center, osa.wavelength_span, osa.sample_number = 1550e-9, 2e-9, 201
    osa.resolution_bandwidth, osa.sensitivity, osa.sweep_mode = 0.05e-9, "HIGH1", "SINGLE"
    osa.initiate_sweep()
    assert osa.sweep_complete
    assert (osa.sensitivity, osa.sweep_mode) == ("HIGH1", "SINGLE")
    assert osa.TRA.get_axis_data("X") == pytest.approx(np.linspace(1549e-9, 1551e-9, 201), rel=1e-7)
    level_dbm = osa.TRA.get_axis_data("Y")
    assert level_dbm[100] - level_dbm[0] == pytest.approx(10 * np.log10(51), abs=0.1)
    assert not rack.osa.errors
    adapter.close()


@pytest.mark.parametrize("form", [b"RIB;WID 2", b"SRP;WID 2", b"RIB;WID 1"])
def test_qcodes_reads_the_same_volts(rack, connect, closing, form):
    tektronix = pytest.importorskip("qcodes.instrument_drivers.tektronix")
    server = rack.servers["scope"]
    connect(TekScope, server).configure(SETUP)
    talk(server, b"CH1:POS 0.6;:ACQ:STATE ON;:DATA:STOP 5000;ENC " + form + b"\n")
    scope = closing(tektronix.TektronixDSA70000("scope", server.address, visalib="@py"))
    assert scope.channel[0].waveform.trace() == pytest.approx(known_volts(5000)[0], abs=0.0021)


def test_qcodes_drives_the_awgs(serve, connect, closing):
    tektronix = pytest.importorskip("qcodes.instrument_drivers.tektronix")
    device = EmulatedAwg("AWG70002A")
    server = serve(device)
    connect(TekAwg, server).play(np.zeros((1, 2400), "f4"), np.eye(2, 2400), 1e9, [1], 0.5)
    awg = closing(tektronix.TektronixAWG70002A("awg", server.address, visalib="@py"))
    awg.sample_rate(12e9)
    awg.ch2.setWaveform("labdsp_ch1")
    awg.ch2.state(1)
    assert (awg.sample_rate(), awg.run_state()) == (12e9, "Running")
    assert device.outputs()[1] is not None
    assert not device.errors

    device = EmulatedAwg("AWG7122C")
    address = serve(device).address
    old = closing(tektronix.TektronixAWG5014("old", address, visalib="@py", terminator="\n"))
    old.send_waveform_to_list(np.array([-1, 0.5, 0]), np.array([1, 0, 0]), np.array([0, 1, 0]), "w")
    old.visa_handle.write_raw(b"\n")  # it ends a block with GPIB's END alone
    old.ask("*OPC?")
    assert device.waveforms["w"].samples == pytest.approx([-1, 0.5, 0], abs=2e-4)
    assert device.waveforms["w"].markers.tolist() == [[1, 0, 0], [0, 1, 0]]


def test_tm_devices_talks_to_the_scope_and_the_awg(rack):
    tm_devices = pytest.importorskip("tm_devices")
    tm_devices.configure_logging(log_console_level="NONE", log_file_level="NONE")
    options = tm_devices.helpers.DMConfigOptions(
        standalone=True,
        setup_cleanup=False,
        teardown_cleanup=False,
        retry_visa_connection=False,
        check_for_updates=False,
    )
    with tm_devices.DeviceManager(verbose=False, config_options=options) as manager:
        place = {"address": "127.0.0.1", "connection_type": "SOCKET"}
        scope = manager.add_scope(**place, port=rack.servers["scope"].port)
        scope.commands.ch[2].scale.write(0.05)
        assert float(scope.commands.ch[2].scale.query()) == rack.scope.get("scale", 2) == 0.05
        scope.write("NONSENSE")
        code, messages = scope.get_errors()
        assert (code & 32, "Undefined header" in messages[0]) == (32, True)
        awg = manager.add_awg(**place, port=rack.servers["awg"].port)
        awg.commands.source[1].frequency.cw.write(12e9)
        assert float(awg.commands.source[1].frequency.cw.query()) == 12e9
        assert not rack.awg.errors
