"""Where to put the symbols: least error first, then least power."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from modjax._core.design.symbol_descent import Descent, at_power, centred, descend, random_starts
from modjax._core.link.batches import flattened
from modjax._core.link.link import Link, checked, checked_with, is_valid, with_symbols
from modjax._core.numerics import checks
from modjax._core.numerics.types import POWERS, ArrayLike, Power
from modjax._core.wrapped.circle import exact_wrap


class Placement(NamedTuple):
    """The result of `optimize_symbols`. Every field has the batch shape.

    Attributes:
        link: The link with the symbols that were found.
        converged: Whether the search came to rest at a minimum. If not, raise `max_steps`.
        flat: Whether no allowed placement beats guessing the likeliest symbol.
        log_pe: ln Pe of the MAP rule with these symbols, without derivatives.
        steps: How many steps the best start took.

    >>> bool(mj.optimize_symbols(mj.binary(delta=5.0, sigma=1.0, pi0=0.05)).flat)
    True
    """

    link: Link
    converged: Array
    flat: Array
    log_pe: Array
    steps: Array


def optimize_symbols(
    link: Link,
    power: Power = "peak",
    *,
    max_power: ArrayLike | None = None,
    seed: int = 0,
    starts: int = 4,
    max_steps: int = 2000,
) -> Placement:
    """Find the symbols that minimise the MAP rule's ln Pe(h₀, …), by gradient descent.

    Turning the circle leaves Pe as it is, and that freedom is spent on power. With more than two
    unequal priors Pe has local minima, and the result is the best of `starts` random starts.

    Args:
        link: The link. Its own symbols are ignored.
        power: What to minimise among equally good placements: "peak", max hᵢ², or "average",
            Σ πᵢhᵢ².
        max_power: A limit on the average power, which broadcasts against the batch shape.
        seed: The seed of the random starts.
        starts: How many starts each link gets.
        max_steps: How many steps each start may take.

    Returns:
        A `Placement`. Derivatives of its `link` give those of the least error probability.

    >>> link = mj.binary(delta=5.0, sigma=1.0, pi0=0.2)
    >>> print(mj.optimize_symbols(link).link.symbols.round(3))
    [-1.25  1.25]
    >>> print(mj.optimize_symbols(link, power="average").link.symbols.round(3))
    [-2.   0.5]
    """
    link, least_peak = checked(link), checks.choice("power", power, POWERS) == "peak"
    if max_power is not None:
        link, max_power = checked_with(link, "max_power", max_power)
        checks.require_positive("max_power", max_power)
        shape = jnp.broadcast_shapes(link.shape, max_power.shape)
        link = link.replace(sigma=jnp.broadcast_to(link.sigma, shape))
        max_power = jnp.broadcast_to(max_power, shape)
    key = checks.seeded_key(seed)
    starts = checks.whole_number("starts", starts, 1, 10_000)
    max_steps = checks.whole_number("max_steps", max_steps, 1, 10**9)
    return _optimize(key, link, max_power, least_peak, starts, max_steps)


def least_power(link: Link, least_peak: Array | bool) -> Array:
    """Turn the circle of a flat batch, so that the symbols need the least peak or average power."""
    delta = link.delta[:, None]
    fractions = lax.stop_gradient(exact_wrap(link.symbols, delta) / delta)
    # Cut the circle just below each symbol in turn, and lay it flat.
    chains = fractions[:, None] - fractions[:, :, None]
    chains = jnp.where(chains < 0, chains + 1, chains)
    spread = jnp.where(least_peak, chains.max(-1), centred(chains, link.priors[:, None])[1][..., 0])
    chain = jnp.take_along_axis(chains, jnp.argmin(spread, -1)[:, None, None], 1)[:, 0] * delta
    chain = _in_natural_order(chain, link.priors)
    return jnp.where(least_peak, _about_middle(chain), centred(chain, link.priors)[0])


def _about_middle(symbols: Array) -> Array:
    return symbols - (symbols.max(-1, keepdims=True) + symbols.min(-1, keepdims=True)) / 2


def _in_natural_order(symbols: Array, priors: Array) -> Array:
    """Mirror the symbols, and swap equally likely ones, so that they rise where Pe allows it."""
    symbols = jnp.where(symbols[:, :1] > symbols[:, -1:], -symbols, symbols)
    by_prior_then_position = jnp.lexsort(lax.stop_gradient((symbols, priors)))
    slots = jnp.argsort(jnp.argsort(lax.stop_gradient(priors), -1), -1)
    return jnp.take_along_axis(symbols, jnp.take_along_axis(by_prior_then_position, slots, -1), -1)


def _descend_within(link: Link, limit: Array, max_steps: int) -> tuple[Descent, Array]:
    """Descend freely; then, where that needs too much power, again at the limit."""

    def stage(
        start: tuple[Array, Array], _: None
    ) -> tuple[tuple[Array, Array], tuple[Descent, Array]]:
        symbols, power = start
        found = descend(with_symbols(link, symbols), power, max_steps)
        lean = least_power(with_symbols(link, found.symbols), False)
        too_much = centred(lean, link.priors)[1][:, 0] > limit
        return (lean, jnp.where(too_much, limit, 0.0)), (found, power > 0)

    # A scan, so that the descent is compiled once.
    _, (found, limited) = lax.scan(stage, (link.symbols, jnp.zeros_like(limit)), length=2)
    last = jax.tree.map(lambda x: x[1], found)
    return last._replace(steps=found.steps.sum(0, dtype=jnp.int32)), limited[1]


def _best_start(found: Descent, starts: int) -> Array:
    """The index of each link's best start. Among near ties, one that converged wins."""
    handicap = jnp.where(found.converged, 1.0, 1 - 64 * jnp.finfo(found.log_pe.dtype).eps)
    best = jnp.argmin((found.log_pe * handicap.astype(found.log_pe.dtype)).reshape(-1, starts), -1)
    return best + starts * jnp.arange(len(best), dtype=best.dtype)


