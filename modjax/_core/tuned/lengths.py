"""Letting concrete calls with different numbers of samples share a few compiled programs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from modjax._core.numerics import stand_ins
from modjax._core.numerics.dispatch import is_on_one_device
from modjax._core.numerics.types import AnyArray


def padded_length(length: int) -> int:
    """Powers of two up to 2¹⁷, then steps of 2¹⁶, and from 2¹⁹ on eight steps to an octave."""
    octave = 1 << (length.bit_length() - 1)
    step = max(octave // 8, min(octave, 2**16))
    return -(-length // step) * step


def with_padding(function: Callable[[AnyArray], Array], y: AnyArray, others: Any) -> Array:
    """`function(y)`, for a function that treats each sample alone, given one link in `others`."""
    spare = padded_length(y.size) - y.size
    if not (stand_ins.TUNED and spare and is_on_one_device((y, others))):
        return function(y)
    flat = _padded(y, spare) if isinstance(y, Array) else np.pad(y.ravel(), (0, spare))
    return _cut(function(flat), y.size, y.shape)


@partial(jax.jit, static_argnums=1)
def _padded(y: Array, spare: int) -> Array:
    return jnp.pad(y.ravel(), (0, spare))


@partial(jax.jit, static_argnums=(1, 2))
def _cut(result: Array, size: int, shape: tuple[int, ...]) -> Array:
    return result[:size].reshape(*shape, *result.shape[1:])
