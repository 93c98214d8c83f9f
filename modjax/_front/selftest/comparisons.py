"""Ways to hold a function on a device to the same function as plain formulas in NumPy."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from modjax._core.numerics.dispatch import running_in
from modjax._core.numerics.types import HostArray
from modjax._front.selftest.check import DOUBLE_VALUE, GRADIENT, VALUE, Check, largest_error

Function = Callable[..., Any]
Inputs = Callable[[np.random.Generator], Sequence[Any]]
"""Draws a function's arguments, as NumPy's float64 or complex128."""

_STEP = 1e-6


def values(name: str, function: Function, inputs: Inputs, double: bool = False) -> Check:
    """Every array that the function returns, computed in float32 or in `double` precision."""

    def measure(_: Any) -> float:
        arguments = drawn(inputs)
        got, want = on_device(function, arguments, double), by_formulas(function, *arguments)
        return float(np.max(jax.tree.leaves(jax.tree.map(largest_error, got, want))))

    return Check(name, DOUBLE_VALUE if double else VALUE, measure)


def gradient(name: str, function: Function, inputs: Inputs) -> Check:
    """The gradient in the first argument, of shape (..., P), of a result of shape (...)."""

    def measure(_: Any) -> float:
        arguments = drawn(inputs)
        got = on_device(jax.grad(lambda *x: function(*x).sum()), arguments)
        return gradient_error(got, function, *arguments)

    return Check(name, GRADIENT, measure)


def judged(name: str, function: Function, inputs: Inputs, judge: Function, bound: float) -> Check:
    """For a result that rounding may rightly change by a step, such as a decision at a tie.

    `judge(result, *arguments)` runs in NumPy, and gives an array that is 0 for an exact result.
    """

    def measure(_: Any) -> float:
        arguments = drawn(inputs)
        return float(np.abs(by_formulas(judge, on_device(function, arguments), *arguments)).max())

    return Check(name, bound, measure)


def drawn(inputs: Inputs) -> list[HostArray]:
    """Numbers that float32 holds exactly, so that both sides are given the same."""
    arguments = map(np.asarray, inputs(np.random.default_rng(0)))
    return [x.astype("F" if x.dtype.kind == "c" else "f").astype(x.dtype) for x in arguments]


def on_device(function: Function, arguments: Sequence[HostArray], double: bool = False) -> Any:
    with jax.enable_x64(double):
        return jax.tree.map(np.asarray, jax.jit(function)(*arguments))


def by_formulas(function: Function, *arguments: Any) -> Any:
    with jax.enable_x64(True), running_in("numpy"):
        return jax.tree.map(np.asarray, function(*arguments))


def as_read(result: Any) -> Any:
    """A result for further arithmetic, which on the formulas' side must stay off the device."""
    return result if isinstance(result, jax.core.Tracer) else np.asarray(result)


def gradient_error(got: HostArray, function: Function, x: HostArray, *others: Any) -> float:
    """Against central differences, and relative to each gradient's largest component."""
    at = functools.partial(by_formulas, function)
    steps = _STEP * np.eye(x.shape[-1])
    want = np.stack([at(x + h, *others) - at(x - h, *others) for h in steps], -1) / (2 * _STEP)
    size = np.maximum(np.abs(want).max(-1, keepdims=True), 1)
    return largest_error(got / size, want / size)
