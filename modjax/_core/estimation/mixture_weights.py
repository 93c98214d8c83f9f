"""Maximum-likelihood weights of a mixture whose components are known.

This is the fixed point of EM. EM's own steps shrink with the information in a sample, and crawl on
a poor channel, so a primal-dual Newton method finds the same point in a few dozen steps.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from modjax._core.numerics.meshes import varying_like

_MAX_STEPS = 200


def most_likely_weights(likelihoods: Array) -> Array:
    """The π on the simplex that maximises Σₙ ln Σᵢ πᵢ Lᵢₙ, for L of shape (M, N)."""
    search = _two_weights if len(likelihoods) == 2 else _interior_point
    weights = search(lax.stop_gradient(likelihoods))
    return _with_derivatives(weights, likelihoods)


@jax.custom_jvp
def _with_derivatives(weights: Array, likelihoods: Array) -> Array:
    return weights


@_with_derivatives.defjvp
def _with_derivatives_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> Any:
    return jax.jvp(partial(_zero_steps, primals[0]), primals[1:], tangents[1:])


def _zero_steps(weights: Array, likelihoods: Array) -> Array:
    """Each of these steps of length zero gives the solution one more order of true derivatives."""
    for _ in range(2):
        score, information = _score_and_information(likelihoods, weights)
        pull = weights * (score - lax.stop_gradient(score))
        pinned = (weights == 0).astype(weights.dtype)
        weights += weights * _relative_step(weights, information, pinned, pull)
    return weights


def _score_and_information(likelihoods: Array, weights: Array) -> tuple[Array, Array]:
    """The gradient and negative Hessian of the mean log likelihood, along the simplex."""
    excess = likelihoods / (weights[:, None] * likelihoods).sum(0, keepdims=True) - 1
    # Not a broadcast product and a sum: under vmap, XLA 0.10.2 gets that wrong for long rows.
    return excess.mean(1), jnp.matmul(excess, excess.T, precision="highest") / excess.shape[1]


def _relative_step(weights: Array, information: Array, barrier: Array, pull: Array) -> Array:
    """Newton's step as a fraction of each weight, keeping their sum."""
    eps = float(jnp.finfo(weights.dtype).eps)
    curvature = weights[:, None] * information * weights[None]
    # The ridge keeps the system regular when components coincide.
    curvature += jnp.diag(barrier + 8 * eps * jnp.diag(curvature) + eps**2)
    system = jnp.block(
        [[curvature, weights[:, None]], [weights[None], jnp.zeros_like(curvature[:1, :1])]]
    )
    return jnp.linalg.solve(system, jnp.pad(pull, (0, 1)))[:-1]


def _two_weights(likelihoods: Array) -> Array:
    """With one unknown, Newton's method needs only a bracket. It follows the rarer weight."""
    eps, tiny = (float(getattr(jnp.finfo(likelihoods.dtype), x)) for x in ("eps", "tiny"))
    first, second = likelihoods
    lean = ((first - second) / (first + second)).mean()
    rare, common = jnp.where(lean < 0, likelihoods, likelihoods[::-1])
    difference = rare - common

    def step(state: Any) -> Any:
        weight, low, high, _, steps = state
        scores = difference / (common + weight * difference)
        score, information = scores.mean(), (scores * scores).mean()
        low, high = jnp.where(score > 0, weight, low), jnp.where(score > 0, high, weight)
        change = score / jnp.maximum(information, tiny)
        # Convergence is quadratic, so a step of √ε leaves an error of ε.
        settled = jnp.abs(change) <= eps**0.5 / 4 * weight
        inside = settled | ((weight + change > low) & (weight + change < high))
        weight = jnp.where(inside, weight + change, jnp.where(low > 0, low + high, high / 2) / 2)
        return weight, low, high, ~settled & (high - low > eps * high) & (high > eps**2), steps + 1

    # Coinciding components say nothing, and are left with equal weights.
    half, informative = jnp.full_like(lean, 0.5), lean != 0
    wanted = (difference / jnp.maximum(common, tiny**0.5)).mean() > 0
    start = (half, half * 0, half, informative & wanted, jnp.zeros_like(lean, jnp.int32))
    weight, *_ = lax.while_loop(
        lambda state: state[3] & (state[4] < _MAX_STEPS), step, varying_like(start, likelihoods)
    )
    weight = jnp.where(wanted | ~informative, weight, 0.0)
    return jnp.where(lean < 0, jnp.stack([weight, 1 - weight]), jnp.stack([1 - weight, weight]))


def _interior_point(likelihoods: Array) -> Array:
    order, eps = len(likelihoods), float(jnp.finfo(likelihoods.dtype).eps)

    def step(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        weights, slack, _, steps = state
        score, information = _score_and_information(likelihoods, weights)
        # By concavity, the largest score bounds how much likelihood is left to gain.
        shortfall = jnp.clip(score.max() - 64 * eps, 0.0, 1.0)
        target = 0.02 * jnp.maximum((weights * slack).mean(), shortfall / order)
        change = _relative_step(weights, information, weights * slack, weights * score + target)
        slack_change = target / (weights * slack) - 1 - change
        weights, slack = (
            x * (1 + _stride(d) * d) for x, d in ((weights, change), (slack, slack_change))
        )
        return weights / weights.sum(), slack, target > eps**1.5, steps + 1

    start = jnp.full(order, 1 / order, likelihoods.dtype)
    weights, slack, _, _ = lax.while_loop(
        lambda state: state[2] & (state[3] < _MAX_STEPS),
        step,
        varying_like((start, jnp.ones_like(start), jnp.array(True), 0), likelihoods),
    )
    weights = jnp.where(weights < jnp.minimum(slack, eps**0.75), 0.0, weights)
    return weights / weights.sum()


def _stride(relative_change: Array) -> Array:
    """The longest step, up to 1, that takes no more than 99% of the way to zero."""
    return 0.99 / jnp.maximum(0.99, -relative_change.min())
