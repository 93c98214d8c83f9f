"""Checking that a function can take a link, and the arrays that come with it."""

from modjax._core.link.link import Link, as_type, batch_axes, checked, labelled
from modjax._core.numerics import arrays, checks
from modjax._core.numerics.complex_parts import is_complex
from modjax._core.numerics.labelled_axes import Axes, axes_of, common_axes
from modjax._core.numerics.types import AnyArray, ArrayLike
from modjax._core.wrapped.integers import as_points


def checked_with(link: Link, name: str, value: ArrayLike) -> tuple[Link, AnyArray]:
    """Check a link and a real array that broadcasts against it, and give them one precision."""
    link, array = _read_with(checked(link), name, value, may_be_complex=False)
    require_broadcast(link, name, array.shape, axes_of(value))
    array = arrays.cast(array, link.delta.dtype)
    checks.require_finite(name, array)
    return link, array


def checked_samples(link: Link, name: str, value: ArrayLike) -> tuple[Link, AnyArray]:
    """`checked_with` for points of the circle or torus, of which integers are reduced exactly."""
    link, array = read_samples(link, name, value)
    require_broadcast(link, name, array.shape, axes_of(value))
    return link, as_samples(link, name, array)


def read_samples(link: Link, name: str, value: ArrayLike) -> tuple[Link, AnyArray]:
    """A checked link in the precision that it and its samples call for, and their array."""
    link = checked(link)
    return _read_with(link, name, value, may_be_complex=is_complex(link.symbols))


def as_samples(link: Link, name: str, array: AnyArray) -> AnyArray:
    """What `read_samples` gave, checked, in the type of the link's symbols."""
    return arrays.cast(as_points(name, array, link.delta, link.delta.dtype), link.symbols.dtype)


def _read_with(
    link: Link, name: str, value: ArrayLike, *, may_be_complex: bool
) -> tuple[Link, AnyArray]:
    (_, array), dtype = checks.as_numbers(
        [name] * may_be_complex, delta=link.delta, **{name: value}
    )
    return labelled(as_type(link, dtype), batch_axes(link)), array


def require_broadcast(link: Link, name: str, shape: tuple[int, ...], axes: Axes) -> None:
    common_axes(**{"the link": batch_axes(link), name: axes})
    checks.common_shape(**{"the link's batch": link.shape, name: shape})


def require_binary(link: Link, what: str, remedy: str) -> None:
    if link.order != 2:
        raise ValueError(f"{what} needs a binary link, got {link.order} symbols; {remedy}")
