"""From bits to the indices of symbols, and back."""

from jax import Array

from modjax._core.link import labels as labelling
from modjax._core.link.labels import checked_labels
from modjax._core.link.link import Link, checked
from modjax._core.numerics import checks
from modjax._core.numerics.dispatch import entry_point
from modjax._core.numerics.types import ArrayLike

_converting = entry_point(small=lambda values, _: values.size <= 2**16, samples=[0])
_to_indices, _to_bits = map(_converting, (labelling.bits_to_indices, labelling.indices_to_bits))


def bits_to_indices(link: Link, bits: ArrayLike, labels: ArrayLike | None = None) -> Array:
    """The symbol whose label is each group of bits.

    Args:
        link: A link whose order M is a power of two. Nothing else about it matters.
        bits: Zeros and ones of shape (..., log2 M), most significant first as in `bit_llrs`.
        labels: As in `bit_llrs`; Gray labels by default.

    Returns:
        Indices of shape (...), for `modulate`; -1 where a traced input is bad.

    >>> mj.bits_to_indices(mj.pam(4, delta=8.0, sigma=0.5), [[0, 1], [1, 0]]).tolist()
    [1, 3]
    """
    order = checked(link).order
    labels, bits = checked_labels(labels, order), checks.as_array("bits", bits)
    width = order.bit_length() - 1
    if bits.shape[-1:] != (width,):
        raise ValueError(
            f"bits must have shape (..., {width}) for {order} symbols, got {bits.shape}"
        )
    checks.require("bits", bits, lambda bit: checks.is_index(bit, 2), "be 0 or 1")
    return _to_indices(bits, labels)


def indices_to_bits(link: Link, indices: ArrayLike, labels: ArrayLike | None = None) -> Array:
    """The bits of each symbol's label: the inverse of `bits_to_indices`.

    Args:
        link: A link whose order M is a power of two. Nothing else about it matters.
        indices: Whole numbers from 0 to M - 1, of any shape (...).
        labels: As in `bit_llrs`; Gray labels by default.

    Returns:
        Integers of shape (..., log2 M), most significant first; -1 where a traced input is bad.

    >>> mj.indices_to_bits(mj.pam(4, delta=8.0, sigma=0.5), [1, 3]).tolist()
    [[0, 1], [1, 0]]
    """
    order = checked(link).order
    labels, indices = checked_labels(labels, order), checks.as_array("indices", indices)
    checks.require_index("indices", indices, order)
    return _to_bits(indices, labels)
