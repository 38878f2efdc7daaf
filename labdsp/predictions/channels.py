"""A campaign's measured channels, from its stored results."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from labdsp._api import FilePath, as_reference
from labdsp._json import CHANNEL
from labdsp._types import Complex, Real
from labdsp.analysis import snr_matrix
from labdsp.errors import FileError
from labdsp.report.exclusions import select
from labdsp.report.sample import Campaign
from labdsp.report.states import stored_channel
from labdsp.results.batch import Batch, current_rows, open_store
from labdsp.results.job import Job, Row

Track = Callable[[Batch], Iterable[Row]]


@dataclass(frozen=True, eq=False)
class Channels:
    """The channel of each capture in its measured noise, for sent symbols of unit mean energy.

    Attributes:
        files: The captures, relative to their folder.
        frequency_hz: (frequencies,), from the carrier.
        snr: (captures, frequencies, 2, 2), the matrix M = H' Q^-1 H of the Jones matrix H and the
            noise's covariance Q. Without PDL it is the linear SNR, Es/N0, times the identity.
        simulated: Whether any capture is.

    Example:
        >>> flat = Channels(("a.h5",), np.zeros(1), 3 * np.eye(2)[None, None], simulated=True)
        >>> flat.capacity.tolist()
        [4.0]
    """

    files: tuple[str, ...]
    frequency_hz: Real
    snr: Complex
    simulated: bool

    @property
    def matrices(self) -> Complex:
        """Like `snr`: the root of M, which in white noise of unit variance acts as the link did."""
        return snr_matrix.as_channel(snr_matrix.of_matrices(self.snr))

    @property
    def capacity(self) -> Real:
        """(captures,): the mean of log2 det(I + M), in bits a dual-polarization symbol."""
        return np.asarray(snr_matrix.capacity(snr_matrix.of_matrices(self.snr)).mean(axis=1))


def read_channels(
    folder: FilePath, *, tx: FilePath | None = None, jobs: int | None = 1
) -> Channels:
    """The measured channels of a campaign, or of any folder of dual-polarization captures.

    They are kept with the results, so they outlive `labdsp archive`. Captures that have no current
    result are decoded first, and those that `exclude.txt` names are left out.

    Args:
        folder: The campaign's folder.
        tx: The transmit file, for captures that do not hold it.
        jobs: How many processes decode; None is one for each core.

    Returns:
        The channels as arrays, in the order of the captures' names.

    Example:
        >>> import tempfile, labdsp
        >>> folder = tempfile.TemporaryDirectory()
        >>> labdsp.write_capture(f"{folder.name}/a.h5", labdsp.examples.ofdm_chain().capture)
        >>> labdsp.read_channels(folder.name).capacity.round().tolist()
        [10.0]
        >>> folder.cleanup()
    """
    whole = open_campaign(Path(folder), tx, jobs)[0].whole
    held = [channel for row in whole.rows if (channel := stored_channel(row))]
    grids = [each.bins * each.spacing_hz for each in held]
    if not all(np.array_equal(grid, grids[0]) for grid in grids):
        raise FileError(
            f"the channels of {folder} are not on the same frequencies, as its captures have "
            "different waveforms or --sidebands: keep each kind in a folder of its own"
        )
    matrices = snr_matrix.as_matrices(np.array([each.snr for each in held]))
    return Channels(tuple(row["file"] for row in whole.rows), grids[0], matrices, whole.simulated)


def open_campaign(
    folder: Path, tx: FilePath | None, jobs: int | None, track: Track = iter
) -> tuple[Campaign, list[str]]:
    """The captures that have a channel, and warnings about those that are not among them."""
    store = open_store(folder)
    rows = current_rows(store, Job(Path(), as_reference(tx)), jobs, track)
    kept, excluded, _ = select(store.folder, rows)
    usable = [row for row in kept if row["ok"] and row.get(CHANNEL)]
    failed = [row for row in kept if not row["ok"]]
    if not usable:
        if failed and len(failed) == len(kept):
            raise FileError(f"no capture of {folder} could be decoded: {failed[0]['error']}")
        raise FileError(
            f"no result in {folder} holds a channel. It is kept for coherent captures of two "
            "independent polarizations that labdsp's own receiver has decoded, and results from "
            "earlier versions get it only while their captures are in the folder"
        )
    absent = {
        "could not be decoded. If the PDL made them fail, the link is worse than predicted": len(
            failed
        ),
        "have no stored channel, and are left out": len(kept) - len(usable) - len(failed),
        "are left out by exclude.txt": len(excluded),
    }
    notes = [f"{count} of {len(rows)} captures {why}." for why, count in absent.items() if count]
    return Campaign.of_rows(usable), notes
