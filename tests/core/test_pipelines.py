import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import modjax as mj

KEY = jax.random.key(0)
Y = np.array([-2.5, -1.1, 0.0, 0.4, 2.4999, 2.5, 7.0])
FUNCTIONS = {
    # The sine hides the jump of y itself at the seam.
    "transmit": (4, lambda link, x: jnp.sin(2 * np.pi * mj.transmit(KEY, link, x) / link.delta)),
    "llr": (2, mj.llr),
    "bit_llrs": (4, mj.bit_llrs),
    "log_posterior": (4, mj.log_posterior),
    "binary log_posterior": (2, mj.log_posterior),
}


def outputs(name):
    def flat(symbols, logits, delta, sigma, y):
        return FUNCTIONS[name][1](mj.Link(symbols, jax.nn.softmax(logits), delta, sigma), y).ravel()

    return flat


def arguments(name, sigma, dtype):
    order = FUNCTIONS[name][0]
    values = ([-1.25, 1.25, 0.0, 2.5][:order], [0.3, -0.2, 0.1, 0.5][:order], 5.0, sigma, Y)
    return [np.asarray(value, dtype) for value in values]


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.slow
@pytest.mark.any_rounding
def test_gradients_agree_with_finite_differences_and_stay_finite(dtype, name):
    jacobian, function = jax.jit(jax.jacrev(outputs(name), range(5))), jax.jit(outputs(name))
    for sigma in (1e-6, 1e-3, 50.0, 1e5):
        chex.assert_tree_all_finite(jacobian(*arguments(name, sigma, dtype)))

    for sigma in (0.3, 5 / 3, 2.5):
        point, rng = arguments(name, sigma, np.float64), np.random.default_rng(0)
        for n, block in enumerate(jacobian(*arguments(name, sigma, dtype))):
            direction = rng.normal(size=point[n].shape)
            if name == "transmit" and dtype is np.float32:  # Each precision draws its own noise.
                step, precision = 1e-3, np.float32
            else:
                step, precision = 1e-6, np.float64
            with jax.enable_x64(precision is np.float64):
                after, before = (
                    np.asarray(
                        function(
                            *(
                                np.asarray(x + (m == n) * t * direction if m == n else x, precision)
                                for m, x in enumerate(point)
                            )
                        )
                    )
                    for t in (step, -step)
                )
            slope = np.tensordot(block, direction, direction.ndim)
            tolerance = 2e-3 if dtype is np.float32 else 1e-6
            np.testing.assert_allclose(
                slope, (after - before) / (2 * step), rtol=tolerance, atol=tolerance
            )


@pytest.mark.slow
@pytest.mark.any_rounding
def test_training_inside_scan_finds_the_spacing_and_the_noise(dtype):
    optimiser = optax.adam(optax.cosine_decay_schedule(0.05, 400))

    def loss(parameters, key):
        link = mj.binary(5.0, 0.8, 0.5, 0.0, parameters["h1"])
        bits, y = mj.sample(key, link, 2048)
        posterior = mj.log_posterior(link.replace(sigma=jnp.exp(parameters["log_sigma"])), y)
        return -jnp.take_along_axis(posterior, bits[:, None], -1).mean()

    def step(state, key):
        parameters, memory = state
        updates, memory = optimiser.update(jax.grad(loss)(parameters, key), memory)
        return (optax.apply_updates(parameters, updates), memory), None

    start = {"h1": jnp.array(0.7, dtype), "log_sigma": jnp.array(0.5, dtype)}
    with jax.numpy_dtype_promotion("standard"):  # For optax.
        (found, _), _ = jax.lax.scan(
            step, (start, optimiser.init(start)), jax.random.split(KEY, 400)
        )
    assert found["h1"] == pytest.approx(2.5, abs=0.03)
    assert np.exp(found["log_sigma"]) == pytest.approx(0.8, abs=0.01)


def test_vmap_equals_a_batch_and_new_values_are_not_retraced():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def both(link, y):
        return mj.llr(link, y), mj.error_probability(link)

    for sigma in (0.3, 1.0, 3.0):
        link, y = mj.binary([4.0, 5.0, 6.0], sigma, 0.3), jnp.array([0.1, -2.0, 1.0])
        chex.assert_trees_all_close(
            jax.vmap(both)(link, y), (mj.llr(link, y), mj.error_probability(link)), rtol=1e-5
        )
