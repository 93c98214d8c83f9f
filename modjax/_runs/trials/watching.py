"""Running a traced trial so that it also says whether any of its marks met bad input."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from modjax._runs.trials import programs
from modjax._runs.trials.marks import MARK, Listener, say_if
from modjax._runs.trials.programs import Equation, Program

_Results = tuple[list[Any], Array]


def run(program: Program, listener: Listener | None, inputs: Sequence[Any], seen: Any) -> _Results:
    """The results, and whether bad input was `seen` before or here. The listener gets the first."""
    values = programs.constants(program)
    values |= zip(programs.body(program).invars, inputs, strict=True)

    def read(variables: Any) -> list[Any]:
        return [x.val if programs.is_literal(x) else values[x] for x in variables]

    for equation in programs.body(program).eqns:
        results, seen = _step(equation, listener, read(equation.invars), seen)
        values |= zip(equation.outvars, results, strict=True)
    return read(programs.body(program).outvars), jnp.asarray(seen)


def _step(equation: Equation, listener: Listener | None, inputs: list[Any], seen: Any) -> _Results:
    name, params = equation.primitive.name, equation.params
    if equation.primitive is MARK:
        bad = ~jnp.all(inputs[0])
        if listener:
            good, value = inputs
            say_if(bad & ~jnp.asarray(seen), params["check"], good, value, listener)
        return [], seen | bad
    if programs.holds(params, [MARK.name]):
        if name in programs.CALLS:
            [inner] = programs.inner_programs(params)
            return run(inner, listener, inputs, seen)
        if name == "cond":
            branches = [functools.partial(run, x, listener) for x in params["branches"]]
            return lax.switch(inputs[0], branches, inputs[1:], seen)
        if name in _LOOPS:
            return _LOOPS[name](params, listener, inputs, jnp.asarray(seen))
    return programs.evaluate(equation, *inputs), seen


def scan_inputs(params: Any, inputs: list[Any]) -> list[list[Any]]:
    """The constants, the first state, and the arrays that are scanned."""
    if "ft_in" in params:  # From JAX 0.12.
        return list(map(list, params["ft_in"].update(inputs).unpack()))
    return _split(inputs, params["num_consts"], params["num_carry"])


def _scan(params: Any, listener: Listener | None, inputs: list[Any], seen: Array) -> _Results:
    fixed, first, items = scan_inputs(params, inputs)

    def step(state: _Results, item: list[Any]) -> tuple[_Results, list[Any]]:
        results, seen = run(params["jaxpr"], listener, [*fixed, *state[0], *item], state[1])
        return (results[: len(first)], seen), results[len(first) :]

    options = {name: params[name] for name in ("length", "reverse", "unroll")}
    (last, seen), stacked = lax.scan(step, (first, seen), items, **options)
    return [*last, *stacked], seen


def _while(params: Any, listener: Listener | None, inputs: list[Any], seen: Array) -> _Results:
    for_test, for_step, first = _split(inputs, params["cond_nconsts"], params["body_nconsts"])

    def tested(state: list[Any], seen: Array) -> tuple[Array, list[Any], Array]:
        [goes_on], seen = run(params["cond_jaxpr"], listener, [*for_test, *state], seen)
        return jnp.asarray(goes_on), state, seen

    def step(carried: tuple[Array, list[Any], Array]) -> tuple[Array, list[Any], Array]:
        goes_on, old, seen = carried
        if not goes_on.ndim:
            return tested(*run(params["body_jaxpr"], listener, [*for_step, *old], seen))

        # Under `vmap`, rows that have ended take further steps, which are thrown away. They repeat
        # the first step, so that input which the trial never meets is not checked.
        def where_going_on(going: Any, ended: Any) -> Array:
            flags = lax.broadcast_in_dim(goes_on, jnp.shape(going), range(goes_on.ndim))
            return lax.select(flags, going, ended)

        state = jax.tree.map(where_going_on, old, first)
        new, seen = run(params["body_jaxpr"], listener, [*for_step, *state], seen)
        return tested(jax.tree.map(where_going_on, new, old), seen)

    return lax.while_loop(lambda carried: carried[0].any(), step, tested(first, seen))[1:]


_LOOPS = {"scan": _scan, "while": _while}


def _split(items: list[Any], first: int, second: int) -> list[list[Any]]:
    return [items[:first], items[first : first + second], items[first + second :]]
