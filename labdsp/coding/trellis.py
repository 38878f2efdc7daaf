"""Soft-in, soft-out detection on the trellis of a binary shift register.

With memory M, a branch is the register's last M + 1 bits read as a number, the newest most
significant. It leaves the state `branch % 2**M` and enters `branch // 2`. A bit of interest, be it
a code's input, its parity or a precoder's input, is the modulo-2 sum of the bits under a mask.
Every state is taken as equally likely at both ends of a block.
"""

import math
from collections.abc import Sequence
from typing import Literal

import numpy as np

from labdsp._jit import inline, kernel
from labdsp._types import Integer, Real
from labdsp.errors import SettingsError

MaxStar = Literal["exact", "table", "max-log"]
"""The term ln(1 + exp(-|a - b|)) in ln(exp a + exp b): computed, looked up, or dropped."""

_EXACT, _TABLE, _MAX_LOG = range(3)
_RULES = {"exact": _EXACT, "table": _TABLE, "max-log": _MAX_LOG}
_TABLE_STEP = 0.125
_CORRECTIONS = np.append(np.log1p(np.exp(-_TABLE_STEP * (np.arange(63) + 0.5))), 0.0)
_NEGLIGIBLE = 20.0
"""Beyond this distance the correction is lost in a float32 result."""
_FLOOR = 1e-100
"""The least probability held, so that a product of three cannot underflow."""
_CLEAR_OF_FLOOR = 1e-90


def branches_of(bits: Integer, memory: int) -> Integer:
    """(bits,): the branch that each bit completes. The sequence is taken as periodic.

    >>> branches_of(np.array([1, 1, 0, 0, 0]), 2).tolist()
    [4, 6, 3, 1, 0]
    """
    wide = bits.astype(np.int32)
    return np.asarray(sum(np.roll(wide, age) << (memory - age) for age in range(memory + 1)))


def masked_bit(branches: Integer, mask: Integer | int) -> Integer:
    """uint8: the modulo-2 sum of each branch's bits under `mask`."""
    return np.asarray(np.bitwise_count(branches & mask) & 1)


def bcjr(
    memory: int,
    masks: Sequence[int],
    priors: Real,
    metrics: Real | None = None,
    max_star: MaxStar = "exact",
) -> Real:
    """The a posteriori ratios ln(P(1)/P(0)), float32 (masks, steps).

    Args:
        memory: The register's.
        masks: One for each bit of interest.
        priors: (masks, steps), finite: the ratios known of those bits beforehand.
        metrics: (steps, branches), finite: each branch's log-likelihood, if a channel gives one.
        max_star: How probabilities are added.
    """
    labels = _labels(memory, masks, priors, metrics)
    sums = np.empty((2, *priors.shape))
    if max_star == "exact" and np.abs(priors).max() < -math.log(_FLOOR):
        # Plain probabilities need no logarithm in the recursions, but their range can run out.
        odds = np.exp(priors, dtype=np.float64, order="C")
        likelihoods = None if metrics is None else _likelihoods(metrics)
        alpha = np.ones((priors.shape[1] + 1, 1 << memory))
        sizes = (False,) * len(masks), (False,) * (1 << memory)
        _sum_probabilities(sizes, labels, odds, likelihoods, alpha, sums)
        if sums.min() > _CLEAR_OF_FLOOR:
            return np.log(np.divide(sums[1], sums[0], out=odds), out=odds).astype(np.float32)
    weights, rule = _weights(labels, priors, metrics), _RULES[max_star]
    groups = np.argsort(labels).astype(np.uint32).reshape(len(masks), 2, -1)
    _sum_logarithms(weights, _forward(weights, rule), groups, rule, sums)
    return (sums[1] - sums[0]).astype(np.float32)


def sove(memory: int, mask: int, prior: Real, metrics: Real) -> Real:
    """The soft-output Viterbi equaliser's ratios, float32 (steps,); arguments as for `bcjr`.

    It is max-log and runs forward only. A bit is decided as it leaves the register.
    """
    weights = _weights(_labels(memory, [mask], prior[None], metrics), prior[None], metrics)
    reaching = _forward(weights, _MAX_LOG)
    weights.reshape(len(weights), 2, -1)[...] += reaching[:, None]
    delay = min((mask & -mask).bit_length(), len(weights)) - 1
    unfinished = [best_branches(weights[-1:], mask >> age) for age in reversed(range(delay))]
    return np.concatenate([best_branches(weights[delay:], mask >> delay), *unfinished])


def best_branches(metrics: Real, mask: int) -> Real:
    """float32 (steps,): the best of `metrics` (steps, branches) for a 1, less that for a 0."""
    labels = masked_bit(np.arange(metrics.shape[1]), mask)
    zero, one = (np.max(metrics.T[labels == bit], axis=0) for bit in (0, 1))
    return np.asarray(one - zero, np.float32)


