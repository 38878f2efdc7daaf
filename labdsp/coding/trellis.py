"""Soft-in, soft-out detection on the trellis of a binary shift register.

With memory M, a branch is the register's last M + 1 bits read as a number, the newest most
significant. It leaves the state `branch % 2**M` and enters `branch // 2`. A bit of interest, be it
a code's input, its parity or a precoder's input, is the modulo-2 sum of the bits under a mask.
Every state is taken as equally likely at both ends of a block.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Literal

import numpy as np

from labdsp import _simd as simd
from labdsp._jit import inline, kernel
from labdsp._simd import LANES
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
    """The a posteriori LLRs ln(P(1)/P(0)), float32 (masks, steps).

    Args:
        memory: The register's.
        masks: One for each bit of interest.
        priors: (masks, steps), finite: the LLRs known of those bits beforehand.
        metrics: (steps, branches), finite: each branch's log-likelihood, if a channel gives one.
        max_star: How probabilities are added.
    """
    _check(memory, masks, priors, metrics)
    sums = np.empty((2, *priors.shape))
    if max_star == "exact" and np.abs(priors).max() < -math.log(_FLOOR):
        # Plain probabilities need no logarithm in the recursions, but their range can run out.
        odds = np.exp(priors, dtype=np.float64, order="C")
        likelihoods = None if metrics is None else _likelihoods(metrics)
        alpha = np.empty((priors.shape[1] + 1, 1 << memory))
        _probability_kernel(memory, tuple(masks))(odds, likelihoods, alpha, sums)
        if sums.min() > _CLEAR_OF_FLOOR:
            return np.log(np.divide(sums[1], sums[0], out=odds), out=odds).astype(np.float32)
    labels, rule = _labels(memory, masks), _RULES[max_star]
    weights = _weights(labels, priors, metrics)
    groups = np.argsort(labels).astype(np.uint32).reshape(len(masks), 2, -1)
    _sum_logarithms(weights, _forward(weights, rule), groups, rule, sums)
    return (sums[1] - sums[0]).astype(np.float32)


def sove(memory: int, mask: int, prior: Real, metrics: Real) -> Real:
    """The soft-output Viterbi equaliser's LLRs, float32 (steps,); arguments as for `bcjr`.

    It is max-log and runs forward only. A bit is decided as it leaves the register.
    """
    _check(memory, [mask], prior[None], metrics)
    weights = _weights(_labels(memory, [mask]), prior[None], metrics)
    reaching = _forward(weights, _MAX_LOG)
    weights.reshape(len(weights), 2, -1)[...] += reaching[:, None]
    delay = min((mask & -mask).bit_length(), len(weights)) - 1
    unfinished = [best_branches(weights[-1:], mask >> age) for age in reversed(range(delay))]
    return np.concatenate([best_branches(weights[delay:], mask >> delay), *unfinished])


def best_sequences(metrics: Real, symbols: int) -> Real:
    """Max-log `bcjr` for a register that takes a whole symbol a step, in `LANES` blocks at once.

    The symbol with the highest result at each step is that of the Viterbi algorithm's path.

    Args:
        metrics: float32 (branches, steps, LANES), finite: the log-likelihoods. A branch leaves the
            state `branch % states` and enters `branch // symbols`, with the newest symbol first.
        symbols: How many different ones there are.

    Returns:
        float32 (symbols, steps, LANES): the metric of the best sequence that has each symbol at
        each step, less a constant of that step.
    """
    branches, steps, lanes = metrics.shape
    if lanes != LANES or branches % symbols**2:
        raise SettingsError(f"metrics {metrics.shape} suit no trellis of {symbols} symbols")
    best = np.empty((symbols, steps, LANES), np.float32)
    alpha = np.zeros((steps + 1, branches // symbols, LANES), np.float32)
    _best_sequences(np.ascontiguousarray(metrics, np.float32), alpha, best)
    return best


def best_branches(metrics: Real, mask: int) -> Real:
    """float32 (steps,): the best of `metrics` (steps, branches) for a 1, less that for a 0."""
    labels = masked_bit(np.arange(metrics.shape[1]), mask)
    zero, one = (np.max(metrics.T[labels == bit], axis=0) for bit in (0, 1))
    return np.asarray(one - zero, np.float32)


def _check(memory: int, masks: Sequence[int], priors: Real, metrics: Real | None) -> None:
    if memory < 1 or not all(0 < mask < 2 << memory for mask in masks):
        raise SettingsError(f"masks {list(masks)} do not suit a register of memory {memory}")
    shape = (priors.shape[-1], 2 << memory)
    if priors.shape != (len(masks), shape[0]) or not priors.size:
        raise SettingsError(f"priors must be ({len(masks)}, steps), got {priors.shape}")
    if metrics is not None and metrics.shape != shape:
        raise SettingsError(f"metrics must be {shape}, got {metrics.shape}")
    if not (np.isfinite(priors).all() and (metrics is None or np.isfinite(metrics).all())):
        raise SettingsError("priors and metrics must be finite")


def _labels(memory: int, masks: Sequence[int]) -> Integer:
    """(masks, branches): each bit's value on each branch."""
    return masked_bit(np.arange(2 << memory), np.array(masks)[:, None])


