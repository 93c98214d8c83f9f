"""Ways to steer XLA's compiler for CPUs. None of them changes what is computed."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_Result = TypeVar("_Result")


def together(arrays: Sequence[Array]) -> list[Array]:
    """Compute floats or unsigned integers of one shape in a single loop, without derivatives.

    On a CPU, XLA otherwise repeats their common work in each loop that reads one of them. Only a
    reduction may have several results there, so this takes the larger of each and itself.
    """

    def stored(*arrays: Array) -> list[Array]:
        return lax.reduce(
            [jnp.broadcast_to(x, (2, *x.shape)) for x in arrays],
            [np.array(-np.inf if x.dtype.kind == "f" else 0, x.dtype) for x in arrays],
            lambda first, second: list(map(lax.max, first, second)),
            (0,),
        )

    return lax.platform_dependent(*arrays, cpu=stored, default=lambda *arrays: list(arrays))


def apart(function: Callable[..., _Result], *arguments: Any) -> _Result:
    """`function(*arguments)`, which a CPU does not fuse with what comes before or after it.

    XLA drops an optimisation barrier before it fuses, but keeps a branch that depends on one.
    """
    return shortcut(lax.optimization_barrier(np.True_), function, function, *arguments)


def shortcut(
    applies: Array, quick: Callable[..., _Result], general: Callable[..., _Result], *arguments: Any
) -> _Result:
    """`general(*arguments)`, by way of `quick` on a CPU if that `applies` everywhere.

    A GPU takes no shortcut, since it would wait for the host to choose.
    """
    on_cpu = lax.platform_dependent(cpu=lambda: True, default=lambda: False)
    return lax.cond(_everywhere(applies) & on_cpu, quick, general, *arguments)


@jax.custom_batching.custom_vmap
def _everywhere(flags: Array) -> Array:
    return flags.all()


@_everywhere.def_vmap
def _everywhere_in_batch(size: int, batched: list[bool], flags: Array) -> tuple[Array, bool]:
    # With a flag for each member of the batch, `cond` would run both of its branches.
    return _everywhere(flags), False
