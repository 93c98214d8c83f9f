"""Telling a watcher about traced input that a direct call would refuse.

A traced value cannot raise, so it gives NaN, which a comparison then hides. A run of trials sets a
watcher while it traces them. Without a watcher, nothing is added to any program.
"""

import contextlib
import sys
from collections.abc import Callable
from types import FrameType
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from modjax._core.numerics.types import AnyArray


class Check(NamedTuple):
    """In `function`, the argument `name` must `rule`."""

    function: str
    name: str
    rule: str

    def cause(self, good: AnyArray, value: AnyArray) -> str:
        return f"{self.function}: {refusal(self.name, self.rule, good, value)}"


Watcher = Callable[[Check, Array, Array], None]
"""Takes a check, a mask of the good entries along the value's first axes, and the value."""

# This context is part of the key of every `jit` cache, so no trace crosses into or out of a watch.
_watcher = jax.make_user_context(None)


def watched_by(watcher: Watcher | None) -> contextlib.AbstractContextManager[Any]:
    """For this thread. Equal watchers share their traces."""
    return _watcher(watcher)


def is_watched() -> bool:
    return _watcher.value is not None


def tell(name: str, rule: str, good: Array, value: Array) -> None:
    _watcher.value(Check(_public_function(), name, rule), good, value)


def refusal(name: str, rule: str, good: AnyArray, value: AnyArray) -> str:
    """The words for the first entry that is not good. An empty entry is not shown."""
    good = np.asarray(good)
    where = tuple(int(i) for i in np.unravel_index(good.argmin(), good.shape))
    place = f" at index {where[0] if len(where) == 1 else where}" if where else ""
    entry = np.asarray(value)[where]
    return f"{name} must {rule}{f', got {entry!s}' if np.size(entry) else ''}{place}"


def _public_function() -> str:
    """The outermost function of the core that is running, within the user's latest call."""
    frame: FrameType | None = sys._getframe()
    name = ""
    while frame:
        module = frame.f_globals.get("__name__", "")
        if module.startswith("modjax._core."):
            name = frame.f_code.co_qualname.removesuffix(".__init__")
            home = getattr(frame.f_globals.get(name.partition(".")[0]), "__module__", "")
            name = name if "._" in home else f"{home}.{name}".removeprefix("modjax.")
        elif not module.startswith(("jax.", "contextlib")):
            break
        frame = frame.f_back
    return name
