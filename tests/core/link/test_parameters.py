"""Training a link's unconstrained parameters, and saving them."""

import io

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from helpers import random_links

import modjax as mj


@pytest.fixture(autouse=True)
def as_the_frameworks_need():
    with jax.numpy_dtype_promotion("standard"):
        yield


def with_an_unused_symbol():
    return mj.Link([-1.0, 0.5, 2.0], [0.8, 0.2, 0.0], delta=5.0, sigma=0.4)


def test_the_round_trip(dtype):
    link = random_links(0, 5, 4)
    back = mj.Link.from_unconstrained(link.unconstrained())
    chex.assert_trees_all_close(back, link, rtol=8 * np.finfo(dtype).eps)
    chex.assert_trees_all_equal_dtypes(back, link)


def test_any_finite_parameters_give_a_valid_link(dtype):
    parameters = mj.pam(1024, 1.0, np.ones(4)).unconstrained()
    rng, sizes = np.random.default_rng(0), np.array([0.1, 10, 1e3, 1e30])
    wild = {name: (rng.normal(size=x.T.shape) * sizes).T for name, x in parameters.items()}
    link = jax.jit(mj.Link.from_unconstrained)(wild)
    assert mj.Link(*jax.tree.leaves(link)).shape == (4,)


def test_training_shapes_the_priors_and_leaves_a_zero_at_zero():
    optimiser, start = optax.adamw(0.05, weight_decay=0.01), with_an_unused_symbol().unconstrained()

    def loss(parameters):
        link = mj.Link.from_unconstrained(parameters).replace(delta=5.0, sigma=0.4)
        # The second term is infinitely steep where a prior is zero.
        return -mj.mutual_information(link) - 0.01 * jnp.sqrt(link.priors).sum()

    def step(state, _):
        updates, memory = optimiser.update(jax.grad(loss)(state[0]), state[1], state[0])
        return (optax.apply_updates(state[0], updates), memory), None

    (found, _), _ = jax.lax.scan(step, (start, optimiser.init(start)), length=200)
    chex.assert_tree_all_finite(found)
    link = mj.Link.from_unconstrained(found)
    assert link.priors[2] == 0
    np.testing.assert_allclose(link.priors[:2], 0.5, atol=0.01)
    assert link.symbols[1] - link.symbols[0] == pytest.approx(2.5, abs=0.2)


def test_an_optimiser_on_the_link_itself_is_told_the_way():
    link = mj.binary(5.0, 1.0, 0.3)
    for stepped in (
        jax.tree.map(lambda x: x - 0.01, link),
        jax.tree.map(lambda x: x * np.nan, link),
    ):
        with pytest.raises(ValueError, match=r"rebuilt.*optimiser.*link\.unconstrained\(\)"):
            mj.error_probability(stepped)
    with pytest.raises(TypeError, match=r"got dict.*Link\.from_unconstrained"):
        mj.error_probability(link.unconstrained())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"sigma": 1.0}, "a dict of symbols, logits, log_delta, log_sigma"),
        ({"logits": [0, np.nan]}, "logits must be finite"),
        ({"logits": [-np.inf, -np.inf]}, "logits must be finite"),
        ({"logits": [0, 0, 0]}, r"symbols and logits must have shapes \(..., M\)"),
        ({"log_sigma": np.inf}, "log_sigma must be finite"),
    ],
)
def test_bad_parameters_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        mj.Link.from_unconstrained(mj.binary(5.0, 1.0).unconstrained() | change)


def test_flax_saves_loads_and_differentiates_them():
    serialization, nnx = (pytest.importorskip(f"flax.{name}") for name in ("serialization", "nnx"))
    link = with_an_unused_symbol()
    saved = serialization.to_bytes(link.unconstrained())
    loaded = serialization.from_bytes(mj.pam(3, 1.0, 1.0).unconstrained(), saved)
    chex.assert_trees_all_close(mj.Link.from_unconstrained(loaded), link)

    class Model(nnx.Module):
        def __init__(self):
            self.free = nnx.data({name: nnx.Param(x) for name, x in link.unconstrained().items()})

    slopes = nnx.grad(lambda model: mj.snr_db(mj.Link.from_unconstrained(model.free)))(Model())
    assert slopes["free"]["log_sigma"][...] == pytest.approx(-20 / np.log(10))
    with pytest.raises(TypeError, match=r"got Param.*link\.unconstrained\(\)"):
        mj.snr_db(nnx.Param(link))


def test_equinox_saves_and_loads_them_and_a_link_too():
    equinox = pytest.importorskip("equinox")
    link, other, file = with_an_unused_symbol(), mj.pam(3, 1.0, 1.0), io.BytesIO()
    equinox.tree_serialise_leaves(file, (link.unconstrained(), link))
    file.seek(0)
    parameters, whole = equinox.tree_deserialise_leaves(file, (other.unconstrained(), other))
    chex.assert_trees_all_close(mj.Link.from_unconstrained(parameters), whole, link)
