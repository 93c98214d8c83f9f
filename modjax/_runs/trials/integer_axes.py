"""Finding integer arithmetic on traced axes that does not give what Python's would.

A traced integer has 32 or 64 bits, so `2**q` can wrap round, and `10**-k` is an integer. The
scalars that follow from the axes alone are worked out here in Python's integers, for every point.
"""

import operator
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from modjax._core.numerics.types import HostArray
from modjax._runs.trials import programs
from modjax._runs.trials.programs import Equation, Program
from modjax._runs.trials.watching import scan_inputs

_SAME_IN_PYTHON = ("add", "sub", "mul", "neg", "abs", "eq", "ne", "lt", "le", "gt", "ge")
_EXACT: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in _SAME_IN_PYTHON},
    **{"max": max, "min": min, "and": operator.and_, "or": operator.or_},
    "convert_element_type": int,
    "select_n": lambda which, *cases: cases[which],
    "shift_left": lambda x, n: x << min(n, 128) if n >= 0 else 2**128,
    "shift_right_logical": lambda x, n: x % 2**64 >> max(n, 0),
}
_SCRAMBLING = ("xor", "random_fold_in", "random_seed", "bitcast_convert_type")
"""Operations that make seeds and hashes, where wrapping round is meant."""


class _Exact(NamedTuple):
    values: HostArray
    """Python's integers, with a dimension for each axis."""
    axes: frozenset[str]


def overflowing(program: Program, axes: Mapping[str, HostArray]) -> list[str]:
    """Which axes overflow. They are the program's inputs after the first."""
    grids = np.ix_(*(values.astype(object) for values in axes.values()))
    inputs = [
        _Exact(grid, frozenset([name])) if values.dtype.kind in "iu" else None
        for (name, values), grid in zip(axes.items(), grids, strict=True)
    ]
    found: set[str] = set()
    if any(inputs):
        _follow(program, [None, *inputs], found)
    return [name for name in axes if name in found]


def _follow(program: Program, inputs: list[_Exact | None], found: set[str]) -> list[_Exact | None]:
    known = dict(zip(programs.body(program).invars, inputs, strict=True))
    squares_grow = False

    def read(variable: Any) -> _Exact | None:
        if not programs.is_literal(variable):
            return known.get(variable)
        is_whole = _is_whole(variable.aval)
        return _Exact(np.array(int(variable.val), object), frozenset()) if is_whole else None

    for equation in programs.body(program).eqns:
        name, operands = equation.primitive.name, list(map(read, equation.invars))
        exact = [x for x in operands if x]
        if not exact:
            continue
        if name == "jit":
            results = _follow(equation.params["jaxpr"], operands, found)
            known |= zip(equation.outvars, results, strict=True)
        elif len(exact) == len(operands) and (result := _result(equation, exact)):
            known[equation.outvars[0]] = result
            # JAX takes a power by squaring, and reads only six bits of the exponent.
            if name == "mul" and np.array_equal(exact[0].values, exact[1].values):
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


def _result(equation: Equation, operands: list[_Exact]) -> _Exact | None:
    name, function = equation.primitive.name, _EXACT.get(equation.primitive.name)
    if name == "integer_pow":
        function = equation.params["y"].__rpow__
    if function is None or not _is_whole(equation.outvars[0].aval):
        return None
    if name == "convert_element_type" and equation.outvars[0].aval.dtype == bool:
        function = bool
    compares = name in ("max", "min") or equation.outvars[0].aval.dtype == bool
    if compares and not all(_fits(x.values, equation.invars[0].aval.dtype) for x in operands):
        return None
    values = np.frompyfunc(function, len(operands), 1)(*(x.values for x in operands))
    return _Exact(np.asarray(values, object), frozenset().union(*(x.axes for x in operands)))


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


def _is_whole(value: Any) -> bool:
    return getattr(value, "shape", None) == () and getattr(value.dtype, "kind", "?") in "ib"


def _gives_unsigned(equation: Equation) -> bool:
    return getattr(equation.params.get("new_dtype"), "kind", None) == "u"


def _fits(values: HostArray, dtype: Any) -> bool:
    if dtype == np.bool_:
        return True
    return bool(np.all((values >= np.iinfo(dtype).min) & (values <= np.iinfo(dtype).max)))
