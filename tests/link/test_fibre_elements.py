import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from labdsp.analysis.pdl import pdl_db
from labdsp.errors import SettingsError
from labdsp.link.comb import circulate
from labdsp.link.light import Light
from labdsp.link.loop import LoopModel, draw_state
from labdsp.link.rare_states import draw_states
from labdsp.link.settings import LinkSettings

LINE = {"circulations": 1, "spans": 3, "span_km": 60, "pdl_db": 0, "channels": 1}


def through(element, state, seed=0):
    """The Jones vector that steady light of 10 dBm has at the line's end."""
    loop, rng = LoopModel(**LINE, elements=[element]), np.random.default_rng(seed)
    light = Light.of_field(np.outer(state, np.ones(64)), 1e9)
    drawn = draw_state(loop, np.eye(2), 10, 0, light.response_grid_hz, rng)
    arrived = circulate(light, loop, drawn.stages, 10, 0, rng).field()[:, 0]
    return arrived, drawn.jones[0] @ state


@given(z_km=st.floats(0, 179.9), loss_db=st.floats(0, 10))
def test_a_loss_dims_the_rest_of_its_span_and_no_other(z_km, loss_db):
    arrived, linear = through({"z_km": z_km, "loss_db": loss_db}, np.array([0.6, 0.8j]))
    z = np.linspace(0, 180, 180_000, endpoint=False)
    is_behind = (z >= z_km) & (z // 60 == z_km // 60)
    power_w = 0.01 * 10 ** (-(0.2 * (z % 60) + loss_db * is_behind) / 10)
    expected = linear * np.exp(-1j * 8 / 9 * 1.3 * 180 * power_w.mean())
    np.testing.assert_allclose(arrived, expected, atol=2e-3)


@pytest.mark.parametrize("z_km", [0, 17.5, 60, 150])
def test_behind_a_pdl_element_the_kerr_effect_follows_each_state(z_km):
    arrived, linear = through({"z_km": z_km, "pdl_db": 4}, np.array([1, 0j]), seed=int(z_km))
    z = np.linspace(0, 180, 180_000, endpoint=False)
    gain = np.where(z >= z_km, np.vdot(linear, linear).real, 1)
    phase = 8 / 9 * 1.3 * 180 * np.mean(0.01 * 10 ** (-0.02 * (z % 60)) * gain)
    np.testing.assert_allclose(arrived, linear * np.exp(-1j * phase), atol=2e-3)


def test_a_loss_costs_the_noise_of_a_longer_span():
    lossy = LoopModel(spans=1, span_km=80, elements=[{"z_km": 30, "loss_db": 4}])
    assert lossy.osnr_db(0) == pytest.approx(LoopModel(spans=1, span_km=100).osnr_db(0))


def test_both_models_of_the_line_have_the_pdl_of_its_element():
    link = LinkSettings(pdl_db=0, loop=LINE | {"elements": [{"z_km": 70, "pdl_db": 2.5}]})
    rng = np.random.default_rng(0)
    drawn = draw_state(link.loop, np.eye(2), 0, 0.1, np.linspace(-3e10, 3e10, 5), rng)
    np.testing.assert_allclose(pdl_db(drawn.jones), 2.5, atol=1e-6)
    np.testing.assert_allclose(draw_states(link, 1, 50, rng).pdl_db, 2.5, atol=1e-6)


def test_an_element_beyond_the_fibre_is_refused():
    with pytest.raises(SettingsError, match="must be below 180"):
        LoopModel.parse(LINE | {"elements": [{"z_km": 180, "loss_db": 1}]})
