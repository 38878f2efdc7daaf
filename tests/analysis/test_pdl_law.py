import numpy as np
import pytest
from scipy import integrate, stats

from labdsp import SettingsError, codes
from labdsp.analysis.pdl import pdl_db
from labdsp.analysis.pdl_law import repeating_law
from labdsp.analysis.polarization import mean_pdl_db
from labdsp.link.loop import LoopModel, draw_scramblers


def multiplied_out(elements_db, turns):
    total = np.eye(2)
    for element_db, turn in zip(elements_db, turns, strict=True):
        total = np.diag([1, 10 ** (-element_db / 20)]) @ turn @ total
    values = np.linalg.svd(total, compute_uv=False)
    return 20 * np.log10(values[:, 0] / values[:, 1])


def haar(rng, *shape):
    return np.linalg.qr(rng.normal(size=(*shape, 2, 4)).view(complex))[0] * np.exp(
        2j * np.pi * rng.random((*shape, 1, 2))
    )


@pytest.mark.parametrize(
    ("count", "element_db", "expected"),
    [
        (5, 2, (4.214, 8.960, 9.678)),
        (10, 1, (2.948, 6.942, 8.204)),
        (20, 0.5, (2.073, 5.069, 6.222)),
    ],
)
def test_equal_elements_give_the_tabulated_values(count, element_db, expected):
    law = codes.pdl_distribution([element_db] * count)
    assert (law.mean(), *law.isf([1e-3, 1e-5])) == pytest.approx(expected, abs=6e-4)
    assert law.sf(count * element_db) == 0 == law.pdf(count * element_db + 0.01)


@pytest.mark.parametrize("seed", range(6))
def test_unequal_elements_agree_with_products_of_matrices(seed):
    rng = np.random.default_rng(seed)
    elements_db = rng.exponential(2, 2 + seed**2)
    law = codes.pdl_distribution(elements_db)
    drawn = multiplied_out(elements_db, haar(rng, len(elements_db), 4000))
    assert stats.kstest(drawn, law.cdf).pvalue > 1e-3
    grid = np.linspace(0, elements_db.sum(), 20_001)
    assert integrate.trapezoid(law.pdf(grid), grid) == pytest.approx(1, abs=1e-3)
    assert law.sf(law.isf(1e-9)) == pytest.approx(1e-9, rel=1e-3)


def test_two_elements_have_a_closed_form():
    a, b, r = np.array([3, 1, 3.5]) * np.log(10) / 20
    law = codes.pdl_distribution([3, 0, 1])
    expected = (np.cosh(a + b) - np.cosh(r)) / (2 * np.sinh(a) * np.sinh(b))
    assert law.sf(3.5) == pytest.approx(expected, rel=1e-6)
    assert law.pdf(1.9) == 0
    assert law.isf(1) == pytest.approx(2, abs=1e-3)


def test_many_weak_elements_are_maxwellian():
    law = codes.pdl_distribution([0.01] * 400)
    assert law.isf(1e-3) == pytest.approx(stats.maxwell(scale=0.2 / 3**0.5).isf(1e-3), rel=5e-3)


def test_one_element_has_one_value():
    law = codes.pdl_distribution([3])
    assert (law.mean(), law.isf(1e-5), law.sf(2.9), law.sf(3), law.pdf(1)) == (3, 3, 1, 0, 0)


@pytest.mark.parametrize("bad", [[], [-1, 2], [np.nan], [np.inf, 1], 2.0, [[1, 2]], ["a"]])
def test_bad_elements_are_refused(bad):
    with pytest.raises(SettingsError, match="elements"):
        codes.pdl_distribution(bad)


def test_a_repeating_scrambler_has_its_own_law():
    law = repeating_law(2, 5, 200)
    assert (law.mean(), law.std(), law.sf(8.96)) == pytest.approx((5.43, 2.62, 0.11), abs=0.01)
    turns = draw_scramblers(
        LoopModel(scrambler_fault="repeating"), np.random.default_rng(0), (3000,)
    )
    assert stats.kstest(multiplied_out([2] * 5, turns), law.cdf).pvalue > 1e-3


def test_a_partial_scrambler_of_full_reach_is_sound():
    loop = LoopModel(scrambler_fault="partial", scrambler_reach_deg=180)
    drawn = multiplied_out([2] * 5, draw_scramblers(loop, np.random.default_rng(0), (3000,)))
    assert stats.kstest(drawn, codes.pdl_distribution([2] * 5).cdf).pvalue > 1e-3
    with pytest.raises(SettingsError, match="needs scrambler_fault"):
        LoopModel.parse({"scrambler_reach_deg": 30})


def test_pdl_is_only_that_of_jones_matrices():
    for function, shape in ((pdl_db, (4, 4)), (mean_pdl_db, (1, 1, 4, 4)), (mean_pdl_db, (2, 2))):
        with pytest.raises(SettingsError, match="2, 2"):
            function(np.ones(shape))


@pytest.mark.parametrize(("name", "products"), [("square", (-1, 0, 0)), ("tetra", (-1 / 3,) * 3)])
def test_the_rotations_spread_their_axes_over_the_sphere(name, products):
    code = codes.named_code(name)
    assert np.allclose(code.generator.T @ code.generator, np.eye(8))
    assert not code.basis[:4, :, 1].any()
    x, y = code.basis[:4, :, 0].T
    stokes = np.array([abs(x) ** 2 - abs(y) ** 2, 2 * (x * y.conj()).real, 2 * (x * y.conj()).imag])
    assert np.allclose(np.sort(stokes.T @ stokes)[:, :3], products)
