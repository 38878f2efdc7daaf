"""Connections by VXI-11 and by a VISA alias."""

import pytest
import pyvisa

from labdsp_instruments.drivers.yokogawa_osa import YokogawaOsa
from labdsp_instruments.emulator.delay_generator import EmulatedDelayGenerator
from labdsp_instruments.emulator.server import Server

pytestmark = pytest.mark.filterwarnings("ignore:GPIB library")


def test_python_vxi11_talks_to_the_emulator():
    vxi11 = pytest.importorskip("vxi11.vxi11")
    server = Server(EmulatedDelayGenerator(), transport="vxi11")
    theirs = vxi11.Instrument("127.0.0.1")
    theirs.client = vxi11.CoreClient("127.0.0.1", server.port)  # so it asks no portmapper
    assert theirs.ask("TRAT 50;TRAT?") == "5.0000000000E+01"
    theirs.close()
    server.close()


def test_an_alias_of_a_socket_logs_in_to_the_osa(rack, closing, monkeypatch):
    real, address = pyvisa.ResourceManager.open_resource, rack.servers["osa"].address
    monkeypatch.setattr(
        pyvisa.ResourceManager,
        "open_resource",
        lambda manager, alias, **options: real(manager, {"OurOsa": address}[alias], **options),
    )
    assert "AQ6370D" in closing(YokogawaOsa("OurOsa", 5, "@py")).identity
