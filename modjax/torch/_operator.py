"""One PyTorch operator that runs any program, and its derivatives, which are programs too."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from modjax.torch import _kernel, _programs, _shapes

torch.library.define("modjax::run", "(str program, Tensor[] tensors) -> Tensor[]")
torch.library.impl("modjax::run", "default", _kernel.run)
torch.library.register_fake("modjax::run", _shapes.empty_results)


def apply(node: _programs.Node, *tensors: Tensor) -> tuple[Tensor, ...]:
    return _Differentiable.apply(repr(node), *tensors)


class _Differentiable(torch.autograd.Function):
    """`torch.library.register_autograd` would serve neither `torch.func` nor forward mode."""

    @staticmethod
    def forward(program: str, *tensors: Tensor) -> tuple[Tensor, ...]:
        return tuple(torch.ops.modjax.run.default(program, tensors))

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: tuple[Tensor, ...]) -> None:
        ctx.program, *tensors = inputs
        ctx.floating = [n for n, result in enumerate(output) if result.is_floating_point()]
        ctx.results = len(output)
        ctx.mark_non_differentiable(*(x for x in output if not x.is_floating_point()))
        ctx.save_for_backward(*tensors)
        ctx.save_for_forward(*tensors)

    @staticmethod
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors
        wanted = [n for n, needed in enumerate(ctx.needs_input_grad[1:]) if needed]
        program = _programs.derived("vjp", ctx.program, len(tensors), wanted)
        gradients = _Differentiable.apply(program, *tensors, *(cotangents[n] for n in ctx.floating))
        return None, *_programs.replaced([None] * len(tensors), wanted, gradients)

    @staticmethod
    def jvp(ctx: Any, _: None, *tangents: Tensor | None) -> tuple[Tensor | None, ...]:
        tensors = ctx.saved_tensors
        varied = [n for n, x in enumerate(tangents) if x is not None and x.is_floating_point()]
        program = _programs.derived("jvp", ctx.program, varied)
        slopes = _Differentiable.apply(program, *tensors, *(tangents[n] for n in varied))
        return tuple(_programs.replaced([None] * ctx.results, ctx.floating, slopes))

    @staticmethod
    def vmap(
        _: object, axes: Sequence[int | None], program: str, *tensors: Tensor
    ) -> tuple[tuple[Tensor, ...], int]:
        batched = _programs.derived("vmap", program, tuple(axes[1:]))
        return _Differentiable.apply(batched, *tensors), 0


# `apply` asks for this at every call, and working it out takes longer than a small program runs.
_Differentiable.forward.__signature__ = inspect.signature(_Differentiable.forward)  # type: ignore[attr-defined]
