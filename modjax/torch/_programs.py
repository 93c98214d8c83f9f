"""Programs: text that says what JAX is to compute from a flat list of arrays.

A PyTorch operator takes no Python objects, and `torch.compile` caches graphs between processes, so
a program is a whole description and no reference to one. It is the `repr` of nested tuples:

    ("evaluate", precision, expression)      ("vmap", program, axes)
    ("vjp", program, inputs, wanted)         ("jvp", program, varied)
    ("with slopes", program, place)

The first array holds the Python floats of an expression, whose other leaves take the rest in turn.
"""

import ast
import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import modjax as mj
from modjax._core.numerics.arrays import cast
from modjax._core.numerics.compiler_options import cpu_options
from modjax._core.numerics.complex_parts import is_complex, joined
from modjax._core.numerics.types import AnyArray
from modjax.torch._jax_helpers import HELPERS

Node = tuple[Any, ...]
_Function = Callable[..., list[Array]]
_Item = TypeVar("_Item")
_KEPT = 1024


def derived(transform: str, program: str, *options: object) -> str:
    return f"({transform!r}, {program}, {', '.join(map(repr, options))})"


@functools.lru_cache(_KEPT)
def parsed(program: str) -> Node:
    return ast.literal_eval(program)


@functools.lru_cache(_KEPT)
def is_double(program: str) -> bool:
    node = parsed(program)
    while node[0] != "evaluate":
        node = node[1]
    return node[1] == "float64"


@functools.lru_cache(_KEPT)
def compiled(program: str) -> _Function:
    node = parsed(program)
    # Their sums are short, and quicker without the library that XLA would hand them to.
    options = cpu_options(3, library_fusions=False) if node[0] == "with slopes" else None
    return jax.jit(_function(node), compiler_options=options)


def can_check(program: str) -> bool:
    """Derivatives trace their inputs, and come after the values that were checked."""
    return "'vjp'" not in program and "'jvp'" not in program


def run_with_checks(node: Node, arrays: Sequence[AnyArray], results: list[Array]) -> list[Array]:
    """Run a program again on concrete values, so that bad ones raise instead of giving NaN."""
    match node:
        case "evaluate", *_:
            return _function(node)(*arrays)
        case "with slopes", inner, _:
            run_with_checks(inner, arrays, results)
        case "vmap", inner, axes:
            first = np.asarray(results[0]).reshape(len(results[0]), -1)
            spoilt = int(np.argmin(first.min(1)))  # NumPy takes NaN for the least.
            example = [
                array if axis is None else array.take(spoilt, axis)
                for array, axis in zip(arrays, axes, strict=True)
            ]
            run_with_checks(inner, example, [result[spoilt] for result in results])
    return results


def replaced(items: Sequence[_Item], places: Sequence[int], values: Sequence[_Item]) -> list[_Item]:
    replacements = dict(zip(places, values, strict=True))
    return [replacements.get(n, item) for n, item in enumerate(items)]


def _function(node: Node) -> _Function:
    match node:
        case "evaluate", precision, expression:
            return functools.partial(_results, np.dtype(precision), expression)
        case "vmap", inner, axes:
            return jax.vmap(_function(inner), axes)
        case "vjp", inner, inputs, wanted:
            return lambda *x: _pull_back(_function(inner), x[:inputs], wanted, list(x[inputs:]))
        case "with slopes", inner, place:
            return lambda *x: _with_slopes(_function(inner), x, place)
        case "jvp", inner, varied:
            count = len(varied)
            return lambda *x: _push_forward(_function(inner), x[:-count], varied, x[-count:])
    raise ValueError(f"not a program of this version of modjax: {node}")


def _is_inexact(array: AnyArray) -> bool:
    return jnp.issubdtype(array.dtype, jnp.inexact)


def _results(
    precision: np.dtype[Any], expression: Node, floats: AnyArray, *arrays: AnyArray
) -> list[Array]:
    results = jax.tree.leaves(_evaluate(expression, floats, iter(arrays)))
    return [jnp.asarray(cast(x, precision)) if _is_inexact(x) else x for x in results]


def _evaluate(expression: Node, floats: AnyArray, arrays: Iterator[AnyArray]) -> Any:
    match expression:
        case "literal", value:
            return value
        case "float", place:
            return floats[place]
        case "complex", place:
            return jax.lax.complex(floats[place], floats[place + 1])
        case ("tensor",):
            return next(arrays)
        case ("shape",):
            return next(arrays).shape[:-1]
        case "key", generator:
            return jax.random.wrap_key_data(jnp.asarray(next(arrays), jnp.uint32), impl=generator)
        case "list", items:
            return [_evaluate(item, floats, arrays) for item in items]
        case "call", name, arguments:
            function = HELPERS.get(name) or operator.attrgetter(name)(mj)
            return function(**{key: _evaluate(x, floats, arrays) for key, x in arguments})
    raise ValueError(f"not an expression of this version of modjax: {expression}")


def _restricted(function: _Function, inputs: Sequence[Array], places: Sequence[int]) -> _Function:
    """The results that have derivatives, as a function of some of the inputs."""
    return lambda *varied: list(filter(_is_inexact, function(*replaced(inputs, places, varied))))


def _pull_back(
    function: _Function, inputs: Sequence[Array], wanted: Sequence[int], cotangents: list[Array]
) -> list[Array]:
    _, pull = jax.vjp(_restricted(function, inputs, wanted), *(inputs[n] for n in wanted))
    # PyTorch's gradient is ∂/∂Re + i ∂/∂Im, and JAX's is the conjugate of that.
    return [x.conj() for x in pull([jnp.conj(x) for x in cotangents])]


def _with_slopes(function: _Function, inputs: Sequence[Array], place: int) -> list[Array]:
    """The one real result, and its gradient in an input of which each entry meets only its own."""
    varied, of_varied = inputs[place], _restricted(function, inputs, [place])
    slopes = []
    for direction in (1, 1j) if is_complex(varied) else (1,):
        [result], [slope] = jax.jvp(of_varied, (varied,), (jnp.full_like(varied, direction),))
        slopes.append(slope)
    return [result, joined(slopes)]


def _push_forward(
    function: _Function, inputs: Sequence[Array], varied: Sequence[int], tangents: Sequence[Array]
) -> list[Array]:
    primals = tuple(inputs[n] for n in varied)
    return jax.jvp(_restricted(function, inputs, varied), primals, tuple(tangents))[1]
