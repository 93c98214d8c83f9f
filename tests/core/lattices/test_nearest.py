"""Nearest points are exact, in NumPy and in JAX."""

import functools
import itertools
from unittest import mock

import jax
import jax.numpy as jnp
import lattice_oracle as oracle
import numpy as np
import pytest
from helpers import assert_close, exact

from modjax._core.lattices import enumeration
from modjax._core.numerics import stand_ins
from modjax._core.numerics.dispatch import running_in
from modjax.lattice import Lattice, coordinates, decode, encode, named, nearest, wrap

NAMES = ["Z1", "Z3", "A2", "D3", "D4", "D11", "E8", "BW16", "Leech"]


def points(n, count, seed=1):
    return exact(np.random.default_rng(seed).uniform(-6, 6, (count, n)))


def squares(offsets):
    return (np.asarray(offsets) ** 2).sum(-1)


def true_basis(lattice):
    with jax.enable_x64(True):
        return np.asarray(lattice.scaled(np.float64(1)).basis)


@functools.cache
def named_case(name, dual):
    lattice = named(name).dual() if dual else named(name)
    basis, x = true_basis(lattice), points(lattice.dimension, 6 if name == "Leech" else 40)
    return lattice, basis, x, oracle.least_squares(basis, x)


@pytest.mark.parametrize("dual", [False, True])
@pytest.mark.parametrize("name", NAMES)
def test_named_lattices_and_their_duals(name, dual, dtype):
    lattice, basis, x, least = named_case(name, dual)
    x = x.astype(dtype)
    z, offsets = np.asarray(coordinates(lattice, x)), wrap(lattice, x)
    assert offsets.dtype == dtype and z.itemsize == offsets.itemsize
    assert_close(squares(offsets), least)
    assert_close(nearest(lattice, x), z @ basis)
    assert_close(offsets, x - z @ basis)


@pytest.mark.parametrize("name", ["A2", "D4", "E8", "BW16", "Leech"])
def test_jax_settles_ties_as_numpy_does(name):
    """And so its stand-ins are held to the formulas, on ties and on other points."""
    lattice, rng = named(name), np.random.default_rng(2)
    n, step = lattice.dimension, {"BW16": 0.5**0.5, "Leech": 0.125**0.5}.get(name, 0.5)
    ties = [step * rng.integers(-4, 5, (300, n)) / parts for parts in (2, 3)]
    x = np.vstack([*ties, points(n, 100)]).astype(np.float32)
    digits = rng.integers(0, 6, x.shape)
    with running_in("numpy"):
        want = coordinates(lattice, x), encode(lattice, digits, 6)
    got = jax.jit(lambda *x: (coordinates(lattice, x[0]), encode(lattice, x[1], 6)))(x, digits)
    np.testing.assert_array_equal(got[0], want[0])
    assert_close(got[1], want[1])


def test_the_integers_wrap_as_the_circle_does():
    x = np.array([-1.5, -0.5, 0.5, 1.5, 0.49999997], np.float32)
    assert wrap(named("Z1"), x[:, None]).ravel().tolist() == [-0.5] * 4 + [x[-1]]


@functools.cache
def general_case(n):
    basis, x = oracle.random_basis(n, n), points(n, 12)
    return basis, x, oracle.least_squares(basis, x)


@pytest.mark.parametrize("n", [1, 2, 3, 8, 16])
def test_any_basis_however_skewed(n, dtype):
    basis, x, least = general_case(n)
    for given in (basis, oracle.skewed(basis, 2**14 if dtype == np.float32 else 1e7)):
        lattice = Lattice(given)
        assert_close(squares(wrap(lattice, x)), least)
        whole = np.asarray(coordinates(lattice, x)).astype(object) @ np.vectorize(int, "O")(
            64 * given
        )
        assert_close(nearest(lattice, x), whole / 64)
        assert_close(np.log(np.asarray(lattice.volume)), np.linalg.slogdet(basis)[1])


