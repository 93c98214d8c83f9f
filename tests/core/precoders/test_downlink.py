"""Precoding across users. NumPy applies every channel, and its designs use Cholesky's factors."""

import itertools
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_binomial
from jax.test_util import check_grads
from scipy import stats

import modjax as mj

DELTA = 8.0
SMALL, LARGE = (3, 3), (5, 9)
"""Users and antennas that are computed entry by entry, and by whole matrices."""
BATCH = 40


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


def draw(seed, shape, kind=complex):
    parts = np.random.default_rng(seed).normal(size=(2, *shape))
    return parts[0] if kind is float else (parts[0] + 1j * parts[1]) / np.sqrt(2)


def rounded(array, dtype):
    return array.astype(np.result_type(dtype, np.complex64) if np.iscomplexobj(array) else dtype)


def wide(array):
    return np.asarray(array).astype(np.result_type(array.dtype, np.float64))


def wrap(y):
    return y - DELTA * np.round(y / DELTA)


def estimates(H, precoder, x, noise=0):
    sent = wide(mj.thp.encode(precoder, x, DELTA))
    return ((wide(H) @ sent[..., None])[..., 0] + noise) / wide(precoder.gains)


def reference(H, snr_db=None):
    """Feedforward, feedback and gains in the natural order."""
    H, users = wide(H), H.shape[-2]
    ridge = 0 if snr_db is None else 10 ** (-snr_db / 10)
    lower = np.linalg.cholesky(H @ H.conj().mT + ridge * np.eye(users))
    beams, pivots = np.linalg.solve(lower, H).conj().mT, np.einsum("...kk->...k", lower).real
    boost = np.sqrt(users) / np.linalg.norm(beams, axis=(-2, -1))[..., None]
    return beams * boost[..., None], lower / pivots[..., None], pivots * boost


def with_singular_values(seed, shape, smallest):
    left, _, right = np.linalg.svd(draw(seed, (BATCH, *shape)), full_matrices=False)
    return left * np.geomspace(1, smallest, shape[0]) @ right


traced_design = jax.jit(mj.thp.design, static_argnums=2)


@pytest.mark.parametrize(
    ("shape", "kind", "snr_db"),
    [
        *((SMALL, complex, None), (LARGE, complex, None), ((3, 2), float, 10.0)),
        *(slow((9, 5), complex, 10.0), slow((1, 1), complex, 0.0), slow((2, 3), float, None)),
    ],
)
def test_the_design_and_the_encoder_are_the_textbook_ones(dtype, library, shape, kind, snr_db):
    H, tolerance = rounded(draw(0, (BATCH, *shape), kind), dtype), 2000 * np.finfo(dtype).eps
    precoder, (beams, feedback, gains) = mj.thp.design(H, snr_db), reference(H, snr_db)
    for got, want in zip(precoder, (beams, feedback, gains), strict=False):
        np.testing.assert_allclose(got, want, rtol=tolerance, atol=tolerance)
    assert (precoder.feedforward.dtype, precoder.gains.dtype) == (H.dtype, dtype)

    x = rounded(3 * draw(1, (2, BATCH, shape[0])), dtype)
    v = np.zeros(x.shape, complex)
    for k in range(shape[0]):
        v[..., k] = wrap(x[..., k] - (feedback[..., k, :] * v).sum(-1))
    sent = mj.thp.encode(precoder, x, DELTA)
    np.testing.assert_allclose(sent, (beams @ v[..., None])[..., 0], atol=DELTA * tolerance)


@pytest.mark.slow
def test_zero_forcing_in_rayleigh_fading_has_the_published_errors_and_gains():
    count, link = 400_000, mj.qam(16, DELTA, 0.3)
    H = rounded(draw(2, (count, 4, 4)), np.float32)
    x = np.asarray(link.symbols)[np.random.default_rng(3).integers(16, size=(count, 4))]
    precoder = mj.thp.design(H)
    error = wrap(estimates(H, precoder, x, 0.3 * np.sqrt(2) * draw(4, x.shape)) - x)
    wrong = np.maximum(abs(error.real), abs(error.imag)) > 1
    assert_binomial(wrong.sum(0), count, [3.09658e-4, 2.25991e-3, 0.0168040, 0.127524])
    for k, gains in enumerate(wide(precoder.gains).T):
        assert stats.kstest(gains**2, stats.gamma(4 - k).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("shape", "kind", "snr_db"),
    [
        (SMALL, float, None),
        (LARGE, complex, 3.0),
        slow(LARGE, float, None),
        slow((4, 3), complex, 3.0),
    ],
)
def test_no_order_has_a_larger_smallest_gain_than_the_best(shape, kind, snr_db):
    strengths = 2 ** draw(6, (BATCH, shape[0], 1), float)
    H = rounded(strengths * draw(5, (BATCH, *shape), kind), np.float32)
    best = mj.thp.design(H, snr_db, "best")
    shuffled = H[:, list(itertools.permutations(range(shape[0])))]
    for gains in (reference(shuffled, snr_db)[2], mj.thp.design(shuffled, snr_db).gains):
        np.testing.assert_allclose(best.gains.min(-1), gains.min(-1).max(-1), rtol=1e-4)

    order = np.asarray(best.order)
    beams, feedback, gains = reference(np.take_along_axis(H, order[..., None], 1), snr_db)
    np.testing.assert_allclose(np.take_along_axis(wide(best.gains), order, 1), gains, rtol=1e-4)
    np.testing.assert_allclose(best.feedforward, beams, atol=1e-4)
    np.testing.assert_allclose(best.feedback, feedback, rtol=1e-3, atol=1e-3)
    if snr_db is None:
        x = rounded(draw(7, order.shape, kind), np.float32)
        np.testing.assert_allclose(wrap(estimates(H, best, x) - x), 0, atol=1e-3)


