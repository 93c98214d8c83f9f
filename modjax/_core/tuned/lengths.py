"""Letting concrete calls with different numbers of samples share a few compiled programs."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from modjax._core.numerics import stand_ins
from modjax._core.numerics.dispatch import is_on_cpu, is_on_one_device
from modjax._core.numerics.libraries import namespace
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
    result = function(_without_compiling(_padded, y, spare))
    return _without_compiling(_cut, result, y.shape)


def _padded(y: Array, spare: int) -> Array:
    return namespace(y).pad(y.ravel(), (0, spare))


def _cut(result: Array, shape: tuple[int, ...]) -> Array:
    return result[: math.prod(shape)].reshape(shape + result.shape[1:])


def _without_compiling(change: Callable[[Any, Any], Array], x: AnyArray, size: Any) -> Array:
    """NumPy does it, if the array is in the host's memory already."""
    if not isinstance(x, Array):
        return change(x, size)
    if not is_on_cpu(x):
        return jax.jit(change, static_argnums=1)(x, size)
    return jax.device_put(change(np.asarray(x), size), x.sharding if x.committed else None)