def test_a_skewed_basis_of_rounded_numbers_means_the_lattice_of_those_numbers():
    given = exact(oracle.skewed(np.random.default_rng(0).normal(size=(4, 4)), 200))
    x = points(4, 12)
    least = oracle.least_squares(given, x)
    assert_close(squares(wrap(Lattice(given), x)), least)
    assert_close(squares(jax.jit(wrap)(Lattice(given), x)), least)


def test_rounding_that_changes_the_lattice_gets_a_warning():
    given = oracle.skewed(np.random.default_rng(0).normal(size=(4, 4)), 1000)
    with pytest.warns(UserWarning, match="rounding it to float32 has moved"):
        Lattice(given)
    with jax.enable_x64(True):
        np.testing.assert_array_equal(Lattice(given).basis, given)


def test_rounding_in_a_scaled_or_dual_basis_or_of_integers_gets_the_warning():
    lattice = Lattice([[3, 0], [700_001, 7]])
    assert nearest(lattice.scaled(0.5), [0.5, 17.5]).tolist() == [0.5, 17.5]
    integers = np.array([[1, 0], [2**25 + 1, 2]], np.int32)
    steep = Lattice(np.array([[1001, 1000], [1002, 1001]]) * 3)
    for make in (lambda: lattice.scaled(0.1), steep.dual, lambda: Lattice(jnp.asarray(integers))):
        with pytest.warns(UserWarning, match="rounding it to float32 has moved") as caught:
            make()
        assert caught[0].filename == __file__


def test_a_volume_does_not_underflow_on_the_way():
    basis = np.diag([2.0**-20] * 7 + [2.0**20] * 5)
    assert Lattice(basis).volume == 2.0**-40


def test_the_largest_dimension():
    leech, x = named("Leech"), points(24, 3)
    with running_in("numpy"):
        assert_close(nearest(Lattice(leech.basis), x), nearest(leech, x), by_row=True)


def test_short_vectors_are_found_beside_long_ones():
    """In float32, the squared distance along the long vector would swamp all the rest."""
    basis, x, least = general_case(3)
    stretched, far = np.zeros((4, 4)), np.full((len(x), 1), 3e5)
    stretched[:3, :3], stretched[3, 3] = basis, 1e6
    assert_close(squares(np.asarray(wrap(Lattice(stretched), np.hstack([x, far])))[:, :3]), least)


def test_traced_and_batched_bases(dtype):
    """There are more searches than lanes, and `vmap` adds to the batch."""
    bases, x = oracle.random_basis(5, 8, (4,)), points(8, 4 * 160).reshape(160, 4, 8)
    given = np.array([oracle.skewed(basis, 500) for basis in bases])
    got = jax.jit(jax.vmap(lambda b, x: wrap(Lattice(b), x), (0, 1), 1))(given, x)
    assert got.dtype == dtype
    with running_in("numpy"):
        assert_close(got, wrap(Lattice(given), x))
    for n, basis in enumerate(bases):
        assert_close(squares(got)[-5:, n], oracle.least_squares(basis, x[-5:, n]))


def test_a_traced_basis_of_16_dimensions():
    basis, x, least = general_case(16)
    got = jax.jit(wrap)(Lattice(oracle.skewed(basis, 100)), np.tile(x, (50, 1)))
    assert_close(squares(got), np.tile(least, 50))


def test_a_search_settles_ties_alike_in_both_libraries_and_without_tuned_code():
    lattice = Lattice(named("D4").basis)
    x = np.array(list(itertools.product([-1, -0.5, 0, 0.5, 1], repeat=4)))
    with running_in("numpy"):
        want = coordinates(lattice, x)
    np.testing.assert_array_equal(jax.jit(coordinates)(lattice, x), want)
    with mock.patch.dict(stand_ins.STAND_INS, clear=True):  # A new shape, so nothing is cached.
        np.testing.assert_array_equal(coordinates(lattice, jnp.asarray(x[1:])), want[1:])


