"""The gradient of the MAP rule's error probability, in closed form.

MAP's edges minimise Pe, so by the envelope theorem their shifts add nothing to it. What is left is
the density at each edge, as the edge moves with the midpoint of its two symbols. Leaving the shifts
out also matters for a nearly useless channel, where they move fast enough to magnify rounding
errors without bound.
"""

from typing import NamedTuple

from jax import Array

from modjax._core.analysis.confusions import crossover_arcs, region_arcs
from modjax._core.detection.crossings import split_circle
from modjax._core.detection.likelihoods import log_odds
from modjax._core.detection.regions import envelope
from modjax._core.link.link import Link, assemble
from modjax._core.link.mismatch import for_each_link
from modjax._core.numerics.libraries import map_in_slices, namespace, pick, stop_gradient
from modjax._core.numerics.logspace import Scaled, scaled_terms
from modjax._core.wrapped.arc_probability import Arc, arc_with_slopes
from modjax._core.wrapped.units import unit_scale


class _Misses(NamedTuple):
    """ln P(error | i sent) and its slopes. The axes are (i, link), and then the edge."""

    log: Array
    in_edges: Array
    in_delta: Array
    in_sigma: Array


def least_error_and_slopes(link: Link, log: bool) -> tuple[Array, Link]:
    """MAP's Pe, or its ln, and the derivative in each field of a batch of real links."""
    rate, slopes = for_each_link(lambda some, _: _and_slopes(some, log), link, None, link.order**2)
    scale = unit_scale(link.delta, link.sigma)  # The formula worked in this unit.
    in_lengths = slopes.delta * scale, slopes.sigma * scale
    return rate, assemble(slopes.symbols * scale[..., None], slopes.priors, *in_lengths)


def _and_slopes(link: Link, log: bool) -> tuple[Array, Link]:
    xp = namespace(link)
    misses, beside = _binary_misses(link) if link.order == 2 else _m_ary_misses(link)
    whole = link.priors.sum(-1, keepdims=True)
    priors = (link.priors / whole).T
    exponent, factors = scaled_terms(misses.log, priors, 0)
    rate = Scaled(exponent[0], (priors * factors).sum(0))
    unit = (_reciprocal(rate.mantissa) if log else xp.exp(rate.exponent))[None]
    shares = priors * factors * unit
    pulls = shares[..., None] * misses.in_edges
    # Moving a symbol by d moves the edges beside it by d/2, and its own density by d.
    through_edges = xp.where(beside, pulls.sum(0)[..., None], 0.0).sum(1) / 2
    slopes = assemble(
        through_edges - pulls.sum(-1).T,
        ((factors - rate.mantissa[None]) * unit).T / whole,
        (shares * misses.in_delta).sum(0),
        (shares * misses.in_sigma).sum(0),
    )
    return rate.log() if log else rate.value(), slopes


def _binary_misses(link: Link) -> tuple[_Misses, Array]:
    """Also returns a mask of the edges beside each symbol. The two edges move as one."""
    xp, symbols = namespace(link), link.symbols.T
    split = split_circle(link.symbols, link.delta, link.sigma, log_odds(link.priors))
    arc = arc_with_slopes(*crossover_arcs(link, split))
    middles, shifts = (symbols[::-1] - symbols) / 2, xp.stack([split.shifts, split.shifts[::-1]])
    in_delta = _in_delta(arc, middles[None], shifts, link.delta[None, None])
    in_edges = (arc.in_ends[0] + arc.in_ends[1])[..., None]
    return _Misses(arc.log, in_edges, in_delta, arc.in_sigma), xp.ones((1, 1, 2), bool)


def _m_ary_misses(link: Link) -> tuple[_Misses, Array]:
    """Each edge counts twice: as the start of one arc, and as the stop of another."""
    xp, regions = namespace(link), envelope(link, "map")
    before, after, shifts = (
        xp.stack([at_start, pick(at_start, regions.following)])
        for at_start in (regions.before, regions.owner, regions.shift)
    )
    middles = (pick(link.symbols[None], before) + pick(link.symbols[None], after)) / 2

    def given(rows: tuple[Array, Array]) -> _Misses:
        sent, is_other = rows
        arc = arc_with_slopes(*region_arcs(link, link, regions, sent))
        costs, delta = is_other[:, regions.owner], link.delta[None, None, :, None]
        in_delta = _in_delta(arc, middles[:, None] - sent[None, ..., None], shifts[:, None], delta)
        exponent, factors = scaled_terms(arc.log, costs, -1)
        miss = Scaled(exponent[..., 0], (costs * factors).sum(-1))
        shares = costs * factors * _reciprocal(miss.mantissa)[..., None]
        in_edges = xp.concatenate(list(shares[None] * arc.in_ends), -1)
        return _Misses(
            miss.log(), in_edges, *((shares * x).sum(-1) for x in (in_delta, arc.in_sigma))
        )

    symbol = xp.arange(link.order, dtype=xp.int32)[None, None, None]
    beside = xp.concatenate(list((before[..., None] == symbol) | (after[..., None] == symbol)), 1)
    others = 1 - xp.eye(link.order, dtype=link.delta.dtype)
    return map_in_slices(given, (link.symbols.T, others), regions.owner.size), beside


def _in_delta(arc: Arc, middles: Array, shifts: Array, delta: Array) -> Array:
    """Each end is at midpoint + (shift + k/2)·Δ for an integer k, and so it moves with Δ."""
    half_turns = namespace(arc).rint(stop_gradient(2 * ((arc.ends - middles) / delta - shifts)))
    through_start, through_stop = arc.in_ends * (shifts + half_turns / 2)
    return arc.in_delta + (through_start + through_stop)


def _reciprocal(mantissa: Array) -> Array:
    """As in `safe_log`, a probability of 0 has no slope."""
    xp = namespace(mantissa)
    return xp.where(mantissa > 0, 1 / xp.where(mantissa > 0, mantissa, 1.0), 0.0)
