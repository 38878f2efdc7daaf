"""The model of a loop that a campaign's channels support, as a link that can be simulated."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize

from labdsp.analysis import estimates, loop_fit, scrambler, snr_matrix
from labdsp.analysis.estimates import Bounded
from labdsp.errors import LabdspError, SettingsError
from labdsp.link.light import REFERENCE_BANDWIDTH_HZ
from labdsp.link.loop import LoopModel
from labdsp.link.rare_states import draw_states
from labdsp.link.settings import LinkSettings
from labdsp.report.sample import Sample, known
from labdsp.report.states import MeasuredStates
from labdsp.report.statistics import is_scrambled

FEWEST_CAPTURES = 20
_SHARES = (0.0, 0.1, 0.25, 0.5, 0.75, 1.0)
_STATES = 4096
_POWERS_DBM = (-60.0, 25.0)
_RATIO_TOLERANCE = 0.1
_DRIFT_DB = 0.25
_REJECTED = "the captures reject the model of a scrambled loop, so nothing is extrapolated"


@dataclass(frozen=True)
class FittedLoop:
    """Equal elements behind a scrambler, with noise from inside the loop and from after it.

    Attributes:
        circulations: How many elements.
        element_db: The PDL of each.
        noise_share: The part of the noise that arises inside the loop.
        osnr_db: The OSNR at which an ideal receiver would have the measured SNR.
        snr_db: That SNR, without PDL.
        round_km: The length of one circulation.
        p_value: That of the PDL's law; NaN for one element.
        warnings: What the model leaves out.
    """

    circulations: int
    element_db: Bounded
    noise_share: Bounded
    osnr_db: float
    snr_db: float
    round_km: float
    p_value: float
    warnings: tuple[str, ...]

    def links(self) -> list[LinkSettings]:
        """The best fit, and then the mildest and the harshest that the intervals allow."""
        element, share = self.element_db, self.noise_share
        ends = (element.value, share.value), (element.low, share.high), (element.high, share.low)
        return [_link(self.circulations, self.round_km, self.osnr_db, *end) for end in ends]

    def figures(self) -> dict[str, Any]:
        """By their JSON keys."""
        return {
            "circulations": self.circulations,
            **self.element_db.named("element_pdl_db"),
            **self.noise_share.named("loop_noise_share"),
            "osnr_db": self.osnr_db,
            "snr_db": self.snr_db,
            "p_value": self.p_value,
        }

    def as_toml(self, captures: int, simulated: bool) -> str:
        """A link file."""
        link, (_, low, high) = self.links()[0], self.element_db
        assert link.loop is not None
        return f"""\
# A loop's model that `labdsp outage` fitted to {captures} {"simulated " * simulated}captures.
osnr_db = {link.osnr_db:.3f}  # counts all noise, the transceiver's too
launch_power_dbm = {link.launch_power_dbm:.3f}  # not measured: \
it puts {self.noise_share.value:.0%} of the noise inside the loop
pdl_db = 0.0  # outside the loop

