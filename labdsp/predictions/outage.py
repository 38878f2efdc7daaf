"""The PDL and the SNR margins of states too rare for any campaign to show."""

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from labdsp._api import AnySettings, FilePath, as_values
from labdsp._json import strict_json
from labdsp._version import __version__
from labdsp.analysis import margins
from labdsp.analysis.estimates import Bounded
from labdsp.analysis.margins import Limit
from labdsp.analysis.prediction import Predictor
from labdsp.coding.linear_detection import Detector
from labdsp.coding.pt_codes import BUILT_IN_CODES, Code
from labdsp.errors import SettingsError
from labdsp.io.atomic import refuse_existing, write_atomically
from labdsp.link.presets import LINKS
from labdsp.link.rare_states import draw_states
from labdsp.link.settings import LinkSettings
from labdsp.predictions.channels import Track, open_campaign
from labdsp.predictions.link_fit import NARROW_BAND, fit_link
from labdsp.predictions.schemes import checked_detector, chosen_codes, sent_codes, sent_qam
from labdsp.report import FEC_LIMIT_BER, states
from labdsp.report.sample import Campaign, Sample, point_label

_PROBABILITIES = (1e-12, 0.5)
_STATES = (20_000, 100_000)
_ALL_STAGES = 4_000_000
_NARROW_DGD_PS = 10.0


def outage(
    source: AnySettings,
    probability: float = 1e-5,
    schemes: Sequence[FilePath] = (),
    *,
    qam: int | None = None,
    detector: str = "ml",
    fec_limit_ber: float | None = None,
    ngmi_limit: float | None = None,
    circulations: int | None = None,
    point: int | None = None,
    save_link: FilePath | None = None,
    overwrite: bool = False,
    seed: int = 0,
    tx: FilePath | None = None,
    jobs: int | None = 1,
    track: Track = iter,
) -> dict[str, Any]:
    """Extrapolate the PDL and each scheme's SNR margin to a rare outage, as `labdsp outage` does.

    Args:
        source: A campaign's folder, to which a loop's model is fitted. Or a link: its settings, a
            dictionary of their keys, a TOML file, or the name of a shipped link.
        probability: The share of polarization states in which the limit may be missed.
        schemes: Built-in codes and code files; by default all built-in codes.
        qam: 4, 16 or 64; by default what the campaign sent, or else 4.
        detector: "ml", "lmmse" or "sic".
        fec_limit_ber: The highest BER that is no outage. It is 3.8e-3 if no limit is given.
        ngmi_limit: The lowest NGMI that is no outage, in place of a BER.
        circulations: Those of a campaign whose captures do not say, or say wrongly.
        point: Which of a campaign's points to fit, counted from 1, if it has several.
        save_link: Where to write the fitted model as a link file.
        overwrite: Whether that may replace a file.
        seed: Picks the sampled states and the noise.
        tx: The transmit file, for captures that do not hold it.
        jobs: How many processes decode; None is one for each core.
        track: Wraps the captures that are being decoded, as `tqdm` does.

    Returns:
        What `labdsp outage --json` prints.

    Raises:
        LabdspError: The captures reject the model.

    Example:
        >>> found = outage({"pdl_db": 6}, 1e-3, ["silver"], detector="sic", ngmi_limit=0.9)
        >>> round(found["margin_db"]["silver"], 2)
        0.84
    """
    if not _PROBABILITIES[0] <= probability <= _PROBABILITIES[1]:
        raise SettingsError(f"the probability must be from 1e-12 to 0.5, got {probability:g}")
    if circulations is not None and not 1 <= circulations <= states.MOST_CIRCULATIONS:
        raise SettingsError(f"circulations must be from 1 to 200, got {circulations}")
    limit, method = _limit(fec_limit_ber, ngmi_limit), checked_detector(detector)
    codes = chosen_codes(schemes or BUILT_IN_CODES, 4 if qam is None else qam)
    facts: dict[str, Any]
    if isinstance(source, str | PathLike) and Path(source).is_dir():
        if save_link is not None and not overwrite:
            refuse_existing(Path(save_link))
        campaign, warnings = open_campaign(Path(source), tx, jobs, track)
        sample = _point(campaign, point)
        qam = qam or sent_qam(sent_codes(sample, Path(source)))
        codes = chosen_codes(schemes or BUILT_IN_CODES, qam)
        fit = fit_link(sample, circulations or states.circulations(sample))
        links, warnings = fit.links(), [*warnings, *fit.warnings]
        facts = {"fitted": True, "simulated": sample.simulated, "captures": len(sample.rows)}
        facts |= {"point": sample.point, "model": fit.figures()}
        if save_link is not None:
            text = fit.as_toml(len(sample.rows), sample.simulated)
            write_atomically(Path(save_link), text.encode(), overwrite=overwrite)
    else:
        if any(each is not None for each in (circulations, point, save_link, tx)):
            raise SettingsError(
                "--circulations, --point, --tx and -o serve a campaign, but this is a link: "
                "change its file instead"
            )
        link = _described_link(source)
        links, warnings = [link], _left_out(link)
        facts = {"fitted": False, "simulated": True, "model": _model(link)}
    figures = _figures(links, codes, method, limit, probability, seed, 2 * math.log2(qam or 4))
    summary = {
        "predicted": True,
        "extrapolated": True,
        "probability": probability,
        "limit": {"figure": limit.figure, "value": limit.value},
        "detector": method,
        "qam": {name: len(code.constellation.levels) ** 2 for name, code in codes.items()},
        **facts,
        **figures,
        "warnings": [*warnings, *figures["warnings"]],
        "labdsp_version": __version__,
    }
    return dict(strict_json(summary))


