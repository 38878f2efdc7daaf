"""The published model at one sample a bit: counted errors, EXIT curves, pinch-off and bounds.

Every OSNR here is `model_osnr_db`, the paper's 1 / (8 sigma^2 R). An OSA reads `osnr_db`.
"""

import math
from collections.abc import Callable
from typing import Self

import numpy as np
from pydantic import Field

from labdsp._settings import Settings
from labdsp._types import Integer, Real
from labdsp.analysis import exit_chart, path_bound
from labdsp.analysis.exit_chart import ExitCurve
from labdsp.dsp.chi_square import MOST_DEGREES, ChiSquareChannel
from labdsp.dsp.turbo import LIMIT, Detector
from labdsp.errors import SettingsError
from labdsp.link.light import REFERENCE_BANDWIDTH_HZ
from labdsp.link.on_off import draw_samples, level_table, pmd_taps
from labdsp.systems.turbo_pmd.block import BlockFormat, History
from labdsp.systems.turbo_pmd.settings import TurboPmdSettings

EXTINCTION_DB = 13.0
WORST_SPLIT = 0.5
_INNER_PRIORS = np.linspace(0, exit_chart.HIGHEST_PRIOR, 9)
_SEARCHED_DB = (-10.0, 45.0)


def osnr_db_of(model_osnr_db: float, information_rate_bps: float) -> float:
    """The OSNR in 0.1 nm and both polarizations, for the same noise density.

    >>> round(osnr_db_of(14.5, 10e9), 2)
    13.53
    """
    return model_osnr_db + 10 * math.log10(information_rate_bps / REFERENCE_BANDWIDTH_HZ)


