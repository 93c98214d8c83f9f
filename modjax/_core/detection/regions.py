"""Decision regions: the upper envelope of the weighted densities, for any number of symbols."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from modjax._core.detection.crossings import differentiable_shift, find_shift
from modjax._core.link.arguments import require_real
from modjax._core.link.batches import flattened, rescaled
from modjax._core.link.link import Link, checked, is_valid, with_equal_priors
from modjax._core.numerics import checks
from modjax._core.numerics.dispatch import entry_point
from modjax._core.numerics.libraries import map_in_slices
from modjax._core.numerics.logspace import safe_log
from modjax._core.numerics.types import FIXED_RULES, FixedRule, Rule
from modjax._core.wrapped.circle import exact_wrap, forward_gap, nearest_image


class Regions(NamedTuple):
    """Arcs that tile the circle in increasing order, and the decision on each.

    Each field has shape (..., 2M - 2). Unused places come last, with width 0 and symbol -1.

    Attributes:
        start: Where the arc begins, in [-Δ/2, Δ/2).
        width: The arc covers start ≤ y < start + width, modulo Δ.
        symbol: The index that is decided there.

    >>> mj.decision_regions(mj.binary(delta=4.0, sigma=1.0)).symbol.tolist()
    [0, 1]
    """

    start: Array
    width: Array
    symbol: Array


def decision_regions(link: Link, rule: FixedRule = "map") -> Regions:
    """The arcs on which each symbol maximises πᵢ f(y - hᵢ).

    A symbol may own one arc, several or none. The edges are differentiable in the link.

    Args:
        link: A real link.
        rule: "map", or "ml" to leave the priors out.

    Returns:
        `Regions`, with fields of shape (..., 2M - 2).

    >>> regions = mj.decision_regions(mj.binary(delta=5.0, sigma=1.0, pi0=0.2))
    >>> for start, width, symbol in zip(*regions):
    ...     print(f"{symbol} from {start:.3f} to {start + width:.3f}")
    0 from -1.933 to -0.567
    1 from -0.567 to 3.067
    """
    link = checked(link)
    require_real(
        link, "decision_regions", "call decide on a grid of samples, or take pam for an axis of qam"
    )
    return regions_of(link, checks.choice("rule", rule, FIXED_RULES))


def _regions_of_one(link: Link) -> Regions:
    arcs = envelope(link)
    anchor, distance = arc_starts(link, arcs)
    # Values come from the sweep, which put them in order, and derivatives from the crossings.
    start = anchor + distance
    start -= link.delta * jnp.round(lax.stop_gradient(start / link.delta - arcs.position))
    motion = jnp.where(arcs.share >= 1, -link.delta / 2, start)
    motion -= lax.stop_gradient(motion)
    delta = lax.stop_gradient(link.delta)
    width = arcs.share * delta + (motion[arcs.following] - motion)
    width += jnp.where(arcs.following == 0, link.delta - delta, 0.0)
    start = exact_wrap(arcs.position * delta, delta) + motion

    used = arcs.share > 0
    start, width = (jnp.where(used, x, 0.0) for x in (start, width))
    return Regions(start, width, jnp.where(used, arcs.owner, -1))


@entry_point(1)
def regions_of(link: Link, rule: Rule) -> Regions:
    link, scale = rescaled(link)
    believed = flattened(with_equal_priors(link) if rule == "ml" else link)
    flat = map_in_slices(jax.vmap(_regions_of_one), believed, link.order**2)
    start, width, symbol = (x.reshape(*link.shape, 2 * link.order - 2) for x in flat)
    valid = is_valid(link)[..., None]
    return Regions(
        checks.nan_unless(valid, start / scale[..., None]),
        checks.nan_unless(valid, width / scale[..., None]),
        jnp.where(valid, symbol, -1),
    )


class Envelope(NamedTuple):
    """The arcs of one link, each described by the crossing at which it begins."""

    owner: Array
    before: Array
    """The symbol that the owner overtakes."""
    shift: Array
    """As in `crossings`; the only field with derivatives."""
    share: Array
    """The arc's fraction of the circle; 0 in unused places."""
    following: Array
    """The index of the next arc."""
    position: Array
    """Where the arc begins, in units of Δ."""


