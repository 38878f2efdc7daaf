"""A link's polarization states at one frequency, with the rare and bad ones among them."""

import functools

import numpy as np

from labdsp._types import Complex, Real
from labdsp.analysis import snr_matrix
from labdsp.analysis.margins import States
from labdsp.analysis.pdl import pdl_db
from labdsp.dsp.whitening import inverse, product
from labdsp.link import jones
from labdsp.link.importance import Tilt, sample, strong_output
from labdsp.link.light import noise_density
from labdsp.link.loop import LoopModel, amplified, draw_scramblers, elements_in
from labdsp.link.settings import LinkSettings


def draw_states(
    link: LinkSettings, probability: float, count: int, rng: np.random.Generator
) -> States:
    """A weighted sample, with enough states as rare as `probability`; at 1 it is a plain one.

    The elements, the amplifiers and the noise loading are those of `line.draw_channel`.
    """
    drawn, weights = sample(functools.partial(_draw, link), _badness, probability, count, rng)
    return States(drawn[:, :4], drawn[:, 4], weights)


def _badness(drawn: Real) -> Real:
    """The PDL, and the noise that the weak polarization, an ideal code and Alamouti's code meet."""
    snr = drawn[:, :4]
    weak = snr[:, 0] - np.linalg.norm(snr[:, 1:], axis=1)
    return np.array([drawn[:, 4], -weak, -snr_matrix.determinant(snr), -snr[:, 0]])


def _draw(link: LinkSettings, tilt: Tilt) -> Real:
    """(states, 5): the SNR vector over the SNR without PDL, and the PDL in dB."""
    axes = jones.element_axes(link.pdl_axes, tilt.rng, (tilt.count, 1))
    total = jones.pdl_element(link.pdl_db, axes)
    noise = np.zeros_like(total)
    if link.loop:
        total, noise = _circulate(link.loop, total, link.launch_power_dbm, tilt)
    last = _element(link.end_pdl_db, total, tilt, "end") / jones.band_gain(total) ** 0.5
    total, noise = product(last, total), product(product(last, noise), jones.adjoint(last))

    excess, in_line = 10 ** (link.excess_noise_db / 10), jones.band_variance(noise)
    optical = np.maximum(jones.band_gain(total) * noise_density(1.0, link.osnr_db), in_line)
    noise = noise + (optical * excess - in_line) * np.eye(2)
    without_pdl = noise_density(1.0, min(link.osnr_db, link.line_osnr_db)) * excess
    matrices = product(jones.adjoint(total), product(inverse(noise / without_pdl), total))
    return np.column_stack([snr_matrix.of_matrices(matrices[:, 0]), pdl_db(total[:, 0])])


def _element(element_db: float, so_far: Complex, tilt: Tilt, kind: str) -> Complex:
    """One on random axes."""
    if not element_db:
        return np.broadcast_to(jones.rotation(0.0), so_far.shape)
    return jones.pdl_element(element_db, tilt.axes(so_far, kind))


def _span(loop: LoopModel, number: int, so_far: Complex, tilt: Tilt) -> Complex:
    """The elements within a span, and the one at its end."""
    parts = []
    for n, each in enumerate(elements_in(loop, number)):
        parts.append(_element(each.pdl_db, so_far, tilt, f"element {number}.{n}"))
        so_far = product(parts[-1], so_far)
    return functools.reduce(product, parts[::-1], _element(loop.span_pdl_db, so_far, tilt, "span"))


def _circulate(
    loop: LoopModel, total: Complex, launch_power_dbm: float, tilt: Tilt
) -> tuple[Complex, Complex]:
    """The spans are drawn in the first circulation, and met again in the others."""
    element = jones.pdl_element(loop.pdl_db, np.eye(2, dtype=complex))
    *densities, at_switch = loop.amplifier_noise(launch_power_dbm)
    faulty = draw_scramblers(loop, tilt.rng, total.shape[:2]) if loop.scrambler_fault else None
    noise, spans, whole_round = np.zeros_like(total), [], element
    for turn in range(loop.circulations):
        for span, density in enumerate(densities):
            if not turn:
                spans.append(_span(loop, span, total, tilt))
                whole_round = product(spans[span], whole_round)
            total, noise, _ = amplified(total, noise, spans[span], density, loop.spacing_hz)
        if faulty is None:
            ahead = whole_round if turn < loop.circulations - 1 else element
            scrambler = product(
                strong_output(jones.adjoint(ahead)), jones.adjoint(tilt.axes(total, "scrambler"))
            )
        else:
            scrambler = faulty[turn]
        part = product(element, scrambler)
        total, noise, _ = amplified(total, noise, part, at_switch, loop.spacing_hz)
    return total, noise
