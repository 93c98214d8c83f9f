"""How much noise a link can bear, and noise in decibels."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from modjax._core.analysis.error_rates import log_error_probability, log_guessing_error
from modjax._core.analysis.square_errors import log_rate_of_each_axis
from modjax._core.link.arguments import checked_with
from modjax._core.link.batches import aligned, rescaled, scaled
from modjax._core.link.link import Link, checked, is_planar, is_valid
from modjax._core.link.products import required_axis
from modjax._core.numerics import checks
from modjax._core.numerics.dispatch import entry_point
from modjax._core.numerics.meshes import varying_like
from modjax._core.numerics.types import FIXED_RULES, AnyArray, ArrayLike, FixedRule, Rule
from modjax._core.wrapped.units import unit_scale

_BRACKET = (math.log(1e-12), math.log(2.0))
"""Of ln σ/Δ. At the upper end, the channel is useless to every digit."""
_MAX_STEPS = 100


def required_sigma(link: Link, log_pe: ArrayLike, rule: FixedRule = "map") -> Array:
    """The σ at which the link has a given error probability: ln Pe(σ) = `log_pe`.

    Args:
        link: A real link, or one from `qam`. Its own σ is ignored.
        log_pe: The natural logarithm of the target, which broadcasts against the batch shape.
        rule: "map" or "ml".

    Returns:
        σ, of the broadcast shape and differentiable. It is NaN where no σ gives the target:
        guessing already does better, or symbols coincide and it is never reached.

    >>> print(f"{mj.required_sigma(mj.pam(16, delta=32.0, sigma=1.0), np.log(1e-12)):.4f}")
    0.1402
    """
    link, log_pe = checked_with(link, "log_pe", log_pe)
    checks.require("log_pe", log_pe, lambda x: x <= 0, "be the natural logarithm of a probability")
    rule, square = checks.choice("rule", rule, FIXED_RULES), is_planar(link)
    if square:
        link = required_axis(link, "required_sigma", "find σ with sweep(snr_db=..., link=link)")
    return _required_sigma(link, log_pe, rule, square)


def snr_db(link: Link) -> Array:
    """The signal-to-noise ratio in dB, 10 log10(Δ² / 12σ²).

    Δ²/12 is the power of a signal that is uniform on the circle, as a precoded one is. The link's
    own symbols play no part, and a complex link has twice both powers. The result has the batch
    shape.

    >>> print(f"{mj.snr_db(mj.binary(delta=np.sqrt(12), sigma=0.1)):.1f}")
    20.0
    """
    return _snr_db(checked(link))


def sigma_at_snr(link: Link, snr_db: ArrayLike) -> Array:
    """The σ that gives the link an SNR in dB: σ = Δ/√12 · 10^(-snr_db/20).

    `snr_db` broadcasts against the batch shape. This inverts `modjax.snr_db`.

    >>> print(f"{mj.sigma_at_snr(mj.binary(delta=np.sqrt(12), sigma=1.0), 20):.3f}")
    0.100
    """
    return _sigma_at_snr(*checked_with(link, "snr_db", snr_db))


@entry_point()
def _snr_db(link: Link) -> Array:
    link, _ = rescaled(link)
    return checks.nan_unless(is_valid(link), 20 * jnp.log10(_uniform_rms(link) / link.sigma))


@entry_point()
def _sigma_at_snr(link: Link, level: Array) -> Array:
    link, level = aligned(link, level)
    sigma = _uniform_rms(link) * relative_noise(level)
    return checks.nan_unless(is_valid(link) & checks.is_finite(level), sigma)


def relative_noise(snr_db: Array) -> Array:
    """σ over the rms of a precoded signal."""
    return jnp.exp(-snr_db * (math.log(10) / 20))


def require_snr(snr_db: AnyArray) -> None:
    """Raise unless the precision holds its `relative_noise`."""
    most = math.floor(-20 * math.log10(jnp.finfo(snr_db.dtype).tiny))
    checks.require("snr_db", snr_db, lambda x: abs(x) <= most, f"be finite, and within ±{most}")


def _uniform_rms(link: Link) -> Array:
    return link.delta / math.sqrt(12)


@entry_point(2, 3)
def _required_sigma(link: Link, log_pe: Array, rule: Rule, square: bool) -> Array:
    link, log_pe = aligned(link, log_rate_of_each_axis(log_pe) if square else log_pe)
    valid, scale = is_valid(link), unit_scale(link.delta, link.delta)
    link = scaled(link, scale)

    def excess(log_ratio: Array) -> Array:
        """Rises with σ, and is nearly linear in ln σ."""
        noisy = link.replace(sigma=link.delta * jnp.exp(log_ratio))
        return jnp.log(log_pe / log_error_probability(noisy, rule))

    start = jnp.full(
        jnp.broadcast_shapes(link.shape, log_pe.shape), -math.log(4 * link.order), log_pe.dtype
    )
    start = varying_like(start, link)
    log_ratio, miss = lax.custom_root(
        excess, start, _bracketed_newton, lambda slope, y: y / slope(jnp.ones_like(y)), has_aux=True
    )
    reached = valid & (jnp.abs(miss) < math.sqrt(jnp.finfo(miss.dtype).eps))
    if rule == "map":
        reached &= log_pe < log_guessing_error(link)
    return checks.nan_unless(reached, link.delta * jnp.exp(log_ratio) / scale)


def _bracketed_newton(rising: Callable[[Array], Array], start: Array) -> tuple[Array, Array]:
    """A root for each element, and the function's last value there."""
    tolerance = 64 * float(jnp.finfo(start.dtype).eps)

    def step(state: tuple) -> tuple:
        x, low, high, _, searching, steps = state
        value, slope = jax.jvp(rising, (x,), (jnp.ones_like(x),))
        low, high = jnp.where(value < 0, x, low), jnp.where(value < 0, high, x)
        guess = x - value / slope
        guess = jnp.where((guess >= low) & (guess <= high), guess, (low + high) / 2)
        guess = jnp.where(searching, guess, x)
        searching &= (jnp.abs(guess - x) > tolerance) & (jnp.abs(value) > tolerance / 16)
        return guess, low, high, value, searching, steps + 1

    low, high = (jnp.full_like(start, end) for end in _BRACKET)
    state = varying_like((start, low, high, start, jnp.ones_like(start, bool), 0), start)
    x, _, _, value, _, _ = lax.while_loop(lambda s: s[4].any() & (s[5] < _MAX_STEPS), step, state)
    return x, value
