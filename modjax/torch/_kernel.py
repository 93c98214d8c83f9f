"""Running a program on tensors with values: crossing to JAX and back, on the tensors' device."""

import functools
import os
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import torch
from jax import Array
from torch import Tensor

from modjax._core.numerics.types import AnyArray
from modjax.torch import _programs

CPU = torch.device("cpu")
_NARROWER = {torch.int64: torch.int32, torch.uint64: torch.uint32}
_SINGLE = {torch.float64: torch.float32, torch.complex128: torch.complex64}
_COPIED_BELOW = 2**14
"""For fewer elements than this, a copy through NumPy is quicker than DLPack."""
_ALIGNMENT = 16
"""On a GPU, XLA refuses an input whose address is not a multiple of this many bytes."""
_forked_from_jax = False


def run(program: str, tensors: Sequence[Tensor]) -> list[Tensor]:
    if _forked_from_jax:
        raise RuntimeError(
            "modjax.torch cannot run in a process that was forked after JAX had started, as it "
            'would hang; give the DataLoader multiprocessing_context="spawn", or num_workers=0'
        )
    device, double = device_of(tensors), _programs.is_double(program)
    tensors = tensors if double else list(map(_narrowed, tensors))
    x64 = double or any(tensor.dtype in _NARROWER for tensor in tensors)
    if device == CPU and jax.default_backend() == "cpu":
        return _run(program, tensors, x64)
    if device.type == "cuda" and _first_device("gpu") is not None:
        with torch.cuda.device(device):  # PyTorch exports only tensors of the current device.
            results = _run(program, tensors, x64)
    else:
        with jax.default_device(_first_device("cpu")):
            results = _run(program, [tensor.cpu() for tensor in tensors], x64)
    return [result.to(device) for result in results]


def _run(program: str, tensors: Sequence[Tensor], x64: bool) -> list[Tensor]:
    with jax.enable_x64(x64):
        arrays = list(map(_to_jax, tensors))
        results = _programs.compiled(program)(*arrays)
        converted = [_to_torch(result, tensors) for result in results]
        if not (_programs.can_check(program) and _is_spoilt(converted[0])):
            return converted
        results = _programs.run_with_checks(_programs.parsed(program), arrays, results)
        return [_to_torch(result, tensors) for result in results]


def device_of(tensors: Sequence[Tensor]) -> torch.device:
    """Where the results belong. Beside tensors on another device, those on the CPU are numbers."""
    return next((tensor.device for tensor in tensors if not tensor.is_cpu), CPU)


def is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def result_type(dtype: torch.dtype) -> torch.dtype:
    return torch.int64 if dtype == torch.int32 else dtype  # PyTorch's type for indices.


@functools.cache
def _first_device(backend: str) -> jax.Device | None:
    try:
        return jax.local_devices(backend=backend)[0]
    except RuntimeError:
        return None


def _narrowed(tensor: Tensor) -> Tensor:
    """A tensor in 32 bits, unless it holds integers that need JAX's 64-bit mode."""
    if tensor.dtype in _SINGLE:
        return tensor.to(_SINGLE[tensor.dtype])
    if tensor.dtype not in _NARROWER:
        return tensor
    narrow = tensor.to(_NARROWER[tensor.dtype])
    return narrow if torch.equal(narrow.to(tensor.dtype), tensor) else tensor


def _to_jax(tensor: Tensor) -> AnyArray:
    # A compiled function takes NumPy's arrays quicker than DLPack's, and moves them to any device.
    if tensor.is_cpu and tensor.dtype != torch.bfloat16:
        return tensor.numpy(force=True)
    # DLPack shares the memory as it is, and knows nothing of a view's pending sign.
    tensor = tensor.detach().resolve_neg().resolve_conj().contiguous()
    if tensor.is_cpu:
        return tensor.view(torch.int16).numpy().view(jnp.bfloat16)
    return jnp.from_dlpack(tensor.clone() if tensor.data_ptr() % _ALIGNMENT else tensor)


def _to_torch(array: Array, inputs: Sequence[Tensor]) -> Tensor:
    """This waits for JAX, which must finish reading the inputs before their owner changes them."""
    if array.size < _COPIED_BELOW and array.dtype != jnp.bfloat16 and device_of(inputs) == CPU:
        tensor = torch.from_numpy(np.array(array))
    else:
        tensor = torch.from_dlpack(array.block_until_ready())
        if any(tensor.data_ptr() == other.data_ptr() for other in inputs):
            tensor = tensor.clone()
    return tensor if is_inexact(tensor) else tensor.to(result_type(tensor.dtype))


def _is_spoilt(result: Tensor) -> bool:
    """Whether a result holds NaN or the index -1, as it does for bad input that JAX has traced."""
    if result.numel() == 0:
        return False
    least = (torch.view_as_real(result) if result.is_complex() else result).min().item()
    return least != least if is_inexact(result) else least < 0


def _jax_has_started() -> bool:
    """JAX's only public sign of this is that it refuses another number of devices."""
    count = jax.config.jax_num_cpu_devices  # type: ignore[attr-defined]
    try:
        jax.config.update("jax_num_cpu_devices", count + 2)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def _note_fork() -> None:
    global _forked_from_jax
    _forked_from_jax = _jax_has_started()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
