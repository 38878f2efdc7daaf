"""The Infiniium's driver, against the emulator and another library."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from labdsp.bench.levels import Levels
from labdsp_instruments import InstrumentError, RefusedError
from labdsp_instruments.drivers import panel
from labdsp_instruments.drivers.choice import connect_scope
from labdsp_instruments.emulator.keysight_scope import EmulatedKeysightScope
from tests.instruments.stubs import SETUP, echoing, every_transport, known_volts, scripted, talk
from tests.instruments.test_drivers import volts

pytestmark = pytest.mark.filterwarnings("ignore:GPIB library")


@pytest.fixture
def infiniium(link, serve):
    return lambda model="UXR0334A": serve(
        EmulatedKeysightScope(lambda each: link.digitise(each, each), model)
    )


@every_transport
@pytest.mark.parametrize("width", [1, 2])
def test_a_scope_left_in_any_state_gives_true_volts(infiniium, connect, link, width):
    server = infiniium()
    talk(
        server, b":CHAN2:INV ON;DIFF ON;:ACQ:BAND 2E9;AVER ON;:TIM:REF RIGH;:CAL:SKEW CHAN1,1E-9\n"
    )
    scope = connect(connect_scope, server, bytes_per_sample=width)
    scope.configure(replace(SETUP, half_range_v=0.6))
    record = scope.acquire(1)
    assert record.codes.itemsize == width
    assert volts(record) == pytest.approx(known_volts(5000), abs=0.005 if width == 1 else 0.0007)
    assert Levels.of(record).fill == pytest.approx(0.4 / 0.6, abs=0.01)
    assert link.seen[-1].delay_s == 5e-3
    assert [
        scope.settings()[key] for key in (":ACQuire:BANDwidth", ":CALibrate:SKEW CHANnel1,")
    ] == [33e9, 0]


@pytest.mark.parametrize("model", ["UXR0334A", "DSA91304A"])
def test_clipped_samples_keep_their_sign_and_are_counted(infiniium, connect, model):
    scope = connect(connect_scope, infiniium(model))
    scope.configure(replace(SETUP, half_range_v=0.2, centres_v=(0,) * 4))
    record = scope.acquire(1)
    assert volts(record) == pytest.approx(known_volts(5000).clip(-0.2, 0.2), abs=0.014)
    assert Levels.of(record).clipped == pytest.approx(1 - 0.97 * 0.2 / 0.4, abs=0.01)


@every_transport
def test_the_scope_names_its_faults(infiniium, connect, monkeypatch):
    monkeypatch.setattr(panel, "_SHOWING_S", 0)
    server = infiniium()
    scope = connect(connect_scope, server)
    with pytest.raises(RefusedError, match=r"SRATe is 1\.28e"):
        scope.configure(replace(SETUP, sample_rate_hz=256e9))
    scope.configure(replace(SETUP, half_range_v=1e-4))  # below its finest range, which is no fault
    scope.configure(SETUP)
    for fault, named in [
        ("no_trigger", "no trigger came"),
        ("holes", "50 of its samples are missing"),
    ]:
        server.device.faults[fault] = 1
        with pytest.raises(InstrumentError, match=named):
            scope.acquire(0.02)


@pytest.mark.parametrize("header", [b"#0", b"#16"])
def test_what_the_scope_driver_reads(header):
    fixed = {
        b"*IDN": b"KEYSIGHT TECHNOLOGIES,DSOZ634A,1,2",
        b":ADER": b"+1",
        b":TRIGger:LEVel? AU": b"0.5",
        b":WAVeform:PREamble": b'2,1,3,1,2E-11,5E-3,0,1E-5,0.25,0,3,1,1,1,1,"1 JAN, 2000"',
        b":WAVeform:DATA": header + b"\x0a\x00\x00\x7c\x00\xff",
    }
    echo = echoing(fixed)
    with scripted(lambda line: echo(line[:-1] + b"?" if b"? " in line else line)) as (address, _):
        scope = connect_scope(address, 5, "@py")
        scope.configure(replace(SETUP, channels=(2,), centres_v=(0.0,), samples=3))
        record = scope.acquire(1)
    assert record.codes.tolist() == [[10, -32768, -256]]
    assert (record.volts_per_code, record.offset_volts) == ((1e-5,), (0.25,))


@pytest.mark.parametrize("transport", ["vxi11", "hislip"])
def test_qcodes_reads_the_same_volts(infiniium, connect, closing, monkeypatch):
    keysight = pytest.importorskip("qcodes.instrument_drivers.Keysight.Infiniium")
    # QCoDeS 0.58 names a type alias as its container, which PyVISA cannot call.
    monkeypatch.setattr(keysight, "npt", SimpleNamespace(NDArray=np.ndarray))
    server = infiniium()
    connect(connect_scope, server).configure(replace(SETUP, half_range_v=0.6))
    scope = closing(
        keysight.KeysightInfiniium(
            "uxr", server.address, visalib="@py", silence_pyvisapy_warning=True
        )
    )
    scope.digitize()
    assert scope.ch1.trace() == pytest.approx(known_volts(5000)[0], abs=0.0007)
    assert (scope.ch1.time_axis()[0], scope.trigger_level_aux(), scope.max_srat) == (
        5e-3,
        0.5,
        128e9,
    )
    assert not server.device.errors


def test_real_edge_and_the_second_filter_do_not_survive_the_last_user(infiniium, connect):
    server, setup = infiniium("DSOZ634A"), replace(SETUP, half_range_v=0.6)
    talk(server, b":ACQ:REDG ON;:CHAN1:ISIM:BWL ON\n")
    scope = connect(connect_scope, server)
    scope.configure(setup)
    assert volts(scope.acquire(1)) == pytest.approx(known_volts(5000), abs=0.0007)
    assert [scope.settings()[key] for key in (":ACQuire:REDGe", ":CHANnel1:ISIM:BWLimit")] == [0, 0]
    fast = connect(connect_scope, server, real_edge=True)
    with pytest.raises(RefusedError, match="only the channels 1 and 3"):
        fast.configure(setup)
    fast.configure(replace(setup, channels=(1, 3), centres_v=(0.0, 0.0)))
    assert fast.settings()[":ACQuire:REDGe"] == 1