def _within_limit(link: Link, limit: Array, limited: Array, least_peak: Array) -> Array:
    """The symbols of least power, shifted toward the least peak as far as the limit allows."""
    lean = least_power(link, False)
    lean = jnp.where(limited[:, None], at_power(lean, link.priors, limit), lean)
    spare = limit[:, None] - centred(lean, link.priors)[1]
    has_room = ~limited[:, None] & (spare > 0)
    room = jnp.where(has_room, jnp.sqrt(jnp.where(has_room, spare, 1.0)), 0.0)
    shifted = lean + jnp.clip((_about_middle(lean) - lean)[:, :1], -room, room)
    unlimited = least_power(link, True)
    fits = ~limited & ((link.priors * unlimited**2).sum(-1) <= limit)
    return jnp.where(least_peak, jnp.where(fits[:, None], unlimited, shifted), lean)


@partial(jax.jit, static_argnums=4)
def _optimize(
    key: Array, link: Link, max_power: Array | None, least_peak: Array, starts: int, max_steps: int
) -> Placement:
    flat, valid = flattened(link), is_valid(link)
    candidates = random_starts(key, lax.stop_gradient(flat), starts)
    if max_power is None:
        found = descend(candidates, None, max_steps)
    else:
        limit = max_power.ravel()
        found, limited = _descend_within(
            candidates, jnp.repeat(lax.stop_gradient(limit), starts), max_steps
        )
        valid &= checks.is_positive(max_power)

    best = _best_start(found, starts)
    winner = with_symbols(flat, found.symbols[best])
    if max_power is None:
        symbols = least_power(winner, least_peak)
    else:
        symbols = _within_limit(winner, limit, limited[best], least_peak)

    symbols = checks.nan_unless(valid[..., None], symbols.reshape(link.symbols.shape))
    converged, is_flat, log_pe, steps = (
        x[best].reshape(link.shape)
        for x in (found.converged, found.flat, found.log_pe, found.steps)
    )
    placed = with_symbols(link, symbols)
    return Placement(
        placed, converged & valid, is_flat & valid, checks.nan_unless(valid, log_pe), steps
    )
