"""Links whose symbols follow a pattern."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from modjax._core.link.link import MAX_ORDER, Link, widened_priors
from modjax._core.numerics import checks
from modjax._core.numerics.types import AnyArray, ArrayLike


def binary(
    delta: ArrayLike,
    sigma: ArrayLike,
    pi0: ArrayLike = 0.5,
    h0: ArrayLike | None = None,
    h1: ArrayLike | None = None,
) -> Link:
    """The paper's link: bit 0 is sent as h0 with probability π0, and bit 1 as h1.

    Args:
        delta: The modulus Δ.
        sigma: The standard deviation σ of the noise.
        pi0: P(bit 0), from 0 to 1.
        h0: The symbol for bit 0; -Δ/4 by default.
        h1: The symbol for bit 1; +Δ/4 by default.

    Returns:
        A link with the arguments' broadcast shape.

    >>> mj.binary(delta=5.0, sigma=1.0, pi0=0.3).symbols.tolist()
    [-1.25, 1.25]
    """
    given = {"delta": delta, "sigma": sigma, "pi0": pi0}
    given |= {name: h for name, h in (("h0", h0), ("h1", h1)) if h is not None}
    values = dict(zip(given, checks.as_floats(**given), strict=True))
    checks.common_shape(**{name: value.shape for name, value in values.items()})
    delta = values["delta"]
    checks.require_positive("delta", delta)
    checks.require_probability("pi0", checks.as_array("pi0", pi0))
    for name in values.keys() & {"h0", "h1"}:
        checks.require_finite(name, values[name])

    # Subtract before rounding to float32, where 1 - 1e-10 would leave no room for bit 1.
    wide_pi0 = values["pi0"] if checks.is_traced(values["pi0"]) else np.asarray(pi0, np.float64)
    priors = _pair(wide_pi0, 1 - wide_pi0).astype(delta.dtype)
    symbols = _pair(values.get("h0", -delta / 4), values.get("h1", delta / 4))
    return Link(symbols, priors, delta, values["sigma"])


def pam(order: int, delta: ArrayLike, sigma: ArrayLike, priors: ArrayLike | None = None) -> Link:
    """M evenly spaced, centred symbols: hᵢ = (i - (M - 1)/2) Δ/M.

    Args:
        order: The number of symbols M, from 2 to 1024.
        delta: The modulus Δ.
        sigma: The standard deviation σ of the noise.
        priors: Shape (..., M); equal by default.

    Returns:
        A link with the arguments' broadcast shape.

    >>> mj.pam(4, delta=8.0, sigma=0.3).symbols.tolist()
    [-3.0, -1.0, 1.0, 3.0]
    """
    order = checks.whole_number("order", order, 2, MAX_ORDER)
    if priors is None:
        delta, sigma = checks.as_floats(delta=delta, sigma=sigma)
        priors = np.full(order, 1 / order, delta.dtype)
    else:
        delta, sigma, priors = checks.as_floats(
            delta=delta, sigma=sigma, priors=widened_priors(priors)
        )
    checks.require_positive("delta", delta)
    steps = np.arange(order, dtype=delta.dtype) - (order - 1) / 2
    symbols = (delta / order)[..., None] * steps.reshape(*[1] * delta.ndim, order)
    return Link(symbols, priors, delta, sigma)


def _pair(first: AnyArray, second: AnyArray) -> AnyArray:
    on_host = not any(isinstance(value, jax.Array) for value in (first, second))
    library: Any = np if on_host else jnp
    return library.stack(library.broadcast_arrays(first, second), -1)
