"""Sums and comparisons over symbols, which are the first axis. They know nothing of the channel."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from modjax._core.tuned.compiler_hints import (
    by_halves,
    larger,
    smaller,
    stored_backwards,
    together,
)
from modjax._core.tuned.polynomials import power_of_two, quick_exp2, quick_log

_LN_2 = math.log(2)


class Weights(NamedTuple):
    """The numbers mantissa·2^exponent, which never underflow. Exponents hold whole numbers.

    A symbol that is never sent has mantissa 0, and the exponent that it would have at prior 1.
    """

    exponent: Array
    mantissa: Array
    sent: Array


def bit_log_ratios(weights: Weights) -> list[Array]:
    """For weights in the order of their labels: ln of the sum where each bit is 0, over the rest.

    Laid out as a square, the rows' sums give half of the bits and the columns' the others. That
    takes about 2M additions, where a sum for each bit would take M log2 M.
    """
    count = len(weights.sent)
    if count == 2:
        none = weights.mantissa <= 0
        logs = jnp.where(none, -jnp.inf, quick_log(jnp.where(none, 1.0, weights.mantissa)))
        return [_first_less_second(weights.exponent * _LN_2 + logs)]
    rows = 2 ** ((count.bit_length() - 1) // 2)
    square = Weights(*(x.reshape(rows, count // rows, *x.shape[1:]) for x in weights))
    return [ratio for axis in (1, 0) for ratio in bit_log_ratios(_sum(square, axis))]


@jax.custom_jvp
def _first_less_second(pair: Array) -> Array:
    return pair[0] - pair[1]


@_first_less_second.defjvp
def _first_less_second_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # The transpose of a slice is a padding, which does not vectorise.
    is_first = lax.broadcasted_iota(jnp.int32, tangents[0].shape, 0) == 0
    return _first_less_second(*primals), jnp.where(is_first, tangents[0], -tangents[0]).sum(0)


@partial(jax.jit, static_argnums=1)
def _sum(terms: Weights, axis: int) -> Weights:
    top, total = _quick_top_and_total(terms, axis)
    return Weights(top.squeeze(axis), total.squeeze(axis), terms.sent.any(axis))


def _top_and_total(terms: Weights, axis: int) -> list[Array]:
    handicap = jnp.where(terms.sent | ~terms.sent.any(axis, keepdims=True), 0.0, -jnp.inf)
    lines = [lax.split(x, [1] * x.shape[axis], axis) for x in (terms.exponent, handicap)]
    top = jnp.full_like(lines[0][0], jnp.finfo(terms.exponent.dtype).min)
    for exponent, penalty in zip(*lines, strict=True):
        top = larger(top, exponent + penalty)
    return together([top, by_halves(lax.add, terms.mantissa * _scales(terms.exponent, top), axis)])


_quick_top_and_total = jax.custom_jvp(_top_and_total, nondiff_argnums=(1,))


@_quick_top_and_total.defjvp
def _top_and_total_jvp(
    axis: int, primals: tuple[Weights], tangents: tuple[Weights]
) -> tuple[list[Array], list[Array]]:
    # The exponent carries the whole change, unless the sum is 0. Second derivatives see each term's
    # slope less the top one's, which spares them a cancellation between squares of huge slopes.
    (terms,), (slopes,) = primals, tangents
    top, total = _top_and_total(terms, axis)
    none = total <= 0
    changes = terms.mantissa * (slopes.exponent * _LN_2) + slopes.mantissa
    [change] = stored_backwards([(_scales(terms.exponent, top) * changes).sum(axis, keepdims=True)])
    change *= 1 / jnp.where(none, 1.0, total)
    return [top, total], [jnp.where(none, 0.0, change * (1 / _LN_2)), jnp.where(none, change, 0.0)]


def _scales(exponents: Array, top: Array) -> Array:
    # Only a symbol that is never sent can pass the top. Its derivative must not overflow.
    return power_of_two(smaller(jnp.full_like(exponents, 30), exponents - top))


def best(logs: Array) -> list[Array]:
    """The largest value and its lowest index, each with a first axis of length 1."""

    def better(a: list[Array], b: list[Array]) -> list[Array]:
        first = (a[0] > b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return [lax.select(first, *pair) for pair in zip(a, b, strict=True)]

    return together(by_halves(better, [logs, lax.broadcasted_iota(jnp.int32, logs.shape, 0)]))


def normalised(logs: Array) -> Array:
    """ln softmax, in which a near-certain entry keeps its relative precision."""
    top, index = best(lax.stop_gradient(logs))
    return _normalised(logs, top, lax.broadcasted_iota(jnp.int32, logs.shape, 0) == index)


@jax.custom_jvp
def _normalised(logs: Array, top: Array, is_top: Array) -> Array:
    excess = jnp.where(is_top, 0.0, logs - top)
    others = by_halves(lax.add, jnp.where(is_top, 0.0, quick_exp2(excess * (1 / _LN_2))))
    return excess - jnp.log1p(others)


@_normalised.defjvp
def _normalised_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    result, is_top, slopes = _normalised(*primals), primals[2], tangents[0]
    excess = jnp.where(is_top, 0.0, slopes - jnp.where(is_top, slopes, 0.0).sum(0, keepdims=True))
    return result, excess - (jnp.exp(result) * excess).sum(0, keepdims=True)
