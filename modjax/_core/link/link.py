"""The link: a constellation, its priors, the modulus and the noise."""

import dataclasses
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from modjax._core.numerics import arrays, checks
from modjax._core.numerics.labelled_axes import Axes, axes_of, common_axes
from modjax._core.numerics.types import AnyArray, ArrayLike, EitherArray
from modjax._core.wrapped.integers import as_points

MAX_ORDER = 1024
_SUM_TOLERANCE = 1e-5
_FIELDS = ("symbols", "priors", "delta", "sigma")


@dataclasses.dataclass(frozen=True, init=False, eq=False)
class Link:
    """The channel y = (x + w) mod Δ, with w ~ N(0, σ²) and x drawn from M symbols.

    A link is an immutable pytree. Its fields are broadcast to one batch shape, so a whole grid of
    settings is one link.

    Args:
        symbols: Shape (..., M), with 2 ≤ M ≤ 1024. They may coincide, or lie outside [-Δ/2, Δ/2).
        priors: Shape (..., M). They sum to 1, and may be 0.
        delta: The modulus Δ, shape (...).
        sigma: The standard deviation σ of the noise, shape (...).

    >>> link = mj.Link(symbols=[-1, 0, 2], priors=[0.5, 0.25, 0.25], delta=5, sigma=[0.5, 1.0])
    >>> link.shape, link.order
    ((2,), 3)
    """

    symbols: Array
    priors: Array
    delta: Array
    sigma: Array

    def __init__(
        self, symbols: ArrayLike, priors: ArrayLike, delta: ArrayLike, sigma: ArrayLike
    ) -> None:
        fields = checks.as_floats(
            symbols=symbols, priors=widened_priors(priors), delta=delta, sigma=sigma
        )
        shape = _check_fields(*fields)
        self._assign(_broadcast(*fields, shape=shape))
        # Links that JAX rebuilds from leaves lack this mark, and are checked when they are used.
        object.__setattr__(self, "_checked", True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.delta.shape

    @property
    def order(self) -> int:
        """The number of symbols, M."""
        return self.symbols.shape[-1]

    def replace(self, **fields: ArrayLike) -> "Link":
        """Return a link with some fields changed.

        >>> mj.binary(delta=5.0, sigma=1.0).replace(sigma=[0.5, 2.0]).shape
        (2,)
        """
        return Link(**{name: getattr(self, name) for name in _FIELDS} | fields)

    def _assign(self, fields: Iterable[Any]) -> None:
        for name, value in zip(_FIELDS, fields, strict=True):
            object.__setattr__(self, name, value)


def assemble(symbols: Array, priors: Array, delta: Array, sigma: Array) -> Link:
    """A link of exactly these fields, neither checked nor broadcast."""
    link = object.__new__(Link)
    link._assign((symbols, priors, delta, sigma))
    return link


# Gradients and optimiser states are links too, so rebuilding one may check nothing.
jax.tree_util.register_pytree_with_keys(
    Link,
    lambda link: (
        [(jax.tree_util.GetAttrKey(name), getattr(link, name)) for name in _FIELDS],
        None,
    ),
    lambda _, fields: assemble(*fields),
)


def widened_priors(priors: ArrayLike) -> ArrayLike:
    """Half-precision priors cannot sum to 1 closely, so allow for their rounding and undo it."""
    array = checks.as_array("priors", priors)
    if not (jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4 and array.ndim):
        return priors
    wide = (array if checks.is_traced(array) else np.asarray(array)).astype(np.float32)
    total = wide.sum(-1, keepdims=True)
    return wide / (1 + (total - 1) * (abs(total - 1) <= float(jnp.finfo(array.dtype).eps)))


def _sums_to_one(priors: EitherArray) -> EitherArray:
    return abs(priors.sum(-1) - 1) <= _SUM_TOLERANCE


def _check_fields(
    symbols: AnyArray, priors: AnyArray, delta: AnyArray, sigma: AnyArray
) -> tuple[int, ...]:
    if symbols.ndim == 0 or not 2 <= symbols.shape[-1] <= MAX_ORDER:
        raise ValueError(
            f"symbols must have shape (..., M) with M from 2 to {MAX_ORDER}, got {symbols.shape}"
        )
    if priors.shape[-1:] != symbols.shape[-1:]:
        raise ValueError(
            f"priors must have shape (..., {symbols.shape[-1]}), one per symbol, got {priors.shape}"
        )
    checks.require_positive("delta", delta)
    checks.require_positive("sigma", sigma)
    checks.require_finite("symbols", symbols)
    checks.require("priors", priors, lambda p: p >= 0, "be numbers of 0 or more")
    checks.require("priors", priors, _sums_to_one, "sum to 1")
    return checks.common_shape(
        symbols=symbols.shape[:-1], priors=priors.shape[:-1], delta=delta.shape, sigma=sigma.shape
    )


def _broadcast(*fields: AnyArray, shape: tuple[int, ...]) -> list[Array]:
    shapes = [(*shape, fields[0].shape[-1])] * 2 + [shape] * 2
    return [
        jnp.broadcast_to(field, target)
        if isinstance(field, jax.Array)
        else jax.device_put(np.broadcast_to(field, target).copy())  # Compiles nothing.
        for field, target in zip(fields, shapes, strict=True)
    ]


def checked(link: Link, name: str = "link") -> Link:
    if not isinstance(link, Link):
        raise TypeError(f"{name} must be a modjax.Link, got {type(link).__name__}")
    usable = link.__dict__.get("_checked") and (
        jax.dtypes.canonicalize_dtype(link.delta.dtype) == link.delta.dtype
    )
    return link if usable else link.replace()


def checked_with(link: Link, name: str, value: ArrayLike) -> tuple[Link, AnyArray]:
    """Check a link and an array that broadcasts against it, and give them one floating type."""
    link, array = read_with(link, name, value)
    require_broadcast(link, name, array.shape, axes_of(value))
    array = arrays.cast(array, link.delta.dtype)
    checks.require_finite(name, array)
    return link, array


def checked_samples(link: Link, name: str, value: ArrayLike) -> tuple[Link, AnyArray]:
    """`checked_with` for points of the circle, of which integers are reduced exactly."""
    link, array = read_with(link, name, value)
    require_broadcast(link, name, array.shape, axes_of(value))
    return link, as_points(name, array, link.delta, link.delta.dtype)


def read_with(link: Link, name: str, value: ArrayLike) -> tuple[Link, AnyArray]:
    """A checked link in the floating type that it and a value call for, and the value's array."""
    link = checked(link)
    (_, array), dtype = checks.as_numbers(delta=link.delta, **{name: value})
    return labelled(as_type(link, dtype), batch_axes(link)), array


def require_broadcast(link: Link, name: str, shape: tuple[int, ...], axes: Axes) -> None:
    common_axes(**{"the link": batch_axes(link), name: axes})
    checks.common_shape(**{"the link's batch": link.shape, name: shape})


def batch_axes(link: Link) -> Axes:
    """The labelled axes of the arrays that a link was made from. JAX's transforms forget them."""
    return link.__dict__.get("_axes", ())


def labelled(link: Link, axes: Axes) -> Link:
    """Note the labelled axes of a link that was just made."""
    if axes:
        object.__setattr__(link, "_axes", axes)
    return link


def as_type(link: Link, dtype: Any) -> Link:
    return link if link.delta.dtype == dtype else jax.tree.map(lambda x: x.astype(dtype), link)


def require_binary(link: Link, what: str, remedy: str) -> None:
    if link.order != 2:
        raise ValueError(f"{what} needs a binary link, got {link.order} symbols; {remedy}")


def is_valid(link: Link) -> Array:
    """Where the batch would pass the constructor's checks."""
    fields = (checks.is_finite(link.symbols) & (link.priors >= 0)).all(-1) & _sums_to_one(
        link.priors
    )
    return fields & checks.is_positive(link.delta) & checks.is_positive(link.sigma)


def with_symbols(link: Link, symbols: Array) -> Link:
    return assemble(symbols, link.priors, link.delta, link.sigma)


def with_priors(link: Link, priors: Array) -> Link:
    return assemble(link.symbols, priors, link.delta, link.sigma)


def with_equal_priors(link: Link) -> Link:
    return with_priors(link, jnp.full_like(link.priors, 1 / link.order))
