"""Keeping all of a small loop's work inside it, where XLA compiles it as one kernel."""

from jax import Array, lax

from modjax._core.detection import crossings
from modjax._core.numerics.stand_ins import stands_in_for


@stands_in_for(crossings.newton_step)
def newton_step(shift: Array, searching: Array, problem: tuple[Array, ...]) -> tuple[Array, Array]:
    """XLA would move each constant term out of the loop, at 30 ms of compiling for each."""
    if shift.size <= 256:
        shift, problem = lax.optimization_barrier((shift, problem))
    return crossings.newton_step.__wrapped__(shift, searching, problem)  # type: ignore[attr-defined]
