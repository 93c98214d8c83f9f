"""Where two weighted densities cross: the paper's set C of Lemmas 1 and 2.

Going up the circle from one symbol to another that is `gap` ahead, the second overtakes the first
at most once, at the midpoint plus a shift. Equal priors give a shift of zero (Lemma 2).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from modjax._core.numerics.meshes import varying_like
from modjax._core.wrapped.circle import forward_gap
from modjax._core.wrapped.density import deciding_sigma, log_density_ratio

_MAX_STEPS = 60


def _lead(shift: Array, gap: Array, sigma: Array) -> Array:
    """ln of the second density over the first, in units of Δ. It is odd, and concave on (0, ½)."""
    d0, d1 = shift - gap / 2, shift + gap / 2
    turns0, turns1 = jnp.round(lax.stop_gradient(d0)), jnp.round(lax.stop_gradient(d1))
    d0, d1, one = d0 - turns0, d1 - turns1, jnp.ones((), shift.dtype)
    return log_density_ratio(d0, d1, gap + (turns0 - turns1), d0 + d1, one, sigma)


def _lead_and_slope(shift: Array, gap: Array, sigma: Array) -> tuple[Array, Array]:
    return jax.jvp(lambda z: _lead(z, gap, sigma), (shift,), (jnp.ones_like(shift),))


def _in_turns(gap: Array, delta: Array, sigma: Array, log_odds: Array) -> list[Array]:
    gap, sigma = gap / delta, deciding_sigma(delta, sigma) / delta
    info = jnp.finfo(gap.dtype)
    # The long way round between close symbols may round to a whole turn, as if they coincided.
    gap -= lax.stop_gradient(jnp.maximum(gap - (1 - float(info.epsneg)), 0.0))
    # Below this σ the shift would underflow, and the slope gap/σ² would overflow.
    least = jnp.sqrt(lax.stop_gradient(gap)) * (4 * float(info.tiny) ** 0.5)
    return jnp.broadcast_arrays(gap, jnp.where(sigma < least, least, sigma), log_odds)


def find_shift(gap: Array, delta: Array, sigma: Array, log_odds: Array) -> tuple[Array, Array]:
    """The shift in units of Δ, without derivatives, and whether the densities cross there.

    `log_odds` is ln of the first prior over the second. Concavity means that Newton's method from
    zero rises to the root without passing it, or else runs over the peak and proves there is none.
    """
    gap, sigma, log_odds = lax.stop_gradient(_in_turns(gap, delta, sigma, log_odds))
    target, eps = jnp.abs(log_odds), float(jnp.finfo(gap.dtype).eps)

    def newton_step(state: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
        shift, searching, steps = state
        lead, slope = _lead_and_slope(shift, gap, sigma)
        within_a_turn = (slope > 0) & (target - lead < slope)
        step = jnp.where(within_a_turn, (target - lead) / jnp.where(slope > 0, slope, 1.0), 1.0)
        step = jnp.where(searching & (lead < target), step, 0.0)
        shift += step
        return shift, (step > 4 * eps * (gap + shift)) & (shift < 0.5), steps + 1

    shift, _, _ = lax.while_loop(
        lambda state: state[1].any() & (state[2] < _MAX_STEPS),
        newton_step,
        varying_like((jnp.zeros_like(gap), target > 0, 0), (gap, sigma, target)),
    )
    found = shift < 0.5
    return jnp.where(found, jnp.sign(log_odds) * shift, 0.0), found


def differentiable_shift(
    shift: Array, crosses: Array, gap: Array, delta: Array, sigma: Array, log_odds: Array
) -> Array:
    """Give a result of `find_shift` its derivatives, to any order."""
    gap, sigma, log_odds = _in_turns(gap, delta, sigma, log_odds)
    harmless = (
        jnp.where(crosses, x, safe) for x, safe in ((gap, 0.5), (sigma, 0.25), (log_odds, 0.0))
    )
    return _implicit(jnp.where(crosses, shift, 0.0), *harmless)


@jax.custom_jvp
def _implicit(shift: Array, gap: Array, sigma: Array, log_odds: Array) -> Array:
    return shift


@_implicit.defjvp
def _implicit_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    _, gap, sigma, _ = primals
    shift = _implicit(*primals)
    _, slope = _lead_and_slope(shift, gap, sigma)
    _, drift = jax.jvp(lambda *moved: _lead(shift, *moved), (gap, sigma), tuple(tangents[1:3]))
    return shift, (tangents[3] - drift) / jnp.where(slope > 0, slope, 1.0)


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
    pair = jnp.moveaxis(symbols, -1, 0)
    gaps = forward_gap(pair, pair[::-1], delta[None])
    crosses = (gaps > 0).all(0)
    if log_odds is None:
        shifts, second_wins = jnp.zeros_like(gaps), jnp.zeros_like(crosses)
    else:
        problem = (gaps, delta[None], sigma[None], jnp.stack([log_odds, -log_odds]))
        shifts, found = find_shift(*problem)
        crosses &= found.all(0) & (jnp.abs(shifts[1] - shifts[0]) < 0.5)
        shifts, second_wins = differentiable_shift(shifts, crosses[None], *problem), log_odds < 0
    alone = jnp.stack([second_wins, ~second_wins]).astype(gaps.dtype)
    share = jnp.where(crosses[None], lax.stop_gradient(0.5 + (shifts[::-1] - shifts)), alone)
    return Split(jnp.broadcast_to(gaps, shifts.shape), shifts, share)
