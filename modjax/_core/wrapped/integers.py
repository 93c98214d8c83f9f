"""Integers as points of the circle, which are reduced before they are rounded to floats.

Arrays here are as `arrays.read` gives them, and they broadcast together.
"""

from fractions import Fraction
from functools import reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from modjax._core.numerics import arrays, checks
from modjax._core.numerics.dispatch import broadcast_size, entry_point, is_light, rearranged
from modjax._core.numerics.libraries import in_jax, namespace, with_rank
from modjax._core.numerics.types import AnyArray, HostArray
from modjax._core.wrapped.circle import exact_wrap


def as_points(
    name: str, x: AnyArray, delta: AnyArray, dtype: np.dtype[Any], own_axes: int = 0
) -> AnyArray:
    """Checked floats that are congruent to `x`, for a checked Δ that lacks its last `own_axes`."""
    if arrays.holds_integers(x):
        return _reduced(x, delta, dtype, own_axes)
    x = arrays.cast(x, dtype)
    checks.require_finite(name, x)
    return x


def as_symbols(x: AnyArray, delta: AnyArray, dtype: np.dtype[Any], own_axes: int = 0) -> AnyArray:
    """Floats that are congruent to `x`. An integer that a float holds stays where it was put."""
    floats = arrays.cast(x, dtype)
    if not arrays.holds_integers(x):
        return floats
    exact = _is_exact(x, dtype)
    if not checks.is_traced(exact) and exact.all():
        return floats
    return rearranged(_either, exact, floats, _reduced(x, delta, dtype, own_axes))


def _either(*flags_and_options: Array) -> Array:
    xp = namespace(flags_and_options)
    return xp.where(*xp.broadcast_arrays(*flags_and_options))


def difference(end: AnyArray, start: AnyArray, dtype: np.dtype[Any]) -> AnyArray:
    """end - start as floats, with nothing rounded before the two have cancelled."""
    end, start = (np.asarray(x) if checks.is_local(x) and is_light(x) else x for x in (end, start))
    terms: list[tuple[float, AnyArray]] = []
    for sign, x in ((1, end), (-1, start)):
        if arrays.holds_integers(x):
            terms = terms + (
                [(n, sign * piece) for n, piece in enumerate(reversed(_pieces(x, dtype)))]
            )
        else:
            terms.append((np.inf, sign * arrays.cast(x, dtype)))
    rank = max(end.ndim, start.ndim)
    terms.sort(key=lambda item: -item[0])
    return reduce(add, (with_rank(x, rank) for _, x in terms))


def _is_exact(integers: AnyArray, dtype: np.dtype[Any]) -> AnyArray:
    floats = arrays.cast(integers, dtype)
    if checks.is_traced(integers):
        beyond = float(jnp.iinfo(integers.dtype).max + 1)
        return (floats < beyond) & (floats.astype(integers.dtype) == integers)
    return np.asarray(np.asarray(floats).astype(object) == np.asarray(integers).astype(object))


def _reduced(x: AnyArray, delta: AnyArray, dtype: np.dtype[Any], own_axes: int) -> AnyArray:
    """wrap(x, Δ). It is a JAX array only if `x` is one or is large, or Δ is traced."""
    if checks.is_local(delta) and is_light(delta):
        delta = np.asarray(delta)
    reduced = _by_types(x, delta.reshape(delta.shape + (1,) * own_axes), dtype)
    on_host = not in_jax(x) and checks.is_local(reduced) and is_light(reduced)
    return np.asarray(reduced) if on_host else reduced


def _by_types(x: AnyArray, delta: AnyArray, dtype: np.dtype[Any]) -> AnyArray:
    """wrap(x, Δ), by the quickest way that is exact for these types."""
    # Such as a large prime: the remainder by the nearest float would be another number entirely.
    may_round = arrays.holds_integers(delta) and (
        checks.is_traced(delta) or not _is_exact(delta, dtype).all()
    )
    if may_round and _fits_a_word(x) and _fits_a_word(delta):
        return _in_words(x < 0, _as_word(x), _as_word(delta), dtype)
    if (may_round or x.dtype == object) and not (checks.is_traced(x) or checks.is_traced(delta)):
        return arrays.cast(_in_python(np.asarray(x), np.asarray(delta)), dtype)
    reduced = _in_pieces(_pieces(x, dtype), arrays.cast(delta, dtype))
    if may_round and checks.is_traced(delta):  # And x is too wide for the device.
        exact = jnp.asarray(_is_exact(delta, dtype))
        checks.require(
            "delta", delta, lambda _: exact, f"be exact in {dtype}, for such wide integers"
        )
        return checks.nan_unless(exact, reduced)
    return reduced


def _in_python(x: HostArray, delta: HostArray) -> HostArray:
    def wrap_one(value: int, modulus: float) -> Fraction | int:
        exact = modulus if isinstance(modulus, int) else Fraction(modulus)
        rest = value % exact
        return rest - exact if 2 * rest >= exact else rest

    return np.asarray(np.frompyfunc(wrap_one, 2, 1)(x, delta), object)


def _magnitude(x: AnyArray) -> AnyArray:
    """|x|, in a type that holds it even for the most negative integer."""
    if x.dtype == object:
        return np.asarray(abs(x), object)
    with np.errstate(over="ignore"):
        size: Any = abs(x)
    return size.astype(f"uint{8 * x.dtype.itemsize}")


def _word() -> np.dtype[Any]:
    return np.dtype(jax.dtypes.canonicalize_dtype(np.uint64))


def _fits_a_word(x: AnyArray) -> bool:
    return isinstance(x, jax.Array) or bool(np.all(_magnitude(x) <= np.iinfo(_word()).max))


def _as_word(x: AnyArray) -> AnyArray:
    return _magnitude(x).astype(_word())


@entry_point(3, small=lambda *x: broadcast_size(*x[:3]) <= 2**14, samples=[1])
def _in_words(negative: Array, size: Array, delta: Array, dtype: np.dtype[Any]) -> Array:
    xp = namespace(size)
    negative, size, delta = xp.broadcast_arrays(negative, size, delta)
    rest = size % delta
    back = delta - rest
    turns_back = xp.where(negative, rest > back, rest >= back)
    distance = xp.minimum(rest, back).astype(dtype)
    return xp.where(negative == turns_back, distance, -distance)


def _pieces(x: AnyArray, dtype: np.dtype[Any]) -> list[AnyArray]:
    """Exact floats that sum to `x` and share its sign, largest first."""
    size, sign = _magnitude(x), 1 - 2 * (x < 0).astype(dtype)
    bits = int(size.max(initial=1)).bit_length() if x.dtype == object else 8 * x.dtype.itemsize
    width = min(bits, 4 * dtype.itemsize)
    pieces = (
        ((size >> low) & size.dtype.type(2**width - 1)) << low for low in range(0, bits, width)
    )
    return [sign * arrays.cast(piece, dtype) for piece in pieces][::-1]


@entry_point(small=lambda pieces, delta: broadcast_size(pieces[0], delta) <= 2**14, samples=[0])
def _in_pieces(pieces: list[Array], delta: Array) -> Array:
    total = exact_wrap(pieces[0], delta)
    for piece in pieces[1:]:
        total = exact_wrap(total + exact_wrap(piece, delta), delta)
    return total
