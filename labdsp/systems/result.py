"""What a receiver returns."""

import functools
import html
import importlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from labdsp._json import strict_json as strict_json
from labdsp._settings import suggest
from labdsp._types import Array, Complex, Integer, Real
from labdsp.analysis.counting import SchemeResult as SchemeResult
from labdsp.analysis.measured_channel import MeasuredChannel
from labdsp.analysis.panels import Panel as Panel
from labdsp.errors import SettingsError
from labdsp.frontend.fibre import Optics

_COLUMNS = {
    "bits": ("Bits", "d"),
    "errors": ("Errors", "d"),
    "ber": ("BER", ".2e"),
    "q_db": ("Q (dB)", ".2f"),
    "q_soft_db": ("Soft Q (dB)", ".2f"),
    "snr_db": ("SNR (dB)", ".2f"),
    "evm_percent": ("EVM (%)", ".2f"),
    "gmi": ("GMI", ".3f"),
}
_HEADLINES = ("pdl_db", "capacity", "dgd_ps", "cfo_hz", "sfo_ppm", "length_km")


@dataclass(frozen=True, eq=False)
class SymbolRun:
    """Successive symbols of one carrier, as the lanes show them.

    Attributes:
        sent: (polarizations, symbols), zero where they are not known.
        seen: Likewise, after the equaliser but still with the lasers' phase.
        channel: (times, frequencies, outputs, inputs), within the flat part of the band.
        y_delay: By how many symbols Y is still later than X, which the equaliser has undone.
        period: After how many symbols the pattern repeats.
        symbol_rate_hz: Their rate.
        roll_off: That of their pulses.
    """

    sent: Complex
    seen: Complex
    channel: Complex
    y_delay: float
    period: int
    symbol_rate_hz: float
    roll_off: float


