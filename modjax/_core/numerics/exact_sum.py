"""Addition that loses nothing."""

from jax import Array, lax


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded a + b and what it lacks, by Knuth's method. The first has the derivatives."""
    total = a + b
    # Were either a constant, XLA would simplify the rest to zero.
    a, b = lax.optimization_barrier(lax.stop_gradient((a, b)))
    rounded = lax.stop_gradient(total)
    from_b = rounded - a
    return total, (a - (rounded - from_b)) + (b - from_b)
