"""Exact symbol and bit error probabilities of real links."""

from functools import partial

from jax import Array

from modjax._core.analysis.confusions import log_arc_masses, log_crossovers
from modjax._core.analysis.error_slopes import least_error_and_slopes
from modjax._core.detection.crossings import split_circle
from modjax._core.detection.likelihoods import log_odds
from modjax._core.detection.regions import envelope
from modjax._core.detection.rules import PRIORS, is_map
from modjax._core.link.labels import label_bits
from modjax._core.link.link import Link
from modjax._core.link.mismatch import for_each_link
from modjax._core.numerics.libraries import in_jax, map_in_slices, namespace, stop_gradient
from modjax._core.numerics.logspace import weighted_sum
from modjax._core.numerics.slopes import with_slopes
from modjax._core.numerics.types import FixedRule

FEW_PAIRS = 2**12
"""NumPy finds the error rates of a batch with up to this many pairs of symbols."""


def binary_error_rate(link: Link, receiver: Link | None, rule: FixedRule, log: bool) -> Array:
    """The paper's Pe = π0 P(decide 1 | 0 sent) + π1 P(decide 0 | 1 sent). `log` gives its ln.

    The regions are those of `receiver`, the link that the receiver assumes, if it is given.
    """
    decider = receiver or link
    priors = PRIORS[rule](decider)  # None for ML.
    odds = None if priors is None else log_odds(priors)
    split = split_circle(decider.symbols, decider.delta, decider.sigma, odds)
    return _average(log_crossovers(link, split, receiver), link.priors, log)


def m_ary_error_rate(
    link: Link, receiver: Link | None, rule: FixedRule, labels: Array | None, log: bool
) -> Array:
    """Σᵢ πᵢ Σ P(y falls on an arc | i sent) · cost(i, the symbol that is decided on that arc)."""
    arcs = envelope(receiver or link, rule)

    def log_miss(rows: tuple[Array, Array]) -> Array:
        sent, costs = rows
        masses = log_arc_masses(link, receiver or link, arcs, sent)
        return weighted_sum(masses, costs[:, arcs.owner], -1).log()

    misses = map_in_slices(log_miss, (link.symbols.T, _costs(link, labels)), arcs.owner.size)
    return _average(misses, link.priors, log)


def error_rate(
    link: Link, receiver: Link | None, rule: FixedRule, labels: Array | None, log: bool
) -> Array:
    """Pe, or with `labels` the bit error rate, for a batch of any shape."""
    if in_jax(link) and is_least(link, receiver, rule, labels):
        return least_error(link, log)
    return _for_any_batch(link, receiver, rule, labels, log)


def is_least(link: Link, receiver: Link | None, rule: FixedRule, labels: Array | None) -> bool:
    """Whether the rate is the one that MAP minimises, whose gradient has a closed form."""
    return receiver is None and (labels is None or link.order == 2) and is_map(rule, link)


least_error = with_slopes(
    lambda link, log: _for_any_batch(link, None, "map", None, log),
    least_error_and_slopes,
    small=lambda link, *_: link.symbols.size * link.order <= FEW_PAIRS,
)
"""Pe of the MAP rule, or with `log` its ln."""


def _for_any_batch(
    link: Link, receiver: Link | None, rule: FixedRule, labels: Array | None, log: bool
) -> Array:
    rate = binary_error_rate if link.order == 2 else partial(m_ary_error_rate, labels=labels)
    return for_each_link(partial(rate, rule=rule, log=log), link, receiver, link.order**2)


def _costs(link: Link, labels: Array | None) -> Array:
    """What it costs to decide j when i was sent: 1, or the fraction of bits that differ."""
    if labels is None:
        return 1 - namespace(link).eye(link.order, dtype=link.delta.dtype)
    bits = label_bits(labels)
    return (bits[:, None] != bits[None]).astype(link.delta.dtype).mean(-1)


def _average(logs: Array, priors: Array, log: bool) -> Array:
    """Σᵢ πᵢ exp(logs[i]), after scaling the priors to a sum of exactly 1."""
    total = weighted_sum(logs, (priors / priors.sum(-1, keepdims=True)).T, 0)
    return total.log() if log else total.value()


def log_guessing_error(priors: Array) -> Array:
    """ln Pe of always deciding the likeliest symbol, which is an upper bound on MAP's."""
    xp, priors = namespace(priors), stop_gradient(priors)
    return xp.log(xp.sort(priors, -1)[..., :-1].sum(-1) / priors.sum(-1))
