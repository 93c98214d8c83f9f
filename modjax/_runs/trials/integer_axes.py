"""Finding integer arithmetic on traced axes that does not give what Python's would.

A traced integer has 32 or 64 bits, so `2**q` can wrap round, and `10**-k` is an integer. The
values that follow from the axes alone are worked out here in Python's integers, for every point.
"""

import math
import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from modjax._core.numerics.types import HostArray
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
_SCRAMBLING = ("xor", "random_fold_in", "random_seed", "bitcast_convert_type")
"""Operations that make seeds and hashes, where wrapping round is meant."""


class _Exact(NamedTuple):
    values: HostArray
    """Python's integers. The last dimension is for the points, and has length 1 if all agree."""
    axes: frozenset[str]


def overflowing(program: Program, axes: Mapping[str, HostArray]) -> list[str]:
    """Which axes overflow. They are the program's inputs after the first."""
    whole = {name: x.astype(object) for name, x in axes.items() if x.dtype.kind in "iu"}
    grids = zip(whole, np.meshgrid(*whole.values()), strict=True)
    inputs = {name: _Exact(grid.ravel(), frozenset([name])) for name, grid in grids}
    found: set[str] = set()
    if inputs:
        _follow(program, [None, *map(inputs.get, axes)], found)
    return [name for name in axes if name in found]


def _follow(program: Program, inputs: list[_Exact | None], found: set[str]) -> list[_Exact | None]:
    known = dict(zip(programs.body(program).invars, inputs, strict=True))
    known |= {name: _constant(name, x) for name, x in programs.constants(program).items()}
    squares_grow = False

    def read(variable: Any) -> _Exact | None:
        is_literal = programs.is_literal(variable)
        return _constant(variable, variable.val) if is_literal else known.get(variable)

    for equation in programs.body(program).eqns:
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        exact = [x for x in operands if x]
        if name == "iota" and len(equation.params["shape"]) == 1:
            [variable] = equation.outvars
            known[variable] = _constant(variable, range(*equation.params["shape"]))
        elif not exact:
            continue
        elif name == "jit":
            results = _follow(equation.params["jaxpr"], operands, found)
            known |= zip(equation.outvars, results, strict=True)
        elif len(exact) == len(operands) and (result := _result(equation, exact)):
            known[equation.outvars[0]] = result
            # JAX takes a power by squaring, and reads only six bits of the exponent.
            if name in ("mul", "square") and np.array_equal(exact[0].values, exact[-1].values):
                squares_grow = bool(np.any(result.values > 1))
            if name == "shift_right_logical" and squares_grow and np.any(result.values >= 32):
                found |= result.axes
        elif name not in _SCRAMBLING and not _gives_unsigned(equation):
            for variable, x in zip(equation.invars, operands, strict=True):
                if x and not _fits(x.values, variable.aval.dtype):
                    found |= x.axes
            for inner, given in _inner_programs(equation, operands):
                unknown = [None] * (len(programs.body(inner).invars) - len(given))
                _follow(inner, given + unknown, found)
    return list(map(read, programs.body(program).outvars))


def _constant(variable: Any, value: Any) -> _Exact | None:
    if not _is_followed(variable.aval):
        return None
    return _Exact(np.asarray(value).astype(object)[..., None], frozenset())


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
    points = max(x.values.shape[-1] for x in operands)
    function = function or _EXACT.get(name)
    if function is None or (result.ndim and result.size * points > 16 * _MOST_ENTRIES):
        return None
    given = equation.invars[-1].aval.dtype
    if _reads_high_bits(equation, operands) and not all(_fits(x.values, given) for x in operands):
        return None
    values = np.frompyfunc(function, len(operands), 1)(*(x.values for x in operands))
    return _Exact(values, frozenset().union(*(x.axes for x in operands)))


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
    """The bodies of a loop, each with those of its first inputs that never change."""
    name, params = equation.primitive.name, equation.params
    if name == "scan":
        yield params["jaxpr"], scan_inputs(params, operands)[0]
    elif name == "while":
        tested = params["cond_nconsts"]
        yield params["cond_jaxpr"], operands[:tested]
        yield params["body_jaxpr"], operands[tested : tested + params["body_nconsts"]]
    elif name == "cond" and not operands[0]:  # Otherwise the axes may be guarding the branches.
        yield from ((branch, operands[1:]) for branch in params["branches"])


def _is_followed(value: Any) -> bool:
    kind = getattr(getattr(value, "dtype", None), "kind", "?")
    return kind in "ib" and math.prod(value.shape) <= _MOST_ENTRIES


def _gives_unsigned(equation: Equation) -> bool:
    return getattr(equation.params.get("new_dtype"), "kind", None) == "u"


def _fits(values: HostArray, dtype: Any) -> bool:
    if dtype == np.bool_:
        return True
    return bool(np.all((values >= np.iinfo(dtype).min) & (values <= np.iinfo(dtype).max)))
