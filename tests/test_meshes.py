"""Every public function gives the same under `shard_map` and on an explicit mesh as on one device.

Run as a program, this file compares values and gradients of the named calls on all devices.
"""

import os
import subprocess
import sys

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import CALLS, EVERY_PATH, slow_but
from helpers import ROOT

import modjax as mj

SPLIT, WHOLE = jax.P("devices"), jax.P()
DRAWN = ("transmit", "sample", "gaussian_noise", "wrapped_normal.sample")
"""Under `shard_map`, each device draws as if it were alone."""
ALONG_Y = ("precode", "estimate_prior")
BATCH_LAST = ("sample", "wrapped_normal.sample", "torus sample")
COMPARED = (
    *("logpdf", "precode", "transmit", "sample", "four bit_llrs", "four decide", "em"),
    *("error_probability", "required_sigma", "expectation", "small downlink", "large downlink"),
    *("many bit_llrs", "many decisions"),
)
"""One of each way to loop, draw or reduce. Compiling the gradients of all would take minutes."""


def mesh():
    return jax.make_mesh((jax.device_count(),), ("devices",))


def arguments(name):
    link = mj.binary([5.0, 6.0, 7.0, 8.0], [1.0, 0.5, 3.0, 1.5], [0.3, 0.5, 0.4, 0.7])
    y = jnp.array([-2.0, 0.25, 1.0, 2.25])
    return link, jnp.stack([y, -y, y / 2], -1) if name in ALONG_Y else y


def split(tree):
    return jax.device_put(tree, jax.NamedSharding(mesh(), SPLIT))


def result_spec(name):
    return jax.P(None, "devices") if name in BATCH_LAST else SPLIT


def by_shards(name):
    return jax.shard_map(EVERY_PATH[name], mesh=mesh(), in_specs=SPLIT, out_specs=result_spec(name))


@pytest.mark.parametrize("name", slow_but(CALLS))
def test_results_are_split_as_the_batch_is(name):
    link, y = split(arguments(name))
    for function in (EVERY_PATH[name], by_shards(name)):
        with jax.set_mesh(mesh()):
            results = jax.make_jaxpr(function)(link, y).out_avals
        for result in results:
            assert tuple(result.sharding.spec)[: len(result_spec(name))] == tuple(result_spec(name))


def test_a_link_is_split_as_any_of_its_fields_is():
    sigma = split(jnp.array([0.5, 1.0, 1.5, 2.0]))
    for link in (mj.binary(5.0, sigma), mj.binary(5.0, 1.0, h0=sigma), mj.pam(4, 5.0, sigma)):
        assert all(jax.typeof(x).sharding.spec[0] == "devices" for x in jax.tree.leaves(link))
        np.testing.assert_array_equal(link[2].symbols, np.asarray(link.symbols)[2])
        np.testing.assert_allclose(jax.vmap(mj.snr_db)(link), mj.snr_db(link), rtol=1e-6)


def test_a_gradient_needs_no_jit():
    sigma = np.float32([0.5, 1.0, 1.5, 2.0])
    for rule in ("map", "ml"):
        slopes = jax.grad(
            lambda s, r=rule: mj.log_error_probability(mj.binary(4.0, s, 0.2), r).sum()
        )
        usual = slopes(sigma)
        with jax.set_mesh(mesh()):  # Without this, JAX has no gradient even of a plain sum.
            np.testing.assert_allclose(slopes(split(sigma)), usual, rtol=1e-4, atol=1e-6)


def with_gradient(function):
    def total(*inputs):
        results = function(*inputs)
        return sum(x.astype(float).sum() for x in jax.tree.leaves(results)), results

    return jax.jit(jax.grad(total, (0, 1), has_aux=True))


def compare(name):
    call, (link, y) = EVERY_PATH[name], arguments(name)
    usual = jax.device_get(with_gradient(call)(link, y))
    # First the link alone is split, then both arguments, and last the samples alone.
    with jax.set_mesh(mesh()):
        chex.assert_trees_all_close(
            jax.device_get(with_gradient(call)(split(link), jax.device_put(y, WHOLE))),
            usual,
            rtol=1e-3,
            atol=1e-4,
        )
    sharded = jax.device_get(with_gradient(by_shards(name))(*split((link, y))))
    if name in DRAWN:
        chex.assert_tree_all_finite(sharded)
    else:
        chex.assert_trees_all_close(sharded, usual, rtol=1e-3, atol=1e-4)

    def of_one_link(y):
        return jax.tree.map(lambda x: x[None], call(link[0], y))

    for function in (of_one_link, jax.shard_map(of_one_link, mesh=mesh(), out_specs=SPLIT)):
        jax.eval_shape(with_gradient(lambda _, y, f=function: f(y)), 0.0, split(y))


@pytest.mark.slow
def test_values_and_gradients_on_two_devices():
    paths = os.pathsep.join([str(ROOT / "tests"), *sys.path])
    # The optimiser has no part in how arrays are split, and would triple the time.
    flags = "--xla_backend_optimization_level=0"
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": paths, "XLA_FLAGS": flags}
    subprocess.run(
        [sys.executable, __file__], env=environment | {"JAX_PLATFORMS": "cpu"}, check=True
    )


if __name__ == "__main__":
    assert jax.device_count() > 1
    for name in sys.argv[1:] or COMPARED:
        print(name, flush=True)
        compare(name)
    test_a_link_is_split_as_any_of_its_fields_is()
    test_a_gradient_needs_no_jit()
