"""How tuned JAX code takes the place of a formula, which need not know of it."""

import functools
import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

from modjax._core.numerics.libraries import in_jax

_Formula = TypeVar("_Formula", bound=Callable[..., Any])

STAND_INS: dict[Callable[..., Any], Callable[..., Any]] = {}
"""The tuned version of each formula that has one. After a change, call `jax.clear_caches()`."""
TUNED = os.environ.get("MODJAX_TUNED") != "0"
"""The switch. Without tuned code every result is still right, but large calls are slower."""


def replaceable(formula: _Formula) -> _Formula:
    """Mark a formula that may have a stand-in. The formula itself is then `__wrapped__`."""

    @functools.wraps(formula)
    def run(*arguments: Any) -> Any:
        return (STAND_INS.get(run, formula) if in_jax(arguments) else formula)(*arguments)

    return cast(_Formula, run)


def stands_in_for(formula: _Formula) -> Callable[[_Formula], _Formula]:
    """Let JAX run this function in place of a `replaceable` formula."""

    def register(tuned: _Formula) -> _Formula:
        if TUNED:
            STAND_INS[formula] = tuned
        return tuned

    return register