def envelope(link: Link) -> Envelope:
    """Find the arcs of one unbatched link."""
    fixed = lax.stop_gradient(link)
    starts, shifts, crosses, never_wins = _duels(fixed)
    owner, before, count = _unbeaten_crossings(starts, crosses, never_wins)

    places = jnp.arange(len(owner), dtype=jnp.int32)
    divided = count > 1
    used = places < jnp.maximum(count, 1)
    owner, before = (
        jnp.where(divided, x, jnp.argmax(fixed.priors).astype(x.dtype)) for x in (owner, before)
    )
    following = jnp.where(places + 1 < count, places + 1, 0)
    position = jnp.where(divided, starts[before, owner], -0.5)
    share = jnp.where(following == 0, 1 - (position - position[0]), position[following] - position)

    log_priors = _finite_log(link.priors)
    gap = forward_gap(link.symbols[before], link.symbols[owner], link.delta)
    odds = log_priors[before] - log_priors[owner]
    shift = differentiable_shift(
        shifts[before, owner], used & divided, gap, link.delta, link.sigma, odds
    )
    return Envelope(owner, before, shift, jnp.where(used, share, 0.0), following, position)


def arc_starts(link: Link, arcs: Envelope) -> tuple[Array, Array]:
    """Each arc's start as a symbol and a distance from it, which keeps small distances precise."""
    anchor = link.symbols[arcs.before]
    gap = forward_gap(anchor, link.symbols[arcs.owner], link.delta)
    return anchor, gap / 2 + arcs.shift * link.delta


def _finite_log(priors: Array) -> Array:
    return jnp.where(priors > 0, safe_log(priors), 0.0)


def _duels(link: Link) -> tuple[Array, Array, Array, Array]:
    """Compare all pairs. Entry [i, j] is about the point where j overtakes i, in units of Δ."""
    symbols, log_priors, sent = link.symbols, _finite_log(link.priors), link.priors > 0
    gaps = forward_gap(symbols[:, None], symbols[None], link.delta)
    odds = log_priors[:, None] - log_priors[None]
    shifts, found = find_shift(gaps, link.delta, link.sigma, odds)
    starts = (nearest_image(symbols, link.delta)[:, None] + gaps / 2) / link.delta + shifts
    starts = exact_wrap(starts, jnp.ones((), starts.dtype))

    # A sliver whose ends were swapped by rounding would pass for almost the whole circle.
    share = 0.5 + (shifts.T - shifts)
    span = jnp.where(starts > starts.T, 1 + (starts.T - starts), starts.T - starts)
    crosses = found & (gaps > 0) & (jnp.abs(span - share) < 0.25) & (share > 0) & sent[:, None]
    crosses &= crosses.T

    index = jnp.arange(link.order)
    outranked = jnp.where(odds == 0, index[None] < index[:, None], odds < 0) & sent[None]
    return starts, shifts, crosses, (outranked & ~crosses).any(1) | ~sent


def _unbeaten_crossings(
    starts: Array, crosses: Array, never_wins: Array
) -> tuple[Array, Array, Array]:
    """The crossings after which a symbol beats all others, in order, and their number.

    For each symbol, sweep the circle and count the rivals that are ahead of it.
    """
    order = len(starts)
    rival = lax.broadcasted_iota(jnp.int32, (order, 2 * order), 1)
    positions = jnp.where(jnp.tile(crosses, 2), jnp.hstack([starts, starts.T]), jnp.inf)
    positions, rival = lax.sort_key_val(positions, rival)
    ahead_at_seam = (crosses & (starts > starts.T)).sum(1, keepdims=True, dtype=jnp.int32)
    ahead = ahead_at_seam + jnp.cumsum(jnp.where(rival < order, 1, -1), 1, dtype=jnp.int32)
    takes_lead = (ahead == 0) & (positions < jnp.inf) & ~never_wins[:, None]

    size = 2 * order - 2
    owner, event = (x.astype(jnp.int32) for x in jnp.nonzero(takes_lead, size=size))
    count = jnp.minimum(takes_lead.sum(dtype=jnp.int32), size)
    used = jnp.arange(size, dtype=jnp.int32) < count
    around = jnp.argsort(jnp.where(used, positions[owner, event], jnp.inf))
    return owner[around], rival[owner, event][around] % order, count
