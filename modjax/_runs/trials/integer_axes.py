"""Finding integer arithmetic on traced axes that does not give what Python's would.

A traced integer has 32 or 64 bits, so `2**q` can wrap round, and `10**-k` is an integer. The
values that follow from the axes alone are worked out here in Python's integers, for every point.
One that does not fit is a fault only if it reaches the trial's result, past any `where` or `cond`.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from modjax._core.numerics.types import HostArray, HostFlags
from modjax._runs.trials import programs
from modjax._runs.trials.programs import Equation, Program
from modjax._runs.trials.watching import scan_inputs

_TOO_LARGE = 2**128
_MOST_ENTRIES = 2**12
"""A larger array is not followed."""
_SAME_IN_PYTHON = ("add", "sub", "mul", "neg", "abs", "eq", "ne", "lt", "le", "gt", "ge")
_EXACT: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in _SAME_IN_PYTHON},
    **{"max": max, "min": min, "and": operator.and_, "or": operator.or_},
    "convert_element_type": int,
    "select_n": lambda which, *cases: cases[which],
    "square": lambda x: x * x,
    "sign": lambda x: (x > 0) - (x < 0),
    "div": lambda x, y: abs(x) // abs(y) * (1 if x * y > 0 else -1) if y else _TOO_LARGE,
    "rem": lambda x, y: abs(x) % abs(y) * (1 if x > 0 else -1) if y else 0,
    "shift_left": lambda x, n: x << min(n, 128) if n >= 0 else _TOO_LARGE,
    "shift_right_arithmetic": lambda x, n: x >> max(n, 0),
    "shift_right_logical": lambda x, n: x % 2**64 >> max(n, 0),
}
_MOVES = ("concatenate", "stack", "squeeze", "reshape", "slice", "dynamic_slice", "gather", "clamp")
"""Operations that only pick and place numbers, so that JAX can run them without any overflow."""
_SCRAMBLING = ("xor", "random_fold_in", "random_seed", "bitcast_convert_type")
"""Operations that make seeds and hashes, where wrapping round is meant."""


class _Exact(NamedTuple):
    values: HostArray
    """Python's integers. The last dimension is for the points, and has length 1 if all agree."""
    axes: int
    """A bit for each axis that they follow from."""


_Known = _Exact | HostArray | None
"""An array holds, for each point, the bits of the axes whose overflow has spoilt a value."""


def overflowing(program: Program, axes: Mapping[str, HostArray]) -> list[str]:
    """Which axes overflow. They are the program's inputs after the first."""
    whole = {name: x.astype(object) for name, x in axes.items() if x.dtype.kind in "iu"}
    grids = enumerate(zip(whole, np.meshgrid(*whole.values()), strict=True))
    inputs = {name: _Exact(grid.ravel(), 1 << n) for n, (name, grid) in grids}
    blame = _blame_of_results(program, [None, *map(inputs.get, axes)]) if inputs else 0
    return [name for name, x in inputs.items() if np.any(blame & x.axes)]


def _follow(program: Program, inputs: list[_Known]) -> list[_Known]:
    known = dict(zip(programs.body(program).invars, inputs, strict=False))
    known |= {name: _constant(name, x) for name, x in programs.constants(program).items()}
    square: tuple[Any, _Exact] | None = None

    def read(variable: Any) -> _Known:
        is_literal = programs.is_literal(variable)
        return _constant(variable, variable.val) if is_literal else known.get(variable)

    for equation in programs.body(program).eqns:
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        exact = [x for x in operands if isinstance(x, _Exact)]
        if name == "iota" and len(equation.params["shape"]) == 1:
            [variable] = equation.outvars
            known[variable] = _constant(variable, range(*equation.params["shape"]))
        elif all(x is None for x in operands):
            continue
        elif name in programs.CALLS:
            [inner] = programs.inner_programs(equation.params)
            known |= zip(equation.outvars, _follow(inner, operands), strict=True)
        elif len(exact) == len(operands) and (result := _result(equation, exact)):
            # JAX takes a power by squaring the base and then halving the exponent, of which it
            # reads only six bits. Where there are more, the power is made too large.
            if name == "shift_right_logical" and square:
                lost = (square[1].values > 1) & (result.values >= 32)
                known[square[0]] = _too_large_where(lost, square[1])
                result = _too_large_where(lost, result, 31)
            is_square = name == "mul" and equation.invars[0] is equation.invars[1]
            square = (equation.outvars[0], result) if is_square else None
            known[equation.outvars[0]] = result
        elif np.any(blame := _blame_of_equation(equation, operands)):
            known |= dict.fromkeys(equation.outvars, blame)
    return list(map(read, programs.body(program).outvars))


def _too_large_where(lost: HostFlags, x: _Exact, large: int = _TOO_LARGE) -> _Exact:
    return x._replace(values=np.where(lost, np.array(large, object), x.values))


