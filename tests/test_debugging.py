"""`jax.debug_nans` finds a user's NaN only if modjax makes none, even on a branch not taken."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import EVERY_PATH, slow_but

import modjax as mj

TRAINED = (
    *("logpdf", "transmit", "sample", "llr", "log_posterior", "four bit_llrs", "expectation"),
    "many bit_llrs",
    *("error_probability", "mutual_information", "bitwise_information", "small downlink"),
)
"""Their gradients are tried too."""
SEARCHES = {
    "optimize_symbols": lambda link, _: mj.optimize_symbols(link, max_steps=2).log_pe,
    "power limit": lambda link, _: mj.optimize_symbols(link, max_power=1, max_steps=2).log_pe,
}
"""Without jit, thousands of steps would take hours."""


@pytest.mark.parametrize("name", slow_but(["wrap", "snr_db"]))
def test_no_operation_makes_a_nan(only_jax, name):
    # Ordinary, narrow and wide noise; then a zero prior, and symbols that coincide.
    link = mj.binary(5.0, [1, 0.01, 50, 1, 1], [0.3, 0.5, 0.5, 0, 0.4], h1=[1, 1.25, 1, 1, -1.25])
    y = np.array([1.0, -2.5, 0.0, 2.5, -1.25])
    if name == "required_sigma":  # Its answer for coinciding symbols is NaN.
        link = link.replace(symbols=[-1, 1])
    y = np.stack([y, y], -1) if name == "estimate_prior" else y

    def total(link, y):
        results = jax.tree.leaves((EVERY_PATH | SEARCHES)[name](link, y))
        return sum(x.astype(float).sum(where=jnp.isfinite(x)) for x in results)

    with jax.debug_nans(True), jax.disable_jit():
        results = jax.value_and_grad(total, (0, 1))(link, y) if name in TRAINED else total(link, y)
    assert not any(np.isnan(x).any() for x in jax.tree.leaves(results))
