"""The paper's three decision rules."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from modjax._core.detection.decision_rules import decisions, square_decisions
from modjax._core.detection.soft_outputs import is_usable
from modjax._core.estimation.prior_estimators import believing, checked_blocks
from modjax._core.link.arguments import checked_samples
from modjax._core.link.batches import aligned, rescaled_with
from modjax._core.link.field_checks import broadcast
from modjax._core.link.link import Link, assemble, is_valid, with_equal_priors, with_priors
from modjax._core.link.products import Form, by_form
from modjax._core.numerics import checks
from modjax._core.numerics.dispatch import entry_point
from modjax._core.numerics.types import (
    ESTIMATORS,
    FIXED_RULES,
    RULES,
    ArrayLike,
    Estimator,
    FixedRule,
    Rule,
)


def decide(
    link: Link,
    y: ArrayLike,
    rule: Rule = "map",
    *,
    estimator: Estimator = "two-step",
    axis: int = -1,
) -> Array:
    """Decide which symbol was sent: argmaxᵢ πᵢ f(y - hᵢ). Ties go to the lower index.

    Args:
        link: The link.
        y: Samples, which broadcast against the batch shape.
        rule: Where π comes from: the link ("map"), nowhere ("ml"), or `y` itself ("estimated").
        estimator: For the estimated rule, the `method` of `estimate_prior`.
        axis: For the estimated rule, the axis of `y` to learn along.

    Returns:
        Indices of the broadcast shape; -1 where a traced input is bad.

    >>> link, y = mj.binary(delta=5.0, sigma=1.0, pi0=0.2), [-1.0, -0.1, 1.0]
    >>> mj.decide(link, y).tolist(), mj.decide(link, y, "ml").tolist()
    ([0, 1, 1], [0, 0, 1])
    """
    checks.choice("estimator", estimator, ESTIMATORS)
    if checks.choice("rule", rule, RULES) != "estimated":
        return by_form(*_FIXED[rule], *checked_samples(link, "y", y))
    link, y, axis = checked_blocks(link, y, "estimator", estimator, axis)
    return jnp.moveaxis(_learn_and_decide(link, y, estimator), -1, axis)


def _compiled(decide_by: Callable[[Link, Array], Array], rule: FixedRule) -> Form:
    @entry_point()
    def _decide(link: Link, y: Array) -> Array:
        link, y = aligned(link, y)
        if rule == "ml":
            equal = with_equal_priors(link).priors
            link = with_priors(link, checks.nan_unless(is_valid(link)[..., None], equal))
        return decide_by(link, y)

    return _decide


_FIXED: dict[Rule, tuple[Form, Form]] = {
    rule: (_compiled(square_decisions, rule), _compiled(decisions, rule)) for rule in FIXED_RULES
}


@entry_point(2)
def _learn_and_decide(link: Link, y: Array, estimator: Estimator) -> Array:
    link, y = lax.stop_gradient(rescaled_with(link, y))
    priors = believing(link, y, estimator).priors
    fields = broadcast(link.symbols, priors, link.delta, link.sigma, shape=priors.shape[:-1])
    decided = decisions(assemble(*fields), y)
    return jnp.where(is_usable(link, y).all(-1, keepdims=True), decided, -1)