def _labels(memory: int, masks: Sequence[int], priors: Real, metrics: Real | None) -> Real:
    """float64 (masks, branches): each bit's value on each branch. Checks the arguments."""
    if memory < 1 or not all(0 < mask < 2 << memory for mask in masks):
        raise SettingsError(f"masks {list(masks)} do not suit a register of memory {memory}")
    shape = (priors.shape[-1], 2 << memory)
    if priors.shape != (len(masks), shape[0]) or not priors.size:
        raise SettingsError(f"priors must be ({len(masks)}, steps), got {priors.shape}")
    if metrics is not None and metrics.shape != shape:
        raise SettingsError(f"metrics must be {shape}, got {metrics.shape}")
    if not (np.isfinite(priors).all() and (metrics is None or np.isfinite(metrics).all())):
        raise SettingsError("priors and metrics must be finite")
    return masked_bit(np.arange(shape[1]), np.array(masks)[:, None]).astype(np.float64)


def _weights(labels: Real, priors: Real, metrics: Real | None) -> Real:
    """float64 (steps, branches): the logarithm of all that is known of each branch."""
    weights = priors.T.astype(np.float64) @ labels
    return weights if metrics is None else np.add(weights, metrics, out=weights)


def _likelihoods(metrics: Real) -> Real:
    """float64 (steps, branches), with each step's best at 1."""
    values = np.array(metrics, np.float64, order="C")
    _subtract_best(values, math.log(_FLOOR))
    return np.exp(values, out=values)


@kernel
def _subtract_best(metrics: Real, floor: float) -> None:
    for n in range(len(metrics)):
        best = metrics[n, 0]
        for branch in range(metrics.shape[1]):
            best = max(best, metrics[n, branch])
        for branch in range(metrics.shape[1]):
            metrics[n, branch] = max(metrics[n, branch] - best, floor)


@kernel
def _sum_probabilities(
    sizes: tuple[tuple[bool, ...], tuple[bool, ...]],
    labels: Real,
    odds: Real,
    likelihoods: Real | None,
    alpha: Real,
    sums: Real,
) -> None:
    """A tuple's length is part of its type, so `sizes` lets the compiler unroll the inner loops."""
    count, states, steps = len(sizes[0]), len(sizes[1]), odds.shape[1]
    beta, weight = np.empty(states), np.empty(2 * states)
    for state in range(states):
        beta[state] = 1.0
    for turn in range(2 * steps):
        n = min(turn, 2 * steps - 1 - turn)
        for branch in range(2 * states):
            weight[branch] = 1.0 if likelihoods is None else likelihoods[n, branch]
        for label in range(count):
            one, zero = min(odds[label, n], 1.0), min(1 / odds[label, n], 1.0)
            for branch in range(2 * states):
                weight[branch] *= one if labels[label, branch] else zero
        for branch in range(2 * states):
            weight[branch] += _FLOOR
        total = 0.0
        if turn < steps:
            for branch in range(2 * states):
                weight[branch] *= alpha[n, branch % states]
                total += weight[branch]
            for state in range(states):
                alpha[n + 1, state] = (weight[2 * state] + weight[2 * state + 1]) / total + _FLOOR
            continue
        for branch in range(2 * states):
            weight[branch] *= beta[branch // 2]
            total += weight[branch]
        for state in range(states):
            beta[state] = (weight[state] + weight[states + state]) / total + _FLOOR
        for label in range(count):
            one = zero = 0.0
            for branch in range(2 * states):
                path = weight[branch] * alpha[n, branch % states]
                one += path * labels[label, branch]
                zero += path * (1 - labels[label, branch])
            sums[0, label, n], sums[1, label, n] = zero, one


@inline
def _max_star(a: float, b: float, rule: int) -> float:
    distance, correction = abs(a - b), 0.0
    if rule == _TABLE:
        correction = _CORRECTIONS[int(min(distance / _TABLE_STEP, len(_CORRECTIONS) - 1))]
    elif rule == _EXACT and distance < _NEGLIGIBLE:
        correction = math.log1p(math.exp(-distance))
    return max(a, b) + correction


@kernel
def _forward(weights: Real, rule: int) -> Real:
    """(steps, states): the metric of reaching each state before each step, against state 0's."""
    steps, states = len(weights), weights.shape[1] // 2
    alpha = np.zeros((steps, states))
    for n in range(steps - 1):
        for state in range(states):
            source = 2 * state & (states - 1)
            even = alpha[n, source] + weights[n, 2 * state]
            odd = alpha[n, source + 1] + weights[n, 2 * state + 1]
            alpha[n + 1, state] = _max_star(even, odd, rule) - alpha[n, 0]
    return alpha


@kernel
def _sum_logarithms(weights: Real, alpha: Real, groups: Integer, rule: int, sums: Real) -> None:
    steps, states = alpha.shape
    beta, onward = np.zeros(states), np.empty(2 * states)
    for n in range(steps - 1, -1, -1):
        for branch in range(2 * states):
            onward[branch] = weights[n, branch] + beta[branch >> 1] - beta[0]
        for state in range(states):
            beta[state] = _max_star(onward[state], onward[states + state], rule)
            onward[state] += alpha[n, state]
            onward[states + state] += alpha[n, state]
        for label in range(len(groups)):
            for bit in range(2):
                total = onward[groups[label, bit, 0]]
                for place in range(1, states):
                    total = _max_star(total, onward[groups[label, bit, place]], rule)
                sums[bit, label, n] = total
