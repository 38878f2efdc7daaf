"""The constructions of the codes."""

import functools
from collections.abc import Iterator

import numpy as np

from labdsp.coding.fec import ldpc_families as families
from labdsp.coding.fec.parity_check import ParityCheck
from labdsp.errors import SettingsError
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row

_EXAMPLE = [[1, 4], [2, 5], [3, 6], [1, 5], [2, 6], [3, 4], [1, 6], [2, 4], [3, 5]]
_EXAMPLE_SQUARED = [
    *([1, 4, 19, 22], [2, 5, 20, 23], [7, 10, 25, 28], [8, 11, 26, 29]),
    *([15, 18, 33, 36], [13, 17, 31, 35], [3, 6, 27, 30], [1, 5, 25, 29]),
    *([8, 12, 32, 36], [9, 10, 33, 34], [14, 18, 20, 24], [15, 16, 21, 22]),
    *([1, 6, 31, 36], [2, 4, 32, 34], [7, 12, 19, 24], [8, 10, 20, 22]),
]
_WORKING_T = [2, 3, 12, 14, 21, 30, 32, 33, 35, 41, 44, 59, 60]

_FACTS = ("length", "checks", "rank", "dimension", "girth")
_PUBLISHED_AND_EXPECTED = {
    "t = 14": ((3934, 281, 281, 3653, 6), (3934, 281, 281, 3653, 6)),
    "t = 21": ((8841, None, None, None, 6), (8841, 421, 421, 8420, 6)),
    "Product of 6 classes": ((7225, None, None, 6720, None), (7225, 510, 505, 6720, 6)),
    "Product of 5 classes": ((7225, None, None, 6804, None), (7225, 425, 421, 6804, 6)),
    "Girth-8 array": ((8547, None, None, 6922, 8), (8547, 1628, 1625, 6922, 8)),
}
_OWN_ARRAY = "The paper's recipe cannot give girth 8; this array has its code's size and girth."


@functools.cache
def matrices() -> dict[str, ParityCheck]:
    """The paper's five codes."""
    planes = [families.affine_plane(order) for order in (5, 17)]
    return {
        "t = 14": families.difference_system(14),
        "t = 21": families.difference_system(21),
        "Product of 6 classes": families.product_of_designs(planes, 6),
        "Product of 5 classes": families.product_of_designs(planes, 5),
        "Girth-8 array": families.girth_8(),
    }


def run(plan: Plan) -> Iterator[Finding]:
    """Every figure is exact."""
    plan.begin("code constructions")
    for name, matrix in matrices().items():
        found = (matrix.n, matrix.checks, matrix.rank, matrix.n - matrix.rank, matrix.girth)
        for fact, measured, published, expected in zip(
            _FACTS, found, *_PUBLISHED_AND_EXPECTED[name], strict=True
        ):
            note = _OWN_ARRAY if (fact, expected) == ("girth", 8) else ""
            yield Row(f"{name}: {fact}", measured, published=published, note=note).exactly(expected)
    for name, claimed, true in (("t = 14", 7.7, 7.7), ("Girth-8 array", 25, 23.5)):
        overhead = 100 * (1 / _rate(matrices()[name]) - 1)
        yield Row(f"{name}: overhead", overhead, "%", claimed).near(true, 0.05)
    for name, rate in (("t = 21", 0.95), ("Girth-8 array", 0.81)):
        yield Row(f"{name}: rate", _rate(matrices()[name]), published=rate).near(rate, 0.005)

    example = families.product_of_designs([np.array(_EXAMPLE) - 1] * 2)
    same = example.to_rows() == (np.array(_EXAMPLE_SQUARED) - 1).tolist()
    yield Row("Product example: the published blocks, in order", same).exactly(True)
    yield Row("Product example: blocks", example.checks, published=16).exactly(16)
    yield Row("Product example: rank", example.rank).exactly(16)
    yield Row("Product example: girth", example.girth, published=8).exactly(8)

    note = "The paper claims every prime 20t + 1; ten of the 23 with t up to 60 give 4-cycles."
    is_same = [t for t in range(1, 61) if _works(t)] == _WORKING_T
    yield Row("Difference systems exist for just 13 t up to 60", is_same, note=note).exactly(True)


def _rate(matrix: ParityCheck) -> float:
    return 1 - matrix.rank / matrix.n


def _works(t: int) -> bool:
    try:
        families.difference_sets(t)
    except SettingsError:
        return False
    return True
