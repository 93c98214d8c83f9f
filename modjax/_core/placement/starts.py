"""Where the search for a placement begins.

A descent never changes the order of the symbols, and may do better to give up a rare symbol than
to make room for it. So each ordering of each choice of symbols has a minimum of its own.
"""

import itertools
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from modjax._core.link.link import Link
from modjax._core.placement.descent import rank

_EXHAUSTIVE = 4
_Ordering = tuple[int, ...]
"""The symbols that are kept, from left to right. Each is named by its rank, 0 for the likeliest."""


def starting_points(key: Array, link: Link, drawn: int, limited: bool) -> tuple[Array, Array]:
    """Symbols for a flat batch, and which of them are kept, each of shape (links, starts, M).

    Evenly spaced orderings follow `drawn` random placements. Every link gets the same fractions
    of its Δ, so its result does not depend on the batch.
    """
    order, dtype = link.order, link.delta.dtype
    orderings = list(_orderings(order, limited))
    fractions = np.full((len(orderings), order), 0.5 - 0.25 / order, dtype)
    kept = np.zeros(fractions.shape, bool)
    for row, ordering in enumerate(orderings):
        fractions[row, ordering] = np.linspace(-0.5, 0.5, len(ordering), endpoint=False)
        kept[row, ordering] = True
    ranks = rank(-link.priors)

    def for_each_link(random: Array, planned: Array) -> Array:
        random = jnp.broadcast_to(random, (len(ranks), drawn, order))
        return jnp.concatenate([random, planned[:, ranks].swapaxes(0, 1)], 1)

    random = jax.random.uniform(key, (drawn, order), dtype, -0.5, 0.5)
    return (
        for_each_link(random, jnp.asarray(fractions)) * link.delta[:, None, None],
        for_each_link(jnp.array(True), jnp.asarray(kept)),
    )


def _orderings(order: int, limited: bool) -> Iterator[_Ordering]:
    if order > _EXHAUSTIVE:
        yield from _promising_orderings(order, limited)
    elif order > 2:
        yield from _every_ordering(order, limited)


def _every_ordering(order: int, limited: bool) -> Iterator[_Ordering]:
    """All orderings but mirror images: along a line under a power limit, else round the circle."""
    for others in range(1, order):
        if limited:
            # A rarer symbol goes further on the same power, so it may be the one to keep.
            for chosen in itertools.combinations(range(1, order), others):
                yield from (x for x in itertools.permutations((0, *chosen)) if x[0] < x[-1])
        else:
            rest = itertools.permutations(range(1, others + 1))
            yield from ((0, *x) for x in rest if x[0] <= x[-1])


def _promising_orderings(order: int, limited: bool) -> Iterator[_Ordering]:
    """Two patterns, of all the symbols and of fewer and fewer of the likeliest."""
    for count in sorted({round(order * eighths / 8) for eighths in (3, 4, 5, 6, 7, 8)}):
        ranks = tuple(range(count))
        # With the likeliest in the middle, the symbols need the least power.
        yield ranks[1::2][::-1] + ranks[::2]
        # With rare symbols between likely ones, the costliest confusions are the least likely.
        yield tuple(itertools.chain(*zip(ranks, ranks[::-1], strict=True)))[:count]
