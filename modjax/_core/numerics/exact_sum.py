"""Addition that loses nothing."""

from jax import Array

from modjax._core.numerics.libraries import as_rounded, stop_gradient


def two_sum(a: Array, b: Array) -> tuple[Array, Array]:
    """The rounded a + b and its rounding error, by Knuth's method. The sum has the derivatives."""
    total = a + b
    a, b = as_rounded(stop_gradient((a, b)))
    rounded = stop_gradient(total)
    from_b = rounded - a
    return total, (a - (rounded - from_b)) + (b - from_b)
