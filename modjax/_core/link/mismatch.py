"""A link beside its receiver: the link that a mismatched receiver assumes."""

from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jax import Array

from modjax._core.link.batches import flattened, rescaled, scaled
from modjax._core.link.field_checks import broadcast
from modjax._core.link.link import (
    Link,
    as_type,
    assemble,
    batch_axes,
    checked,
    is_valid,
    known_axis,
    qam_of,
)
from modjax._core.numerics import checks
from modjax._core.numerics.complex_parts import is_complex
from modjax._core.numerics.labelled_axes import common_axes
from modjax._core.numerics.libraries import map_in_slices

_Tree = TypeVar("_Tree")


def checked_pair(link: Link, receiver: Link | None) -> tuple[Link, Link | None]:
    """Check both, and give them one batch shape and precision."""
    link = checked(link)
    if receiver is None:
        return link, None
    receiver = checked(receiver, "receiver")
    if is_complex(receiver.symbols) != is_complex(link.symbols):
        kind = "complex" if is_complex(link.symbols) else "real"
        raise ValueError(f"receiver must be {kind}, as the link is")
    if receiver.order != link.order:
        raise ValueError(
            f"receiver must have the link's {link.order} symbols, got {receiver.order}"
        )
    common_axes(link=batch_axes(link), receiver=batch_axes(receiver))
    shape = checks.common_shape(link=link.shape, receiver=receiver.shape)
    dtype = np.promote_types(link.delta.dtype, receiver.delta.dtype)
    link, receiver = (_widened(as_type(x, dtype), shape) for x in (link, receiver))
    checks.require("receiver.delta", receiver.delta, _same_delta, "equal link.delta", link.delta)
    return link, receiver


def _widened(link: Link, shape: tuple[int, ...]) -> Link:
    if link.shape == shape:
        return link
    if (axis := known_axis(link)) is not None:
        return qam_of(_widened(axis, shape))
    fields, structure = jax.tree.flatten(link)
    return jax.tree.unflatten(structure, broadcast(*fields, shape))


def for_each_link(
    formula: Callable[[Link, Link | None], _Tree], link: Link, receiver: Link | None, cost: int
) -> _Tree:
    """A result for each link of any batch, or NaN for a bad one.

    The formula gets links along one axis, in the unit of `rescaled`. Each weighs `cost` terms.
    """
    valid, (flat, scale) = is_valid(link), rescaled(flattened(link))
    if receiver is not None:
        valid = valid & is_valid(receiver) & _same_delta(receiver.delta, link.delta)
        receiver = scaled(flattened(receiver), scale)
        receiver = assemble(receiver.symbols, receiver.priors, flat.delta, receiver.sigma)

    def finished(x: Array) -> Array:
        x = checks.nan_unless(valid.reshape(len(x), *[1] * (x.ndim - 1)), x)
        return x.reshape(link.shape + x.shape[1:])

    return jax.tree.map(
        finished, map_in_slices(lambda pair: formula(*pair), (flat, receiver), cost)
    )


def _same_delta(assumed: Array, true: Array) -> Array:
    return abs(assumed - true) <= 1e-6 * true
