"""The Keysight power meter's driver, against the emulator."""

import numpy as np
import pytest

from labdsp_instruments import RefusedError
from labdsp_instruments.drivers.keysight_power_meter import KeysightPowerMeter
from labdsp_instruments.emulator.power_meter import EmulatedPowerMeter
from tests.instruments.stubs import talk

pytestmark = pytest.mark.filterwarnings("ignore:GPIB library")


@pytest.mark.parametrize("model", ["N7744A", "8163B"])
def test_the_power_meter_reads_dbm_whatever_it_was_left_at(serve, connect, model):
    powers_dbm = [-12.5, -np.inf, 15]
    server = serve(EmulatedPowerMeter(lambda: powers_dbm.pop(0), model))
    talk(server, b"SENS1:CORR 3;POW:UNIT DBM\n")
    meter = connect(KeysightPowerMeter, server, wavelength_nm=1552.5)
    assert [meter.read_dbm(), meter.read_dbm()] == pytest.approx([-12.5, -np.inf])
    assert meter.settings()["wavelength_nm"] == 1552.5
    with pytest.raises(RefusedError, match="out of its range"):
        meter.read_dbm()
    with pytest.raises(RefusedError, match=r"81600B.*not a power sensor"):
        connect(KeysightPowerMeter, serve(EmulatedPowerMeter(float, "8164B", "81600B")))


@pytest.mark.parametrize("left", [b"INIT1:CONT 1", b"TRIG1:INP SME"])
def test_the_power_meter_gives_no_stale_reading(serve, connect, left):
    powers_dbm = [-3.5, -3.0, -2.0]
    talk(server := serve(EmulatedPowerMeter(lambda: powers_dbm.pop(0))), left + b"\n")
    meter = connect(KeysightPowerMeter, server, averaging_s=1)
    assert [meter.read_dbm(), meter.read_dbm()] == pytest.approx([-3.5, -3])
    talk(server, left + b"\n")
    assert meter.read_dbm() == pytest.approx(-2)
