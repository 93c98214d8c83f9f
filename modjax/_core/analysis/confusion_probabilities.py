"""The probability that a fixed receiver decides wrongly, summed from the tails."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from modjax._core.detection.crossings import Split, split_circle
from modjax._core.detection.regions import Envelope, arc_starts
from modjax._core.link.link import Link
from modjax._core.numerics.libraries import map_in_slices
from modjax._core.numerics.logspace import weighted_sum
from modjax._core.wrapped.arc_probability import log_arc_probability
from modjax._core.wrapped.circle import offset


def log_crossovers(link: Link, split: Split, believed_symbols: Array | None = None) -> Array:
    """ln P(decide 1 | 0 sent) and ln P(decide 0 | 1 sent), along a new first axis."""
    delta = link.delta[None]
    start = split.gaps / 2 + split.shifts * delta
    stop = (split.shifts * delta - split.gaps / 2)[::-1]
    if believed_symbols is not None:
        misplacement = jnp.moveaxis(
            offset(believed_symbols, link.symbols, link.delta[..., None]), -1, 0
        )
        start, stop = start + misplacement, stop + misplacement
    return log_arc_probability(start, stop, split.share * delta, delta, link.sigma[None])


def log_ml_error(link: Link) -> Array:
    """The paper's Pe(δ) for a binary link, taken as ½ when the symbols coincide."""
    split = split_circle(link.symbols, link.delta, link.sigma, None)
    return log_crossovers(link, split._replace(share=jnp.full_like(split.share, 0.5)))[0]


def log_costs(link: Link, receiver: Link, arcs: Envelope, cost: Array) -> Array:
    """ln Σ P(arc | i sent) · cost[i, the arc's owner] for each symbol i of one unbatched link."""
    anchor, distance = arc_starts(receiver, arcs)

    def rows(items: tuple[Array, Array]) -> Array:
        symbols, cost_rows = items
        start = offset(anchor[None], symbols[:, None], link.delta) + distance[None]
        width = arcs.share[None] * link.delta
        masses = log_arc_probability(start, start[:, arcs.following], width, link.delta, link.sigma)
        return weighted_sum(masses, cost_rows[:, arcs.owner], 1).log()

    return map_in_slices(rows, (link.symbols, cost), len(anchor))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def at_optimum(function: Callable[[Any, Any], Any], parameters: Any, edges: Any) -> Any:
    """`function(parameters, edges)`, where the edges minimise it.

    By the envelope theorem their motion adds nothing to the first derivative. Leaving it out
    matters for a nearly useless channel, whose edges move fast enough to magnify rounding errors
    without bound. Higher derivatives still follow the edges.
    """
    return function(parameters, edges)


@at_optimum.defjvp
def _at_optimum_jvp(function: Callable[[Any, Any], Any], primals: Any, tangents: Any) -> Any:
    parameters, edges = primals
    _, tangent = jax.jvp(lambda moved: function(moved, edges), (parameters,), (tangents[0],))
    return at_optimum(function, parameters, edges), tangent
