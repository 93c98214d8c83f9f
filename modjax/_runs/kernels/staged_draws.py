"""Storing a tile's random numbers before they are used.

On a CPU, look-ups keep whatever is fused with them from vectorising. A loop parts them.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from modjax._core.draws.random_numbers import Coin
from modjax._core.numerics.types import AnyArray
from modjax._runs.kernels.modems import Draw


def sum_in_stages(samples: list[Draw], parts: int, of_symbol: Callable[..., Array]) -> Array:
    """Add up `of_symbol(place, its draws)` over the symbols of a counter, of `parts` draws each."""

    def in_pairs(four: list[AnyArray]) -> Array:
        """XLA draws the counters anew for each array that it stores, so these are few."""
        bits = [lax.bitcast_convert_type(x, jnp.uint32).astype(jnp.uint64) for x in four]
        return jnp.stack([bits[0] | bits[1] << 32, bits[2] | bits[3] << 32])

    lows, noises = in_pairs([coin.low for coin, _ in samples]), in_pairs([z for _, z in samples])
    highs = sum(coin.high << 8 * word for word, (coin, _) in enumerate(samples))

    def stored(word: Array) -> Draw:
        shift = (32 * (word & 1)).astype(jnp.uint64)
        low, noise = ((x[word >> 1] >> shift).astype(jnp.uint32) for x in (lows, noises))
        coin = Coin(highs >> 8 * word & 0xFF, low)
        return coin, lax.bitcast_convert_type(noise, jnp.float32)

    def counted(place: Array) -> Array:
        return of_symbol(place, [stored(place * parts + part) for part in range(parts)])

    zero, symbols = jnp.zeros_like(jax.eval_shape(counted, jnp.int32(0))), len(samples) // parts
    return lax.fori_loop(jnp.int32(0), jnp.int32(symbols), lambda n, x: x + counted(n), zero)
