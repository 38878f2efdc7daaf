import contextlib
from types import SimpleNamespace

import pytest

LANES = ("XI", "XQ", "YI", "YQ")


@pytest.mark.parametrize(
    ("schemes", "lines"),
    [(["uncoded", "silver", "golden", "alamouti"], 1), ([f"my-code-{n}" for n in range(6)], 2)],
)
def test_it_fits_80_columns(cli, monkeypatch, schemes, lines):
    reading = {"ok": True, "pdl_db": 12.34, "osnr_db": 25.0, "cfo_hz": -1.7e9, "sfo_ppm": -40.0}
    reading |= {"adc_fill": dict.fromkeys(LANES, 1.0), "clipped": LANES}
    reading["schemes"] = {name: {"bits": 1000, "q_soft_db": 21.25} for name in schemes}
    dark = {"ok": False, "error": "no signal, " * 20}
    bench = contextlib.nullcontext(SimpleNamespace(is_simulated=True))
    monkeypatch.setattr("labdsp.cli.monitor.playing", lambda *_: bench)
    monkeypatch.setattr("labdsp.bench.watch.watch", lambda _: iter([reading, dark]))
    run = cli("monitor", "--bench", "simulated")
    assert max(map(len, (run.out + run.err).splitlines())) < 80
    printed = run.out.splitlines()
    assert printed[lines].index("21.25") + 5 == len(schemes[0])
    assert printed[2 * lines - 1].endswith("100!")
    assert len(printed[2 * lines - 1]) == len(printed[lines - 1])