[loop]
circulations = {self.circulations}
pdl_db = {link.loop.pdl_db:.4f}  # in each circulation; its 95 % interval is {low:.2f} to {high:.2f}
spans = {link.loop.spans}
span_km = {link.loop.span_km:.1f}
"""


def fit_link(sample: Sample, circulations: int | None) -> FittedLoop:
    """Fit the captures of one point, or refuse where they contradict the model."""
    states = MeasuredStates.of(sample)
    if states is None or len(states.pdl_db) < FEWEST_CAPTURES:
        raise LabdspError(
            f"a loop's model needs at least {FEWEST_CAPTURES} captures with a channel, and there "
            f"are {len(states.pdl_db) if states else 0}"
        )
    if fault := scrambler.scrambler_fault(states.snr, states.pdl_db, circulations):
        raise LabdspError(f"{_REJECTED}. {scrambler.WARNINGS[fault]}")
    count, element_db, p_value = _elements(states, circulations)
    lengths_km = np.abs(known(sample.column("length_km")))
    round_km = float(np.median(lengths_km)) / count if len(lengths_km) else 0.0
    round_km = float(np.clip(round(round_km), 1, 19_000 // count))

    to_osnr_db = 10 * math.log10(states.bandwidth_hz / REFERENCE_BANDWIDTH_HZ)
    osnr_db = float(states.snr_db.mean()) + to_osnr_db
    # Noise that has passed some of the PDL makes the channel in its noise show less of it.
    table = np.array(
        [_expect(_link(count, round_km, osnr_db, element_db.value, x)) for x in _SHARES]
    )
    share = _noise_share(states, table[:, 0])
    gain_db, scatter_db = (float(np.interp(share.value, _SHARES, x)) for x in table.T[1:])
    warnings = []
    if (drift_db := math.sqrt(max(states.snr_db.var() - scatter_db**2, 0))) > _DRIFT_DB:
        warnings.append(
            f"The SNR scatters by {drift_db:.2f} dB between the captures beyond what the PDL "
            "explains. The margins cover the PDL only, so allow for that besides."
        )
    if states.is_selective:
        warnings.append(NARROW_BAND)
    osnr_db -= gain_db
    figures = (osnr_db, osnr_db - to_osnr_db, round_km, p_value, tuple(warnings))
    return FittedLoop(count, element_db, share, *figures)


NARROW_BAND = (
    "PMD makes the PDL vary over the signal's band. The figures are those of one frequency, so a "
    "FEC that spans the band needs less margin."
)


def _elements(states: MeasuredStates, circulations: int | None) -> tuple[int, Bounded, float]:
    pdl_db = states.pdl_db
    if not is_scrambled(pdl_db):
        if (circulations or 1) > 1:
            raise LabdspError(
                f"{_REJECTED}: their PDL stays near {pdl_db.mean():.2f} dB, which {circulations} "
                "scrambled elements would not do. If it is one element, give --circulations 1"
            )
        mean = estimates.mean(pdl_db)
        return 1, mean._replace(low=max(mean.low, 0.0)), math.nan
    if circulations is None:
        raise SettingsError(
            "the captures do not say how often the light went round the loop, and the rare states "
            "depend on that: give --circulations"
        )
    if circulations == 1:
        raise LabdspError(
            f"{_REJECTED}: their PDL varies, which that of one element cannot. Give the number "
            "of PDL elements that the light passes as --circulations"
        )
    fit = loop_fit.fit_loop(pdl_db, circulations)
    law = f"{circulations} elements of {fit.element_db.value:.2f} dB"
    if fit.beyond:
        raise LabdspError(
            f"{_REJECTED}: {fit.beyond} of them have more PDL than {law} can make. Look at the "
            "captures with the most PDL, and check --circulations"
        )
    if fit.p_value < loop_fit.REJECTED_BELOW:
        raise LabdspError(
            f"{_REJECTED}: their PDL does not follow the law of {law} (p = {fit.p_value:.2g}). "
            "Check --circulations, the scrambler, and any PDL outside the loop"
        )
    return circulations, fit.element_db, fit.p_value


def _noise_share(states: MeasuredStates, ratios: Any) -> Bounded:
    """From the two PDLs' ratio, which the model puts at `ratios` for each of `_SHARES`."""
    mean_db = float(states.pdl_db.mean())
    if mean_db < scrambler.LEAST_PDL_DB:
        return Bounded(0.0, 0.0, 1.0)
    ratio = float(states.noisy_pdl_db.mean()) / mean_db
    _, low, high = estimates.mean(ratio + (states.noisy_pdl_db - ratio * states.pdl_db) / mean_db)
    allowed = _RATIO_TOLERANCE + scrambler.LEAST_PDL_DB / 2 / mean_db
    if low > ratios[0] + allowed or high < ratios[-1] - allowed:
        raise LabdspError(
            f"{_REJECTED}: against the noise their PDL is {ratio:.2f} times that of the signal "
            "alone. Calibrate the gains of the receiver's X and Y lanes"
        )
    return Bounded(*np.interp([ratio, high, low], ratios[::-1], _SHARES[::-1]).tolist())


def _expect(link: LinkSettings) -> tuple[float, float, float]:
    """The model's ratio of the two PDLs, and the mean and deviation of its SNR in dB."""
    states = draw_states(link, 1.0, _STATES, np.random.default_rng(0))
    noisy_db = np.linalg.norm(snr_matrix.pdl_vector_db(states.snr), axis=1)
    snr_db = 10 * np.log10(states.snr[:, 0])
    return noisy_db.mean() / max(states.pdl_db.mean(), 1e-9), snr_db.mean(), snr_db.std()


def _link(
    circulations: int, round_km: float, osnr_db: float, element_db: float, share: float
) -> LinkSettings:
    spans = math.ceil(round_km / 120)
    values = {"circulations": circulations, "spans": spans, "span_km": round_km / spans}
    loop = LoopModel.parse(values | {"pdl_db": element_db}, "the fitted loop")
    least_db, most_db = map(loop.osnr_db, _POWERS_DBM)
    line_db = float(np.clip(osnr_db - 10 * math.log10(max(share, 1e-9)), least_db, most_db))
    power_dbm = optimize.brentq(lambda x: loop.osnr_db(x) - line_db, *_POWERS_DBM)
    return LinkSettings(osnr_db=osnr_db, launch_power_dbm=power_dbm, pdl_db=0, loop=loop)
