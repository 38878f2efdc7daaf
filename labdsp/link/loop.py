"""A recirculating loop: what it does to the polarization, and the noise that it adds."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from labdsp._settings import Settings
from labdsp._types import Complex, Real
from labdsp.dsp.dispersion import SPEED_OF_LIGHT_M_S, WAVELENGTH_M
from labdsp.dsp.whitening import product
from labdsp.link import jones
from labdsp.link.fibre import fibre_pmd
from labdsp.link.light import REFERENCE_BANDWIDTH_HZ

_PHOTON_J = 6.626_070_15e-34 * SPEED_OF_LIGHT_M_S / WAVELENGTH_M
_RESTING = jones.turn(0.5, 1.0) * np.exp([0.4j, -0.4j])
"""Where a faulty scrambler rests: any rotation that has no special relation to the axes."""
_USUAL_REACH_DEG = 90.0


class FibreElement(Settings):
    """A lumped loss or PDL anywhere in a span, such as a bad splice or a tight bend.

    Attributes:
        z_km: Its place from the start of a circulation. At the end of one span and the start of
            the next, it comes after the amplifier.
        loss_db: Its loss for unpolarized light. The next amplifier makes that up, with more noise.
        pdl_db: Its PDL, on random axes.

    Example:
        >>> loop = LoopModel(spans=3, span_km=60, elements=(FibreElement(z_km=80, loss_db=3),))
    """

    z_km: float = Field(ge=0)
    loss_db: float = Field(default=0.0, ge=0, le=50)
    pdl_db: float = Field(default=0.0, ge=0, le=20)


class LoopModel(Settings):
    """Amplified spans, then a scrambler and a PDL element, passed several times.

    One circulation with no `pdl_db` is a straight line.

    Attributes:
        circulations: How often the light goes round.
        spans: In one circulation, each followed by an amplifier.
        span_km: The length of each.
        loss_db_km: The fibre's attenuation.
        span_pdl_db: A weak PDL element on random axes at the end of each span.
        elements: Lumped losses and PDL within the spans.
        pdl_db: The loop's own PDL element.
        switch_loss_db: The loss of switches, scrambler and element, made up by one more amplifier.
        noise_figure_db: That of every amplifier.
        spacing_hz: The WDM grid. Amplifiers hold signal plus noise in a slot of it constant.
        nonlinear: Whether the Kerr effect is simulated. The settings below serve only that.
        channels: In the comb, with the measured one in the middle.
        gamma_per_w_km: The fibre's nonlinear coefficient, before Manakov's factor of 8/9.
        step_rad: The most that a step may turn the phase at the comb's mean power.
        step_km: The longest step.
        scrambler_fault: To rehearse one. The scrambler is "still" in all records, covers a
            "partial" sphere, or keeps "repeating" one rotation in all circulations of a record.
        scrambler_reach_deg: How far a "partial" scrambler turns the sphere; by default 90 degrees.

    Example:
        >>> import labdsp
        >>> labdsp.LinkSettings(loop=LoopModel(circulations=4, spans=3, span_km=80)).fibre_km
        960.0
    """

    circulations: int = Field(default=5, ge=1, le=200)
    spans: int = Field(default=2, ge=1, le=200)
    span_km: float = Field(default=100.0, gt=0, le=400)
    loss_db_km: float = Field(default=0.2, ge=0, le=1)
    span_pdl_db: float = Field(default=0.0, ge=0, le=10)
    elements: tuple[FibreElement, ...] = Field(default=(), max_length=200)
    pdl_db: float = Field(default=2.0, ge=0, le=20)
    switch_loss_db: float = Field(default=0.0, ge=0, le=50)
    noise_figure_db: float = Field(default=5.5, ge=0, le=30)
    spacing_hz: float = Field(default=50e9, ge=1e9, le=1e12)
    nonlinear: bool = False
    channels: int = Field(default=7, ge=1, le=101)
    gamma_per_w_km: float = Field(default=1.3, ge=0, le=30)
    step_rad: float = Field(default=0.02, ge=1e-4, le=0.5)
    step_km: float = Field(default=10.0, ge=0.01)
    scrambler_fault: Literal["still", "partial", "repeating"] | None = None
    scrambler_reach_deg: float | None = Field(default=None, gt=0, le=180)

    @field_validator("channels")
    @classmethod
    def _has_a_middle(cls, channels: int) -> int:
        if channels % 2 == 0:
            raise ValueError(f"must be odd, so that one channel is in the middle, got {channels}")
        return channels

    @model_validator(mode="after")
    def _check_reach(self) -> Self:
        if self.scrambler_reach_deg and self.scrambler_fault != "partial":
            raise ValueError('scrambler_reach_deg needs scrambler_fault = "partial"')
        return self

    @model_validator(mode="after")
    def _check_elements(self) -> Self:
        if any(each.z_km // self.span_km >= self.spans for each in self.elements):
            raise ValueError(
                f"an element's z_km must be below {self.spans * self.span_km:g}, where the last "
                "span of a circulation ends"
            )
        return self

    @property
    def length_km(self) -> float:
        """Of all circulations together."""
        return self.circulations * self.spans * self.span_km

    def amplifier_noise(self, launch_power_dbm: float) -> list[float]:
        """What each amplifier of a round adds a Hz and polarization, over the slot's power.

        Args:
            launch_power_dbm: The power of one channel at the start of each span.

        Returns:
            One value in 1/Hz for each span's amplifier, and one for that of the switches.
        """
        lumped_db = (sum(x.loss_db for x in elements_in(self, n)) for n in range(self.spans))
        losses_db = [*(self.span_km * self.loss_db_km + x for x in lumped_db), self.switch_loss_db]
        excess_db = self.noise_figure_db - (launch_power_dbm - 30)
        return [_PHOTON_J / 2 * 10 ** ((loss_db + excess_db) / 10) for loss_db in losses_db]

    def osnr_db(self, launch_power_dbm: float) -> float:
        """The OSNR at the end without PDL, which moves it a little from state to state.

        Args:
            launch_power_dbm: The power of one channel at the start of each span.

        Returns:
            The OSNR in dB, for noise in 0.1 nm.

        Example:
            >>> round(LoopModel().osnr_db(-3.0), 1)
            19.3
        """
        shares = 2 * self.spacing_hz * np.array(self.amplifier_noise(launch_power_dbm))
        droop = self.circulations * float(np.log1p(shares).sum())
        noise_db = 10 * (droop / math.log(10) + math.log10(-math.expm1(-droop)))
        return 10 * math.log10(self.spacing_hz / REFERENCE_BANDWIDTH_HZ) - noise_db


def elements_in(loop: LoopModel, span: int) -> list[FibreElement]:
    """Those of one span, in the order that the light meets them."""
    own = (each for each in loop.elements if each.z_km // loop.span_km == span)
    return sorted(own, key=lambda each: each.z_km)


@dataclass(frozen=True, eq=False)
class Stage:
    """The way to the output of the next amplifier, or of the next element in a span.

    Attributes:
        fibre_km: The length of its fibre, which is zero for the scrambler and the PDL element.
        jones: (frequencies, 2, 2), with the lumped loss, and the gain that makes that up.
        start_km: Where in its span the fibre starts.
    """

    fibre_km: float
    jones: Complex
    start_km: float = 0.0


@dataclass(frozen=True, eq=False)
class LoopState:
    """The loop during one record, dispersion aside. Powers are in units of the launch power.

    Attributes:
        stages: In the order that the light meets them.
        jones: (frequencies, 2, 2), from the transmitter to the end.
        noise: (frequencies, 2, 2), the covariance a Hz of the amplifier noise at the end.
    """

    stages: tuple[Stage, ...]
    jones: Complex
    noise: Complex


def draw_state(
    loop: LoopModel,
    launch: Complex,
    launch_power_dbm: float,
    pmd_ps_sqrt_km: float,
    frequency_hz: Real,
    rng: np.random.Generator,
) -> LoopState:
    """Draw the fibres once, and the scrambler afresh for each circulation.

    Args:
        loop: The loop.
        launch: (2, 2) of unit mean power gain, what unpolarized light passes before the loop.
        launch_power_dbm: A channel's power into each span.
        pmd_ps_sqrt_km: The fibre's coefficient.
        frequency_hz: (frequencies,), from the carrier. Amplifiers sense the mean power over them.
        rng: Draws the state.
    """
    spans = [
        _draw_span(loop, number, axes, pmd_ps_sqrt_km, frequency_hz, rng)
        for number, axes in enumerate(jones.random_unitary(rng, (loop.spans,)))
    ]
    element = jones.pdl_element(loop.pdl_db, np.eye(2, dtype=complex))
    densities = loop.amplifier_noise(launch_power_dbm)

    total = np.broadcast_to(launch, (len(frequency_hz), 2, 2))
    noise = np.zeros_like(total)
    stages = []
    for scrambler in draw_scramblers(loop, rng):
        switch = [Stage(0.0, np.broadcast_to(element @ scrambler, total.shape))]
        for (*inner, last), density in zip([*spans, switch], densities, strict=True):
            part = functools.reduce(product, [each.jones for each in (last, *inner[::-1])])
            total, noise, power = amplified(total, noise, part, density, loop.spacing_hz)
            stages += [*inner, replace(last, jones=last.jones / power**0.5)]
    return LoopState(tuple(stages), total, noise)


def _draw_span(
    loop: LoopModel,
    number: int,
    axes: Complex,
    pmd_ps_sqrt_km: float,
    frequency_hz: Real,
    rng: np.random.Generator,
) -> list[Stage]:
    """A span's stretches of fibre, each with what ends it. Together they have unit gain."""
    stages, start_km, gain = [], 0.0, 1.0
    for each in elements_in(loop, number):
        length_km, field_loss = each.z_km % loop.span_km - start_km, 10 ** (each.loss_db / 20)
        lumped = jones.pdl_element(each.pdl_db, jones.random_unitary(rng)) / field_loss
        fibre = fibre_pmd(length_km, pmd_ps_sqrt_km, frequency_hz, rng)
        stages.append(Stage(length_km, lumped @ fibre, start_km))
        start_km, gain = each.z_km % loop.span_km, gain * field_loss
    fibre = fibre_pmd(loop.span_km - start_km, pmd_ps_sqrt_km, frequency_hz, rng)
    last = gain * jones.pdl_element(loop.span_pdl_db, axes) @ fibre
    return [*stages, Stage(loop.span_km - start_km, last, start_km)]


