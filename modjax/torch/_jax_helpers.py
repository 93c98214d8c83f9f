"""What programs can call besides modjax's public functions: the JAX side of a link's methods."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import modjax as mj
from modjax._core.analysis.expectation import SymbolRules
from modjax._core.forms.circle import quadrature
from modjax._core.forms.torus import on_torus, symbol_rules
from modjax._core.link.batches import flattened
from modjax._core.link.link import Link, checked, is_valid, known_axis, qam_of
from modjax._core.numerics import checks
from modjax._core.numerics.complex_parts import is_complex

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
    if (axis := known_axis(link)) is not None:
        return qam_of(checked(_take(axis, places)))
    return jax.tree.map(lambda field: field[places], flattened(link))


def _factor(link: Link) -> list[Array]:
    """The fields of QAM's axis, or of any other link itself."""
    return [_field(known_axis(link) or link, name) for name in UNCONSTRAINED]


def _from_mixed(**given: Array) -> Link:
    """A link from fields and unconstrained parameters, which between them name each field once."""
    fields = {name: given.pop(name) for name in ("priors", "delta", "sigma") if name in given}
    stand_ins = {UNCONSTRAINED[name]: jnp.zeros_like(field) for name, field in fields.items()}
    return Link.from_unconstrained({**given, **stand_ins}).replace(**fields)


def _from_mixed_pairs(symbols: Array, **others: Array) -> Link:
    """The same for the parts of complex symbols, shape (..., M, 2)."""
    [pairs] = checks.as_floats(symbols=symbols)
    if pairs.shape[-1:] != (2,):
        raise ValueError(f"symbols must be pairs of reals, shape (..., M, 2), got {pairs.shape}")
    return _from_mixed(symbols=jax.lax.complex(pairs[..., 0], pairs[..., 1]), **others)


def _qam(**fields: Array) -> Link:
    return _qam_of_real(Link(**fields))


def _qam_of_real(axis: Link) -> Link:
    if is_complex(axis.symbols):
        raise ValueError("symbols must be the real levels of one axis, got complex ones")
    return qam_of(axis)


def _quadrature(link: Link) -> tuple[Array, Array, Array, Array]:
    """A real link's rule, or a complex link's `SymbolRules`; and the symbols, which tell which."""
    link = checked(link)
    indices, y, weights = symbol_rules(link) if is_complex(link.symbols) else quadrature(link)
    return weights, indices, y, link.symbols  # It is the first result that shows a bad link.


def _flagged_coordinates(lattice: mj.lattice.Lattice, x: Array) -> tuple[Array, Array]:
    """It is the first result that shows bad input, and a coordinate may rightly be -1."""
    integers = mj.lattice.coordinates(lattice, x)
    return jnp.where(integers[..., 0] == jnp.iinfo(integers.dtype).min, -1, 0), integers


HELPERS: dict[str, Callable[..., Any]] = {
    "field": _field,
    "lattice.field": lambda lattice, name: getattr(lattice, name),
    "lattice.scaled": lambda lattice, c: lattice.scaled(c),
    "lattice.dual": lambda lattice: lattice.dual(),
    "lattice.flagged_coordinates": _flagged_coordinates,
    "replace": _replace,
    "take": _take,
    "quadrature": _quadrature,
    "on_torus": lambda **rules: on_torus(SymbolRules(**rules)),
    "factor": _factor,
    "square": _qam,  # Exported graphs have this name.
    "from_mixed": _from_mixed,
    "from_mixed_pairs": _from_mixed_pairs,
    "from_mixed_axis": lambda **given: _qam_of_real(_from_mixed(**given)),
    "from_unconstrained": lambda **parameters: Link.from_unconstrained(parameters),
    "unconstrained": lambda link: [link.unconstrained()[name] for name in UNCONSTRAINED.values()],
}
