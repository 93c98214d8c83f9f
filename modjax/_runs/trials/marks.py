"""A mark: an operation that holds a check of modjax's input within a traced program.

It passes through the trial's own `jit`, `vmap`, `grad` and loops. JAX's `checkify.debug_check` does
too, but `checkify` cannot read a `while_loop` under `vmap`, which our own estimators have.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from modjax._core.numerics.bad_input import Check

MARK = Primitive("bad_input")
MARK.multiple_results = True

Listener = Callable[[str], object]


def mark(check: Check, good: Array, value: Array, listener: Listener | None = None) -> None:
    """A watcher. When the mark runs on bad input, the listener gets the cause."""
    MARK.bind(good, value, check=check, listener=listener)


def say_if(bad: Array, check: Check, good: Array, value: Array, listener: Listener) -> None:
    def say(good: Array, value: Array) -> None:
        listener(check.cause(good, value))

    lax.cond(bad, lambda: jax.debug.callback(say, good, value), lambda: None)


def _run(good: Array, value: Array, *, check: Check, listener: Listener | None) -> list[Array]:
    if listener and isinstance(good, jax.core.Tracer):
        say_if(~good.all(), check, good, value, listener)
    elif listener and not good.all():
        listener(check.cause(good, value))
    return []


@functools.cache
def _effects() -> Any:
    """Those of a debugging callback, which every transformation allows and none drops."""
    return jax.make_jaxpr(lambda: jax.debug.callback(lambda: None))().effects


def _batched(arrays: Any, axes: Any, **params: Any) -> tuple[Any, Any]:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    in_front = (batching.bdim_at_front(*pair, size) for pair in zip(arrays, axes, strict=True))
    return MARK.bind(*in_front, **params), []


MARK.def_impl(_run)
MARK.def_effectful_abstract_eval(lambda *_, **__: ([], _effects()))
mlir.register_lowering(MARK, mlir.lower_fun(_run))
batching.primitive_batchers[MARK] = _batched
ad.primitive_jvps[MARK] = lambda arrays, _, **params: (MARK.bind(*arrays, **params), [])
