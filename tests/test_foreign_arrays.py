"""Integers, masks, labelled axes and other libraries' arrays keep their meaning, or are refused."""

import pickle
from fractions import Fraction

import array_api_strict
import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from calls import CALLS

import modjax as mj

PERIODIC = (
    *("wrap", "logpdf", "pdf", "score", "precode", "binary", "pam", "transmit"),
    *("llr", "log_posterior", "bit_llrs", "decide", "estimate_prior"),
)
TAKE_ARRAYS = (*PERIODIC, "cdf", "log_arc_probability", "sigma_at_snr")
Y = np.array([1, -2, 0], np.float32)


def usual_link():
    return mj.Link([-1, 2], [0.25, 0.75], 8, 1)


def wrapped(x, delta):
    period = Fraction(delta)
    return float((x + period / 2) % period - period / 2)


@pytest.mark.parametrize("kind", [np.int8, np.int32, np.uint32, np.int64, np.uint64, object])
def test_wrap_reduces_integers_exactly(dtype, kind):
    low, high = (-(2**200), 2**200) if kind is object else (np.iinfo(kind).min, np.iinfo(kind).max)
    values = [low, low + 1, high, high - 2, high // 2, high // 3, 0, 5, max(low, -3)]
    x = np.array(values, kind)
    on_device = kind is not object and jax.dtypes.canonicalize_dtype(kind) == kind
    for delta in (4, 3329, 0.75, 2**31 - 1, 2**32 - 5, 2**32, 2.0**32, 2**64):
        results = [mj.wrap(x, delta), mj.wrap(values, delta)]
        if on_device:
            results.append(jax.jit(lambda x, delta=delta: mj.wrap(x, delta))(x))
        if on_device and delta < 2**31:
            results.append(jax.jit(mj.wrap)(x, delta))
        # The remainder is rounded once it is too large for a float, and may then cross the seam.
        want = mj.wrap(np.array([wrapped(value, delta) for value in values], dtype), float(delta))
        for got in results:
            np.testing.assert_allclose(got, want, rtol=0 if delta < 2**24 else np.finfo(dtype).eps)


def test_small_cases_of_large_integers():
    assert mj.wrap(123456789, 3329) == 824
    assert mj.wrap(np.uint32(2**32 - 3), 2**32) == -3
    assert mj.wrap(10**400 + 1, 4.0) == 1
    assert mj.decide(mj.Link([0, 1, 2, 3], [0.25] * 4, 4, 0.1), 2**24 + 1) == 1
    assert jax.grad(lambda delta: mj.wrap(2**24 + 1, delta))(4.0) == -(2**22)
    chex.assert_trees_all_equal(mj.pam(16, 2**64, 2**55), mj.pam(16, 2.0**64, 2.0**55), strict=True)
    for make in (mj.Link, jax.jit(mj.Link)):
        assert make(np.array([6, 2**24 + 1]), None, 4, 1).symbols.tolist() == [6, 1]
    with pytest.raises(ValueError, match="delta must be positive and finite in float32, got inf"):
        mj.binary(10**400, 1)


@pytest.mark.parametrize("name", PERIODIC)
def test_whole_turns_of_an_integer_sample_change_nothing(name):
    call, link, near = CALLS[name], usual_link(), Y.astype(np.int64)
    for far in (near + 2**60, [n + 2**90 for n in near.tolist()]):
        chex.assert_trees_all_close(call(link, far), call(link, Y), rtol=1e-6)
    far = jnp.asarray(near - 2**30)
    chex.assert_trees_all_close(call(link, far), call(link, jnp.asarray(Y)), rtol=1e-6)


class OnlyDLPack:
    def __init__(self, values):
        array = np.array(values, np.float32)
        self.__dlpack__, self.__dlpack_device__ = array.__dlpack__, array.__dlpack_device__


def as_pandas(values):
    return pd.Series(values, dtype="Float32") if np.ndim(values) else values


@pytest.mark.parametrize("name", TAKE_ARRAYS)
def test_any_librarys_arrays_are_read_but_a_mask_is_refused(name):
    call, usual = CALLS[name], CALLS[name](usual_link(), Y)
    for convert in (array_api_strict.asarray, OnlyDLPack, as_pandas, xr.DataArray, np.ma.array):
        link = mj.Link(*map(convert, ([-1.0, 2.0], [0.25, 0.75], 8.0, 1.0)))
        chex.assert_trees_all_equal(call(link, convert(Y.tolist())), usual)
    masked = np.ma.masked_equal([1, -9999, 0], -9999)
    for samples in (masked, [masked, masked], list(masked)):
        with pytest.raises(ValueError, match="masked entries"):
            call(usual_link(), samples)


A, B = (xr.DataArray([1.0, 2.0], dims=name) for name in "ab")


@pytest.mark.parametrize(
    "call",
    [
        lambda a, b: mj.wrap(a, b),
        lambda a, b: mj.wrapped_normal.logpdf(a, 5.0, b),
        lambda a, b: mj.wrapped_normal.sample(jax.random.key(0), 3, a, b),
        lambda a, b: mj.precode(a.expand_dims("time", -1), [1.0], b),
        lambda a, b: mj.binary(a, b),
        lambda a, b: mj.pam(4, a, b),
        lambda a, b: mj.Link((a * xr.DataArray([0, 1, 2], dims="symbol")), delta=5.0, sigma=b),
        lambda a, b: mj.binary(a, 1.0).replace(sigma=b),
        lambda a, b: mj.llr(mj.binary(a, 1.0), b),
        lambda a, b: mj.sigma_at_snr(mj.pam(4, a, 1.0).replace(sigma=2.0), b),
        lambda a, b: mj.estimate_prior(mj.binary(a, 1.0), b.expand_dims("sample"), axis=0),
        lambda a, b: mj.error_probability(mj.binary(5.0, a), receiver=mj.binary(5.0, b)),
    ],
)
def test_different_dimensions_are_not_paired(call):
    with pytest.raises(
        ValueError, match=r"dimension '[ab]' of .* dimension '[ab]' .*xarray\.broadcast"
    ):
        call(A, B)
    jax.eval_shape(lambda: (call(A, A), call(*xr.broadcast(A, B))))


def test_labels_in_another_order_are_not_paired():
    column, array = pd.Series([1.0, 2.0]), A.assign_coords(a=[10, 20])
    for values in (column, array):
        with pytest.raises(ValueError, match="labels in different places"):
            mj.binary(values, values[::-1])
    assert b"modjax._core" not in pickle.dumps(mj.binary(array, array))


def test_integers_in_the_other_byte_order():
    link, indices = mj.pam(4, 8.0, 1.0), np.array([0, 1, 3], ">i4")
    assert mj.modulate(link, indices).tolist() == [-3, -1, 3]
    bits = mj.indices_to_bits(link, indices)
    assert bits.tolist() == [[0, 0], [0, 1], [1, 0]]
    assert mj.bits_to_indices(link, np.asarray(bits).astype(">i2")).tolist() == [0, 1, 3]


def test_a_lazy_view_of_a_tensor_keeps_its_sign():
    torch = pytest.importorskip("torch")
    assert mj.wrap(torch.tensor([1 + 0.5j]).conj().imag, 8.0).tolist() == [-0.5]
    assert mj.wrap(torch.tensor([1 + 0.5j]).conj(), 8.0).tolist() == [1 - 0.5j]
