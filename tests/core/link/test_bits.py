import jax
import numpy as np
import pytest

import modjax as mj

LINK = mj.pam(8, 16.0, 0.1)
GRAY = ["000", "001", "011", "010", "110", "111", "101", "100"]


def test_the_default_labels_are_grays():
    bits = [[int(digit) for digit in label] for label in GRAY]
    assert mj.indices_to_bits(LINK, range(8)).tolist() == bits
    for kind in (int, bool, np.uint8, np.float32):
        assert mj.bits_to_indices(LINK, np.array(bits, kind)).tolist() == list(range(8))


def test_bit_llrs_recover_the_bits_under_any_labels():
    rng = np.random.default_rng(0)
    bits, labels = rng.integers(2, size=(5, 40, 3)), rng.permutation(8)
    indices = mj.bits_to_indices(LINK, bits, labels)
    np.testing.assert_array_equal(labels[indices], bits @ [4, 2, 1])
    np.testing.assert_array_equal(mj.indices_to_bits(LINK, indices, labels), bits)
    np.testing.assert_array_equal(mj.bit_llrs(LINK, mj.modulate(LINK, indices), labels) < 0, bits)


def test_bad_values_raise_or_give_minus_one():
    bits, indices = (
        np.array([[0, 0, 1], [0, 2, 0], [0.5, 0, 0], [np.nan] * 3]),
        np.array([1, 8, -1]),
    )
    assert jax.jit(mj.bits_to_indices)(LINK, bits).tolist() == [1, -1, -1, -1]
    assert jax.jit(mj.indices_to_bits)(LINK, indices)[:, 2].tolist() == [1, -1, -1]
    assert jax.jit(mj.bits_to_indices)(LINK, bits[0], np.zeros(8, int)) == -1
    with pytest.raises(ValueError, match=r"bits must be 0 or 1, got 2.0 at index \(1, 1\)"):
        mj.bits_to_indices(LINK, bits)
    with pytest.raises(ValueError, match="indices must be whole numbers from 0 to 7, got 8"):
        mj.indices_to_bits(LINK, indices)
    with pytest.raises(ValueError, match=r"bits must have shape \(..., 3\) for 8 symbols"):
        mj.bits_to_indices(LINK, [0, 1, 1, 0, 0, 1])
