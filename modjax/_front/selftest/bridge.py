"""Checks of `modjax.torch`, with tensors on the device."""

import importlib.util
from typing import Any

import numpy as np

import modjax as mj
from modjax._front.selftest import formulas
from modjax._front.selftest.check import GRADIENT, VALUE, Check, Skipped, largest_error
from modjax._front.selftest.comparisons import by_formulas, drawn, gradient_error


def _llrs_and_slopes(device: Any, y: Any) -> tuple[Any, Any]:
    """Of the sum of each sample's bit LLRs, by PyTorch's autograd."""
    if importlib.util.find_spec("torch") is None:
        raise Skipped("PyTorch is not installed")
    import torch

    import modjax.torch as mt

    if device.platform != "cpu" and not (device.platform == "gpu" and torch.cuda.is_available()):
        raise Skipped("this build of PyTorch cannot use the device")
    place = "cpu" if device.platform == "cpu" else f"cuda:{device.local_hardware_id}"
    # A view whose address XLA would refuse on a GPU.
    samples = torch.tensor(np.append(0, y), dtype=torch.float32, device=place)[1:].requires_grad_()
    llrs = mt.bit_llrs(mt.pam(4, formulas.DELTA, 0.5), samples)
    llrs.sum().backward()
    if samples.grad is None or not llrs.device == samples.grad.device == samples.device:
        raise ValueError(f"a result or its gradient did not reach {place}")
    return llrs.numpy(force=True), samples.grad.numpy(force=True)


def _llrs(y: Any) -> Any:
    return np.asarray(mj.bit_llrs(mj.pam(4, formulas.DELTA, 0.5), y))


def _value_error(device: Any) -> float:
    _, y = drawn(formulas.real_samples)
    return largest_error(_llrs_and_slopes(device, y)[0], by_formulas(_llrs, y))


def _slope_error(device: Any) -> float:
    _, y = drawn(formulas.real_samples)
    _, slopes = _llrs_and_slopes(device, y)
    return gradient_error(slopes[:, None], lambda y: _llrs(y[:, 0]).sum(-1), y[:, None])


CHECKS = [
    Check("PyTorch: bit LLRs", VALUE, _value_error),
    Check("PyTorch: their gradient", GRADIENT, _slope_error),
]