def _weights(labels: Integer, priors: Real, metrics: Real | None) -> Real:
    """float64 (steps, branches): the logarithm of all that is known of each branch."""
    weights = priors.T.astype(np.float64) @ labels.astype(np.float64)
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


@functools.cache
def _probability_kernel(memory: int, masks: tuple[int, ...]) -> Callable[..., None]:
    """Compiled for one trellis, so that its loops unroll and its labels fold into the code."""
    count, states, labels = len(masks), 1 << memory, _labels(memory, masks)

    @kernel
    def sum_probabilities(odds: Real, likelihoods: Real | None, alpha: Real, sums: Real) -> None:
        steps = odds.shape[1]
        beta, weight = np.empty(states), np.empty(2 * states)
        for state in range(states):
            alpha[0, state] = beta[state] = 1.0
        for n in range(steps):
            _weigh(odds, likelihoods, n, labels, count, states, weight)
            total = 0.0
            for state in range(states):
                total += alpha[n, state]
            for branch in range(2 * states):
                weight[branch] *= alpha[n, branch % states]
            for state in range(states):
                alpha[n + 1, state] = (weight[2 * state] + weight[2 * state + 1]) / total + _FLOOR
        for back in range(steps):
            n = max(steps - 1 - back, 0)  # known not to be negative, which spares checks
            _weigh(odds, likelihoods, n, labels, count, states, weight)
            total = 0.0
            for state in range(states):
                total += beta[state]
            for branch in range(2 * states):
                weight[branch] *= beta[branch // 2]
            for state in range(states):
                beta[state] = (weight[state] + weight[states + state]) / total + _FLOOR
            for branch in range(2 * states):
                weight[branch] *= alpha[n, branch % states]
            for label in range(count):
                one = zero = 0.0
                for branch in range(2 * states):
                    if labels[label, branch]:
                        one += weight[branch]
                    else:
                        zero += weight[branch]
                sums[0, label, n], sums[1, label, n] = zero, one

    return sum_probabilities


@inline
def _weigh(
    odds: Real,
    likelihoods: Real | None,
    n: int,
    labels: Integer,
    count: int,
    states: int,
    weight: Real,
) -> None:
    """Each branch's probability at step `n`, from `_FLOOR` to 1."""
    for branch in range(2 * states):
        weight[branch] = 1.0 if likelihoods is None else likelihoods[n, branch]
    for label in range(count):
        zero = 1 / (1 + odds[label, n])
        one = odds[label, n] * zero
        for branch in range(2 * states):
            weight[branch] *= one if labels[label, branch] else zero
    for branch in range(2 * states):
        weight[branch] += _FLOOR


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


@kernel
def _best_sequences(metrics: Real, alpha: Real, best: Real) -> None:
    symbols, steps, states = len(best), best.shape[1], alpha.shape[1]
    row, branch_row, lowest = states * LANES, steps * LANES, simd.splat(-1e30)
    for n in range(steps):
        offset, source = simd.load(alpha, n * row), 0
        for state in range(states):
            top = lowest
            for oldest in range(symbols):
                metric = simd.load(metrics, (state * symbols + oldest) * branch_row + n * LANES)
                top = simd.maximum(top, metric + simd.load(alpha, n * row + source))
                source = source + LANES if source + LANES < row else 0
            simd.store(alpha, (n + 1) * row + state * LANES, top - offset)
    beta = np.zeros((2, states, LANES), np.float32)
    for n in range(steps - 1, -1, -1):
        later, here = n % 2 * row, (n + 1) % 2 * row
        offset, entered = simd.load(beta, later), 0
        for state in range(states):
            simd.store(beta, here + state * LANES, lowest)
        for newest in range(symbols):
            top = lowest
            for first in range(0, states, symbols):
                onward = simd.load(beta, later + entered) - offset
                top = simd.maximum(top, onward + simd.load(alpha, (n + 1) * row + entered))
                entered += LANES
                for source in range(first, first + symbols):
                    metric = simd.load(metrics, (newest * states + source) * branch_row + n * LANES)
                    at = here + source * LANES
                    simd.store(beta, at, simd.maximum(simd.load(beta, at), metric + onward))
            simd.store(best, newest * branch_row + n * LANES, top)