class SymbolLink(Settings):
    """Turbo-equalised on-off keying through first-order PMD, modelled at one sample a bit.

    The receiver knows the channel. Every OSNR here is `model_osnr_db`, the paper's
    1 / (8 sigma^2 R) in dB. At 10 Gb/s, an OSA reads 0.97 dB less.

    Attributes:
        settings: The settings of a `turbo-pmd` transmitter. The training and `fec` are not used.
        dgd_bits: The DGD in bit periods of the line, from 0 to 2.
        power_split: The share of the power in the slow principal state.
        extinction_db: The modulator's extinction ratio, in dB.
        degrees: The noise's degrees of freedom.

    Examples:
        >>> from labdsp import turbo
        >>> link = turbo.SymbolLink(settings={"block_bits": 4000}).with_dgd_ps(108)
        >>> round(link.dgd_bits, 2)
        1.2
        >>> errors = link.run(17.0, np.random.default_rng(0)).errors
        >>> bool(errors[0] > 0), int(errors[-1])
        (True, 0)

    References:
        - Jäger, Rankl, Speidel, Bülow and Buchali, J. Lightwave Technol. 24, 1226 (2006).
        - S. ten Brink, IEEE Trans. Commun. 49(10), 1727 (2001), for EXIT charts.
    """

    settings: TurboPmdSettings = TurboPmdSettings()
    dgd_bits: float = Field(default=0.0, ge=0, le=2)
    power_split: float = Field(default=WORST_SPLIT, ge=0, le=1)
    extinction_db: float = Field(default=EXTINCTION_DB, gt=0, le=100)
    degrees: float = Field(default=12.0, ge=2, le=MOST_DEGREES)

    def with_dgd_ps(self, dgd_ps: float) -> Self:
        """Set the DGD in picoseconds. At a lower code rate, the same DGD spans more bits.

        Args:
            dgd_ps: The DGD, which may be up to two bit periods of the line.

        Returns:
            A copy of the link, with another `dgd_bits`.
        """
        return self.replace(dgd_bits=dgd_ps * 1e-12 * self.settings.line_rate_bps)

    def channel(self, model_osnr_db: float) -> ChiSquareChannel:
        """The channel at an OSNR.

        Args:
            model_osnr_db: The paper's OSNR, in dB.

        Returns:
            The table of levels, for a mean power of 1/2, and the noise.
        """
        levels = level_table(pmd_taps(self.dgd_bits, self.power_split), self.extinction_db)
        variance = 1 / (8 * self.settings.code_rate * 10 ** (model_osnr_db / 10))
        return ChiSquareChannel(levels, variance, self.degrees)

    def send(
        self, model_osnr_db: float, rng: np.random.Generator
    ) -> tuple[BlockFormat, Integer, Real]:
        """Send one block of random data, with a new interleaver.

        Args:
            model_osnr_db: The paper's OSNR, in dB.
            rng: The source of the interleaver, the data and the noise.

        Returns:
            The block's format, its data as uint8 (data bits,), and the branch metrics
                (samples, branches) of what was received.
        """
        block, channel = BlockFormat.draw(self.settings, rng), self.channel(model_osnr_db)
        data = rng.integers(2, size=self.settings.data_bits, dtype=np.uint8)
        samples = draw_samples(channel, block.line_bits(block.code_bits(data)), rng)
        return block, data, channel.metrics(samples)

    def run(self, model_osnr_db: float, rng: np.random.Generator) -> History:
        """Send one block, and decode it by turbo equalisation.

        Args:
            model_osnr_db: The paper's OSNR, in dB.
            rng: The source of the interleaver, the data and the noise.

        Returns:
            A history. `errors` (iterations,) counts the wrong data bits. `from_equaliser` and
                `from_decoder` (iterations,) hold the extrinsic information, in bits. `data` holds
                the LLRs of the data bits after the last iteration.
        """
        block, data, metrics = self.send(model_osnr_db, rng)
        return History.watch(block, block.iterate(metrics), data)

    def inner_curve(self, model_osnr_db: float, rng: np.random.Generator) -> ExitCurve:
        """Measure the EXIT curve of the equaliser, with the precoder, over one block.

        Args:
            model_osnr_db: The paper's OSNR, in dB.
            rng: The source of the block and of the Gaussian a priori LLRs.

        Returns:
            The extrinsic information against the a priori information, both in bits.
        """
        block, data, metrics = self.send(model_osnr_db, rng)
        bits, equaliser = block.code_bits(data), block.equaliser(metrics)
        priors = exit_chart.gaussian_priors(bits, _INNER_PRIORS, rng)
        return ExitCurve.measure(equaliser.extrinsic, bits, priors, block.information)

    def outer_curve(self, rng: np.random.Generator, fed_at_db: float | None = None) -> ExitCurve:
        """Measure the EXIT curve of the convolutional decoder over one block.

        Args:
            rng: The source of the block and of the a priori LLRs.
            fed_at_db: If it is given, the decoder's input is what the equaliser delivers at this
                `model_osnr_db`. Otherwise the input LLRs are Gaussian.

        Returns:
            The extrinsic information against the a priori information, both in bits.
        """
        code = self.settings.code
        if code is None:
            raise SettingsError("an uncoded link has no outer curve")
        block, data, metrics = self.send(fed_at_db or 0.0, rng)
        bits = block.code_bits(data)
        if fed_at_db is None:
            # The curve rises where the information passes the rate, steeply if that is high.
            losses = (1 - code.rate) * np.geomspace(12, 0.08, 24)
            wanted = np.unique(np.append(1 - losses, 0.0).clip(0))
            priors = exit_chart.gaussian_priors(bits, wanted, rng)
        else:
            to_equaliser = exit_chart.gaussian_priors(bits, np.linspace(0, 0.99, 16), rng)
            priors = list(map(block.equaliser(metrics).extrinsic, to_equaliser))

        def decoder(prior: Real) -> Real:
            own = block.interleaver.deinterleave(prior.clip(-LIMIT, LIMIT))
            posterior = code.posteriors(own, self.settings.receiver.max_star)
            return block.interleaver.interleave(posterior - own)

        return ExitCurve.measure(decoder, bits, priors, block.information)

    def pinch_off_db(self, outer: ExitCurve, rng: np.random.Generator) -> float:
        """Find the least OSNR at which the tunnel between the two EXIT curves is open.

        Args:
            outer: The decoder's curve, from `outer_curve`.
            rng: The source of the one block that is used at every OSNR.

        Returns:
            That `model_osnr_db`, or infinity if the tunnel never opens.
        """
        seed = rng.integers(1 << 63)  # the same bits and noise at every OSNR

        def gap(model_osnr_db: float) -> float:
            inner = self.inner_curve(model_osnr_db, np.random.default_rng(seed))
            return exit_chart.tunnel_gap(inner, outer)

        return _rising_root(gap, start_db=11.0)

    def bound(self, model_osnr_db: float, detector: Detector) -> float:
        """Calculate the BER of the line bits, where errors are too rare to count.

        Args:
            model_osnr_db: The paper's OSNR, in dB.
            detector: "threshold", "sove" or "bcjr".

        Returns:
            The exact BER for the threshold detector, and a union bound for the other two.
        """
        channel = self.channel(model_osnr_db)
        if detector == "threshold":
            return path_bound.threshold_ber(channel)
        return path_bound.union_bound(channel, detector)

    def required_db(self, detector: Detector, ber: float = 1e-12) -> float:
        """Find the OSNR at which `bound` falls to a given BER.

        Args:
            detector: "threshold", "sove" or "bcjr".
            ber: From 1e-100 to 1e-3.

        Returns:
            That `model_osnr_db`, or infinity if the BER is never reached.

        Examples:
            >>> round(SymbolLink(settings={"coded": False}).required_db("threshold"), 1)
            16.6
        """
        if not 1e-100 <= ber <= 1e-3:
            raise SettingsError(f"the bound serves from 1e-100 to 1e-3, got {ber}")

        def margin(model_osnr_db: float) -> float:
            reached = min(max(self.bound(model_osnr_db, detector), 1e-300), 0.5)
            return math.log(math.log(reached) / math.log(ber))

        return _rising_root(margin, start_db=24.0)


def _rising_root(function: Callable[[float], float], start_db: float) -> float:
    """Walk to where the sign changes, then close in by false position, to about 0.01 dB."""
    here, value = start_db, function(start_db)
    step = 2.0 if value < 0 else -2.0
    while (value < 0) == ((beyond := function(there := here + step)) < 0):
        here, value = there, beyond
        if not _SEARCHED_DB[0] < here < _SEARCHED_DB[1]:
            return math.copysign(math.inf, step)
    root = math.inf
    while abs(root - (root := here - value * (there - here) / (beyond - value))) > 0.01:
        if ((found := function(root)) < 0) == (value < 0):
            here, value = root, found
        else:
            there, beyond = root, found
    return root
