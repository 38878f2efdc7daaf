"""The plot of a file's traces."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes

from labdsp._types import Array, Real
from labdsp.analysis.osnr import OsnrReading
from labdsp.io.summary import OsnrMethod
from labdsp.io.traces import OsaTrace, TraceFile, Waveform
from labdsp.report.style import COLOURS, new_figure, paper_style, save_figure

_MOST_TRACES = 8
_DRAWN_POINTS = 4000
_SEGMENT, _MOST_SEGMENTS = 2048, 256
_TIME_UNITS = {"s": 1.0, "ms": 1e-3, "µs": 1e-6, "ns": 1e-9}
_FREQUENCY_UNITS = {"GHz": 1e9, "MHz": 1e6, "kHz": 1e3, "Hz": 1.0}


@paper_style()
def save_traces(
    path: Path, content: TraceFile, title: str, method: OsnrMethod | None = None
) -> None:
    """Draw a row for each trace: an optical spectrum, or a first frame beside its spectrum."""
    traces = content.traces[:_MOST_TRACES]
    if len(traces) < len(content.traces):
        title += f": the first {len(traces)} of {len(content.traces)} traces"
    height_inches = 2.6 if len(traces) == 1 else 1.6 * len(traces)
    figure = new_figure(2, 0.3 + height_inches)
    figure.suptitle(title)
    grid = figure.add_gridspec(len(traces), 2, width_ratios=(3, 2))
    for row, trace in enumerate(traces):
        if isinstance(trace, OsaTrace):
            _draw_optical(figure.add_subplot(grid[row, :]), trace, method or OsnrMethod())
        elif trace.kind == "analogue" and trace.points >= 64:
            _draw_waveform(figure.add_subplot(grid[row, 0]), trace)
            _draw_spectrum(figure.add_subplot(grid[row, 1]), trace)
        else:
            _draw_waveform(figure.add_subplot(grid[row, :]), trace)
    extension = path.suffix[1:]
    save_figure(figure, path.with_suffix(""), simulated=content.simulated, formats=(extension,))


def _draw_optical(axes: Axes, trace: OsaTrace, method: OsnrMethod) -> None:
    axes.plot(trace.wavelength_nm, trace.level_db(), color=COLOURS[1], linewidth=0.6)
    reading, _ = method.read(trace)
    title = trace.name
    if off := method.signal_off:
        axes.plot(
            off.wavelength_nm, off.level_db(), color="grey", linewidth=0.6, label="Signal off"
        )
    if reading:
        _mark_reading(axes, trace, reading)
        figure = f"{'at least ' * reading.is_bound}{reading.ratio_db:.1f} dB in 0.1 nm"
        title += ": no OSNR" if reading.doubt and not reading.is_bound else f": OSNR {figure}"
    unit = {"mW": "dBm", "W": "dBm", "linear": "dB", "ratio": "dB"}.get(trace.unit, trace.unit)
    axes.set(title=title, xlabel="Wavelength (nm)", ylabel=f"Level ({unit})")
    axes.ticklabel_format(axis="x", useOffset=False)


def _mark_reading(axes: Axes, trace: OsaTrace, reading: OsnrReading) -> None:
    """Shade what was taken as signal, and mark where the noise was read."""
    nm, level_db = trace.wavelength_nm, trace.level_db()
    noise_db = np.interp(nm, reading.signal_nm, reading.noise_dbm)
    inside = (nm >= reading.signal_nm[0]) & (nm <= reading.signal_nm[1]) & (level_db > noise_db)
    axes.fill_between(
        nm, noise_db, level_db, inside, color=COLOURS[1], alpha=0.25, linewidth=0, label="Signal"
    )
    axes.plot(reading.signal_nm, reading.noise_dbm, "--", color=COLOURS[0], label="Noise under it")
    labels = ["Noise read here", None]
    for (first_nm, last_nm), label in zip(reading.noise_nm, labels, strict=False):
        pad_nm = float(np.ptp(nm)) / 500
        axes.axvspan(
            first_nm - pad_nm, last_nm + pad_nm, color=COLOURS[0], alpha=0.2, lw=0, label=label
        )
    axes.legend(loc="upper right")


def _draw_waveform(axes: Axes, trace: Waveform) -> None:
    x, codes = _outline(trace.codes[0])
    label = "Sample"
    if trace.frequency_axis_hz:
        first_hz, step_hz = trace.frequency_axis_hz
        x, label = _scaled(first_hz + x * step_hz, "Frequency", _FREQUENCY_UNITS)
    elif trace.sample_interval_s:
        first_s = 0.0 if trace.t_first_s is None else trace.t_first_s[0]
        x, label = _scaled(first_s + x * trace.sample_interval_s, "Time", _TIME_UNITS)
    axes.plot(x, codes * trace.scale + trace.offset, color=COLOURS[1], linewidth=0.6)
    title = trace.name if trace.frames == 1 else f"{trace.name}, frame 1 of {trace.frames}"
    axes.set(title=title, xlabel=label, ylabel=trace.unit)


def _outline(codes: Array) -> tuple[Real, Real]:
    """Indices and codes to draw: all of a short record, or each stretch's least and greatest."""
    if len(codes) <= _DRAWN_POINTS:
        return np.arange(len(codes), dtype=float), codes.astype(float)
    starts = np.linspace(0, len(codes), _DRAWN_POINTS // 2, endpoint=False).astype(int)
    ends = [np.fmin.reduceat(codes, starts), np.fmax.reduceat(codes, starts)]
    return np.repeat(starts, 2).astype(float), np.column_stack(ends).ravel().astype(float)


def _draw_spectrum(axes: Axes, trace: Waveform) -> None:
    """Welch's estimate, from segments spread over the first frame."""
    size = min(_SEGMENT, trace.points)
    count = min(2 * trace.points // size - 1, _MOST_SEGMENTS)
    starts = np.linspace(0, trace.points - size, count).astype(int)
    segments = trace.codes[0][starts[:, None] + np.arange(size)].astype(float) * trace.scale
    segments[~np.isfinite(segments)] = 0
    segments -= segments.mean(axis=1, keepdims=True)
    power = np.mean(np.abs(np.fft.rfft(segments * np.hanning(size))) ** 2, axis=0)
    x, label = np.fft.rfftfreq(size), "Frequency (of the sample rate)"
    if trace.sample_interval_s:
        x, label = _scaled(x / trace.sample_interval_s, "Frequency", _FREQUENCY_UNITS)
    level_db = 10 * np.log10(power / (power.max() or 1) + 1e-12)
    axes.plot(x, level_db, color=COLOURS[0], linewidth=0.6)
    axes.set(xlabel=label, ylabel="Relative power (dB)")


def _scaled(x: Array, quantity: str, units: dict[str, float]) -> tuple[Real, str]:
    unit = next((unit for unit, size in units.items() if np.abs(x).max() >= size), [*units][-1])
    return x / units[unit], f"{quantity} ({unit})"
