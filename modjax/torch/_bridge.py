"""Calling JAX functions on PyTorch tensors, through DLPack and with autograd."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import torch
from jax import Array

_Flat = Callable[..., Sequence[Array]]


def call(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """`function(*args, **kwargs)`, with tensors anywhere in the arguments and in the result."""
    leaves, structure = jax.tree.flatten((args, kwargs))
    places = [n for n, leaf in enumerate(leaves) if isinstance(leaf, torch.Tensor)]
    result_structure = []

    def flat(*arrays: Array) -> list[Array]:
        args, kwargs = jax.tree.unflatten(structure, _replaced(leaves, places, arrays))
        results, shape = jax.tree.flatten(function(*args, **kwargs))
        result_structure.append(shape)
        return results

    tensors = [leaves[n] for n in places]
    floats = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    wide = torch.float64 in (floats or [torch.get_default_dtype()]) or any(
        getattr(leaf, "dtype", None) == jnp.float64 and isinstance(leaf, Array) for leaf in leaves
    )
    results = _JaxFunction.apply(flat, wide, *tensors)
    return jax.tree.unflatten(result_structure[0], results)


class _JaxFunction(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, function: _Flat, wide: bool, *tensors: torch.Tensor) -> tuple:
        with jax.enable_x64(wide):
            # JAX must finish reading the tensors before their owner can change them.
            arrays = jax.block_until_ready(function(*map(_to_jax, tensors)))
        results = [_to_torch(array, tensors) for array in arrays]
        ctx.function, ctx.wide = function, wide
        ctx.real = [n for n, result in enumerate(results) if result.is_floating_point()]
        ctx.mark_non_differentiable(*(x for x in results if not x.is_floating_point()))
        ctx.save_for_backward(*tensors)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *cotangents: torch.Tensor) -> tuple:
        tensors, function, real = ctx.saved_tensors, ctx.function, ctx.real
        wanted = [n for n, needed in enumerate(ctx.needs_input_grad[2:]) if needed]

        def pull_back(*arrays: Array) -> Sequence[Array]:
            inputs, seeds = arrays[: len(tensors)], list(arrays[len(tensors) :])

            def real_results(*varied: Array) -> list[Array]:
                results = function(*_replaced(inputs, wanted, varied))
                return [results[n] for n in real]

            return jax.vjp(real_results, *(inputs[n] for n in wanted))[1](seeds)

        # Crossing the bridge again makes the gradient differentiable in its turn.
        gradients = _JaxFunction.apply(
            pull_back, ctx.wide, *tensors, *(cotangents[n] for n in real)
        )
        return None, None, *_replaced([None] * len(tensors), wanted, gradients)


def _replaced(items: Sequence[Any], places: Sequence[int], values: Sequence[Any]) -> list[Any]:
    replacements = dict(zip(places, values, strict=True))
    return [replacements.get(n, item) for n, item in enumerate(items)]


def _to_jax(tensor: torch.Tensor) -> Array:
    if tensor.dtype == torch.int64 and not jax.enable_x64.value:
        # Narrowing to int32 could turn a bad index into a good one. A float stays as large.
        tensor = tensor.to(torch.float32)
    return jnp.from_dlpack(tensor.detach().resolve_neg().contiguous())


def _to_torch(array: Array, inputs: Sequence[torch.Tensor]) -> torch.Tensor:
    tensor = torch.from_dlpack(array)
    if tensor.dtype == torch.int32:
        return tensor.long()  # PyTorch's type for indices.
    shared = any(tensor.data_ptr() == other.data_ptr() for other in inputs)
    return tensor.clone() if shared else tensor
