"""Running a study by its name."""

import importlib
from collections.abc import Iterator

from labdsp.studies import STUDIES
from labdsp.studies.plan import Finding, Plan
from labdsp.studies.rows import Row


def run_study(plan: Plan) -> Iterator[Finding]:
    """The study's rows and plots as they are found. A quick run's rows are `Row.widened`."""
    for finding in importlib.import_module(STUDIES[plan.study]).run(plan):
        yield finding.widened() if plan.quick and isinstance(finding, Row) else finding
