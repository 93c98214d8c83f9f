import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import modjax as mj
from modjax._core.link.batches import aligned
from modjax._core.tuned import sample_tiles as tiles

pytestmark = pytest.mark.usefixtures("only_jax")


def formula(link, y):
    return jnp.sin(y[..., None] * link.sigma[..., None] + link.symbols)


def tiled(link, y):
    return tiles.per_sample(formula, *aligned(link, y))


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "CPU_TERMS", 128)


def arguments(links, samples):
    rng = np.random.default_rng(0)
    link = mj.Link(rng.normal(size=(*links, 2)), delta=1.0, sigma=rng.uniform(1, 2, links))
    return link, jnp.asarray(rng.normal(size=samples), jnp.float32)


@pytest.mark.parametrize(
    ("links", "samples"), [((), (201,)), ((3, 1, 2), (70, 1)), ((101,), (3, 1)), ((2,), (0, 1))]
)
def test_tiles_change_neither_values_nor_gradients(links, samples):
    def with_gradient(function):
        def total(*inputs):
            return jnp.square(function(*inputs)).sum() / 100, function(*inputs)

        return jax.jit(jax.grad(total, (0, 1), has_aux=True))(*arguments(links, samples))

    plain = with_gradient(lambda *inputs: formula(*aligned(*inputs)))
    chex.assert_trees_all_close(with_gradient(tiled), plain, atol=1e-5)


def test_vmap_adds_to_the_tiles():
    link, y = arguments((5,), (77,))

    def mapped(function):
        return jax.vmap(jax.vmap(function, (None, 0)), (0, None))

    chex.assert_trees_all_close(
        mapped(tiled)(link, y), mapped(lambda *x: formula(*aligned(*x)))(link, y), atol=1e-6
    )
    assert "while" in jax.jit(mapped(tiled)).lower(link, y).as_text()
