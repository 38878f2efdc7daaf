"""A code designed for a campaign's measured channels."""

from pathlib import Path
from typing import Any

import numpy as np

from labdsp._json import strict_json
from labdsp.analysis.code_design import design_for_channels
from labdsp.coding.pt_codes import Code, named_code
from labdsp.errors import FileError
from labdsp.predictions.channels import open_campaign
from labdsp.predictions.replay import on_bands, q_db_of
from labdsp.report.states import stored_channel


def design_for_campaign(
    folder: Path, snr_db: float | None, starts: int, seed: int
) -> tuple[Code, dict[str, Any]]:
    """The code, and the facts for its file. `snr_db` replaces the campaign's mean SNR.

    Every second capture serves the design, and the others the comparison with the Silver code. On
    its own channels a design would look better than it is.
    """
    campaign, warnings = open_campaign(folder, None, None)
    bands = [x.as_symbols_see_it for row in campaign.whole.rows if (x := stored_channel(row))]
    if len(bands) < 2:
        raise FileError(
            f"a design needs at least two captures with a channel, and {folder} has one"
        )
    measured_db = float(np.mean([10 * np.log10(band[:, 0].mean()) for band in bands]))
    snr_db = measured_db if snr_db is None else snr_db
    bands = [band * 10 ** ((snr_db - measured_db) / 10) for band in bands]
    code = design_for_channels(np.concatenate(bands[::2]), starts, np.random.default_rng(seed))
    facts: dict[str, Any] = {
        "objective": "union-bound",
        "captures": len(bands[::2]),
        "compared_captures": len(bands[1::2]),
        "snr_db": snr_db,
        "starts": starts,
        "seed": seed,
        "simulated": campaign.whole.simulated,
        "predicted": True,
        "warnings": warnings,
    }
    for name, each in (("designed", code), ("silver", named_code("silver"))):
        q_db = q_db_of(rates := on_bands(each, "ml", bands[1::2]))
        facts[name] = {"ber": rates.ber.mean(), "q_db_mean": q_db.mean(), "q_db_min": q_db.min()}
    return code, dict(strict_json(facts))
