"""From the users' symbols to the antennas' signals."""

import jax.numpy as jnp
from jax import Array, lax

from modjax._core.design.downlink import Precoder, method_for
from modjax._core.numerics import arrays, checks
from modjax._core.numerics.complex_parts import is_complex
from modjax._core.numerics.dispatch import entry_point
from modjax._core.numerics.labelled_axes import axes_of, common_axes
from modjax._core.numerics.types import ArrayLike
from modjax._core.wrapped.integers import as_points


def encode(precoder: Precoder, x: ArrayLike, delta: ArrayLike) -> Array:
    """Precode one symbol for each user, and give what the antennas send: F v.

    vₖ = (xₖ - Σⱼ Bₖⱼ vⱼ) mod Δ

    The users take their turns k in the precoder's `order`, and j runs over the earlier turns. Then
    `wrap((H @ sent + noise) / precoder.gains, delta)` is each user's x, plus noise. The antennas
    together send a power of about Δ²/12 for each user and real dimension.

    Args:
        precoder: From `design`. Its batch shape broadcasts against that of `x`.
        x: Real or complex symbols, shape (..., users), in the users' own order.
        delta: The modulus Δ, shape (...).

    Returns:
        Shape (..., antennas), complex if `x` or the channel is. Derivatives hold the number of
        turns of each wrap fixed.

    >>> H = np.array([[3.0, 4.0], [0.0, 1.0]])
    >>> precoder = mj.thp.design(H)
    >>> sent = mj.thp.encode(precoder, [3.0, -1.0], delta=8.0)
    >>> print(np.array_str(mj.wrap(H @ sent / precoder.gains, 8.0), precision=3))
    [ 3. -1.]
    """
    if not isinstance(precoder, Precoder):
        raise ValueError(f"precoder must come from thp.design, got {type(precoder).__name__}")
    common_axes(x=axes_of(x, 1), delta=axes_of(delta))
    (feedforward, feedback, x, exact_delta), dtype = checks.as_numbers(
        ["feedforward", "feedback", "x"],
        feedforward=precoder.feedforward,
        feedback=precoder.feedback,
        x=x,
        delta=delta,
    )
    order = arrays.read("order", precoder.order)
    batch, users = order.shape[:-1], order.shape[-1:]
    if not users or (feedback.shape, feedforward.shape[:-2] + feedforward.shape[-1:]) != (
        order.shape + users,
        order.shape,
    ):
        raise ValueError(
            f"the precoder's fields do not fit together: feedforward {feedforward.shape}, "
            f"feedback {feedback.shape}, order {order.shape}; keep their batch in front"
        )
    if x.shape[-1:] != users:
        raise ValueError(f"x must have shape (..., {users[0]}) with users last, got {x.shape}")
    checks.common_shape(precoder=batch, x=x.shape[:-1], delta=exact_delta.shape)
    feedforward, feedback, delta = (
        arrays.cast(array, dtype) for array in (feedforward, feedback, exact_delta)
    )
    checks.require_positive("delta", delta)
    x = as_points("x", x, exact_delta[..., None], dtype)
    return _encode(x, (feedforward, feedback, order), delta[..., None])


@entry_point()
def _encode(x: Array, fields: tuple[Array, Array, Array], delta: Array) -> Array:
    feedforward, feedback, order = fields
    shape = jnp.broadcast_shapes(x.shape, order.shape, delta.shape)
    if is_complex(feedforward) or is_complex(feedback):
        x = lax.complex(x.real, x.imag)
    x, delta = jnp.broadcast_to(x, shape), jnp.broadcast_to(delta, (*shape[:-1], 1))
    missing = tuple(range(len(shape) - order.ndim))
    feedforward, feedback, order = (jnp.expand_dims(field, missing) for field in fields)
    sent = method_for(*feedforward.mT.shape[-2:]).encode(feedforward, feedback, order, x, delta)
    return checks.nan_unless(checks.is_positive(delta), sent)
