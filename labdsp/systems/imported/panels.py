"""The plots of an imported frame, as data."""

import numpy as np

from labdsp.records import Reference
from labdsp.systems.imported.frame import restore
from labdsp.systems.result import Panel

_SYMBOLS = 40


def grid_panels(reference: Reference) -> list[Panel]:
    """The start of the grid on each polarization, and each subcarrier's bits and power."""
    frame, _ = restore(reference)
    assert frame.cells is not None
    cells, names = frame.cells, "XY"[: frame.polarizations]
    is_training = frame.is_training(np.arange(frame.frame_symbols))
    kinds = {
        "data": cells.is_counted,
        "training": (frame.known != 0) & is_training,
        "pilots": ((frame.known != 0) & ~is_training) | (~frame.is_known & ~cells.is_counted),
    }
    panels = []
    for p, name in enumerate(names):
        places = {kind: np.nonzero(mask[:, p, :_SYMBOLS]) for kind, mask in kinds.items()}
        series = {kind: (frame.subcarriers[k] * 1.0, s * 1.0) for kind, (k, s) in places.items()}
        panels.append(Panel(f"Grid on {name}", "Subcarrier", "Symbol", series, "points"))
    is_data = np.asarray(cells.is_counted.any(axis=2))
    level_db = 20 * np.log10(np.where(is_data, np.abs(cells.gains), 1)).round(2)
    for title, unit, values in (("Bit loading", "Bits", cells.bits), ("Power", "dB", level_db)):
        series = {
            name: (frame.subcarriers[is_data[:, p]] * 1.0, values[is_data[:, p], p] * 1.0)
            for p, name in enumerate(names)
        }
        panels.append(Panel(title, "Subcarrier", unit, series, "points"))
    return panels
