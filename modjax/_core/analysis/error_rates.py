"""Exact symbol and bit error probabilities."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from modjax._core.analysis import two_step_error
from modjax._core.analysis.confusion_probabilities import at_optimum, log_costs, log_crossovers
from modjax._core.analysis.square_errors import on_either_axis, wrong_bit_share
from modjax._core.detection.crossings import Split, split_circle
from modjax._core.detection.regions import Envelope, envelope
from modjax._core.detection.soft_outputs import log_odds
from modjax._core.link.arguments import require_binary, require_real
from modjax._core.link.labels import axis_labels, checked_labels, is_permutation, label_bits
from modjax._core.link.link import Link, checked, is_planar, with_equal_priors
from modjax._core.link.mismatch import checked_pair, flat_pair, is_valid_pair
from modjax._core.link.products import required_axis
from modjax._core.numerics import checks
from modjax._core.numerics.dispatch import entry_point
from modjax._core.numerics.libraries import map_in_slices
from modjax._core.numerics.logspace import weighted_sum
from modjax._core.numerics.types import (
    FIXED_RULES,
    RULES,
    AnyArray,
    ArrayLike,
    FixedRule,
    Number,
    Rule,
)

_NO_EXACT_RATE = "an error probability", "use simulate, or sweep(link=link)"


def error_probability(
    link: Link, rule: Rule = "map", block: Number = 1000, receiver: Link | None = None
) -> Array:
    """The exact probability of deciding the wrong symbol.

    Pe = Σᵢ πᵢ P(y falls outside the regions of i | i sent)

    It underflows to 0 below about 1e-38 in float32; `log_error_probability` does not.

    Args:
        link: A real link, or one from `qam`. For any other complex link, use `simulate`.
        rule: "map"; "ml", which ignores the priors; or "estimated", the paper's two-step rule,
            which learns the prior of a binary link from each block.
        block: The number of samples from which the estimated rule learns, up to 10⁶.
        receiver: The link that the receiver believes in, if its symbols, priors or σ are wrong.
            It has the same Δ and M as `link`, and their batch shapes broadcast.

    Returns:
        An array of the batch shape.

    >>> link = mj.binary(delta=5.0, sigma=1.0, pi0=0.2)
    >>> for rule in ("map", "estimated", "ml"):
    ...     print(f"{mj.error_probability(link, rule, block=20):.5f}")
    0.15313
    0.17847
    0.21112
    """
    return _checked_rate(link, rule, block, receiver, None, log=False)


def log_error_probability(
    link: Link, rule: Rule = "map", block: Number = 1000, receiver: Link | None = None
) -> Array:
    """ln Pe, which never underflows. Arguments and shapes are those of `error_probability`.

    >>> print(f"{mj.log_error_probability(mj.binary(delta=1.0, sigma=1e-3)):.1f}")
    -31255.7
    """
    return _checked_rate(link, rule, block, receiver, None, log=True)


def bit_error_probability(
    link: Link,
    rule: FixedRule = "map",
    labels: ArrayLike | None = None,
    receiver: Link | None = None,
) -> Array:
    """The exact fraction of wrong bits in the labels of the decided symbols.

    Pb = Σᵢ Σⱼ πᵢ P(decide j | i sent) · hamming(labelᵢ, labelⱼ) / log2 M

    Args:
        link: A link as for `error_probability`, whose order M is a power of two.
        rule: "map" or "ml".
        labels: As in `bit_llrs`; Gray labels by default.
        receiver: As in `error_probability`.

    Returns:
        An array of the batch shape.

    >>> print(f"{mj.bit_error_probability(mj.pam(16, delta=32.0, sigma=0.3)):.3e}")
    2.145e-04
    """
    return _checked_bit_rate(link, rule, labels, receiver, log=False)


def log_bit_error_probability(
    link: Link,
    rule: FixedRule = "map",
    labels: ArrayLike | None = None,
    receiver: Link | None = None,
) -> Array:
    """ln Pb, which never underflows. Arguments and shapes are those of `bit_error_probability`.

    >>> print(f"{mj.log_bit_error_probability(mj.pam(16, delta=32.0, sigma=0.03)):.1f}")
    -560.7
    """
    return _checked_bit_rate(link, rule, labels, receiver, log=True)


def _checked_bit_rate(
    link: Link, rule: Rule, labels: ArrayLike | None, receiver: Link | None, *, log: bool
) -> Array:
    checks.choice("rule", rule, FIXED_RULES)
    link = checked(link)
    return _checked_rate(link, rule, 1, receiver, checked_labels(labels, link.order), log=log)


def _checked_rate(
    link: Link,
    rule: Rule,
    block: Number,
    receiver: Link | None,
    labels: AnyArray | None,
    *,
    log: bool,
) -> Array:
    link, receiver = checked_pair(link, receiver)
    rule = checks.choice("rule", rule, RULES)
    block = checks.whole_number("block", block, 1, two_step_error.MAX_BLOCK)
    if rule == "estimated":
        what = 'the exact error probability of rule "estimated"'
        require_real(link, what, 'use "map" or "ml", or simulate it with estimator "em"')
        require_binary(link, what, 'use "map" or "ml"')
    square = is_planar(link)
    if square:
        link = required_axis(link, *_NO_EXACT_RATE)
        receiver = receiver and required_axis(receiver, *_NO_EXACT_RATE, "receiver")
        if labels is not None and (own := axis_labels(labels)) is not None:
            labels, square = own, False  # Each axis has the same share of wrong bits.
    return _rate(link, receiver, labels, rule, block if rule == "estimated" else 1, log, square)


@entry_point(3, 4, 5, 6)
def _rate(
    link: Link,
    receiver: Link | None,
    labels: Array | None,
    rule: Rule,
    block: int,
    log: bool,
    square: bool,
) -> Array:
    """With `square`, the rate of the QAM that has these links on its axes."""
    valid, mixed = is_valid_pair(link, receiver), square and labels is not None
    if labels is not None:
        valid &= is_permutation(labels)

    def rates(links: tuple[Link, Link | None]) -> Array:
        if rule == "estimated":
            return _estimated(*links, block, log)
        if square and labels is not None:
            return jax.vmap(partial(_mixed_bits, labels=labels, rule=rule, log=log))(*links)
        if link.order == 2:
            return _binary(*links, rule, log)
        return jax.vmap(partial(_m_ary, labels=labels, rule=rule, log=log))(*links)

    flat = map_in_slices(rates, flat_pair(link, receiver), block * link.order ** (2 + mixed))
    if square and not mixed:
        flat = on_either_axis(flat, log)
    return checks.nan_unless(valid, flat.reshape(link.shape))


def _average(logs: Array, priors: Array, axis: int, log: bool) -> Array:
    # Priors are accepted when they sum to 1 within a tolerance; the result must not inherit it.
    total = weighted_sum(logs, priors / priors.sum(axis, keepdims=True), axis)
    return total.log() if log else total.value()


def _binary(link: Link, receiver: Link | None, rule: Rule, log: bool) -> Array:
    believed = link if receiver is None else receiver
    odds = log_odds(believed.priors) if rule == "map" else None
    split = split_circle(believed.symbols, believed.delta, believed.sigma, odds)

    def rate(parameters: tuple[Link, Array], edges: tuple[Array, Array]) -> Array:
        true, gaps = parameters
        moved = Split(gaps, *edges)
        misses = log_crossovers(true, moved, None if receiver is None else receiver.symbols)
        return _average(misses, true.priors.T, 0, log)

    arguments = (link, split.gaps), (split.shifts, split.share)
    return at_optimum(rate, *arguments) if rule == "map" and receiver is None else rate(*arguments)


def _m_ary(link: Link, receiver: Link | None, labels: Array | None, rule: Rule, log: bool) -> Array:
    arcs = _arcs(link if receiver is None else receiver, rule)

    def rate(true: Link, edges: Envelope) -> Array:
        misses = log_costs(true, true if receiver is None else receiver, edges, _cost(true, labels))
        return _average(misses, true.priors, 0, log)

    optimal = rule == "map" and receiver is None and labels is None
    return at_optimum(rate, link, arcs) if optimal else rate(link, arcs)


def _mixed_bits(axis: Link, receiver: Link | None, labels: Array, rule: Rule, log: bool) -> Array:
    believed = axis if receiver is None else receiver
    share = wrong_bit_share(axis, believed, _arcs(believed, rule), labels)
    return share.log() if log else share.value()


def _arcs(believed: Link, rule: Rule) -> Envelope:
    return envelope(believed if rule == "map" else lax.stop_gradient(with_equal_priors(believed)))


def _cost(link: Link, labels: Array | None) -> Array:
    """What it costs to decide j when i was sent: 1, or the fraction of bits that differ."""
    if labels is None:
        return 1 - jnp.eye(link.order, dtype=link.delta.dtype)
    bits = label_bits(labels)
    return (bits[:, None] != bits[None]).astype(link.delta.dtype).mean(-1)


def _estimated(link: Link, receiver: Link | None, block: int, log: bool) -> Array:
    mean, _ = two_step_error.error_moments(link, link if receiver is None else receiver, block)
    return mean.log() if log else mean.value()


def log_guessing_error(link: Link) -> Array:
    """ln Pe of always deciding the likeliest symbol, which is the most that MAP ever errs."""
    priors = lax.stop_gradient(link.priors)
    return jnp.log(jnp.sort(priors, -1)[..., :-1].sum(-1) / priors.sum(-1))
