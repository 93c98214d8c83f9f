"""What a link's four arrays must satisfy, and how users' values become them."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from modjax._core.link.qam_layout import qam_symbols
from modjax._core.numerics import arrays, checks, meshes
from modjax._core.numerics.complex_parts import is_complex
from modjax._core.numerics.dispatch import entry_point, is_light
from modjax._core.numerics.libraries import namespace, with_rank
from modjax._core.numerics.types import AnyArray, ArrayLike, EitherArray
from modjax._core.wrapped.integers import as_symbols

MAX_ORDER = 1024
_SUM_TOLERANCE = 1e-5


def checked_fields(
    symbols: ArrayLike,
    priors: ArrayLike | None,
    delta: ArrayLike,
    sigma: ArrayLike,
    most: int = MAX_ORDER,
) -> list[Array]:
    """The fields in one precision, and broadcast to one batch shape."""
    given = {"symbols": symbols, "delta": delta, "sigma": sigma}
    given |= {} if priors is None else {"priors": widened_priors(priors)}
    (symbols, exact_delta, sigma, *given_priors), dtype = checks.as_numbers(["symbols"], **given)
    if symbols.ndim == 0 or not 2 <= (order := symbols.shape[-1]) <= most:
        larger = "; only an unchanged link from qam may have more" * is_complex(symbols)
        raise ValueError(
            f"symbols must have shape (..., M) with M from 2 to {most}, got {symbols.shape}{larger}"
        )
    priors = given_priors[0] if given_priors else np.full(order, 1 / order)
    priors, delta, sigma = (arrays.cast(x, dtype) for x in (priors, exact_delta, sigma))
    require_priors(priors, order)
    shape = batch_shape(symbols, priors, delta, sigma)

    checks.require_positive("delta", delta)
    checks.require_positive("sigma", sigma)
    symbols = as_symbols(symbols, exact_delta, dtype, own_axes=1)
    checks.require_finite("symbols", symbols)
    return broadcast(symbols, priors, delta, sigma, shape)


def require_priors(priors: AnyArray, order: int) -> None:
    if priors.shape[-1:] != (order,):
        raise ValueError(
            f"priors must have shape (..., {order}), one per symbol, got {priors.shape}"
        )
    checks.require("priors", priors, lambda p: p >= 0, "be numbers of 0 or more")
    checks.require("priors", priors, sums_to_one, "sum to 1")


def widened_priors(priors: ArrayLike) -> ArrayLike:
    """Half-precision priors cannot sum to 1 closely, so allow for their rounding and undo it."""
    array = checks.as_array("priors", priors)
    if not (jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4 and array.ndim):
        return priors
    wide = (array if checks.is_traced(array) else np.asarray(array)).astype(np.float32)
    total = wide.sum(-1, keepdims=True)
    return wide / (1 + (total - 1) * (abs(total - 1) <= float(jnp.finfo(array.dtype).eps)))


def sums_to_one(priors: EitherArray) -> EitherArray:
    return abs(priors.sum(-1) - 1) <= _SUM_TOLERANCE


def batch_shape(
    symbols: AnyArray, priors: AnyArray, delta: AnyArray, sigma: AnyArray
) -> tuple[int, ...]:
    shapes = np.shape(symbols)[:-1], np.shape(priors)[:-1], np.shape(delta), np.shape(sigma)
    if shapes.count(shapes[0]) == len(shapes):
        return shapes[0]
    return checks.common_shape(
        symbols=shapes[0], priors=shapes[1], delta=shapes[2], sigma=shapes[3]
    )


def broadcast_fields(
    symbols: Array, priors: Array, delta: Array, sigma: Array, shape: tuple[int, ...]
) -> list[Array]:
    xp = namespace(symbols, priors, delta, sigma)
    per_symbol = [xp.broadcast_to(x, (*shape, symbols.shape[-1])) for x in (symbols, priors)]
    return [*per_symbol, xp.broadcast_to(delta, shape), xp.broadcast_to(sigma, shape)]


# On a mesh this also splits the fields alike, as vmap needs.
broadcast = entry_point(4, small=is_light, own_axes=(1, 1))(broadcast_fields)


def even_symbols(order: int, delta: Array) -> Array:
    """hᵢ = (i - (M - 1)/2) Δ/M."""
    steps = np.arange(order, dtype=delta.dtype) - (order - 1) / 2
    return (delta / order)[..., None] * with_rank(steps, delta.ndim + 1)


def unless_swapped(symbols: AnyArray, delta: AnyArray) -> AnyArray:
    """Raise, or give NaN if traced, for evenly spaced symbols that are not on the last axis.

    When the two axes are equally long, only the values can show that they were swapped.
    """
    shape = np.shape(delta)
    if not shape or 0 in shape or np.shape(symbols) != (*shape, shape[-1]):
        return symbols
    symbols, delta = checks.as_floats(["symbols"], symbols=symbols, delta=delta)
    levels = math.isqrt(shape[-1])
    if is_complex(symbols) and levels**2 != shape[-1]:
        return symbols

    def looks_swapped(symbols: Any, delta: Any) -> Any:
        even: Any = even_symbols(levels if is_complex(symbols) else shape[-1], delta)
        even = qam_symbols(even) if is_complex(symbols) else even
        return (abs(symbols.swapaxes(-1, -2) - even) <= 1e-6 * abs(even)).all()

    if not (checks.is_local(symbols) and checks.is_local(delta)):
        symbols = jnp.asarray(symbols)
        in_place = ~meshes.with_automatic_axes(looks_swapped, symbols, delta)
        rule = "be on the last axis, and not stacked along it as by out_axes=-1"
        checks.require("symbols", symbols, lambda _: in_place, rule)
        return checks.nan_unless(in_place, symbols)
    if looks_swapped(np.asarray(symbols), np.asarray(delta)):
        raise ValueError(
            "symbols must be on the last axis, but these look stacked along it, as by out_axes=-1"
        )
    return symbols