def _limit(ber: float | None, ngmi: float | None) -> Limit:
    if ber is not None and ngmi is not None:
        raise SettingsError("give a limit on the BER or on the NGMI, but not both")
    if ngmi is not None:
        return Limit("ngmi", ngmi)
    return Limit("ber", FEC_LIMIT_BER if ber is None else ber)


def _point(campaign: Campaign, number: int | None) -> Sample:
    points = campaign.points
    if (number is None and len(points) == 1) or (number and 1 <= number <= len(points)):
        return points[(number or 1) - 1]
    listed = [f"{n}: {point_label(x.point) or 'all'}" for n, x in enumerate(points[:20], 1)]
    raise SettingsError(
        f"a model is fitted to one point, so choose with --point. {'; '.join(listed)}"
    )


def _described_link(source: AnySettings) -> LinkSettings:
    is_shipped = isinstance(source, str) and source in LINKS and not Path(source).is_file()
    values = LINKS[str(source)] if is_shipped else as_values(source)
    link = LinkSettings.over({}, values, "link settings")
    if link.detector_kind != "coherent":
        raise SettingsError(
            f"margins are those of a coherent receiver, but this link's is {link.detector_kind}"
        )
    return link


def _model(link: LinkSettings) -> dict[str, Any]:
    loop = link.loop
    return {
        "circulations": loop.circulations if loop else 1,
        "element_pdl_db": loop.pdl_db if loop else link.pdl_db,
        "span_pdl_db": loop.span_pdl_db if loop else 0.0,
        "lumped_pdl_db": [x for x in (link.pdl_db if loop else 0, link.end_pdl_db) if x],
        "within_spans_pdl_db": [x.pdl_db for x in loop.elements if x.pdl_db] if loop else [],
        "osnr_db": (osnr_db := min(link.osnr_db, link.line_osnr_db)),
        "loop_noise_share": 10 ** ((osnr_db - link.line_osnr_db - link.excess_noise_db) / 10),
    }


def _left_out(link: LinkSettings) -> list[str]:
    dgd_ps = math.hypot(
        link.dgd_ps if link.end_pdl_db else 0, link.pmd_ps_sqrt_km * link.fibre_km**0.5
    )
    warnings = [NARROW_BAND] * (dgd_ps > _NARROW_DGD_PS)
    if link.loop and link.loop.nonlinear:
        warnings.append("The Kerr effect is left out: the margins are those of the linear link.")
    return warnings


def _figures(
    links: Sequence[LinkSettings],
    codes: Mapping[str, Code],
    detector: Detector,
    limit: Limit,
    probability: float,
    seed: int,
    bits: float,
) -> dict[str, Any]:
    """Of the first link. Any others are the ends of a fit, and widen the intervals."""
    loop = links[0].loop
    stages = loop.circulations * (loop.spans + 1) if loop else 1
    count = int(np.clip(_ALL_STAGES / stages, *_STATES))
    samples = [draw_states(x, probability, count, np.random.default_rng(seed)) for x in links]
    pdl_db = _widened([margins.exceeded(x.pdl_db, x.weights, probability) for x in samples])
    found, warnings = {}, []
    for name, code in codes.items():
        rng = np.random.default_rng([seed, 1])
        predictor = Predictor(code, detector, rng)
        try:
            found[name] = margins.scheme_margins_db(predictor, limit, samples, probability, rng)
        except margins.UnresolvedError as error:
            found[name] = [Bounded()], math.nan
            warnings.append(f"There is no margin for {name}: {error}.")
    ideal = [margins.capacity_margin_db(x, bits * limit.code_rate, probability) for x in samples]
    found["capacity"] = [margin for margin, _ in ideal], ideal[0][1]
    widened = {name: _widened(each) for name, (each, _) in found.items()}
    return {
        **pdl_db._replace(low=max(pdl_db.low, 0.0)).named("pdl_db"),
        "margin_db": {name: each.value for name, each in widened.items()},
        "margin_db_low": {name: each.low for name, each in widened.items()},
        "margin_db_high": {name: each.high for name, each in widened.items()},
        "required_snr_db": {name: found[name][1] + each.value for name, each in widened.items()},
        "capacity_bits": bits * limit.code_rate,
        "warnings": warnings,
    }


def _widened(figures: Sequence[Bounded]) -> Bounded:
    """The first figure, with its own error and the others' distance from it added in squares."""
    (value, low, high), values = figures[0], [each.value for each in figures]
    below, above = (
        math.hypot(value - low, value - min(values)),
        math.hypot(high - value, max(values) - value),
    )
    return Bounded(value, value - below, value + above)
