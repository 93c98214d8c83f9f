"""The factorisation behind both kinds of design, for channels in any units."""

from jax import Array

from modjax._core.numerics.complex_parts import times
from modjax._core.numerics.libraries import namespace
from modjax._core.numerics.matrices import Axes, energy, identity_like, lq, peak
from modjax._core.wrapped.units import unit_scale


def to_unit(size: Array) -> Array:
    """The power of two that brings a size into [1, 2)."""
    return unit_scale(size, size)


def norm(x: Array, axis: Axes) -> Array:
    """√Σ |x|², whose squares neither overflow nor underflow. The axes are kept."""
    scale = to_unit(peak(x, axis))
    return namespace(x).sqrt(energy(times(x, scale), axis)) / scale


def triangulate(rows: Array, ridge: Array | None) -> tuple[Array, Array]:
    """L and Q in [diag(ridge), rows] = L [P, Q], where L is lower triangular.

    `ridge` has one column. Put first, it lets Q keep its digits even when it dwarfs the rows.
    """
    xp, (count, width) = namespace(rows, ridge), rows.shape[-2:]
    if ridge is not None:
        square = xp.where(identity_like(rows, bool), ridge, 0).astype(rows.dtype)
        rows = xp.concatenate([xp.broadcast_to(square, (*rows.shape[:-1], count)), rows], -1)
    lower, orthonormal = lq(rows)
    return lower, orthonormal[..., -width:]
