"""What a type checker tells a user."""

import re
import subprocess
import sys
from importlib.util import find_spec

import pytest
from helpers import ROOT

PROGRAM = """
from typing import assert_type
import jax, jax.numpy as jnp, numpy as np, xarray
import modjax as mj

link = mj.binary(5, np.float32(1), [0.2, 0.5])
other = mj.Link([[-1, 1], [0, 2.5]], delta=np.ones(2), sigma=jnp.ones(()))
assert_type(mj.llr(link, xarray.DataArray([0.1, 0.2])), jax.Array)
assert_type(mj.decide(other[0], range(3), "ml"), jax.Array)
assert_type(mj.optimize_symbols(link, "average").link, mj.Link)
assert_type(mj.sweep(snr_db=[1, 2], rule=["map", "ml"], samples=1e6, count="bits"), xarray.Dataset)
errors: np.ndarray = mj.simulate(link, 1e6, method="auto").errors
mj.plot(mj.monte_carlo(lambda key, a, b: True, {"a": [1, 2], "b": ["x"]}, 1e3)).set_title("")

mj.binary({"delta": 5}, 1.0)  # wrong
mj.llr(link, None)  # wrong
mj.llr(0.3, link)  # wrong
mj.simulate(link, 1e6).estimat  # wrong
mj.simulate(link, 1e6).errors.block_until_ready()  # wrong
mj.decision_regions(link).starts  # wrong
mj.error_probability(link, "best")  # wrong
mj.bit_error_probability(link, "estimated")  # wrong
mj.simulate(link, 1e6, method="exact")  # wrong
"""
TORCH = """
from typing import assert_type
import torch
import modjax as mj
import modjax.torch as mt

module = mt.LearnableLink(mt.Link([-1, 2], delta=8, sigma=torch.ones(())), learn=("sigma",))
link = assert_type(module(), mt.Link)
indices, y = mt.sample(torch.Generator(), link, torch.Size([3]))
assert_type(mt.bit_llrs(mt.pam(4, 8.0, torch.tensor(0.5)), torch.zeros(3)), torch.Tensor)
assert_type(mt.llr(link.replace(sigma=0.5), y), torch.Tensor)
assert_type(mt.wrapped_normal.pdf(y, 5, 1.0), torch.Tensor)
assert_type(mt.optimize_symbols(link).link.symbols, torch.Tensor)
assert_type(mt.decision_regions(link).start, torch.Tensor)
assert_type(mt.expectation(lambda _, y: y.cos(), link), torch.Tensor)
square = mt.qam(16, 8.0, 0.5).replace(symbols=[1j, -1, 1.5])
precoder = mt.thp.design([[1j, 0.5]], ordering="best")
assert_type(precoder.gains, torch.Tensor)
assert_type(mt.thp.encode(precoder, mt.gaussian_noise(0, 1, dtype=complex), 4), torch.Tensor)
assert_type(mt.precode([1j], mt.thp.design_filters(y, 20, 8).feedback, 4, y), torch.Tensor)
mt.thp.design([[1.0]], ordering="worst")  # wrong
mt.thp.encode(mt.thp.design_filters(y, 20, 8), y, 4)  # wrong
mt.binary({"delta": 5}, 1.0)  # wrong
mt.llr(link, None)  # wrong
mt.llr(module, y)  # wrong
mt.llr(mj.binary(5, 1), y)  # wrong
mt.decide(link, y, "best")  # wrong
mt.optimize_symbols(link).converge  # wrong
mt.LearnableLink(link, learn=("noise",))  # wrong
"""


@pytest.mark.slow
def test_right_calls_pass_and_wrong_ones_are_found(tmp_path):
    programs = {"user_of_jax": PROGRAM} | ({"user_of_torch": TORCH} if find_spec("torch") else {})
    for name, program in programs.items():
        (tmp_path / f"{name}.py").write_text(program)
    # With the project's own settings, mypy reuses what it has learnt of JAX and PyTorch.
    command = [sys.executable, "-m", "mypy", *tmp_path.iterdir()]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    for name, program in programs.items():
        found = {int(number) for number in re.findall(rf"{name}.py:(\d+): error:", report)}
        lines = enumerate(program.splitlines(), 1)
        assert found == {number for number, line in lines if line.endswith("# wrong")}, report
