"""What every benchmark shares: timing, and the rows that it reports."""

import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    """One figure beside its target; give `at_most` or `at_least`, or neither to inform."""

    name: str
    value: float
    unit: str
    baseline: str = ""
    at_most: float | None = None
    at_least: float | None = None

    @property
    def met(self) -> bool:
        return not (
            (self.at_most is not None and not self.value <= self.at_most)
            or (self.at_least is not None and not self.value >= self.at_least)
        )

    def __str__(self) -> str:
        limits = {"at most": self.at_most, "at least": self.at_least}
        target = ", ".join(f"{word} {x:g}" for word, x in limits.items() if x is not None)
        verdict = f"{'ok' if self.met else 'MISSED'} ({target})" if target else ""
        figure = f"{self.value:.3g} {self.unit}"
        return f"  {self.name:<58} {figure:<14} {verdict:<24} {self.baseline}".rstrip()


def best_times(
    *jobs: Callable[[], object], repeats: int = 5, clock: Callable[[], float] = time.process_time
) -> list[float]:
    """Each job's least time, after one warming run. Jobs take turns, so load hits all alike."""
    best = [float("inf")] * len(jobs)
    for repeat in range(repeats + 1):
        for index, job in enumerate(jobs):
            start = clock()
            job()
            if repeat:
                best[index] = min(best[index], clock() - start)
    return best
