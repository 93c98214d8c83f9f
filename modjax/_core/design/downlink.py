"""The precoder with which one transmitter serves several users who cannot cooperate."""

import contextlib
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from modjax._core.design import large_downlink, small_downlink
from modjax._core.design.noise_budget import relative_noise, require_snr
from modjax._core.numerics import checks
from modjax._core.numerics.dispatch import entry_point
from modjax._core.numerics.labelled_axes import axes_of, common_axes
from modjax._core.numerics.types import ORDERINGS, ArrayLike, Ordering


class Precoder(NamedTuple):
    """The result of `design`, for `encode`. Under zero-forcing, for one channel::

        H[order] @ feedforward == gains[order, None] * feedback

    Attributes:
        feedforward: F, shape (..., antennas, users), with a column for each turn of `order`. The
            squares of its magnitudes sum to the number of users.
        feedback: B, shape (..., users, users), with rows and columns by turn. It is lower
            triangular, with ones on the diagonal.
        gains: What each user divides by, shape (..., users), in the users' own order. They are
            real and positive.
        order: The user who is encoded at each turn, shape (..., users).

    >>> mj.thp.design([[3.0, 4.0], [0.0, 1.0]], ordering="best").order.tolist()
    [1, 0]
    """

    feedforward: Array
    feedback: Array
    gains: Array
    order: Array


def design(
    H: ArrayLike, snr_db: ArrayLike | None = None, ordering: Ordering = "natural"
) -> Precoder:
    """Design a Tomlinson-Harashima precoder across users, by zero-forcing or MMSE.

    [H, √α I] = L [Q, P]

    L is lower triangular, and [Q, P] has orthonormal rows. The feedforward matrix is c Qᴴ, where c
    makes its squares sum to the number of users. The gains are c times the diagonal of L, and the
    feedback matrix is L with each row divided by its diagonal entry.

    Zero-forcing has α = 0 and c = 1, and user k is left with noise of σ / gains[k] alone. MMSE has
    α = 12σ²/Δ², and leaves some interference in return for larger gains. Those gains give the
    least squared error, so they are a little above the diagonal of HF, which would be unbiased.

    Args:
        H: The channel, real or complex, shape (..., users, antennas), in any units.
        snr_db: None for zero-forcing, which needs rows that are independent in the precision of
            `H`. For MMSE, Δ²/12σ² in dB, shape (...): the transmit power for each user over the
            noise at each receiver, both per real dimension. The channel's gain is not part of it.
        ordering: "natural" encodes the users as they are numbered. "best" takes the order with the
            largest smallest gain. It must be concrete under `jit`.

    Returns:
        A `Precoder` of the broadcast batch shape. Derivatives hold the order fixed.

    >>> H = [[3.0, 4.0], [0.0, 1.0]]
    >>> print(np.array_str(mj.thp.design(H).gains, precision=3))
    [5.  0.6]
    >>> print(np.array_str(mj.thp.design(H, ordering="best").gains, precision=3))
    [3. 1.]

    Reference: Windpassinger, Fischer, Vencel and Huber, "Precoding in multiantenna and multiuser
    communications".
    """
    if isinstance(snr_db, str):
        raise ValueError(f"snr_db must be a number, got {snr_db!r}; name an order with ordering=")
    common_axes(H=axes_of(H, 2), snr_db=axes_of(snr_db))
    best = checks.choice("ordering", ordering, ORDERINGS) == "best"
    if snr_db is None:
        [H] = checks.as_floats(["H"], H=H)
    else:
        H, snr_db = checks.as_floats(["H"], H=H, snr_db=snr_db)
    if H.ndim < 2 or 0 in H.shape[-2:]:
        raise ValueError(f"H must have shape (..., users, antennas), got {H.shape}")
    checks.require_finite("H", H)
    users, antennas = H.shape[-2:]
    if snr_db is not None:
        checks.common_shape(H=H.shape[:-2], snr_db=snr_db.shape)
        require_snr(snr_db)
        checks.require("H", H, lambda h: abs(h).max((-2, -1)) > 0, "not be all zero")
    elif users > antennas:
        raise ValueError(
            f"zero-forcing cannot serve {users} users with {antennas} antennas, as H has shape "
            "(..., users, antennas); serve fewer users, or pass snr_db for an MMSE design"
        )

    # A channel that is concrete is refused if need be, even inside the caller's jit.
    concrete = checks.is_local(H) and checks.is_local(snr_db)
    with jax.ensure_compile_time_eval() if concrete else contextlib.nullcontext():
        precoder = _design(H, None if snr_db is None else snr_db[..., None, None], best)
    _require_served(precoder, zero_forcing=snr_db is None)
    return precoder


def _require_served(precoder: Precoder, zero_forcing: bool) -> None:
    if not checks.is_local(precoder.order):
        return
    failed = np.argwhere(np.asarray(precoder.order)[..., 0] < 0)
    if len(failed):
        name = f"H[{', '.join(map(str, failed[0]))}]" if failed.size else "H"
        remedy = "pass snr_db for an MMSE design" if zero_forcing else "lower snr_db"
        raise ValueError(
            f"{name} is rank-deficient in {precoder.gains.dtype}: a user's row is zero or a "
            f"combination of the others; serve fewer users, or {remedy}"
        )


@entry_point(2)
def _design(H: Array, snr_db: Array | None, best: bool) -> Precoder:
    noise = None
    if snr_db is not None:
        H = jnp.broadcast_to(H, jnp.broadcast_shapes(H.shape, snr_db.shape))
        noise = jnp.broadcast_to(relative_noise(snr_db), (*H.shape[:-2], 1, 1))
    return Precoder(*method_for(*H.shape[-2:]).design(H, noise, best))


def method_for(users: int, antennas: int) -> ModuleType:
    """Entry by entry is far quicker, but its time to compile grows as this product."""
    return small_downlink if users**2 * antennas <= 96 and antennas <= 8 else large_downlink
