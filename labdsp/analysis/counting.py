"""The one error counter: from a receiver's output and what was sent, to a scheme's figures."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from labdsp._json import strict_json
from labdsp._types import Array, Complex, Integer, Real
from labdsp.analysis.q_factor import ErrorCount, q_db_from_ber
from labdsp.analysis.soft import soft_sums
from labdsp.coding.levels import Levels, Slicer
from labdsp.coding.points import Points

FEW_ERRORS = 3.0
"""A decoder that expects fewer errors than this has seen too few doubtful bits to know its BER."""
_DECIBEL = math.log(10) / 10


@dataclass(frozen=True)
class SchemeResult:
    """The figures of one coding scheme or polarization.

    Attributes:
        count: The counted errors. It has no bits where nothing was known to count against.
        soft_ber: The error ratio that the decoder expects of itself.
        snr_db: The signal-to-noise ratio that the decoder sees.
        gmi: The generalised mutual information, in bits a codeword.
        extra: Further figures, by their JSON keys.

    Example:
        >>> round(SchemeResult(ErrorCount(10_000, 10, 10)).to_json()["q_db"], 1)
        9.8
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
            "errors": self.count.errors if self.count.bits else None,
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


@dataclass(frozen=True)
class Tally:
    """Sums for one scheme, which add up over the pieces of a record.

    Attributes:
        count: The counted errors. With no bits, the decisions stand for what was sent.
        codewords: How many symbols or codewords were decoded.
        expected: The errors that the decoder's LLRs expect.
        information: The bits that those deliver.
        predicted: The errors that the channel and the noise predict, where `expected` is few.
        snr: Summed over the codewords. If zero, the two energies give it.
        error_energy: Of the equalised symbols, against those sent; zero if it was not measured.
        sent_energy: Of those sent.
        redundancy: The bits by which shaping leaves the entropy below `count.bits`.
        due_energy: What `error_energy` should be in the noise that `snr` stands for, if known.
        row_errors: (rows,), the errors on each subcarrier, if there are any.
    """

    count: ErrorCount
    codewords: int
    expected: float
    information: float
    predicted: float
    snr: float = 0.0
    error_energy: float = 0.0
    sent_energy: float = 0.0
    redundancy: float = 0.0
    due_energy: float = 0.0
    row_errors: Integer | int = field(default=0, compare=False)

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )

    @property
    def is_overconfident(self) -> bool:
        """Whether the LLRs mislead more than they tell, which would make the GMI negative."""
        return bool(self.count.bits) and self.information < self.redundancy

    @property
    def misjudged_noise(self) -> float:
        """The measured noise over the estimated one, or 1 unless they are clearly 1 dB apart."""
        if not (self.count.bits and self.due_energy and self.error_energy):
            return 1.0
        ratio = self.error_energy / self.due_energy
        return ratio if abs(math.log(ratio)) > _DECIBEL + 5 / math.sqrt(self.codewords) else 1.0

    def result(self, model: str = "union-bound", **extra: Any) -> SchemeResult:
        """The figures, with `extra` ones by their JSON keys.

        A record too short to hold even one error is also too short to hold the rare doubtful
        bits that make up the decoder's expectation, which then reads decibels too high.
        The prediction, of which `model` is the name, is tight just there and stands in.
        """
        if not self.count.bits:
            return self._without_payload(extra)
        rare = self.predicted < 1 and self.expected < FEW_ERRORS
        soft_ber = (self.predicted if rare else self.expected) / self.count.bits
        noise = self.error_energy / self.sent_energy if self.sent_energy else math.nan
        snr = self.snr / self.codewords / self.misjudged_noise or 1 / max(noise, 1e-12)
        information = min(max(self.information, self.redundancy), self.count.bits)
        return SchemeResult(
            self.count,
            soft_ber=max(soft_ber, np.finfo(float).tiny),
            snr_db=10 * math.log10(snr),
            gmi=(information - self.redundancy) / self.codewords,
            extra={
                "q_soft_method": model if rare else "posterior",
                "ngmi": information / self.count.bits,
                "evm_percent": 100 * math.sqrt(noise) if self.sent_energy else None,
                **extra,
            },
        )

    def _without_payload(self, extra: Mapping[str, Any]) -> SchemeResult:
        evm_percent = 100 * math.sqrt(self.error_energy / self.sent_energy)
        figures = {"evm_percent": evm_percent, "against_decisions": True, **extra}
        return SchemeResult(
            self.count, snr_db=10 * math.log10(self.snr / self.codewords), extra=figures
        )


def count_symbols(
    symbols: Complex | Real,
    labels: Integer,
    points: Points,
    priors: Real,
    noise: float | None = None,
) -> tuple[Tally, Real]:
    """The sums for equalised symbols in Gaussian noise, and their LLRs (bits, symbols).

    Args:
        symbols: (symbols,), at the gain of `points`. Real ones are PAM, as for `count_levels`.
        labels: (symbols,), of the points that were sent.
        points: The constellation.
        priors: (points,), how often each is sent.
        noise: What the receiver takes it for. By default it is measured against the sent points.
    """
    if np.isrealobj(symbols):
        return count_levels(symbols.real, labels, points, priors)
    sent = points.values.astype(np.complex64).take(labels)
    error = energy(symbols - sent)
    noise = max(noise or error / len(labels), 1e-12)
    decided, llr = points.demap(symbols.astype(np.complex64, copy=False), noise, priors)
    ber = points.ber(noise, priors)
    return _tally(labels, decided, llr, priors, ber, (error, energy(sent))), llr


def count_levels(
    symbols: Real,
    labels: Integer,
    points: Points,
    priors: Real,
    decided: Integer | None = None,
    llr: Real | None = None,
) -> tuple[Tally, Real]:
    """As `count_symbols` for PAM, with each level's own measured mean and noise.

    A nonlinear equaliser brings its own `decided` labels (symbols,). Its noise is not Gaussian, so
    unless it brings its `llr` (bits, symbols) too, they come from the symbols' histograms.
    """
    values = points.values.real
    levels, sent = Levels.measure(symbols, labels, values), values.astype(np.float32).take(labels)
    if decided is None:
        decided = Slicer.fit(levels, symbols, labels).decide(symbols)
        llr = levels.llr(symbols, priors)
    elif llr is None:
        llr = levels.histogram_llr(symbols, labels, priors)
    energies = energy(symbols - sent), energy(sent)
    return _tally(labels, decided, llr, priors, levels.ber(priors), energies), llr


def _tally(
    labels: Integer,
    decided: Integer,
    llr: Real,
    priors: Real,
    predicted_ber: float,
    energies: tuple[float, float],
) -> Tally:
    count, size = ErrorCount.of_blocks(np.bitwise_count(decided ^ labels), len(llr)), len(labels)
    soft = (*soft_sums(llr[None], labels[None]), predicted_ber * count.bits)
    redundancy = count.bits - size * special.entr(priors).sum() / np.log(2)
    return Tally(count, size, *soft, 0.0, *energies, redundancy)


def energy(values: Array) -> float:
    """The sum of the squared magnitudes."""
    parts = np.ascontiguousarray(values).view(values.real.dtype)
    return float(np.square(parts).sum(dtype=float))


def bits_of(words: Integer, width: int) -> Integer:
    """uint8 (..., width): the bits of each word, most significant first.

    >>> bits_of(np.array([6]), 3).tolist()
    [[1, 1, 0]]
    """
    shifts = np.arange(width, dtype=words.dtype)[::-1]
    return (words[..., None] >> shifts & 1).astype(np.uint8)
