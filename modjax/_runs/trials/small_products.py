"""Writing out a trial's small complex matrix products, for each of which a CPU calls a library."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from modjax._runs.trials.programs import Equation

_MOST_TERMS, _MOST_PRODUCTS = 8, 64
_COMPLEX = [{jnp.dtype("complex64")}, {jnp.dtype("complex128")}]


def written_out(equation: Equation) -> Callable[..., Array] | None:
    """A stand-in for such a product, of elementwise operations, which XLA fuses."""
    if _is_small(equation):
        return partial(_product, equation.params["dimension_numbers"])
    return None


def _is_small(equation: Equation) -> bool:
    values: list[Any] = [x.aval for x in (*equation.invars, *equation.outvars)]
    (summed, _), (batch, _) = equation.params["dimension_numbers"]
    if len(summed) != 1 or {x.dtype for x in values} not in _COMPLEX:
        return False
    terms, count = values[0].shape[summed[0]], math.prod(values[2].shape[len(batch) :])
    return 0 < terms <= _MOST_TERMS and terms * count <= _MOST_PRODUCTS


def _product(dimensions: Any, a: Array, b: Array) -> Array:
    (summed_a, summed_b), (batch_a, batch_b) = dimensions
    lead = 1 + len(batch_a)
    a = jnp.moveaxis(a, (*summed_a, *batch_a), range(lead))
    b = jnp.moveaxis(b, (*summed_b, *batch_b), range(lead))
    rank = a.ndim + b.ndim - lead
    a, b = lax.expand_dims(a, range(a.ndim, rank)), lax.expand_dims(b, range(lead, a.ndim))
    return reduce(lax.add, map(lax.mul, a, b))
