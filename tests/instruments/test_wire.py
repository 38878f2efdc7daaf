"""Wire layouts, pinned by literal bytes on each side alone."""

import contextlib
import io
import socket
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labdsp_instruments import InstrumentError, RefusedError
from labdsp_instruments.drivers.connection import Connection, quoted
from labdsp_instruments.drivers.tek_awg import TekAwg
from labdsp_instruments.drivers.tek_scope import TekScope
from labdsp_instruments.drivers.yokogawa_osa import YokogawaOsa
from labdsp_instruments.emulator.awg import EmulatedAwg
from labdsp_instruments.emulator.grammar import ScpiError, read_message
from labdsp_instruments.emulator.scope import EmulatedScope
from tests.instruments.stubs import SETUP, echoing, scripted, talk

ONE, MINUS_HALF = bytes.fromhex("0000803f"), bytes.fromhex("000000bf")
SAMPLES, MARKERS = np.float32([[1.0, -0.5]]), np.uint8([[1, 0], [0, 1]])
NAME = b'"labdsp_ch1"'


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (
            "AWG7082C",
            [
                b"NEW " + NAME + b",1920,REAL\n",
                b"DATA " + NAME + b",0,1920,#49600" + (ONE + b"\x40" + MINUS_HALF + b"\x80") * 960,
                b"RESolution 8\n",
            ],
        ),
        (
            "AWG70002A",
            [
                b"NEW " + NAME + b",2\n",
                b"WAVeform:DATA " + NAME + b",0,2,#18" + ONE + MINUS_HALF + b"\n",
                b"MARKer:DATA " + NAME + b",0,2,#12\x40\x80\n",
            ],
        ),
        ("AWG5204", [b"MARKer:DATA " + NAME + b",0,2,#12\x80\x40\n", b"RESolution 14\n"]),
    ],
)
def test_what_the_awg_driver_sends(model, expected):
    fixed = {b"*IDN": f"TEKTRONIX,{model},B0,FV:1".encode(), b"*OPC": b"1"}
    fixed |= {b"WLISt:WAVeform:LMAXimum": b"1e9", b"CLOCk:SRATe": b"0"}
    answer = echoing(fixed | {b"SOURce1:FREQuency:CW": b"0"})
    with scripted(answer) as (address, received), pytest.raises(RefusedError, match="runs at 0"):
        TekAwg(address, 5, "@py").play(SAMPLES, MARKERS, 1e9, [1], 0.5)
    assert [part[:60] for part in expected if part not in received] == []
    assert b"STATe 1" not in received  # what did not read back never reaches the outputs


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ("AWG7122C", b'NEW "w",2,REAL;DATA "w",0,2,#210' + ONE + b"\x40" + MINUS_HALF + b"\x80"),
        ("AWG70002A", b'NEW "w",2;DATA "w",#18' + ONE + MINUS_HALF + b';MARK:DATA "w",#12\x40\x80'),
        ("AWG5204", b'NEW "w",2;DATA "w",#18' + ONE + MINUS_HALF + b';MARK:DATA "w",#12\x80\x40'),
    ],
)
def test_what_the_emulated_awg_reads(serve, model, message):
    awg = EmulatedAwg(model)
    talk(serve(awg), b"wlis:wav:" + message + b"\n")
    assert not awg.errors
    assert awg.waveforms["w"].samples.tolist() == [1.0, -0.5]
    assert awg.waveforms["w"].markers.tolist() == MARKERS.tolist()


@pytest.mark.parametrize(
    ("form", "reply"),
    [
        (b"RIB;WID 1", b"#13\x0a\xfe\x23\n"),
        (b"RPB;WID 1", b"#13\x8a\x7e\xa3\n"),
        (b"RIB;WID 2", b"#16\x0a\x00\xfe\x00\x23\x00\n"),
        (b"SRI;WID 2", b"#16\x00\x0a\x00\xfe\x00\x23\n"),
    ],
)
def test_what_the_emulated_scope_sends(serve, form, reply):
    server = serve(EmulatedScope(lambda acquisition: np.int8([[0, 10, -2, 35, 0]])))
    message = b"SEL:CH1 ON;:ACQ:STATE ON;:DATA:START 4;STOP 2E0;ENC " + form + b";:CURV?\n"
    assert talk(server, message, 7 + len(reply)) == b":CURVE " + reply


