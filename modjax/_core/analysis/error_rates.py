"""Exact symbol and bit error probabilities of real links."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from modjax._core.analysis.confusions import log_arc_masses, log_crossovers
from modjax._core.detection.crossings import Split, split_circle
from modjax._core.detection.likelihoods import log_odds
from modjax._core.detection.regions import Envelope, envelope
from modjax._core.detection.rules import PRIORS
from modjax._core.link.labels import label_bits
from modjax._core.link.link import Link
from modjax._core.numerics.libraries import custom_jvp, map_in_slices, namespace, stop_gradient
from modjax._core.numerics.logspace import weighted_sum
from modjax._core.numerics.types import FixedRule


def error_rate(
    link: Link,
    receiver: Link | None,
    rule: FixedRule,
    labels: Array | None = None,
    log: bool = True,
) -> Array:
    """Pe, or with `labels` the bit error rate, for links along one axis. `log` gives its ln."""
    if link.order == 2:
        return binary_error_rate(link, receiver, rule, log)
    return m_ary_error_rate(link, receiver, rule, labels, log)


def binary_error_rate(link: Link, receiver: Link | None, rule: FixedRule, log: bool) -> Array:
    """The paper's Pe = π0 P(decide 1 | 0 sent) + π1 P(decide 0 | 1 sent)."""
    assumed = receiver or link
    priors = PRIORS[rule](assumed)
    odds = None if priors is None else log_odds(priors)
    gaps, *edges = split_circle(assumed.symbols, assumed.delta, assumed.sigma, odds)

    def rate(parameters: tuple[Link, Array], edges: list[Array]) -> Array:
        link, gaps = parameters
        return _average(log_crossovers(link, Split(gaps, *edges), receiver), link.priors, log)

    is_best = receiver is None and priors is link.priors
    return at_minimum(rate, (link, gaps), edges) if is_best else rate((link, gaps), edges)


def m_ary_error_rate(
    link: Link, receiver: Link | None, rule: FixedRule, labels: Array | None, log: bool
) -> Array:
    """Σᵢ πᵢ Σ P(y falls on an arc | i sent) · cost(i, the symbol that is decided on that arc)."""
    arcs = envelope(receiver or link, rule)

    def rate(link: Link, arcs: Envelope) -> Array:
        def given(rows: tuple[Array, Array]) -> Array:
            sent, costs = rows
            masses = log_arc_masses(link, receiver or link, arcs, sent)
            return weighted_sum(masses, costs[:, arcs.owner], -1).log()

        costs = _costs(link, labels)
        misses = map_in_slices(given, (link.symbols.T, costs), arcs.owner.size)
        return _average(misses, link.priors, log)

    is_best = receiver is None and labels is None and PRIORS[rule](link) is link.priors
    return at_minimum(rate, link, arcs) if is_best else rate(link, arcs)


def _costs(link: Link, labels: Array | None) -> Array:
    """What it costs to decide j when i was sent: 1, or the fraction of bits that differ."""
    if labels is None:
        return 1 - namespace(link).eye(link.order, dtype=link.delta.dtype)
    bits = label_bits(labels)
    return (bits[:, None] != bits[None]).astype(link.delta.dtype).mean(-1)


def _average(logs: Array, priors: Array, log: bool) -> Array:
    """Σᵢ πᵢ exp(logs[i]). Priors need only sum to about 1, and the result must not inherit that."""
    total = weighted_sum(logs, (priors / priors.sum(-1, keepdims=True)).T, 0)
    return total.log() if log else total.value()


def _with_edges_held(rate: Callable[[Any, Any], Array], primals: Any, tangents: Any) -> Any:
    parameters, edges = primals
    _, tangent = jax.jvp(lambda moved: rate(moved, edges), (parameters,), (tangents[0],))
    return at_minimum(rate, parameters, edges), tangent


@custom_jvp(_with_edges_held, 0)
def at_minimum(rate: Callable[[Any, Any], Array], parameters: Any, edges: Any) -> Array:
    """`rate(parameters, edges)`, for the edges that minimise it.

    By the envelope theorem, their motion adds nothing to the first derivative. Leaving it out
    matters for a nearly useless channel, whose edges move fast enough to magnify rounding errors
    without bound. Higher derivatives still follow the edges.
    """
    return rate(parameters, edges)


def log_guessing_error(priors: Array) -> Array:
    """ln Pe of always deciding the likeliest symbol, which is the most that MAP ever errs."""
    xp, priors = namespace(priors), stop_gradient(priors)
    return xp.log(xp.sort(priors, -1)[..., :-1].sum(-1) / priors.sum(-1))
