"""Decision rules. Each is the MAP rule for some priors."""

from collections.abc import Callable

from jax import Array

from modjax._core.detection.likelihoods import log_likelihood_ratio, log_odds, log_weights
from modjax._core.link.batches import is_usable, rescaled_with
from modjax._core.link.link import Link, assemble, is_valid, with_equal_priors, with_priors
from modjax._core.numerics.checks import nan_unless
from modjax._core.numerics.complex_parts import is_complex
from modjax._core.numerics.libraries import namespace, stop_gradient
from modjax._core.numerics.stand_ins import replaceable
from modjax._core.numerics.types import FixedRule
from modjax._core.wrapped.density import deciding_sigma

PRIORS: dict[FixedRule, Callable[[Link], Array | None]] = {
    "map": lambda link: link.priors,
    "ml": lambda link: None,
}
"""The priors that each rule assumes, or None for equal ones.

Decisions, regions, error rates and the simulator all know a rule by this table alone.
"""


def is_map(rule: FixedRule, link: Link) -> bool:
    return PRIORS[rule](link) is link.priors


def assumed_by(rule: FixedRule, link: Link) -> Link:
    """The link for which the rule is MAP. It is bad wherever `link` is."""
    if is_map(rule, link):
        return link
    priors = PRIORS[rule](link)
    priors = with_equal_priors(link).priors if priors is None else priors
    return with_priors(link, nan_unless(is_valid(link)[..., None], priors))


@replaceable
def map_rule(link: Link, y: Array) -> Array:
    """The paper's δ_π0: the i with the largest πᵢ f(y - hᵢ). Bad input gives -1."""
    xp = namespace(link, y)
    link, y = rescaled_with(*stop_gradient((link, y)))
    decided = xp.argmax(log_weights(for_deciding(link), y), -1).astype(xp.int32)
    return xp.where(is_usable(link, y), decided, -1)


def binary_map_rule(link: Link, y: Array) -> Array:
    """Whether L_π0 < 1, so that δ_π0 is 1, for a valid link that is aligned with `y`."""
    link, y = stop_gradient((for_deciding(link), y))
    return log_likelihood_ratio(link, y) + log_odds(link.priors) < 0


def for_deciding(link: Link) -> Link:
    """The link with a σ that gives the same decisions, and no ties by underflow or overflow."""
    xp, sigma = namespace(link), deciding_sigma(link.delta, link.sigma)
    if is_complex(link.symbols):  # No symbol need be nearest in both parts, so all could overflow.
        sigma = xp.maximum(sigma, link.delta * (16 * float(xp.finfo(sigma.dtype).tiny) ** 0.5))
    return assemble(link.symbols, link.priors, link.delta, sigma)
