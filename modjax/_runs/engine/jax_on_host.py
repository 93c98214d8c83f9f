"""Calling JAX from host code: in float64, under our settings, and without needless compilation."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from modjax._core.numerics.compiler_options import cpu_options
from modjax._core.numerics.dispatch import in_numpy, running_in

while_compiling: list[Callable[[], object]] = []
"""Chores such as slow imports. XLA compiles without the interpreter, which does them meanwhile."""


@contextlib.contextmanager
def own_settings(x64: bool = True) -> Iterator[None]:
    """Set aside what a caller has set for their own JAX code. This holds for one thread."""
    with (
        jax.enable_x64(x64),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
        jax.set_mesh(None),
    ):
        yield


def full_precision() -> contextlib.AbstractContextManager[Any]:
    """For a user's products and convolutions, unless they chose one. A GPU would keep 10 bits."""
    return jax.default_matmul_precision(jax.default_matmul_precision.value or "highest")


def on_host(function: Callable[..., Any], points: Any, *static: Any, cost: int = 1) -> Any:
    """`function(points, *static)` as NumPy arrays, for a flat batch whose rows each weigh `cost`.

    NumPy does an ordinary sweep's work before JAX could compile it. For JAX, the batch is padded to
    one of a few sizes, so that new grids reuse old compilations.
    """
    size = len(jax.tree.leaves(points)[0])
    if size <= 2**12 and size * cost <= 2**18:
        with own_settings(), running_in("numpy"):
            return jax.tree.map(np.asarray, in_numpy(lambda x: function(x, *static), points))
    padded = pad(points, bucket(size))
    with own_settings():
        results = _jitted(function, len(static))(padded, *static)
        return jax.tree.map(lambda x: np.asarray(x)[:size], results)


@functools.cache
def _jitted(function: Callable[..., Any], statics: int) -> Callable[..., Any]:
    options = cpu_options(3) if jax.default_backend() == "cpu" else None
    return jax.jit(function, static_argnums=tuple(range(1, 1 + statics)), compiler_options=options)


def bucket(size: int) -> int:
    """The power of four at or above `size`."""
    return 4 ** (((size - 1).bit_length() + 1) // 2)


def batch_size(budget: int, cost: int) -> int:
    """The largest bucket of items that fits the budget, or 1."""
    return max(1, bucket(budget // cost + 1) // 4)


def pad(tree: Any, size: int) -> Any:
    """Lengthen every array to `size` rows by repeating its last."""
    return jax.tree.map(lambda x: x[np.minimum(np.arange(size), len(x) - 1)], tree)


def rows(tree: Any, which: Any) -> Any:
    return jax.tree.map(lambda x: x[which], tree)
