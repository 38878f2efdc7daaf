"""Warning of a faulty scrambler early in a run, while the night can still be saved."""

import logging
from dataclasses import dataclass, field

from labdsp.analysis import scrambler
from labdsp.report import states
from labdsp.report.sample import Sample
from labdsp.results.job import Row

_STILL_AFTER, _ANY_AFTER = 20, 200
"""Captures of one point. There are only two looks, as each one may raise a false alarm."""
_log = logging.getLogger("labdsp")


@dataclass
class ScramblerWatch:
    """Tests the first captures of each point, and warns once in a run."""

    _rows: list[Row] = field(default_factory=list)
    _has_warned: bool = False

    def add(self, row: Row) -> None:
        """Take a capture's result."""
        if self._has_warned or not row["ok"]:
            return
        if self._rows and row.get("point") != self._rows[0].get("point"):
            self._rows = []
        if len(self._rows) == _ANY_AFTER:
            return
        self._rows.append(row)
        if (count := len(self._rows)) in (_STILL_AFTER, _ANY_AFTER):
            sample = Sample(self._rows, {})
            fault = states.scrambler_fault(sample, states.MeasuredStates.of(sample))
            if fault and (fault == "still" or count == _ANY_AFTER):
                _log.warning("warning: %s", scrambler.WARNINGS[fault])
                self._has_warned = True
