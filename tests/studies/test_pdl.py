import pytest

from labdsp.studies import pdl
from labdsp.studies.plan import Plan
from labdsp.studies.rows import Row


@pytest.mark.parametrize(
    "part",
    [
        pdl.one_element,
        *(
            pytest.param(part, marks=pytest.mark.slow)
            for part in (pdl.penalties, pdl.many_elements, pdl.link_margins)
        ),
    ],
)
def test_every_row_passes(part):
    rows = [row for row in part(Plan("pdl", quick=True)) if isinstance(row, Row)]
    assert len(rows) > 10
    assert [row.quantity for row in rows if not row.ok] == []
