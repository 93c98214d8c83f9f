"""Giving LAPACK one matrix at a time, on a CPU.

For a batch, a routine hands the matrices to XLA's threads and blocks its own until they are done.
When every thread is blocked so, the program hangs. A single matrix is factorised where it is.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax

from modjax._runs.trials import programs
from modjax._runs.trials.programs import Equation

ROUTINES = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu"),
    *("ormqr", "qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"),
}


def unbatched(equation: Equation) -> Callable[..., Any]:
    """A stand-in for a LAPACK call, which stays unbatched under `vmap`."""
    whole = functools.partial(programs.evaluate, equation)
    # Every operand has the batch in front. The first is a matrix, or else a diagonal.
    own_axes = 1 if equation.primitive.name == "tridiagonal_solve" else 2
    rank = equation.invars[0].aval.ndim - own_axes

    def in_turn(rank: int, operands: tuple[Array, ...]) -> list[Array]:
        if rank:
            return lax.map(functools.partial(in_turn, rank - 1), operands)
        return jax.custom_batching.sequential_vmap(whole)(*operands)

    return lambda *operands: lax.platform_dependent(
        *operands, cpu=lambda *x: in_turn(rank, x), default=whole
    )
