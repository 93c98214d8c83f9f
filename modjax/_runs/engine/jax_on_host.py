"""Calling JAX from host code: in float64, under our settings, and without needless compilation."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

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


@functools.cache
def cpu_options(level: int, library_fusions: bool = True, threads: bool = True) -> dict[str, Any]:
    """Level 0 compiles soonest and level 3 runs fastest, whatever XLA_FLAGS says.

    With `library_fusions`, XLA hands sums and the operations before them to a library. In XLA
    0.10.2 that is quick for long sums, but gets some kinds wrong. With `threads`, an FFT hands its
    work to XLA's other threads and waits, for ever if they all do the same.
    """
    options: dict[str, Any] = {
        "xla_backend_optimization_level": level,
        "xla_cpu_prefer_vector_width": 512,  # XLA leaves AVX-512 unused unless it is asked.
        "xla_cpu_use_fusion_emitters": level > 0,
    }
    if not library_fusions:
        options["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"
    if not threads:
        options["xla_cpu_multi_thread_eigen"] = False
    if _accepts(options):
        return options
    return {name: value for name, value in options.items() if _accepts({name: value})}


def _accepts(options: dict[str, Any]) -> bool:
    """Releases of XLA drop and rename their options."""
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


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
