"""Decision regions: the upper envelope of the weighted densities, for any number of symbols."""

from typing import NamedTuple

from jax import Array

from modjax._core.detection.crossings import differentiable_shift, find_shift
from modjax._core.detection.rules import PRIORS
from modjax._core.link.batches import flattened, rescaled
from modjax._core.link.link import Link, is_valid
from modjax._core.numerics.checks import nan_unless
from modjax._core.numerics.libraries import (
    first_true,
    map_in_slices,
    namespace,
    pick,
    places,
    stop_gradient,
)
from modjax._core.numerics.types import FixedRule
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


def regions_of(link: Link, rule: FixedRule) -> Regions:
    """For a batch of any shape. A bad link gives NaN and -1."""
    link, scale = rescaled(link)
    flat = map_in_slices(lambda some: _regions(some, rule), flattened(link), link.order**2)
    start, width, symbol = (x.reshape(*link.shape, 2 * link.order - 2) for x in flat)
    valid = is_valid(link)[..., None]
    return Regions(
        nan_unless(valid, start / scale[..., None]),
        nan_unless(valid, width / scale[..., None]),
        namespace(link).where(valid, symbol, -1),
    )


def _regions(link: Link, rule: FixedRule) -> Regions:
    xp, arcs, delta = namespace(link), envelope(link, rule), link.delta[:, None]
    # The values come from the envelope, which put them in order, and the derivatives from here.
    start = sum(arc_starts(link, arcs))
    start = start - delta * xp.rint(stop_gradient(start / delta - arcs.position))
    motion = xp.where(arcs.share >= 1, -delta / 2, start)
    motion, fixed_delta = motion - stop_gradient(motion), stop_gradient(delta)
    width = arcs.share * fixed_delta + (pick(motion, arcs.following) - motion)
    width = width + xp.where(arcs.following == 0, delta - fixed_delta, 0.0)
    start = exact_wrap(arcs.position * fixed_delta, fixed_delta) + motion

    used = arcs.share > 0
    start, width = (xp.where(used, x, 0.0) for x in (start, width))
    return Regions(start, width, xp.where(used, arcs.owner, -1))


class Envelope(NamedTuple):
    """Arcs, each described by the crossing at which it begins. Fields have shape (links, arcs)."""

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


def envelope(link: Link, rule: FixedRule) -> Envelope:
    """The arcs on which a rule decides each symbol, for links along one axis."""
    xp, priors = namespace(link), PRIORS[rule](link)
    starts, shifts, crosses, never_wins = _duels(*stop_gradient((link, priors)))
    owner, before, count = _unbeaten_crossings(starts, crosses, never_wins)

    arc, divided = places(owner), count > 1
    used = arc < xp.maximum(count, 1)
    likeliest = 0 if priors is None else priors.argmax(-1, keepdims=True).astype(xp.int32)
    owner, before = (xp.where(divided, x, likeliest) for x in (owner, before))
    following = xp.where(arc + 1 < count, arc + 1, 0)
    position = xp.where(divided, _entries(starts, before, owner), -0.5)
    to_next, to_first = pick(position, following) - position, 1 - (position - position[:, :1])
    share = xp.where(used, xp.where(following == 0, to_first, to_next), 0.0)

    shift = _entries(shifts, before, owner)
    if priors is not None:
        delta, sigma, log_priors = link.delta[:, None], link.sigma[:, None], _finite_log(priors)
        gap = forward_gap(pick(link.symbols, before), pick(link.symbols, owner), delta)
        odds = pick(log_priors, before) - pick(log_priors, owner)
        shift = differentiable_shift(shift, used & divided, gap, delta, sigma, odds)
    return Envelope(owner, before, shift, share, following, position)


def arc_starts(link: Link, arcs: Envelope) -> tuple[Array, Array]:
    """Each arc's start as a symbol and a distance from it, which keeps small distances precise."""
    anchor, delta = pick(link.symbols, arcs.before), link.delta[:, None]
    gap = forward_gap(anchor, pick(link.symbols, arcs.owner), delta)
    return anchor, gap / 2 + arcs.shift * delta


def _finite_log(priors: Array) -> Array:
    xp = namespace(priors)
    return xp.log(xp.where(priors > 0, priors, 1.0))


def _entries(tables: Array, rows: Array, columns: Array) -> Array:
    """tables[n, rows[n], columns[n]] for each link n."""
    links, height, width = tables.shape
    return pick(tables.reshape(links, height * width), rows * width + columns)


def _duels(link: Link, priors: Array | None) -> tuple[Array, Array, Array, Array]:
    """Compare all pairs. Entry [:, i, j] is about the point where j overtakes i, in units of Δ."""
    xp, delta, sigma = namespace(link), link.delta[:, None, None], link.sigma[:, None, None]
    first, second = link.symbols[:, :, None], link.symbols[:, None]
    gaps = forward_gap(first, second, delta)
    if priors is None:  # Every crossing is at a midpoint.
        odds = shifts = xp.zeros_like(gaps)
        found, sent = gaps > 0, xp.ones_like(link.symbols, bool)
    else:
        odds, sent = _finite_log(priors)[:, :, None] - _finite_log(priors)[:, None], priors > 0
        shifts, found = find_shift(gaps, delta, sigma, odds)
    starts = (nearest_image(first, delta) + gaps / 2) / delta + shifts
    starts = exact_wrap(starts, xp.ones((), starts.dtype))

    # Rounding can swap the ends of a tiny arc, which would then look like the whole circle.
    share = 0.5 + (shifts.mT - shifts)
    span = xp.where(starts > starts.mT, 1 + (starts.mT - starts), starts.mT - starts)
    crosses = found & (gaps > 0) & (xp.abs(span - share) < 0.25) & (share > 0) & sent[:, :, None]
    crosses = crosses & crosses.mT

    outranked = xp.where(odds == 0, places(odds, 2) < places(odds, 1), odds < 0) & sent[:, None]
    return starts, shifts, crosses, (outranked & ~crosses).any(-1) | ~sent


def _unbeaten_crossings(
    starts: Array, crosses: Array, never_wins: Array
) -> tuple[Array, Array, Array]:
    """The crossings after which a symbol beats all others, in order, and their number.

    For each symbol, go round the circle and count the rivals that are ahead of it.
    """
    xp, (links, order, _) = namespace(starts), starts.shape
    events = xp.concatenate([xp.where(crosses, x, xp.inf) for x in (starts, starts.mT)], -1)
    rival = xp.argsort(events, -1, stable=True).astype(xp.int32)
    events = pick(events, rival)
    ahead_at_seam = (crosses & (starts > starts.mT)).sum(-1, keepdims=True, dtype=xp.int32)
    ahead = ahead_at_seam + xp.cumsum(xp.where(rival < order, 1, -1), -1, dtype=xp.int32)
    takes_lead = (ahead == 0) & (events < xp.inf) & ~never_wins[..., None]

    size = 2 * order - 2
    owner, event = divmod(first_true(takes_lead.reshape(links, 2 * order**2), size), 2 * order)
    count = xp.minimum(takes_lead.sum((1, 2), dtype=xp.int32), size)[:, None]
    positions = xp.where(places(owner) < count, _entries(events, owner, event), xp.inf)
    around = xp.argsort(positions, -1, stable=True)
    return pick(owner, around), pick(_entries(rival, owner, event), around) % order, count