def test_mmse_sends_the_nominal_power_and_leaves_the_least_squared_error():
    H, snr_db, count = draw(8, (3, 2), float), 10.0, 200_000
    x = np.random.default_rng(9).uniform(-DELTA / 2, DELTA / 2, (count, 3))
    precoder, power = mj.thp.design(H, snr_db), DELTA**2 / 12
    sent = wide(mj.thp.encode(precoder, x, DELTA))
    assert (sent**2).sum(-1).mean() == pytest.approx(3 * power, rel=0.01)
    F, B, gains = map(wide, precoder[:3])
    errors = (abs(H @ F / gains[:, None] - B) ** 2).sum(-1) + 0.1 / gains**2
    # The criterion: the sum of the errors before the gains is α times the number of users.
    pivots = np.diag(np.linalg.cholesky(H @ H.T + 0.1 * np.eye(3)))
    assert (errors * pivots**2).sum() == pytest.approx(3 * 0.1, rel=1e-4)


@pytest.mark.parametrize("shape", [SMALL, LARGE])
def test_ill_conditioned_channels_leave_only_rounding_errors(dtype, library, shape):
    eps = np.finfo(dtype).eps
    H = rounded(with_singular_values(10, shape, 20 * eps), dtype)
    F, B, gains = map(wide, mj.thp.design(H)[:3])
    assert abs(wide(H) @ F - gains[..., None] * B).max() < 8 * eps
    assert abs(F.conj().mT @ F - np.eye(shape[0])).max() < 8 * eps


@pytest.mark.parametrize("shape", [SMALL, LARGE])
def test_each_user_may_have_any_units(shape):
    H = rounded(draw(11, (BATCH, *shape)), np.float32)
    units = np.resize(np.float32([2**-70, 2**50, 1]), (shape[0], 1))
    usual, scaled = mj.thp.design(H), mj.thp.design(H * units)
    np.testing.assert_array_equal(scaled.feedforward, usual.feedforward)
    np.testing.assert_array_equal(scaled.gains, np.asarray(usual.gains) * units[:, 0])


@pytest.mark.parametrize("shape", [(3, 2), slow((9, 5))])
@pytest.mark.parametrize(("unit", "snr_db"), [(1e-20, 410.0), (1e15, -290.0), (1e-20, 10.0)])
def test_mmse_takes_any_units_and_any_weakness(shape, unit, snr_db):
    H = rounded(unit * draw(12, (BATCH, *shape), float), np.float32)
    precoder, (beams, _, gains) = mj.thp.design(H, snr_db), reference(H, snr_db)
    np.testing.assert_allclose(precoder.gains, gains, rtol=1e-4)
    np.testing.assert_allclose(precoder.feedforward, beams, atol=1e-4)


@pytest.mark.parametrize("shape", [SMALL, LARGE])
def test_a_rounded_combination_of_rows_is_refused(dtype, library, shape):
    H = draw(13, (BATCH, *shape))
    # With unequal weights, no pivot is as small as a rounding error.
    weights = draw(14, (BATCH, 1, shape[0] - 1)) * np.geomspace(1, 1e-3, shape[0] - 1)
    H[1:, :1] = (weights @ H[:, 1:])[1:]
    H[-1, 1] = 0
    H = rounded(H, dtype)
    with pytest.raises(ValueError, match=r"H\[1\] is rank-deficient.*pass snr_db"):
        mj.thp.design(H)
    precoder = traced_design(H)
    for field in precoder[:3]:
        assert np.isfinite(field[0]).all() and np.isnan(field[1:]).all()
    assert (precoder.order[1:] == -1).all()


