"""Looking samples up in small tables, of which each link of a batch has its own."""

import jax
import jax.numpy as jnp
from jax import Array

from modjax._core.tuned.compiler_hints import together

_MOST_UNROLLED = 65


def pick(table: Array, indices: Array) -> Array:
    """table[..., indices], where the table's other axes broadcast against the indices."""
    return jnp.take_along_axis(table, indices[..., None], -1, mode="clip")[..., 0]


@jax.custom_jvp
def step_function(edges: Array, values: Array, x: Array) -> Array:
    """values[..., n], where `x` exceeds n of the increasing `edges`."""
    if edges.shape[-1] > _MOST_UNROLLED:
        return pick(values, _exceeded(edges, x))
    result = values[..., 0]
    for n in range(edges.shape[-1]):  # Unlike `pick`, this vectorises.
        result = jnp.where(x > edges[..., n], values[..., n + 1], result)
    return result


@step_function.defjvp
def _step_function_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    edges, _, x = primals
    return step_function(*primals), pick(tangents[1], _exceeded(edges, x))


def _exceeded(edges: Array, x: Array) -> Array:
    """How many edges `x` exceeds, by bisection."""
    count = edges.shape[-1]
    passed = jnp.zeros_like(x, jnp.int32)
    for power in reversed(range(count.bit_length())):
        trial = jnp.minimum(passed + 2**power, count)
        [passed] = together([jnp.where(x > pick(edges, trial - 1), trial, passed)])
    return passed
