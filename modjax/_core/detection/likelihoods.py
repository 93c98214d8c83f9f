"""The likelihood f(y - hᵢ) of each symbol, for a link that is aligned with its samples.

On a complex link, f is the product of one such factor for each part.
"""

from jax import Array

from modjax._core.link.batches import real_parts
from modjax._core.link.link import Link
from modjax._core.numerics.complex_parts import parts
from modjax._core.numerics.libraries import namespace, pick, stop_gradient, total
from modjax._core.numerics.logspace import safe_log
from modjax._core.wrapped import density
from modjax._core.wrapped.circle import offset


def log_likelihood_ratio(link: Link, y: Array) -> Array:
    """ln f(y - h0) / f(y - h1) for a binary link."""
    return total(
        density.log_likelihood_ratio(x, h[..., 0], h[..., 1], link.delta, link.sigma)
        for h, x in zip(parts(link.symbols), parts(y), strict=True)
    )


def log_likelihoods(link: Link, y: Array) -> Array:
    """ln f(y - hᵢ) / f(y - the nearest symbol), shape (..., M).

    As a ratio it keeps its precision beside a boundary, where both logarithms may be huge.
    """
    xp, delta, sigma = namespace(link, y), link.delta[..., None], link.sigma[..., None]

    def of_part(symbols: Array, y: Array) -> Array:
        distances = xp.where(link.priors > 0, xp.abs(offset(y, symbols, delta)), xp.inf)
        nearest = pick(symbols, stop_gradient(distances).argmin(-1, keepdims=True))
        return density.log_likelihood_ratio(y, symbols, nearest, delta, sigma, rough_within=0.0)

    return total(map(of_part, parts(link.symbols), parts(y[..., None])))


def rough_log_likelihoods(link: Link, y: Array) -> Array:
    """The same with a largest value of 0, in fewer steps, and precise only for likely samples."""
    xp, delta, sigma = namespace(link, y), link.delta[..., None], link.sigma[..., None]
    logs = [
        density.log_densities(offset(x, part.symbols, delta), delta, sigma, -1)
        for part, x in zip(real_parts(link), parts(y[..., None]), strict=True)
    ]
    both = total(logs)
    return both - xp.max(stop_gradient(both), -1, keepdims=True) if logs[1:] else both


def log_weights(link: Link, y: Array) -> Array:
    """ln πᵢ f(y - hᵢ), less a term that all symbols share."""
    logs = namespace(link, y).where(link.priors > 0, log_likelihoods(link, y), 0.0)
    return logs + relative_log_priors(link.priors, -1)


def log_odds(priors: Array) -> Array:
    """ln π0/π1."""
    return safe_log(priors[..., 0]) - safe_log(priors[..., 1])


def relative_log_priors(priors: Array, axis: int) -> Array:
    """ln πᵢ less the largest. Equal priors add exactly 0, so small likelihood ratios are kept."""
    logs = safe_log(priors)
    return logs - stop_gradient(logs).max(axis, keepdims=True)
