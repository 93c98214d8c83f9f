"""Options for one outermost `jit` on a CPU. A user's settings are never changed."""

import functools
from typing import Any

import jax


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
