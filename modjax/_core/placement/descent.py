"""Gradient descent on ln Pe over the positions of the symbols.

The variables are the logarithms of the gaps between neighbours, which keeps the problem well
conditioned for any M. The optimiser is Rprop, which reads only the signs of the gradient: the
slopes of ln Pe span many orders of magnitude, and at high SNR its minimum is almost a cusp.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.analysis.error_rates import log_guessing_error
from modjax._core.analysis.error_slopes import least_error_and_slopes
from modjax._core.link.link import Link, assemble, with_priors, with_symbols
from modjax._core.numerics.libraries import pick
from modjax._core.numerics.meshes import varying_like

_WARM_UP = 30
_COOLING = 0.95
_PATIENCE = 30
_STALE = 120


class Descent(NamedTuple):
    """Where each start ended. Every field has the starts on its first axis."""

    symbols: Array
    log_pe: Array
    converged: Array
    flat: Array
    steps: Array
    trail: Array
    """The symbols at the first steps, shape (starts, steps, M)."""


class _Rprop(NamedTuple):
    """Written here, because importing optax takes a tenth of the time to a first answer."""

    stride: Array
    move: Array

    def after(self, gradient: Array, least: float) -> "_Rprop":
        """A stride grows while its slope keeps its sign. After a change of sign, it rests once."""
        agreement = jnp.sign(gradient) * jnp.sign(self.move)
        stride = jnp.clip(self.stride * jnp.where(agreement > 0, 1.2, 0.5), least, 0.5)
        stride = jnp.where(agreement == 0, self.stride, stride)
        return _Rprop(stride, jnp.where(agreement < 0, 0.0, stride * jnp.sign(gradient)))


class _State(NamedTuple):
    log_gaps: Array
    optimiser: _Rprop
    still: Array
    """For how many steps in a row the symbols have not moved."""
    least: Array
    stale: Array
    """For how many steps ln Pe has not fallen below its `least`."""
    result: Descent
    clock: Array


def rank(values: Array) -> Array:
    """The place that each value would take in a stable sort of the last axis."""
    own, other = values[:, :, None], values[:, None, :]
    earlier = np.tri(values.shape[-1], k=-1, dtype=bool)[None]
    return jnp.where(earlier, other <= own, other < own).sum(-1, dtype=jnp.int32)


def centred(symbols: Array, priors: Array) -> tuple[Array, Array]:
    """The symbols shifted to a mean of zero, and their average power then."""
    symbols -= (priors * symbols).sum(-1, keepdims=True)
    return symbols, (priors * symbols**2).sum(-1, keepdims=True)


def at_power(symbols: Array, priors: Array, power: Array) -> Array:
    """The symbols centred and scaled to an average power."""
    symbols, own = centred(symbols, priors)
    return symbols * jnp.sqrt(power[..., None] / jnp.where(own > 0, own, 1.0))


def _levelled(priors: Array, exponent: Array | float) -> Array:
    """Priors made more alike. Those of 0 stay so, unless that would leave a single symbol."""
    counts = (priors > 0) | ((priors > 0).sum(-1, keepdims=True) < 2)
    weights = jnp.where(counts, priors**exponent, 0.0)
    return weights / weights.sum(-1, keepdims=True)


def _eased(link: Link, span: Array, clock: Array) -> tuple[Link, Array]:
    """The problem to work on at a step, and whether it is still easier than the real one.

    With many symbols, equal priors first give each of them an arc. Noise that shrinks step by
    step then lets every gap pull, where a small σ would give only the narrowest a gradient.
    """
    if link.order == 2:
        return link, jnp.zeros(link.shape, bool)
    cooling = _COOLING ** jnp.maximum(clock - _WARM_UP, 0).astype(link.delta.dtype)
    sigma = jnp.maximum(link.sigma, cooling * span / (4 * link.order))
    # This exponent keeps the edges about where the real σ puts them.
    exponent = jnp.where(clock < _WARM_UP, 0.0, (link.sigma / sigma) ** 2)
    eased = assemble(link.symbols, _levelled(link.priors, exponent[:, None]), link.delta, sigma)
    return eased, (clock < _WARM_UP) | (sigma > link.sigma)


def descend(link: Link, power: Array | None, max_steps: int, trail: int = 0) -> Descent:
    """Descend from the symbols of a flat batch, at a fixed average `power` where that is > 0."""
    eps = float(jnp.finfo(link.delta.dtype).eps)
    tolerance = max(1e-12, 4 * eps)
    ordered = jnp.sort(link.symbols, -1)
    places = rank(link.symbols)
    gaps = jnp.diff(ordered, append=ordered[:, :1] + link.delta[:, None])
    span = link.delta  # About how much of the circle the symbols will cover.
    if power is not None:
        span = jnp.where(power > 0, jnp.minimum(span, jnp.sqrt(12 * power)), span)

    def place(log_gaps: Array) -> Array:
        fractions = jax.nn.softmax(log_gaps)
        positions = (jnp.cumsum(fractions, -1) - fractions) * link.delta[:, None]
        chain = pick(positions, places)
        free = chain + (link.symbols - chain).mean(-1, keepdims=True)
        if power is None:
            return free
        limited = at_power(chain, link.priors, jnp.where(power > 0, power, 1.0))
        return jnp.where(power[:, None] > 0, limited, free)

    def step(state: _State) -> _State:
        eased, warming_up = _eased(link, span, state.clock)
        # Two copies of the problem: as it is, and with equal priors.
        levelled = with_priors(eased, _levelled(link.priors, 0.0))
        both = jax.tree.map(lambda *x: jnp.stack(x), eased, levelled)
        symbols, pull_back = jax.vjp(place, state.log_gaps)
        values, slopes = least_error_and_slopes(with_symbols(both, jnp.stack([symbols] * 2)), True)
        # Where MAP only guesses, ln Pe does not depend on the symbols or on σ at all. With equal
        # priors there is no such plateau, so that gradient leads off it.
        guesses = values >= log_guessing_error(both.priors) * (1 + 16 * eps)
        flat = guesses[0] & ((slopes.sigma[0] == 0) | guesses[1])
        log_pe, [gradient] = values[0], pull_back(jnp.where(flat[:, None], *slopes.symbols[::-1]))

        optimiser = state.optimiser.after(gradient, least=tolerance / 4)
        log_gaps = state.log_gaps - optimiser.move
        # Symbols that merge under a power limit would otherwise sink without end.
        log_gaps = jnp.maximum(log_gaps, log_gaps.max(-1, keepdims=True) + 2 * math.log(eps))

        motion = jnp.where(levelled.priors > 0, jnp.abs(place(log_gaps) - symbols), 0.0)
        moved = motion.max(-1) > tolerance * span
        still = jnp.where(moved | warming_up, 0, state.still + 1)
        least = jnp.where(warming_up, jnp.inf, jnp.minimum(log_pe, state.least))
        stale = jnp.where(warming_up | (log_pe < state.least), 0, state.stale + 1)
        if link.order > 2:  # A symbol that is never decided can wander without end.
            still = jnp.where(stale < _STALE, still, _PATIENCE)
        level = jnp.abs(gradient).max(-1) <= 10 * eps**0.5 * (1 - log_pe) ** 2
        converged = (still >= _PATIENCE) & (level | flat)
        ahead = jnp.arange(trail, dtype=jnp.int32) >= state.clock
        path = jnp.where(ahead[None, :, None], symbols[:, None], state.result.trail)
        result = Descent(symbols, log_pe, converged, flat & converged, state.result.steps + 1, path)

        def unless_finished(new: Array, old: Array) -> Array:
            return jnp.where(lax.expand_dims(state.still < _PATIENCE, range(1, new.ndim)), new, old)

        new = (log_gaps, optimiser, still, least, stale, result)
        return _State._make((*jax.tree.map(unless_finished, new, state[:-1]), state.clock + 1))

    def unfinished(state: _State) -> Array:
        return (state.still < _PATIENCE).any() & (state.clock < max_steps)

    log_gaps = jnp.log(jnp.maximum(gaps / link.delta[:, None], eps))
    no, zero = jnp.zeros(link.shape, bool), jnp.zeros(link.shape, jnp.int32)
    path = jnp.repeat(link.symbols[:, None], trail, 1)
    nothing_yet = Descent(link.symbols, link.delta, no, no, zero, path)
    least = jnp.full_like(link.delta, jnp.inf)
    start = _State(
        log_gaps,
        _Rprop(jnp.full_like(log_gaps, 0.05), jnp.zeros_like(log_gaps)),
        zero,
        least,
        zero,
        nothing_yet,
        jnp.int32(0),
    )
    return lax.while_loop(unfinished, step, varying_like(start, link)).result
