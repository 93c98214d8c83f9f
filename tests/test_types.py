"""What a type checker tells a user."""

import importlib.util
import os
import re
import subprocess
import sys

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
import torch
import modjax.torch as mt

tensors = mt.pam(4, 8.0, torch.tensor(0.5))
assert_type(mt.bit_llrs(tensors, torch.zeros(3)), torch.Tensor)
mt.llr(tensors, None)  # wrong
mt.llr(link, torch.zeros(3))  # wrong
"""


@pytest.mark.slow
def test_right_calls_pass_and_wrong_ones_are_found(tmp_path):
    program = PROGRAM + TORCH * bool(importlib.util.find_spec("torch"))
    (tmp_path / "user.py").write_text(program)
    flags = ["--follow-imports=silent", f"--cache-dir={ROOT / '.mypy_cache/user'}"]
    report = subprocess.run(
        [sys.executable, "-m", "mypy", *flags, "user.py"],
        cwd=tmp_path,
        env=os.environ | {"MYPYPATH": str(ROOT)},
        capture_output=True,
        text=True,
    ).stdout
    found = {int(line) for line in re.findall(r"(?m)^user.py:(\d+): error", report)}
    wrong = {n for n, line in enumerate(program.splitlines(), 1) if line.endswith("# wrong")}
    assert found == wrong, report
