"""How well any estimator can learn the prior of a binary link."""

from jax import Array

from modjax._core.link.batches import aligned
from modjax._core.link.link import Link
from modjax._core.link.mismatch import for_each_link
from modjax._core.numerics import checks
from modjax._core.numerics.libraries import cases, namespace
from modjax._core.wrapped import density
from modjax._core.wrapped.averages import noise_quadrature
from modjax._core.wrapped.circle import offset


def cramer_rao_bound(link: Link, samples: Array) -> Array:
    link, samples = aligned(link, samples)
    information = for_each_link(lambda some, _: _fisher_information(some), link, None, 1024)
    return checks.nan_unless(checks.is_positive(samples), 1 / (samples * information))


def _fisher_information(link: Link) -> Array:
    """∫ (f₀ - f₁)² / (π0 f₀ + π1 f₁), as an average over (f₀ + f₁)/2, which covers both peaks."""
    xp, delta, sigma = namespace(link), link.delta[:, None], link.sigma[:, None]
    noise, weights = noise_quadrature(link.delta, link.sigma)
    spacing = offset(link.symbols[:, 1:], link.symbols[:, :1], delta)
    # ln f₀/f₁ around h₀. The density is even, so around h₁ it takes the opposite values.
    ratio = _log_ratio(noise, spacing, delta, sigma)
    own, other = (xp.exp(-xp.logaddexp(0.0, x)) for x in (-ratio, ratio))
    pi0, pi1 = link.priors[:, :1], link.priors[:, 1:]
    mixtures = 1 / (pi0 * own + pi1 * other) + 1 / (pi1 * own + pi0 * other)
    return (weights * xp.tanh(ratio / 2) ** 2 * mixtures).sum(-1)


def _log_ratio(y: Array, spacing: Array, delta: Array, sigma: Array) -> Array:
    """ln f(y)/f(y - spacing), which keeps its relative precision however little it says."""
    xp = namespace(y, spacing)
    fine = float(xp.finfo(y.dtype).eps) ** (1 / 3) * xp.minimum(sigma, delta / 3)
    return cases(
        xp.abs(spacing) < fine,
        lambda: spacing * density.score(y - spacing / 2, delta, sigma),
        lambda: density.log_likelihood_ratio(y, xp.zeros_like(spacing), spacing, delta, sigma),
    )
