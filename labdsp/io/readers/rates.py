"""The sample rates that a file states, and which of them belongs to a waveform.

A script's workspace often holds two: the AWG's and the scope's.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from labdsp.io.readers import header
from labdsp.io.readers.text_layout import NUMBER
from labdsp.io.traces import Side

_SCOPE = r"oscilloscope|scope|osci?|dso|dpo|mso|rto|adc|digiti[sz]er|lecroy"
_AWG = r"awg|dac|arb"
_SIDES: dict[Side, str] = {
    "rx": rf"{_SCOPE}|rx|receiver|received|captured?|acq(?:uisition)?|meas(?:ured)?",
    "tx": rf"{_AWG}|tx|transmitter|transmitted|sent|gen(?:erator)?",
}
_OWNER = rf"(?:{_SIDES['rx']}|{_SIDES['tx']})"
_FS = r"samp(?:l(?:e|ing))?(?:rate|freq(?:uency)?)|fs(?:a|amp(?:le|ling)?)?|srate"
_DT = r"sampl(?:e|ing)(?:interval|period)|xincr?(?:ement)?|xdelta|dt"
_INSTRUMENTS_RATE = rf"(?:{_SCOPE}|{_AWG})(?:rate|sr|clock)|(?:rate|sr|f)(?:{_SCOPE}|{_AWG})"
_RATE_UNIT = re.compile(r"(?:([kmg]?)(?:hz|sa?p?s|sa?))?")
_TIME_UNIT = re.compile(r"(?:([fpnuµμm]?)s)?")
_RATE = re.compile(rf"(?:{_OWNER}?(?:{_FS}){_OWNER}?|{_INSTRUMENTS_RATE}){_RATE_UNIT.pattern}")
_INTERVAL = re.compile(rf"{_OWNER}?(?:{_DT}){_OWNER}?{_TIME_UNIT.pattern}")
_ENDINGS = r"sig(?:nal)?|data|wave(?:form)?|par(?:am(?:eter)?)?s?|cfg|config|settings|opts|info"
_WORD = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")


@dataclass(frozen=True)
class Rate:
    """A setting that gives a sample rate or interval.

    Attributes:
        name: The setting's, with the structures that it is in, such as "rx.scoperate".
        interval_s: The time between samples.
        side: Whose rate its name says that it is, if it says so.
        understood: False for a name such as Fs_new, which is a rate of something unknown.
    """

    name: str
    interval_s: float
    side: Side | None
    understood: bool = True

    def __str__(self) -> str:
        return f"{self.name} = {1 / self.interval_s:.6g} Hz"

    def agrees(self, other: "Rate") -> bool:
        """Whether the two are one rate, but for rounding."""
        return abs(self.interval_s / other.interval_s - 1) <= 1e-4


def stated(settings: Mapping[str, str]) -> list[Rate]:
    """The rates among settings, whose names may have dots between structures."""
    found = []
    keys = {header.key_of(name.rpartition(".")[2]) for name in settings}
    for name, value in settings.items():
        digits = NUMBER.match(value)
        if not digits or not 0 < (amount := float(digits[0].replace(",", "."))) < 1e30:
            continue
        parent, _, own = name.rpartition(".")
        key, written = header.key_of(own), header.key_of(value[digits.end() :])
        if key in ("rate", "sr") and re.search(rf"(?i)({_SCOPE}|{_AWG})$", parent):
            key = "fs"
        side = _first_side(key) or side_of(parent)
        if named := _RATE.fullmatch(key):
            prefix = _prefix(named, _RATE_UNIT, written)
            found.append(Rate(name, 1 / (amount * header.MULTIPLES[prefix]), side))
        elif named := _INTERVAL.fullmatch(key):
            prefix = _prefix(named, _TIME_UNIT, written)
            found.append(Rate(name, amount * header.PREFIXES[prefix], side))
        elif key == "spacing" and "starttime" in keys:
            found.append(Rate(name, amount, side))
        elif amount > 1e3 and any(re.fullmatch(_FS, word.lower()) for word in _WORD.findall(own)):
            found.append(Rate(name, 1 / amount, side_of(name), understood=False))
    return found


def side_of(name: str) -> Side | None:
    """Whose a variable is, by the last word of its name that tells.

    >>> side_of("txSignal"), side_of("setup.scope.data"), side_of("oscillator")
    ('tx', 'rx', None)
    """
    for word in reversed(_WORD.findall(name)):
        for side, owners in _SIDES.items():
            if re.fullmatch(rf"(?:{owners})(?:{_ENDINGS})?", word.lower()):
                return side
    return None


def choose(rates: Iterable[Rate], waveform: str, side: Side) -> tuple[Rate | None, str]:
    """The rate of a waveform, or None; and what is doubtful about that, if anything.

    A rate that is named as the side's own comes before one that is not named as anybody's, and
    one in the waveform's own structure before one further away. The other side's is never taken.

    Args:
        rates: All that the file states.
        waveform: Its name, with the structures that it is in.
        side: Whose rate is wanted, unless the waveform is named as the transmitter's.
    """

    def nearness(rate: Rate) -> int:
        parent = rate.name.rpartition(".")[0]
        return len(parent) if not parent or f"{waveform}.".startswith(f"{parent}.") else -1

    rates = list(rates)
    side = "tx" if side_of(waveform) == "tx" else side
    usable = [rate for rate in rates if rate.understood and rate.side in (side, None)]
    own = [rate for rate in usable if rate.side] or usable
    nearest = max(map(nearness, own), default=0)
    best = [rate for rate in own if nearness(rate) == nearest]
    best += [rate for rate in usable if nearness(rate) > max(nearest, 0)]
    whose = {"rx": "the scope's", "tx": "the transmitter's"}[side]
    if not best or not all(rate.agrees(best[0]) for rate in best):
        listed = " and ".join(map(str, best or rates))
        return None, listed and f"it has {listed}, but does not say which rate is {whose}"
    rivals = [
        rate
        for rate in rates
        if not (best[0].side or rate.understood or rate.agrees(best[0]))
        and rate.side in (side, None)
    ]
    if side == "rx" and any(rate.interval_s < best[0].interval_s for rate in rivals):
        listed = " and ".join(map(str, best + rivals))  # a scope is usually the faster of the two
        return None, f"it has {listed}, but does not say which rate is {whose}"
    return best[0], f"{best[0]} was taken as {whose} rate, and not {rivals[0]}" if rivals else ""


def _first_side(key: str) -> Side | None:
    return next((side for side, owners in _SIDES.items() if re.search(owners, key)), None)


def _prefix(named: re.Match[str], unit: re.Pattern[str], after_value: str) -> str:
    """That of the unit at the end of the name, or else of the one after the value."""
    in_value = unit.fullmatch(after_value)
    return named[1] if named[1] is not None else (in_value and in_value[1]) or ""
