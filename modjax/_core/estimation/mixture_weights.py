"""Maximum-likelihood weights of a mixture whose components are known.

This is the fixed point of EM. EM's own steps shrink with the information in a sample, and crawl on
a poor channel, so a primal-dual Newton method finds the same point in a few dozen steps.
"""

import jax.numpy as jnp
from jax import Array, lax

from modjax._core.numerics.meshes import varying_like

_MAX_STEPS = 200


def most_likely_weights(likelihoods: Array) -> Array:
    """The π on the simplex that maximises Σₙ ln Σᵢ πᵢ Lᵢₙ, for L of shape (M, N)."""
    weights = _interior_point(lax.stop_gradient(likelihoods))
    # These steps have length zero. Each gives the solution one more order of true derivatives.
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