def test_bad_input_is_named():
    H = np.eye(2)
    precoder = mj.thp.design(H)
    for call, message in [
        (lambda: mj.thp.design(np.ones((3, 2))), "3 users with 2 antennas.*snr_db"),
        (lambda: jax.jit(lambda: mj.thp.design(np.ones((2, 2))))(), "H is rank-deficient"),
        (lambda: mj.thp.design(np.ones((2, 2)), 300.0), "lower snr_db"),
        (lambda: mj.thp.design([1.0, 2.0]), "users, antennas"),
        (lambda: mj.thp.design(H * np.nan), "H must be finite"),
        (lambda: mj.thp.design(0 * H, 10.0), "all zero"),
        (lambda: mj.thp.design(H, np.inf), "snr_db must be finite"),
        (lambda: mj.thp.design([H] * 2, [1.0] * 3), "broadcast"),
        (lambda: mj.thp.design(H, ordering="worst"), "natural, best"),
        (lambda: mj.thp.encode(H, [1, 1], DELTA), "thp.design"),
        (lambda: mj.thp.encode(precoder._replace(order=[0]), [1], DELTA), "do not fit"),
        (lambda: mj.thp.encode(precoder, [1], DELTA), "users last"),
        (lambda: mj.thp.encode(precoder, [1, np.nan], DELTA), "x must be finite"),
        (lambda: mj.thp.encode(precoder, [1, 1], 0), "delta must be positive"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("shape", [(2, 2), slow(LARGE)])
def test_bad_traced_values_give_nan(shape):
    H = np.stack([np.eye(*shape)] * 6)
    H[1], H[2, 0, 0], H[3, -1, -1] = 0, np.nan, np.inf
    snr_db, delta = np.array([9, 9, 9, 9, np.nan, 9]), np.array([8.0] * 5 + [-8.0])
    sent = jax.jit(lambda H, s, d: mj.thp.encode(mj.thp.design(H, s), np.ones(shape[0]), d))(
        H, snr_db, delta
    )
    assert np.isfinite(sent[0]).all() and np.isnan(sent[1:]).all()


@pytest.mark.parametrize(
    ("shape", "mmse"), [slow((2, 2), True), slow(SMALL, False), slow(LARGE, True)]
)
@pytest.mark.any_rounding
def test_gradients_match_differences(x64, shape, mmse):
    @jax.jit
    def outputs(H, snr_db, x, delta):
        precoder = mj.thp.design(H, snr_db if mmse else None, "best" if mmse else "natural")
        return mj.thp.encode(precoder, x, delta), precoder.gains

    arguments = jnp.asarray(draw(15, shape)), 7.0, jnp.asarray(6 * draw(16, shape[:1])), DELTA
    with jax.numpy_dtype_promotion("standard"):
        check_grads(outputs, arguments, 1, ["rev"], eps=1e-6)


def test_vmap_is_a_batch_and_a_precoder_pickles():
    H, snr_db = draw(17, (2, 2), float), np.array([0.0, 10.0, 20.0])
    batch, mapped = mj.thp.design(H, snr_db), jax.vmap(lambda s: mj.thp.design(H, s))(snr_db)
    data = pickle.dumps(jax.device_get(batch))
    assert b"modjax.thp" in data
    for got, want in zip(pickle.loads(data), mapped, strict=True):
        np.testing.assert_allclose(got, want, rtol=1e-5)


@pytest.mark.slow
def test_a_large_system_is_served_by_a_short_program():
    def program(size):
        def send(H):
            return mj.thp.encode(mj.thp.design(H, ordering="best"), H[0], DELTA)

        return jax.jit(send).lower(np.zeros((size, size), np.complex64)).as_text()

    assert program(64).count("\n") == program(16).count("\n")
    H, x = (rounded(draw(18, shape), np.float32) for shape in ((8, 64, 64), (8, 64)))
    precoder = mj.thp.design(H, ordering="best")
    np.testing.assert_allclose(wrap(estimates(H, precoder, x) - x), 0, atol=1e-3)


@pytest.mark.slow
def test_large_batches_and_their_gradients_do_not_hang():
    """In JAX 0.10, batched LAPACK calls that run at once wait for each other's threads."""
    script = """
import jax, numpy as np, modjax as mj
H = (np.random.default_rng(0).normal(size=(2000, 16, 16, 2)) @ [1, 1j]).astype("F")
size = lambda H: abs(mj.thp.design(H, 20.0).feedforward).sum()
assert np.isfinite(jax.jit(jax.grad(size))(H)).all()
both = lambda H: mj.thp.design(H).gains > mj.thp.design(H, 20.0).gains
assert jax.jit(jax.vmap(both))(H[:, :8, :8]).shape == (2000, 8)
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


def test_a_column_is_a_batch_and_gets_a_warning():
    with pytest.warns(UserWarning, match=r"x is a column.*last axis.*x\.ravel\(\)"):
        assert mj.precode([[3.0], [-3.0], [1.0]], [1, 0.5], 8.0).tolist() == [[3], [-3], [1]]
    with pytest.warns(UserWarning, match=r"taps is a column.*ravel"):
        assert mj.thp.design_filters([[0.4], [1.0], [0.7], [-0.2]], 20.0, 32).snr_db.shape == (4,)