def test_what_the_scope_driver_reads():
    stored = {
        b"*IDN": b"TEKTRONIX,MSO64B,C0,CF:91.1CT",
        b"*ESR": b"128",
        b"CURVe": b"#16\x0a\x00\x00\x80\x0d\x23",
        b"WFMOutpre:NR_Pt": b"3",
        b"WFMOutpre:XINcr": b"20.0E-12",
        b"ACQuire:STATE": b"0",
        b"WFMOutpre:XZEro": b"7.5E-12",
        b"WFMOutpre:PT_Off": b"-250000000",
        b"WFMOutpre:YMUlt": b"0.5",
        b"WFMOutpre:YOFf": b"4",
        b"WFMOutpre:YZEro": b"1.0",
    }

    with scripted(echoing(stored)) as (address, received):
        scope = TekScope(address, 5, "@py")
        scope.configure(replace(SETUP, channels=(2,), centres_v=(0.0,), samples=3))
        record = scope.acquire(1)
    assert b"HORizontal:DELay:TIMe 0.00500000003\n" in received  # half a record later
    assert record.codes.tolist() == [[10, -32768, 0x230D]]
    assert (record.volts_per_code, record.offset_volts) == ((0.5,), (-1.0,))


def test_what_the_osa_driver_reads():
    metres, level = bytes.fromhex("0000000000 00ba3e"), bytes.fromhex("0000000000406ac0")
    replies = {
        b'OPEN "anonymous"': b"AUTHENTICATE CRAM-MD5.",
        b"": b"ready",
        b"*IDN?": b"YOKOGAWA,AQ6370D,9,02.08",
        b":SENSe:BANDwidth:RESolution?": b"+1.00000000E-010",
        b":STATus:OPERation:EVENt?": b"1",
        b":TRACe:X? TRA": b"#3808" + metres * 101,
        b":TRACe:Y? TRA": b"#3808" + level * 101,
    }

    def answer(line):
        return replies.get(line, b"0") + b"\r\n" if b"?" in line or line in replies else None

    with scripted(answer) as (address, received):
        nm, level_dbm = YokogawaOsa(address, 5, "@py").sweep(1550, 1, 0.1)
    assert received.startswith(b'OPEN "anonymous"\r\n\r\n*IDN?\r\n')
    assert nm == pytest.approx(1.625 * 2**-20 * 1e9)
    assert set(level_dbm) == {-210.0}


def test_what_the_emulated_osa_sends(rack):
    login = b'open "anonymous"\r\n\r\n'
    message = login + b":SENS:WAV:CENT 1549.7208nm;SPAN 1nm;:SENS:SWE:POIN 101;:INIT\r\n"
    reply = talk(rack.servers["osa"], message + b":FORM REAL,32;:TRAC:X? TRA\r\n", 31 + 5 + 404 + 2)
    assert reply.startswith(b"AUTHENTICATE CRAM-MD5.\r\nREADY\r\n#3404")
    assert reply[36 + 200 : 36 + 204] == bytes.fromhex("0000d035")  # 1.625 * 2**-20 metres
    assert reply.endswith(b"\r\n")
    with contextlib.suppress(ConnectionResetError):
        assert talk(rack.servers["osa"], b"") == b""  # no login, no answer


@given(st.binary(max_size=40), st.binary(max_size=12))
def test_a_block_may_hold_any_bytes(payload, junk):
    line = b"A 1,#3%03d%b;B?\n" % (len(payload), payload)
    assert read_message(io.BytesIO(line)) == [("A", ["1", payload]), ("B?", [])]
    with contextlib.suppress(ScpiError, EOFError):
        read_message(io.BytesIO(junk + line))


@given(st.text(st.sampled_from("ab ;\"'#\n\r\0*:é,"), max_size=6))
def test_text_stays_one_argument_or_is_refused(text):
    with contextlib.suppress(RefusedError):
        stream = io.BytesIO(f"OPEN {quoted(text)}\n".encode())
        assert read_message(stream) == [("OPEN", [f'"{text}"'])]
        assert not stream.read()


@pytest.mark.parametrize(
    "reply", [b"1,2\n", b"#0ab\n", b"#13ab", b"#12abc\n", b"#1x\n", b"#F999999999999999"]
)
def test_a_bad_block_closes_the_connection(reply):
    with scripted(lambda line: reply) as (address, _):
        connection = Connection(address, 0.05, "@py")
        with pytest.raises(InstrumentError, match="CURVe"):
            connection.query_block("CURVe?")
        with pytest.raises(InstrumentError, match="closed"):
            connection.query("*IDN?")


def test_a_peer_that_never_reads_cannot_hold_up_a_write():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        address = f"TCPIP0::127.0.0.1::{listener.getsockname()[1]}::SOCKET"
        with pytest.raises(InstrumentError, match="no answer"):
            Connection(address, 0.1, "@py").write_block("DATA ", bytes(30_000_000))