def draw_scramblers(
    loop: LoopModel, rng: np.random.Generator, shape: tuple[int, ...] = ()
) -> Complex:
    """(circulations, *shape, 2, 2): the scrambler's rotations, in `shape` independent records."""
    shape = (loop.circulations, *shape)
    if loop.scrambler_fault == "partial":
        reach_rad = math.radians(loop.scrambler_reach_deg or _USUAL_REACH_DEG)
        return _RESTING @ jones.limited_unitary(rng, shape, reach_rad)
    turns = jones.random_unitary(rng, shape)
    if loop.scrambler_fault:
        turns[:] = _RESTING if loop.scrambler_fault == "still" else turns[0]
    return turns


def amplified(
    total: Complex, noise: Complex, part: Complex, density: float, spacing_hz: float
) -> tuple[Complex, Complex, Real]:
    """Pass one stage, and an amplifier that restores the power of signal and noise in the slot.

    Args:
        total: (..., frequencies, 2, 2), the Jones matrices so far.
        noise: Likewise, the noise's covariance a Hz.
        part: Likewise, the stage.
        density: The noise that the amplifier adds, from `LoopModel.amplifier_noise`.
        spacing_hz: The slot's width.

    Returns:
        The new `total` and `noise`, and the power (..., 1, 1, 1) by which they were divided.
    """
    total = product(part, total)
    noise = product(product(part, noise), jones.adjoint(part)) + density * np.eye(2)
    power = jones.band_gain(total) + 2 * spacing_hz * jones.band_variance(noise)
    return total / power**0.5, noise / power, power