def _blame(variable: Any, x: _Known) -> Any:
    if isinstance(x, _Exact):
        return x.axes * _at_points(~_fits(x.values, variable.aval.dtype))
    return 0 if x is None else x


def _blame_of_results(program: Program, inputs: list[_Known]) -> Any:
    blames = map(_blame, programs.body(program).outvars, _follow(program, inputs))
    return functools.reduce(operator.or_, blames, 0)


def _blame_of_equation(equation: Equation, operands: list[_Known]) -> Any:
    name, which = equation.primitive.name, operands[0]
    if name in _SCRAMBLING or _gives_unsigned(equation):
        operands = [None if isinstance(x, _Exact) else x for x in operands]
    blames = list(map(_blame, equation.invars, operands))
    inner = [_blame_of_results(*pair) for pair in _inner_programs(equation, operands)]
    blames = [blames[0], *inner] if name == "cond" else blames + inner
    if name in ("select_n", "cond") and isinstance(which, _Exact):
        blames = [x * _at_points(which.values == case) for case, x in enumerate(blames[1:])]
    return functools.reduce(operator.or_, blames, 0)


def _at_points(flags: HostFlags) -> HostFlags:
    return np.asarray(flags.any(tuple(range(flags.ndim - 1))))


def _constant(variable: Any, value: Any) -> _Exact | None:
    if not _is_followed(variable.aval):
        return None
    return _Exact(np.asarray(value).astype(object)[..., None], 0)


def _result(equation: Equation, operands: list[_Exact]) -> _Exact | None:
    name, params, function = equation.primitive.name, equation.params, None
    if len(equation.outvars) != 1 or not _is_followed(result := equation.outvars[0].aval):
        return None
    if name == "broadcast_in_dim":  # NumPy repeats the dimensions of length 1 where it must.
        new = set(range(result.ndim)) - set(params["broadcast_dimensions"])
        return operands[0]._replace(values=np.expand_dims(operands[0].values, tuple(new)))
    if name == "integer_pow":
        function = params["y"].__rpow__
    if name == "convert_element_type" and result.dtype == bool:
        function = bool
    points, types = max(x.values.shape[-1] for x in operands), programs.types(equation.invars)
    function = function or _EXACT.get(name)
    axes = functools.reduce(operator.or_, (x.axes for x in operands))
    if max(x.size for x in (result, *types)) * points > max(points, 16 * _MOST_ENTRIES):
        return None
    if function is None and not (axes and name in _MOVES):
        return None
    fits = (_fits(x.values, t.dtype).all() for x, t in zip(operands, types, strict=True))
    if (function is None or _reads_high_bits(equation, operands)) and not all(fits):
        return None
    if function:
        return _Exact(
            np.frompyfunc(function, len(operands), 1)(*(x.values for x in operands)), axes
        )
    arrays = (
        np.broadcast_to(x.values.astype(t.dtype), (*t.shape, points))
        for x, t in zip(operands, types, strict=True)
    )
    [moved] = jax.vmap(functools.partial(programs.evaluate, equation), -1, -1)(*arrays)
    return _Exact(np.asarray(moved).astype(object), axes)


def _reads_high_bits(equation: Equation, operands: list[_Exact]) -> bool:
    """Otherwise, operands that have wrapped round still give the right low bits."""
    name, given, result = (
        equation.primitive.name,
        *(x[-1].aval.dtype for x in (equation.invars, equation.outvars)),
    )
    if name == "rem":
        return any(not y or 2**32 % y for y in operands[1].values.flat)
    whole_value = name in ("max", "min", "abs", "sign", "div", "shift_right_arithmetic")
    return whole_value or result.kind == "b" or result.itemsize > given.itemsize


def _inner_programs(equation: Equation, operands: list[Any]) -> Iterator[tuple[Program, list[Any]]]:
    """The bodies of a loop or a branch, each with those of its first inputs that never change."""
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        yield params["jaxpr"], scan_inputs(params, operands)[0]
    elif name == "while":
        tested = params["cond_nconsts"]
        yield params["cond_jaxpr"], operands[:tested]
        yield params["body_jaxpr"], operands[tested : tested + params["body_nconsts"]]
    elif name == "cond":
        yield from ((branch, operands[1:]) for branch in params["branches"])


def _is_followed(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", "?")
    return kind in "ib" and math.prod(value.shape) <= _MOST_ENTRIES


def _gives_unsigned(equation: Equation) -> bool:
    return getattr(equation.params.get("new_dtype"), "kind", None) == "u"


def _fits(values: HostArray, dtype: Any) -> HostFlags:
    if dtype == np.bool_:
        return np.ones(values.shape, bool)
    return (values >= np.iinfo(dtype).min) & (values <= np.iinfo(dtype).max)
