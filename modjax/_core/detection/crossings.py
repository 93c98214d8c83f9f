"""Where two weighted densities cross: the paper's set C of Lemmas 1 and 2.

Going up the circle from one symbol to another that is `gap` ahead, the second overtakes the first
at most once, at the midpoint plus a shift. Equal priors give a shift of zero (Lemma 2).
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from modjax._core.numerics.libraries import (
    namespace,
    stop_gradient,
    traced_once,
    while_loop,
)
from modjax._core.numerics.roots import as_root
from modjax._core.numerics.stand_ins import replaceable
from modjax._core.wrapped import density
from modjax._core.wrapped.circle import forward_gap

_MAX_STEPS = 60


def _offsets(shift: Array, gap: Array) -> tuple[Array, Array, Array]:
    """From the second symbol and from the first, for Δ = 1; and their difference, unrounded."""
    d0, d1 = shift - gap / 2, shift + gap / 2
    turns0, turns1 = (namespace(d).rint(stop_gradient(d)) for d in (d0, d1))
    return d0 - turns0, d1 - turns1, gap + (turns0 - turns1)


def _one(like: Array) -> Any:
    return np.ones((), like.dtype)


@traced_once
def _lead(shift: Array, gap: Array, sigma: Array) -> Array:
    """ln of the second density over the first, for Δ = 1. It is odd, and concave from 0 to ½."""
    d0, d1, difference = _offsets(shift, gap)
    return density.log_density_ratio(d0, d1, difference, d0 + d1, _one(d0), sigma)


def _lead_slope(shift: Array, gap: Array, sigma: Array) -> Array:
    xp, (d0, d1, difference) = namespace(shift, gap, sigma), _offsets(shift, gap)
    one = _one(d0)
    narrow, image_sigma, _ = density.regimes(one, sigma)
    further = density.further_score(d0, one, sigma) - density.further_score(d1, one, sigma)
    scale = xp.where(narrow, 1 / image_sigma, 0.0)  # σ² may underflow, so nothing divides twice.
    return (difference * scale) * scale + further


def _in_turns(gap: Array, delta: Array, sigma: Array, log_odds: Array) -> list[Array]:
    xp = namespace(gap, delta, sigma, log_odds)
    gap, sigma = gap / delta, density.deciding_sigma(delta, sigma) / delta
    info = xp.finfo(gap.dtype)
    # The long way round between close symbols may round to a whole turn, as if they coincided.
    gap = gap - xp.maximum(stop_gradient(gap) - (1 - float(info.epsneg)), 0.0)
    # Below this σ the shift would underflow, and the slope gap/σ² would overflow.
    least = xp.sqrt(stop_gradient(gap)) * (4 * float(info.tiny) ** 0.5)
    return xp.broadcast_arrays(gap, xp.where(sigma < least, least, sigma), log_odds)


@traced_once
def find_shift(gap: Array, delta: Array, sigma: Array, log_odds: Array) -> tuple[Array, Array]:
    """The shift in units of Δ, without derivatives, and whether the densities cross there.

    `log_odds` is ln of the first prior over the second. Concavity means that Newton's method from
    zero rises to the root without passing it, or else runs over the peak and proves there is none.
    """
    xp = namespace(gap, delta, sigma, log_odds)
    gap, sigma, log_odds = _in_turns(*stop_gradient((gap, delta, sigma, log_odds)))
    problem = gap, sigma, xp.abs(log_odds)
    shift, _, _ = while_loop(
        lambda state: state[1].any() & (state[2] < _MAX_STEPS),
        lambda state: (*newton_step(*state[:2], problem), state[2] + 1),
        (xp.zeros_like(gap), problem[2] > 0, 0),
        inputs=problem,
    )
    found = shift < 0.5
    return xp.where(found, xp.sign(log_odds) * shift, 0.0), found


@replaceable
def newton_step(shift: Array, searching: Array, problem: tuple[Array, ...]) -> tuple[Array, Array]:
    """The next shift toward a lead of `target`, and whether to go on."""
    xp, (gap, sigma, target) = namespace(shift, problem), problem
    lead, slope = _lead(shift, gap, sigma), _lead_slope(shift, gap, sigma)
    within_a_turn = (slope > 0) & (target - lead < slope)
    step = xp.where(within_a_turn, (target - lead) / xp.where(slope > 0, slope, 1.0), 1.0)
    step = xp.where(searching & (lead < target), step, 0.0)
    shift, eps = shift + step, float(xp.finfo(gap.dtype).eps)
    return shift, (step > 4 * eps * (gap + shift)) & (shift < 0.5)


def differentiable_shift(
    shift: Array, crosses: Array, gap: Array, delta: Array, sigma: Array, log_odds: Array
) -> Array:
    """Give a result of `find_shift` its derivatives."""
    xp = namespace(shift, gap, delta, sigma, log_odds)
    pairs = zip(_in_turns(gap, delta, sigma, log_odds), (0.5, 0.25, 0.0), strict=True)
    problem = [xp.where(crosses, value, harmless) for value, harmless in pairs]
    return as_root(_lead_less_odds, xp.where(crosses, shift, 0.0), problem)


def _lead_less_odds(shift: Array, problem: list[Array]) -> Array:
    gap, sigma, log_odds = problem
    return _lead(shift, gap, sigma) - log_odds


class Split(NamedTuple):
    """How two symbols share the circle. Row i is about the edge that ends region i."""

    gaps: Array
    """From symbol i up to the other symbol."""
    shifts: Array
    """From the middle of that gap to the edge, in units of Δ."""
    share: Array
    """The fraction of the circle on which the decision is the other symbol; no derivatives."""


def split_circle(symbols: Array, delta: Array, sigma: Array, log_odds: Array | None) -> Split:
    """The regions of a binary link. `log_odds` is ln π0/π1, or None for equal priors."""
    xp = namespace(symbols, delta, sigma, log_odds)
    pair = xp.moveaxis(symbols, -1, 0)
    gaps = forward_gap(pair, pair[::-1], delta[None])
    crosses = (gaps[0] > 0) & (gaps[1] > 0)
    if log_odds is None:
        shifts, second_wins = xp.zeros_like(gaps), xp.zeros_like(crosses)
    else:
        problem = (gaps, delta[None], sigma[None], xp.stack([log_odds, -log_odds]))
        shifts, found = find_shift(*problem)
        crosses = crosses & found[0] & found[1] & (xp.abs(shifts[1] - shifts[0]) < 0.5)
        shifts, second_wins = differentiable_shift(shifts, crosses[None], *problem), log_odds < 0
    alone = xp.stack([second_wins, ~second_wins]).astype(gaps.dtype)
    share = xp.where(crosses[None], stop_gradient(0.5 + (shifts[::-1] - shifts)), alone)
    return Split(xp.broadcast_to(gaps, shifts.shape), shifts, share)
