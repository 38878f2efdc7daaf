"""A lab's own AWG samples, from any file that holds waveforms."""

import re
from collections.abc import Sequence
from pathlib import Path

from labdsp._types import Real
from labdsp.errors import SettingsError
from labdsp.io.importing import import_captures
from labdsp.io.transmit_file import is_transmit_file, read_transmission
from labdsp.records import COHERENT_LANES

_QUADRATURES = (
    re.compile(r"(?:^|[^A-Z])(?:I|RE|REAL)(?:$|[^A-Z])"),
    re.compile(r"(?:^|[^A-Z])(?:Q|IM|IMAG)(?:$|[^A-Z])"),
)
_ROUNDING = 1e-5
"""An imaginary part this far below the real one is what an FFT's rounding leaves."""


def read_awg_samples(
    files: list[Path],
    sample_rate_hz: float | None = None,
    channels: Sequence[str] | None = None,
    traces: Sequence[str] | None = None,
    raw: str | None = None,
) -> tuple[Real, float, tuple[str, ...] | None]:
    """Samples (outputs, samples), their rate, and the outputs' names where the files tell them.

    The arguments are those of `import_captures`. A transmit file gives its bare samples.
    """
    if len(files) == 1 and not raw and is_transmit_file(files[0]):
        own = read_transmission(files[0])
        return own.waveform, sample_rate_hz or own.sample_rate_hz, own.outputs
    capture, *others = import_captures(
        files, sample_rate_hz=sample_rate_hz, channels=channels, traces=traces, raw=raw, side="tx"
    )
    if others:
        raise SettingsError(f"{files[0]} holds {len(others) + 1} records, and a waveform is one")
    samples, names = capture.volts(), tuple(name.upper() for name in capture.channels)
    if len(names) == 2:
        if names == ("Y", "X") or all(map(re.search, _QUADRATURES, names[::-1])):
            samples, names = samples[::-1], names[::-1]
        if names == COHERENT_LANES[2:] or all(map(re.search, _QUADRATURES, names)):
            names = COHERENT_LANES[:2]
    if not channels and names == COHERENT_LANES[: len(names)] and _is_real(samples):
        samples, names = samples[::2], ("X", "Y")[: len(names) // 2]
    return samples, capture.sample_rate_hz, names


def _is_real(samples: Real) -> bool:
    """Whether rows of I and Q in turn are a real waveform that was stored as complex."""
    return len(samples) > 1 and bool(abs(samples[1::2]).max() < _ROUNDING * abs(samples).max())
