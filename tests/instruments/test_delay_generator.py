"""The DG645's driver, against the emulator and its maker's library."""

import pytest

from labdsp_instruments import RefusedError
from labdsp_instruments.drivers.srs_delay_generator import SrsDelayGenerator
from labdsp_instruments.emulator.delay_generator import EmulatedDelayGenerator
from tests.instruments.stubs import every_transport, talk

pytestmark = pytest.mark.filterwarnings("ignore:GPIB library")


@every_transport
def test_the_delay_generator_from_any_state(serve, connect):
    device = EmulatedDelayGenerator()
    server = serve(device)
    talk(server, b"DLAY 2,3,1E-3;BURM 1;LOFF 1,1.5;LPOL 1,0\n")
    generator = connect(SrsDelayGenerator, server, level_v=3.3, inverted=["CD"])
    generator.run(0.01, {"AB": (0, 2e-3), "CD": (2e-3, 9.000000005e-3)})
    assert [*device.pulse_s("AB"), *device.pulse_s("CD")] == pytest.approx(
        [0, 2e-3, 2e-3, 9.000000005e-3], abs=1e-13
    )
    assert [device.get(name) for name in ("offset", "amplitude", "polarity", "rate")] == [
        0,
        3.3,
        1,
        100,
    ]
    assert device.get("polarity", 2) == 0
    generator.stop()
    assert device.pulse_s("AB") is None


def test_the_makers_library_talks_to_the_delay_generator(serve, connect):
    dg645 = pytest.importorskip("srsinst.dg645")
    device = EmulatedDelayGenerator()
    server = serve(device)
    connect(SrsDelayGenerator, server, level_v=3, inverted=["CD"]).run(0.01, {"CD": (1e-3, 4e-3)})
    theirs = dg645.DG645()
    theirs.connect("tcpip", "127.0.0.1", server.port)
    assert (list(theirs.delays.delay["C"]), list(theirs.delays.delay["D"])) == (
        [0, 1e-3],
        [0, 4e-3],
    )
    assert (theirs.outputs.amplitude["CD"], theirs.outputs.polarity["CD"]) == (3, False)
    assert (theirs.trigger.trigger_rate, theirs.trigger.trigger_source) == (
        100,
        dg645.Keys.Internal,
    )
    theirs.delays.delay["D"]["C"] = 2e-3
    assert theirs.status.drain_errors() == []
    assert device.pulse_s("CD") == pytest.approx((1e-3, 3e-3))
    theirs.disconnect()


def test_the_delay_generator_has_a_level_an_output_and_rests_as_it_is_told(serve, connect):
    device, levels_v = EmulatedDelayGenerator(), {"AB": 1, "CD": 2, "EF": 3, "GH": 4}
    generator = connect(SrsDelayGenerator, serve(device), level_v=levels_v, inverted=["AB", "CD"])
    generator.stop()
    assert [device.get("amplitude", n) for n in (1, 2, 3, 4)] == [1, 2, 3, 4]
    assert [device.is_high(output, 0) for output in ("AB", "CD")] == [True, True]
    generator.keep_loading()
    assert [device.is_high(output, 0) for output in ("AB", "CD")] == [False, True]
    with pytest.raises(RefusedError, match="conduct together"):
        generator.run(0.01, {"AB": (0, 3e-3), "CD": (2e-3, 9e-3)})


def test_the_delay_generator_tells_of_inhibits_and_lost_triggers(serve, connect):
    server, pulses = serve(device := EmulatedDelayGenerator()), {"AB": (0, 1e-3)}
    talk(server, b"INHB 2;DLAY 9,0,1\n")
    generator = connect(SrsDelayGenerator, server, level_v=2)
    with pytest.raises(RefusedError, match="loses triggers"):
        generator.run(0.002, pulses)
    generator.run(0.002, pulses := pulses | {"GH": (0, 1e-3)})
    device.is_inhibited = True
    assert (device.get("inhibit"), generator.settings()["inhibited"]) == (1, True)
    with pytest.raises(RefusedError, match="inhibit input is high"):
        generator.run(0.002, pulses)
