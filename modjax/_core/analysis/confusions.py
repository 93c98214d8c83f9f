"""The probability that a fixed receiver takes one symbol for another."""

from jax import Array

from modjax._core.detection.crossings import Split, split_circle
from modjax._core.detection.regions import Envelope, arc_starts
from modjax._core.link.link import Link
from modjax._core.numerics.libraries import namespace, pick
from modjax._core.wrapped.arc_probability import log_arc_probability
from modjax._core.wrapped.circle import offset


def log_crossovers(link: Link, split: Split, receiver: Link | None = None) -> Array:
    """ln P(decide 1 | 0 sent) and ln P(decide 0 | 1 sent), in two rows.

    Each is the probability that the noise reaches the other symbol's arc.
    """
    return log_arc_probability(*crossover_arcs(link, split, receiver))


def crossover_arcs(link: Link, split: Split, receiver: Link | None = None) -> list[Array]:
    """The arguments of `log_arc_probability` for the other symbol's arc, seen from each symbol."""
    xp, delta = namespace(link, split), link.delta[None]
    # From symbol i, the arc starts at edge i ahead of it, and stops at the other edge behind it.
    start = split.gaps / 2 + split.shifts * delta
    stop = (split.shifts * delta - split.gaps / 2)[::-1]
    if receiver is not None:
        misplaced = xp.moveaxis(
            offset(receiver.symbols, link.symbols, link.delta[..., None]), -1, 0
        )
        start, stop = start + misplaced, stop + misplaced
    return [start, stop, split.share * delta, delta, link.sigma[None]]


def log_ml_error(link: Link) -> Array:
    """The paper's Pe(δ) for a binary link, which is the same for either symbol."""
    return log_crossovers(link, split_circle(link.symbols, link.delta, link.sigma, None))[0]


def log_arc_masses(link: Link, receiver: Link, arcs: Envelope, sent: Array) -> Array:
    """ln P(y falls on each of the receiver's arcs), from `sent` (symbols, links) to (..., arcs)."""
    return log_arc_probability(*region_arcs(link, receiver, arcs, sent))


def region_arcs(link: Link, receiver: Link, arcs: Envelope, sent: Array) -> list[Array]:
    """The arguments of `log_arc_probability` for the receiver's arcs, seen from those symbols."""
    anchor, distance = arc_starts(receiver, arcs)
    delta, sigma = link.delta[None, :, None], link.sigma[None, :, None]
    start = offset(anchor[None], sent[..., None], delta) + distance[None]
    stop = pick(start, arcs.following[None])
    return [start, stop, arcs.share[None] * delta, delta, sigma]
