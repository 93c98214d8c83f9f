import re
import subprocess
import sys

import pytest
from helpers import ROOT

pytest.importorskip("torch")

PROGRAM = """
from typing import assert_type
import torch
import modjax as mj
import modjax.torch as mt

module = mt.LearnableLink(mt.Link([-1, 2], delta=8, sigma=torch.ones(())), learn=("sigma",))
link = assert_type(module(), mt.Link)
indices, y = mt.sample(torch.Generator(), link, torch.Size([3]))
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
def test_mypy_sees_tensors_and_finds_wrong_calls(tmp_path):
    program = tmp_path / "program.py"
    program.write_text(PROGRAM)
    # With the project's own settings, mypy reuses what it has learnt of JAX and PyTorch.
    command = [sys.executable, "-m", "mypy", program]
    report = subprocess.run(command, cwd=ROOT, capture_output=True, text=True).stdout
    found = {int(number) for number in re.findall(r"program.py:(\d+): error:", report)}
    lines = enumerate(PROGRAM.splitlines(), 1)
    assert found == {number for number, line in lines if line.endswith("# wrong")}, report