@dataclass(frozen=True, eq=False)
class Signals:
    """The arrays behind the figures, as the methods of `Result` describe them.

    `decided_bits` are those whose errors were counted. The likeliest word can differ, in a
    doubtful bit, from the signs of its LLRs.
    `runs` are what a profile of the fibre needs, where the receiver has that.
    """

    llr: Mapping[str, Real] = field(default_factory=dict)
    sent_bits: Mapping[str, Integer] = field(default_factory=dict)
    symbols: Mapping[str, Array] = field(default_factory=dict)
    channel: Complex | Real | None = None
    phase_rad: Real | None = None
    decided_bits: Mapping[str, Integer] = field(default_factory=dict)
    runs: Sequence[SymbolRun] = ()

    @classmethod
    def joined(cls, pieces: Sequence["Signals"]) -> "Signals":
        """Those of a record's pieces, one after another, with the first one's channel."""

        def join(parts: list[Mapping[str, Array]]) -> dict[str, Array]:
            names = dict.fromkeys(name for part in parts for name in part)
            return {x: np.concatenate([part[x] for part in parts if x in part]) for x in names}

        phases = [each.phase_rad for each in pieces if each.phase_rad is not None]
        return cls(
            join([each.llr for each in pieces]),
            join([each.sent_bits for each in pieces]),
            join([each.symbols for each in pieces]),
            pieces[0].channel,
            np.concatenate(phases) if phases else None,
            join([each.decided_bits for each in pieces]),
            [run for each in pieces for run in each.runs],
        )


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The figures of one capture, and on request the arrays behind them.

    The arrays are computed when the first one is asked for, so a batch does not pay for them.
    A record that was decoded in several pieces is then decoded again.

    Attributes:
        schemes: By each scheme's name.
        figures: Those of the link, such as `pdl_db` and `cfo_hz`, by their JSON keys.
        warnings: What makes the figures less certain.
        panels: Computes the diagnostic plots.
        signals: Computes the arrays.
        notes: How the figures were obtained, where that matters, such as "data-aided".
        measured_channel: What a folder's results keep of the channel, for `read_channels`.
        optics: For labdsp's own use: where the optical field is in the lanes, if they hold it.

    Example:
        >>> import labdsp
        >>> sent = labdsp.transmit({"period_symbols": 4096}, system="sc-coherent")
        >>> result = labdsp.process(labdsp.simulate(sent, rng=0))
        >>> wrong = (result.llr("x") > 0) != result.sent_bits("x")
        >>> bool(wrong.sum() == result.schemes["x"].count.errors)
        True
    """

    schemes: Mapping[str, SchemeResult]
    figures: Mapping[str, Any]
    warnings: tuple[str, ...] = ()
    panels: Callable[[], list[Panel]] = list
    signals: Callable[[], Signals] = Signals
    notes: tuple[str, ...] = ()
    measured_channel: MeasuredChannel | None = None
    optics: Optics | None = None

    def to_json(self) -> dict[str, Any]:
        """The figures as `labdsp process --json` prints them."""
        return {
            "warnings": list(self.warnings),
            **({"notes": list(self.notes)} if self.notes else {}),
            **strict_json({"pdl_db": None, "cfo_hz": None, "sfo_ppm": None, **self.figures}),
            "schemes": {name: scheme.to_json() for name, scheme in self.schemes.items()},
        }

    def llr(self, scheme: str | None = None) -> Real:
        """Float (bits,): the LLR, ln(P(1)/P(0)), of each counted bit, in the order of sending.

        Args:
            scheme: A key of `schemes`. It may be left out where there is only one.
        """
        return self._pick(self._signals.llr, scheme, "LLRs")

    def sent_bits(self, scheme: str | None = None) -> Integer:
        """Uint8 (bits,): the bit that was sent for each of `llr`.

        Args:
            scheme: A key of `schemes`. It may be left out where there is only one.
        """
        return self._pick(self._signals.sent_bits, scheme, "sent bits")

    def symbols(self, scheme: str | None = None) -> Array:
        """(symbols,): each counted symbol after unbiased equalisation, in the order of `llr`.

        They are complex64 at the scale of a constellation of unit mean energy. On-off keying
        gives its real samples, with the two levels near 0 and 1.

        Args:
            scheme: A key of `schemes`. It may be left out where there is only one.
        """
        return self._pick(self._signals.symbols, scheme, "symbols")

    def channel(self) -> Complex | Real | None:
        """The estimated channel, at any scale, or None if the receiver has none.

        It is (frequencies, outputs, inputs). For OFDM the frequencies are those of
        `figures["subcarriers"]`, and neither the path's delay nor the dispersion that was removed
        is in it. For a single carrier they are evenly spaced, from minus to
        plus half the symbol rate. `turbo-pmd` gives the (taps,) of its response to one bit.
        A long record gives that of its first piece.
        """
        return self._signals.channel

    def phase_track(self) -> Real | None:
        """(symbols,): the carrier phase that was removed, in radians; None with no carrier.

        The CFO has been taken out before. Training and pilot symbols are included.
        """
        return self._signals.phase_rad

    def plot(self, title: str = "") -> Any:
        """The diagnostic sheet as a matplotlib `Figure`, which Jupyter shows as a picture.

        Args:
            title: A line of text above the plots.
        """
        # By name, so that a change to the drawing code does not outdate the compiled kernels.
        diagnostics = importlib.import_module("labdsp.report.diagnostics")
        return diagnostics.diagnostic_sheet(self.panels(), title)

    def __repr__(self) -> str:
        rows = self._table()
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
        return "\n".join(lines + self._notes())

    def _repr_html_(self) -> str:
        rows = (
            "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
            for n, row in enumerate(self._table())
            for tag in ["td" if n else "th"]
        )
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<table><tr>{'</tr><tr>'.join(rows)}</tr></table>{notes}"

    def _table(self) -> list[list[str]]:
        rows = [["Scheme", *(title for title, _ in _COLUMNS.values())]]
        for name, scheme in self.schemes.items():
            known = {key: value for key, value in scheme.to_json().items() if value is not None}
            cells = {
                k: format(known[k], f) if k in known else "-" for k, (_, f) in _COLUMNS.items()
            }
            if "q_db_low" in known and not known.get("errors"):
                cells["q_db"] = f"> {known['q_db_low']:.2f}"
            rows.append([name, *cells.values()])
        return rows

    def _notes(self) -> list[str]:
        known = (key for key in _HEADLINES if isinstance(self.figures.get(key), float))
        link = ", ".join(f"{key} = {self.figures[key]:.4g}" for key in known)
        return [*[link] * bool(link), *self.notes, *(f"warning: {x}" for x in self.warnings)]

    @functools.cached_property
    def _signals(self) -> Signals:
        return self.signals()

    def _pick(self, arrays: Mapping[str, Array], scheme: str | None, what: str) -> Array:
        if scheme is None and len(self.schemes) == 1:
            (scheme,) = self.schemes
        if scheme is None:
            raise SettingsError(f"name one of the schemes: {', '.join(self.schemes)}")
        if scheme not in self.schemes:
            raise SettingsError(f"unknown scheme {scheme!r}, {suggest(scheme, self.schemes)}")
        if scheme not in arrays:
            raise SettingsError(f"the receiver gave no {what} for {scheme}")
        return arrays[scheme]