@pytest.mark.parametrize("name", ["A2", "E8", "Leech", None])
def test_far_points(name, dtype):
    lattice = named(name) if name else Lattice(general_case(8)[0])
    basis, far = true_basis(lattice), 1e5 if dtype == np.float32 else 1e13
    direction = points(len(basis), 4)
    shortest = np.linalg.norm(oracle.reduced(basis)[0])
    x = far * shortest * direction / np.linalg.norm(direction, axis=-1, keepdims=True)
    z = np.rint(x @ np.linalg.inv(basis))
    np.testing.assert_array_equal(coordinates(lattice, (z @ basis).astype(dtype)), z)
    with pytest.raises(
        ValueError, match=f"x must lie near enough to the origin for {dtype.__name__}"
    ):
        nearest(lattice, (1e3 * x).astype(dtype))


@pytest.mark.parametrize("count", [7, 523], ids=["formula", "pool"])
def test_a_search_that_cannot_finish_says_so(count):
    lattice, x = Lattice(np.eye(5) + 0.0), np.full((count, 5), 0.5)
    x[1:] = 0.1
    with mock.patch.object(enumeration, "MOST_STEPS", 5):
        with pytest.raises(ValueError, match="the search cannot finish"):
            nearest(lattice, x)
        got = np.asarray(jax.jit(lambda x: nearest(lattice, x))(x))
    assert np.isnan(got[0]).all() and not got[1:].any()


def test_jax_finishes_a_search_that_is_too_long_for_numpy():
    with mock.patch.object(enumeration, "MOST_STEPS_IN_NUMPY", 5):
        assert nearest(Lattice(np.eye(5)), np.full(5, 0.5)).tolist() == [1] * 5


@pytest.mark.parametrize("ratio", [1, 2, 3, 4])
@pytest.mark.parametrize("name", ["Z2", "A2", "D4", "skewed"])
def test_a_voronoi_code_has_every_word_once_and_as_short_as_can_be(name, ratio, dtype):
    lattice = (
        Lattice(oracle.skewed(true_basis(named("D4")), 1e3)) if name == "skewed" else named(name)
    )
    digits = np.array(list(itertools.product(range(ratio), repeat=lattice.dimension)))
    words = np.asarray(encode(lattice, digits, ratio))
    np.testing.assert_array_equal(decode(lattice, words, ratio), digits)
    basis, some = true_basis(lattice), slice(None, None, 1 + len(digits) // 16)
    assert_close(squares(words[some]), oracle.least_squares(ratio * basis, digits[some] @ basis))


@pytest.mark.parametrize("name", ["A2", "E8", "Leech"])
def test_a_boundary_word_is_the_same_in_any_unit_and_precision(name):
    digits = np.random.default_rng(4).integers(0, 3, (60, named(name).dimension))
    with jax.enable_x64(True):
        want = np.asarray(encode(named(name), digits, 3))
    assert_close(encode(named(name).scaled(0.37), digits, 3), 0.37 * want)


@pytest.mark.parametrize("name", ["E8", "BW16", "Leech", None])
def test_words_come_back_through_noise_and_the_wrap(name, dtype):
    lattice = named(name) if name else Lattice(oracle.skewed(general_case(8)[0], 1e3))
    rng, ratio = np.random.default_rng(3), np.array([2, 5, 1000, 65536])
    digits = rng.integers(0, ratio[:, None], (10, 4, lattice.dimension))
    y = np.asarray(encode(lattice, digits, ratio)) + rng.uniform(-0.05, 0.05, digits.shape)
    np.testing.assert_array_equal(decode(lattice, y, ratio), digits)
    wrapped = np.asarray(wrap(lattice.scaled(ratio), y))
    np.testing.assert_array_equal(decode(lattice, wrapped, ratio), digits)
