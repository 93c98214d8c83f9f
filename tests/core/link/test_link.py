"""The link as a value: its defaults, its parts, its repr, and links that JAX has rebuilt."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import assert_close, random_links

import modjax as mj


def grid():
    return jax.tree.map(lambda x: x.reshape(2, 3, *x.shape[1:]), random_links(0, 6, 4))


def test_priors_are_equal_unless_given(dtype):
    link = mj.Link([-3, -1, 1, 3], delta=8.0, sigma=0.5)
    chex.assert_trees_all_equal(link, mj.pam(4, 8.0, 0.5), strict=True)
    assert mj.Link(np.float32([0, 1, 2]), delta=8.0, sigma=0.5).priors.dtype == np.float32
    with pytest.raises(TypeError, match="name them"):
        mj.Link([-1, 1], 8.0, 0.5)


@pytest.mark.parametrize(
    "index",
    [1, -1, np.s_[:, 0], np.s_[..., 2], np.s_[None, ::-1], [1, 0], np.eye(2, 3, dtype=bool), ()],
    ids=str,
)
def test_indexing_is_numpys_on_the_batch(index):
    link, chosen = grid(), np.arange(6).reshape(2, 3)[index]
    flat = jax.tree.map(np.asarray, random_links(0, 6, 4))
    assert link[index].shape == chosen.shape
    chex.assert_trees_all_equal(link[index], jax.tree.map(lambda x: x[chosen], flat))


def test_an_index_out_of_range_is_never_moved_into_it():
    link = grid()
    for index in (2, (0, 0, 0), [0, 5], jnp.array(-3)):
        with pytest.raises(IndexError):
            link[index]
    levels = jax.jit(jax.vmap(lambda n: mj.snr_db(link[n, 0])))(jnp.arange(3))
    assert_close(levels[:2], mj.snr_db(link)[:, 0])
    assert np.isnan(levels[2])
    assert [part.shape for part in link] == [(3,), (3,)]
    with pytest.raises(TypeError, match="one link"):
        iter(link[0, 0])


def test_the_repr_is_short_whatever_the_link_holds():
    large = mj.pam(1024, 1.0, np.geomspace(1e-3, 1, 600).reshape(20, 30))
    assert repr(large).splitlines() == [
        "Link(symbols=[-0.4995, -0.4985, -0.4976, ..., 0.4985, 0.4995],",
        "     priors=[0.0009766, 0.0009766, 0.0009766, ..., 0.0009766, 0.0009766],",
        "     delta=1,",
        "     sigma=float32[20, 30] from 0.001 to 1,",
        "     shape=(20, 30))",
    ]
    traced = []
    jax.eval_shape(lambda link: traced.append(repr(link)), large)
    assert "symbols=float32[20, 30, 1024]" in traced[0]
    assert "sigma='adam'" in repr(jax.tree.map(lambda _: "adam", large))
    assert "shape=(0,)" in repr(mj.binary([], 1.0))


@pytest.mark.parametrize("make", [mj.binary, lambda d, s: mj.pam(3, d, s)], ids=["binary", "pam"])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_batch_stacked_behind_the_symbols_is_refused(make, count):
    deltas = 4.0 * np.arange(1, count + 1)
    behind = jax.vmap(lambda d: make(d, 1.0), out_axes=-1)(deltas)
    with pytest.raises(ValueError, match="put the batch axis first"):
        mj.error_probability(behind)
    if count == make(1.0, 1.0).order:  # The shapes alone are those of a good link.
        assert np.isnan(jax.jit(mj.snr_db)(behind)).all()
        for use in (lambda: behind[0], lambda: behind.replace(delta=9.0)):
            with pytest.raises(ValueError, match="must be on the last axis"):
                use()
    assert_close(mj.snr_db(jax.vmap(lambda d: make(d, 1.0))(deltas)), 10 * np.log10(deltas**2 / 12))


@pytest.mark.parametrize(
    ("place", "leaf"), [(0, [[-1, 1], [0, 1], [0, 2]]), (1, [[0.3, 0.7]] * 3), (3, [0.5, 1, 2])]
)
def test_a_leaf_of_another_shape_is_broadcast(place, leaf):
    leaves, structure = jax.tree.flatten(mj.binary(5.0, 1.0))
    leaves[place] = jnp.array(leaf, "float32")
    rebuilt, made = jax.tree.unflatten(structure, leaves), mj.Link(*leaves)
    assert rebuilt.shape == (3,)
    chex.assert_trees_all_equal(rebuilt[1], made[1])
    np.testing.assert_array_equal(mj.error_probability(rebuilt), mj.error_probability(made))
