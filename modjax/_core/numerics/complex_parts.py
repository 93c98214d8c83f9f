"""Complex arrays as two real ones, whose arithmetic keeps a NaN or a rounding error to its part."""

from collections.abc import Callable
from functools import wraps
from typing import Any, Concatenate, ParamSpec

import numpy as np
from jax import Array

from modjax._core.numerics.libraries import as_complex
from modjax._core.numerics.types import AnyArray

_Rest = ParamSpec("_Rest")


def is_complex(array: AnyArray) -> bool:
    return getattr(array.dtype, "kind", None) == "c"


def complex_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The complex type of the same precision."""
    return np.promote_types(dtype, np.complex64)


def parts(array: Array) -> list[Array]:
    """The real and imaginary parts, or a real array alone."""
    return [array.real, array.imag] if is_complex(array) else [array]


def joined(pieces: list[Array]) -> Array:
    """The inverse of `parts`."""
    return as_complex(*pieces) if len(pieces) == 2 else pieces[0]


def partwise(
    function: Callable[Concatenate[Array, _Rest], Array],
) -> Callable[Concatenate[Array, _Rest], Array]:
    """Let a function of real numbers take a complex first argument, one part at a time."""

    @wraps(function)
    def on_parts(x: Array, /, *rest: _Rest.args, **named: _Rest.kwargs) -> Array:
        return joined([function(part, *rest, **named) for part in parts(x)])

    return on_parts


@partwise
def times(x: Array, factor: Array) -> Array:
    """x · factor for a real factor, also under JAX's strict rules of promotion."""
    return x * factor
