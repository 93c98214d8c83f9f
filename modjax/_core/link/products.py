"""Computing a link from `qam` as the real link of its axes, for as long as it is their product.

Such a link carries a mark through JAX's transforms, but so does one that an optimiser has moved.
Where JAX rebuilt a link from its leaves, the values therefore have the last word.
"""

from collections.abc import Callable
from functools import reduce
from operator import and_
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from modjax._core.link import square_grids
from modjax._core.link.batches import aligned
from modjax._core.link.link import Link, assemble, is_marked_square, is_planar, known_axis
from modjax._core.numerics import checks
from modjax._core.numerics.complex_parts import parts
from modjax._core.numerics.dispatch import entry_point
from modjax._core.tuned.compiler_hints import either

Form = Callable[..., Array]
"""A compiled function of links and arrays."""


def by_form(on_axis: Form, in_general: Form, *arguments: Any) -> Array:
    """`on_axis`, with each link's real axis in its place, if all are products; or `in_general`."""
    links = _links(arguments)
    if not all(map(is_marked_square, links)):
        return in_general(*arguments)
    if any(known_axis(link) is None for link in links):
        return _by_values(on_axis, in_general, *arguments)
    return on_axis(*_with_links(known_axis, arguments))


def _links(arguments: tuple[Any, ...]) -> list[Link]:
    return [x for x in arguments if isinstance(x, Link)]


def _with_links(change: Callable[[Link], Any], arguments: tuple[Any, ...]) -> list[Any]:
    return [change(x) if isinstance(x, Link) else x for x in arguments]


def required_axis(link: Link, what: str, remedy: str, name: str = "link") -> Link:
    """The real link of each axis, where nothing else will do. A traced one is NaN if it is none."""
    if (axis := known_axis(link)) is not None:
        return axis
    if is_marked_square(link):
        return _axis_by_values(link)
    kind = "complex, and not as qam made it" if is_planar(link) else "real"
    raise ValueError(
        f"{what} has an exact form only for real links and for those of qam, with the symbols and "
        f"priors that it gave them. This {name} is {kind}; {remedy}"
    )


def on_both_axes(formula: Form, axis: Link, y: Array, *arrays: Any) -> Array:
    """A real link's formula for each part of `y`, along a new first axis."""
    axis, y = aligned(axis, y)
    return formula(axis, jnp.stack(parts(checks.nan_unless(checks.is_finite(y), y))), *arrays)


@entry_point()
def _axis_by_values(link: Link) -> Link:
    levels = checks.nan_unless(_is_grid(link)[..., None], square_grids.axis_levels(link.symbols))
    return assemble(levels, square_grids.axis_priors(link.priors), link.delta, link.sigma)


def _is_grid(link: Link) -> Array:
    return square_grids.is_grid(*lax.stop_gradient((link.symbols, link.priors)))


@entry_point(0, 1)
def _by_values(on_axis: Form, in_general: Form, *arguments: Any) -> Array:
    verdicts = (_is_grid(x) & _hold_still(x.symbols, x.priors) for x in _links(arguments))
    return either(
        reduce(and_, verdicts),
        lambda: on_axis(*_with_links(_axis_by_values, arguments)),
        lambda: in_general(*arguments),
    )


@jax.custom_jvp
def _hold_still(symbols: Array, priors: Array) -> Array:
    """False if they are being differentiated. One symbol cannot move alone in a product."""
    return jnp.array(True)


def _hold_still_jvp(primals: Any, tangents: Any) -> tuple[Array, Any]:
    still = all(isinstance(tangent, SymbolicZero) for tangent in tangents)
    return jnp.array(still), np.zeros((), jax.dtypes.float0)


_hold_still.defjvp(_hold_still_jvp, symbolic_zeros=True)
