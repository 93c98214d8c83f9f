"""Derivatives of a root, whatever search found it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from modjax._core.numerics.libraries import custom_jvp

Rising = Callable[[Array, Any], Array]
"""A function of x and some parameters, which rises with x and treats each entry by itself."""


def _derivative(rising: Rising, primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The implicit function theorem."""
    root, parameters = as_root(rising, *primals), primals[1]
    _, slope = jax.jvp(lambda x: rising(x, parameters), (root,), (jnp.ones_like(root),))
    _, drift = jax.jvp(lambda moved: rising(root, moved), (parameters,), (tangents[1],))
    return root, -drift / jnp.where(slope > 0, slope, 1.0)


@custom_jvp(_derivative, 0)
def as_root(rising: Rising, root: Array, parameters: Any) -> Array:
    """`root`, with the derivatives of every order that keep `rising(root, parameters)` at 0."""
    return root
