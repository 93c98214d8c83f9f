"""What programs can call besides modjax's public functions: the JAX side of a link's methods."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from modjax._core.analysis.expectation import quadrature
from modjax._core.link.batches import flattened
from modjax._core.link.link import Link, checked, is_valid
from modjax._core.numerics import checks

UNCONSTRAINED = {
    "symbols": "symbols",
    "priors": "logits",
    "delta": "log_delta",
    "sigma": "log_sigma",
}
"""Each field of a link, and its name among the unconstrained parameters."""


def _field(link: Link, name: str) -> Array:
    field = getattr(link, name)
    valid = jnp.expand_dims(is_valid(link), range(len(link.shape), field.ndim))
    return checks.nan_unless(valid, field)


def _replace(link: Link, shape: tuple[int, ...], **fields: Array) -> Link:
    """`shape` is the batch that earlier replacements left, which later ones never shrink."""
    link = link.replace(**fields)
    shape = checks.common_shape(**{"the link's batch": shape, "the new fields": link.shape})
    return link.replace(delta=jnp.broadcast_to(link.delta, shape))


def _take(link: Link, places: Array) -> Link:
    return jax.tree.map(lambda field: field[places], flattened(link))


def _from_mixed(**given: Array) -> Link:
    """A link from fields and unconstrained parameters, which between them name each field once."""
    fields = {name: given.pop(name) for name in ("priors", "delta", "sigma") if name in given}
    stand_ins = {UNCONSTRAINED[name]: jnp.zeros_like(field) for name, field in fields.items()}
    return Link.from_unconstrained({**given, **stand_ins}).replace(**fields)


def _quadrature(link: Link) -> tuple[Array, Array, Array]:
    indices, y, weights = quadrature(checked(link))
    return weights, indices, y  # It is the first result that shows a bad link.


HELPERS: dict[str, Callable[..., Any]] = {
    "field": _field,
    "replace": _replace,
    "take": _take,
    "quadrature": _quadrature,
    "from_mixed": _from_mixed,
    "from_unconstrained": lambda **parameters: Link.from_unconstrained(parameters),
    "unconstrained": lambda link: [link.unconstrained()[name] for name in UNCONSTRAINED.values()],
}
