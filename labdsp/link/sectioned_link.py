"""A fibre whose PMD and PDL are spread over many equal, randomly turned sections."""

import math

import numpy as np

from labdsp._types import Complex, Real
from labdsp.errors import SettingsError
from labdsp.link import jones

SECTIONS = 20


def sectioned_links(
    mean_dgd_s: float, mean_pdl_db: float, frequency_hz: Real, count: int, rng: np.random.Generator
) -> Complex:
    """(count, frequencies, 2, 2): the Jones matrices of independent links.

    Each section is a PMD element followed by a PDL element, on independent axes. The link's DGD
    and PDL are then Maxwellian about the given means. The power gain is one on average over links;
    a single link is not renormalised.
    """
    if not (0 <= mean_dgd_s < math.inf and 0 <= mean_pdl_db < math.inf):
        raise SettingsError(
            f"a link's mean DGD and PDL must be 0 or more, got {mean_dgd_s} s and {mean_pdl_db} dB"
        )
    share = jones.section_share(SECTIONS)
    pmd_axes, pdl_axes = jones.random_unitary(rng, (2, SECTIONS, count))
    losses = jones.pdl_element(share * mean_pdl_db, pdl_axes)
    slow = np.exp(-1j * np.pi * share * mean_dgd_s * frequency_hz)
    delays = np.tile(np.stack([slow, slow.conj()]), 2)
    # All frequencies lie side by side in one wide matrix, so a section costs two products a link.
    link = np.repeat(np.eye(2, dtype=complex), len(frequency_hz), axis=1)
    for axes, loss in zip(pmd_axes, losses, strict=True):
        link = (loss @ axes) @ (delays * (jones.adjoint(axes) @ link))
    return np.moveaxis(link.reshape(count, 2, 2, -1), -1, 1)
