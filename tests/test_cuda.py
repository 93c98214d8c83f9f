"""Everything lowers for CUDA. That needs no GPU, and runs nothing."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from calls import EVERY_PATH
from kernel_examples import KERNELS

import modjax as mj
from modjax._core.draws import random_numbers as stream
from modjax._runs.engine import device_program as programs
from modjax._runs.engine import devices as plans


def lowered(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments)
    assert exported.platforms == ("cuda",)
    return exported.mlir_module()


@pytest.mark.parametrize("name", EVERY_PATH)
@pytest.mark.slow
def test_functions_and_their_gradients_lower(name):
    def total(link, y):
        leaves = jax.tree.leaves(EVERY_PATH[name](link, y))
        return sum(leaf.astype(float).sum() for leaf in leaves)

    text = lowered(jax.value_and_grad(total, (0, 1)), mj.binary(5.0, 1.0, 0.3), jnp.zeros(3))
    assert "callback" not in text
    for line in text.splitlines():
        if "stablehlo.dot_general" in line or "stablehlo.convolution" in line:
            assert line.count("HIGHEST") == 2, f"a GPU would round this product: {line}"


@pytest.mark.parametrize("name", KERNELS)
def test_kernels_lower(x64, name):
    kernel, points = KERNELS[name]()
    plan = plans.fitted(plans.PLANS["gpu"], kernel)
    text = lowered(
        programs.launch_function(kernel, plan),
        points,
        stream.round_keys(0),
        np.zeros((plan.launch, 4), int),
    )
    assert plan.launch * plan.tile >= 2**20 / (16 if name == "em, 64" else 1)
    # A loop would wait on the host at each turn. Only the iterative estimators have one.
    assert ("stablehlo.while" in text) == name.startswith(("em", "iterated"))
