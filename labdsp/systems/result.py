"""What a receiver returns."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from labdsp._types import Real
from labdsp.analysis.q_factor import ErrorCount, q_db_from_ber


@dataclass(frozen=True)
class SchemeResult:
    """The figures of one coding scheme.

    Attributes:
        count: The counted errors.
        soft_ber: The error ratio that the decoder expects of itself.
        snr_db: The signal-to-noise ratio that the decoder sees.
        gmi: The generalised mutual information, in bits a codeword.
        extra: Further figures, by their JSON keys.
    """

    count: ErrorCount
    soft_ber: float | None = None
    snr_db: float | None = None
    gmi: float | None = None
    extra: Mapping[str, Any] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        """The figures as `labdsp process --json` prints them."""
        low, high = self.count.interval()
        figures = {
            "bits": self.count.bits,
            "errors": self.count.errors,
            "ber": self.count.ber,
            "error_burst": self.count.burst,
            "q_db": q_db_from_ber(self.count.ber),
            "q_db_low": q_db_from_ber(high),
            "q_db_high": q_db_from_ber(low),
            "q_soft_db": None if self.soft_ber is None else q_db_from_ber(self.soft_ber),
            "snr_db": self.snr_db,
            "gmi": self.gmi,
        }
        return dict(strict_json({**figures, **self.extra}))


@dataclass(frozen=True, eq=False)
class Panel:
    """One diagnostic plot, as data.

    Attributes:
        title: What it shows.
        x_label: The horizontal quantity and its unit.
        y_label: The vertical quantity and its unit.
        series: (x, y) by the label in the legend.
        kind: Lines, markers, or a cloud of points on equal axes.
    """

    title: str
    x_label: str
    y_label: str
    series: Mapping[str, tuple[Real, Real]]
    kind: Literal["line", "points", "constellation"] = "line"


@dataclass(frozen=True, eq=False)
class Result:
    """The figures of one capture.

    Attributes:
        schemes: By each scheme's name.
        figures: Those of the link, such as `pdl_db` and `cfo_hz`, by their JSON keys.
        warnings: What makes the figures less certain.
        panels: Computes the diagnostic plots.
    """

    schemes: Mapping[str, SchemeResult]
    figures: Mapping[str, Any]
    warnings: tuple[str, ...] = ()
    panels: Callable[[], list[Panel]] = field(default=list, repr=False)

    def to_json(self) -> dict[str, Any]:
        """The figures as `labdsp process --json` prints them."""
        return {
            "warnings": list(self.warnings),
            **strict_json({"pdl_db": None, "cfo_hz": None, "sfo_ppm": None, **self.figures}),
            "schemes": {name: scheme.to_json() for name, scheme in self.schemes.items()},
        }


def strict_json(value: Any) -> Any:
    """`value` in plain Python types, with None for NaN and infinity.

    >>> strict_json({"a": np.array([1.5, np.nan]), "b": np.int8(2)})
    {'a': [1.5, None], 'b': 2}
    """
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: strict_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
