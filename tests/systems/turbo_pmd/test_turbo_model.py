import math

import numpy as np
import pytest

from labdsp.errors import SettingsError
from labdsp.systems.turbo_pmd.block import byte_errors
from labdsp.systems.turbo_pmd.model import SymbolLink

HEADLINE = SymbolLink().with_dgd_ps(108)


def test_published_penalties():
    reference_db = SymbolLink(settings={"coded": False}).required_db("threshold")
    worst = SymbolLink(settings={"coded": False}, dgd_bits=1.25)
    assert reference_db == pytest.approx(16.58, abs=0.1)
    assert worst.required_db("bcjr") - reference_db == pytest.approx(8.9, abs=0.3)
    assert worst.required_db("sove") - reference_db == pytest.approx(12.1, abs=0.3)
    assert worst.required_db("threshold") == math.inf


def test_the_receiver_decodes_above_the_published_pinch_off_and_stalls_under_it():
    rng = np.random.default_rng(0)
    assert HEADLINE.dgd_bits == pytest.approx(1.2)
    assert HEADLINE.pinch_off_db(HEADLINE.outer_curve(rng), rng) == pytest.approx(13.7, abs=0.15)
    assert HEADLINE.run(13.4, rng).errors[-1] > 900
    assert HEADLINE.run(14.5, rng).errors_after(8)[-1] < 9


def test_the_area_under_the_outer_curve_is_the_redundancy():
    curve = SymbolLink(settings={"group_bits": 2}).outer_curve(np.random.default_rng(1))
    area = np.trapezoid(np.append(curve.extrinsic, 1), np.append(curve.prior, 1))
    assert area == pytest.approx(1 / 3, abs=0.01)


@pytest.mark.parametrize(
    "settings",
    [
        {"doping_period": 8},
        {"receiver": {"max_star": "table"}},
        {"receiver": {"max_star": "max-log"}},
        {"receiver": {"detector": "sove"}},
        {"precoder": False, "receiver": {"detector": "threshold"}},
    ],
)
def test_every_variant_corrects_its_equaliser(settings):
    link = SymbolLink(settings={"block_bits": 20_000, **settings}, dgd_bits=0.5)
    history = link.run(11.5, np.random.default_rng(2))
    assert history.from_equaliser[0] < 0.995
    assert history.errors[-1] < 10


def test_byte_errors():
    wrong = np.zeros(100, bool)
    wrong[[0, 7, 8, 95, 99]] = True
    assert byte_errors(wrong, 4).tolist() == [2, 0, 1]


def test_a_dgd_beyond_the_table_is_refused():
    with pytest.raises(SettingsError, match="dgd_bits"):
        SymbolLink().with_dgd_ps(181)
