"""The operator as `torch.compile` sees it. Importing this loads PyTorch's slow compiler."""

import jax
import torch
from torch import SymFloat, SymInt, Tensor

from modjax.torch import _operator, _programs
from modjax.torch._kernel import CPU


def stacked(floats: list[float], dtype: torch.dtype) -> Tensor:
    """`torch.tensor(floats)` would compile again for each new value, and a product does not."""
    one = torch.ones(1, dtype=torch.float64, device=CPU)
    return torch.cat([one * value for value in floats] or [one]).to(dtype)


def _concrete(value: object) -> object:
    if isinstance(value, SymInt):
        return int(value)
    return float(value) if isinstance(value, SymFloat) else value


# Dynamo cannot trace into a Function that has a `jvp`. The stages after it can.
@torch.compiler.allow_in_graph
def apply(node: _programs.Node, *tensors: Tensor) -> tuple[Tensor, ...]:
    return _operator.apply(repr(jax.tree.map(_concrete, node)), *tensors)
