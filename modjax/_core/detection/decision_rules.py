"""Hard decisions by a receiver that knows its link."""

from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from modjax._core.detection.likelihoods import FEW_TERMS, log_weights, relative_log_priors
from modjax._core.detection.nearest_points import nearest_points
from modjax._core.detection.soft_outputs import binary_evidence, evidence, log_odds, on_circle
from modjax._core.detection.symbol_sums import best
from modjax._core.detection.thresholds import thresholds
from modjax._core.link.link import Link, assemble, is_planar
from modjax._core.link.sample_tiles import by_rows, in_tiles, seeing_whole_batch
from modjax._core.numerics import checks
from modjax._core.numerics.complex_parts import parts
from modjax._core.tuned.compiler_hints import shortcut
from modjax._core.tuned.step_functions import step_function
from modjax._core.wrapped.density import deciding_sigma


def decisions(link: Link, y: Array) -> Array:
    """argmaxᵢ πᵢ f(y - hᵢ), the paper's δ_π0, for a link aligned with `y`; -1 if either is bad."""
    return seeing_whole_batch(partial(by_rows, _decide_rows))(*lax.stop_gradient((link, y)))


def square_decisions(axis: Link, y: Array) -> Array:
    """`decisions` for the square of a real link."""
    real, imaginary = parts(y)
    column, row = decisions(axis, real), decisions(axis, imaginary)
    # Ties go to the lower index, which in every other column is the higher level.
    downward = assemble(axis.symbols[..., ::-1], axis.priors[..., ::-1], axis.delta, axis.sigma)
    place = jnp.where(column & 1, decisions(downward, imaginary), row)
    return jnp.where((column < 0) | (place < 0), -1, column * axis.order + place)


def _decide_rows(link: Link, y: Array) -> Array:
    def by_likelihoods() -> Array:
        prepared, samples = on_circle(link, y)
        return in_tiles(_decide_tile, _deciding(prepared), samples)

    if is_planar(link) and y.size * link.order > FEW_TERMS:
        return in_tiles(_decide_planar_tile, *on_circle(link, y))
    # Thresholds take M² steps for each link, which few samples do not repay.
    if y.shape[1] < link.order**2 or y.size * link.order <= FEW_TERMS:
        return by_likelihoods()
    edges, owners, exact = thresholds(_deciding(on_circle(link, y)[0]))

    def by_thresholds() -> Array:
        nobody = jnp.full_like(owners[..., :1], -1)  # NaN exceeds no edge.
        return step_function(edges, jnp.concatenate([nobody, owners], -1), on_circle(link, y)[1])

    return shortcut(exact, by_thresholds, by_likelihoods)


def _decide_tile(link: Link, y: Array) -> Array:
    _, index = best(log_weights(link, y))
    return jnp.where(checks.is_finite(y), index[0], -1)


def _decide_planar_tile(link: Link, y: Array) -> Array:
    index, exact = nearest_points(link, y)
    return shortcut(
        exact,
        lambda: jnp.where(checks.is_finite(y), index, -1),
        lambda: _decide_tile(_deciding(link), y),
    )


def _deciding(link: Link) -> Link:
    sigma = deciding_sigma(link.delta, link.sigma)
    if is_planar(link):  # No symbol need be nearest in both parts, so all could overflow.
        sigma = jnp.maximum(sigma, link.delta * (16 * float(jnp.finfo(sigma.dtype).tiny) ** 0.5))
    return assemble(link.symbols, link.priors, link.delta, sigma)


def map_decision(link: Link, y: Array) -> Array:
    """The same rule inside an estimator or a kernel, whose counts depend on how it rounds."""
    link, y = lax.stop_gradient((link, y))
    link = _deciding(link)
    if link.order == 2:
        return (binary_evidence(link, y) + log_odds(link.priors) < 0).astype(jnp.int32)
    logs = evidence(link, y) + relative_log_priors(link.priors, -1)
    return jnp.argmax(logs, -1).astype(jnp.int32)
