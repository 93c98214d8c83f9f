"""Running a trial's `pure_callback`s one at a time, and in the caller's precision.

XLA may run callbacks on several threads of its own, which a `with jax.enable_x64()` does not reach.
JAX would round their 64-bit arrays there, so those travel as 32-bit words.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from modjax._core.numerics.types import HostArray
from modjax._runs.trials import programs
from modjax._runs.trials.programs import Equation, Program

_WIDE = ("int64", "uint64", "float64", "complex128")


def in_turn(lock: AbstractContextManager[Any], equation: Equation) -> Callable[..., Any]:
    """A stand-in for a callback. It keeps the precision that holds now."""
    x64, function = jax.enable_x64.value, equation.params["callback"]
    given, wanted = (
        [x.dtype for x in programs.types(side)] for side in (equation.invars, equation.outvars)
    )

    def on_host(*arrays: Array) -> list[HostArray]:
        with lock, jax.enable_x64(x64):
            results = function(*map(_argument, arrays, given))
            return [_result(*pair) for pair in zip(results, wanted, strict=True)]

    def stand_in(*operands: Array) -> list[Array]:
        shapes = [jax.eval_shape(_to_words, x) for x in programs.types(equation.outvars)]
        method = equation.params["vmap_method"]
        results = jax.pure_callback(on_host, shapes, *map(_to_words, operands), vmap_method=method)
        return list(map(_from_words, results, wanted))

    return stand_in


def take_batches(program: Program) -> bool:
    """Whether each callback is called once for a batch of trials, and not once for each trial."""
    for equation in programs.body(program).eqns:
        method = equation.params.get("vmap_method") or ""
        if "callback" in equation.primitive.name and method not in ("expand_dims", "broadcast_all"):
            return False
        if not all(map(take_batches, programs.inner_programs(equation.params))):
            return False
    return True


def _argument(array: Array, dtype: np.dtype[Any]) -> Array:
    if dtype.name not in _WIDE:
        return array
    return jax.device_put(np.ascontiguousarray(array).view(dtype)[..., 0])


def _result(value: Any, dtype: np.dtype[Any]) -> HostArray:
    """A copy, since the next callback may write to the same buffer."""
    found = jax.dtypes.canonicalize_dtype(np.asarray(value).dtype)
    if found != dtype:
        raise TypeError(f"a callback returned {found}, but was declared to return {dtype}")
    array = np.array(np.asarray(value), dtype, order="C")
    return array[..., None].view(np.uint32) if dtype.name in _WIDE else array


def _to_words(x: Array) -> Array:
    if x.dtype.name == "complex128":
        return jnp.concatenate([_to_words(x.real), _to_words(x.imag)], -1)
    return lax.bitcast_convert_type(x, np.uint32) if x.dtype.name in _WIDE else x


def _from_words(words: Array, dtype: np.dtype[Any]) -> Array:
    if dtype.name == "complex128":
        return lax.complex(*(_from_words(x, np.dtype(float)) for x in jnp.split(words, 2, -1)))
    return lax.bitcast_convert_type(words, dtype) if dtype.name in _WIDE else words
