"""A digest of a trial's Python source, for when what it computes cannot be compared."""

import argparse
import ast
import dataclasses
import dis
import functools
import hashlib
import inspect
import numbers
import textwrap
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from modjax._core.link.link import Link

_MUTATORS = {"add", "append", "clear", "extend", "insert", "pop", "remove", "setdefault", "update"}


def source_digest(trial: Any) -> str:
    """Of its code, the functions of its module that it calls, and the plain values that they read.

    Comments and docstrings do not count, nor values that the code itself changes, such as a count
    of its calls.
    """
    home = getattr(getattr(trial, "func", trial), "__module__", None)
    return hashlib.sha256("\0".join(_parts(trial, home, set())).encode()).hexdigest()[:16]


@functools.cache
def package_digest() -> str:
    """Of modjax's own code in a trial's program, which may change within one version number."""
    package = Path(__file__).parents[2]
    files = sorted([*package.glob("_core/**/*.py"), *package.glob("_runs/trials/*.py")])
    return hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()[:16]


def _parts(value: Any, home: str | None, seen: set[Any]) -> Iterator[str]:
    if isinstance(value, numbers.Number | str | bytes):
        yield repr(value)
    elif isinstance(value, np.ndarray | jax.Array) and _is_numeric(value):
        yield hashlib.sha256(np.asarray(value).tobytes()).hexdigest()
    elif isinstance(value, tuple | Link):
        for item in value if isinstance(value, tuple) else jax.tree.leaves(value):
            yield from _parts(item, home, seen)
    elif _is_container(value) and id(value) not in seen:
        seen.add(id(value))
        items = value if isinstance(value, list | dict) else vars(value)
        yield from _parts(tuple(items.items() if isinstance(items, dict) else items), home, seen)
    elif isinstance(value, functools.partial):
        yield from _parts((value.func, value.args, tuple(value.keywords.items())), home, seen)
    elif callable(value) and getattr(value, "__module__", None) == home:
        is_instance = not (inspect.isroutine(value) or hasattr(value, "__wrapped__"))
        function = inspect.unwrap(value.__call__ if is_instance else value)
        if hasattr(function, "__code__") and function.__code__ not in seen:
            seen.add(function.__code__)
            tree = _syntax(function)
            yield _code(function, tree)
            yield from _parts(_values_read(function, tree), home, seen)


def _syntax(function: Any) -> ast.Module | None:
    try:
        return ast.parse(textwrap.dedent(inspect.getsource(function)))
    except (OSError, SyntaxError):
        return None


def _code(function: Any, tree: ast.Module | None) -> str:
    if tree is None or function.__name__ == "<lambda>":  # Its line holds more than the lambda.
        steps = _instructions(function.__code__)
        return repr([(x.opname, x.argval) for x in steps if not inspect.iscode(x.argval)])
    for node in ast.walk(tree):
        if isinstance(node, ast.FunctionDef) and ast.get_docstring(node):
            node.body = node.body[1:]
    return ast.unparse(tree)


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    for instruction in dis.get_instructions(code):
        yield instruction
        if inspect.iscode(instruction.argval):
            yield from _instructions(instruction.argval)


def _values_read(function: Any, tree: ast.Module | None) -> tuple[Any, ...]:
    steps = list(_instructions(function.__code__))
    read = {
        x.argval: function.__globals__.get(x.argval) for x in steps if x.opname == "LOAD_GLOBAL"
    }
    read |= inspect.getclosurevars(function).nonlocals
    owner = getattr(getattr(function, "__self__", None), "__dict__", {})
    read |= {f"self.{name}": value for name, value in owner.items()}
    written = {x.argval for x in steps if x.opname in ("STORE_GLOBAL", "STORE_DEREF")}
    values = (read[name] for name in sorted(read.keys() - written - set(_changed_in_place(tree))))
    return *values, function.__defaults__, function.__kwdefaults__


def _changed_in_place(tree: ast.Module | None) -> Iterator[str]:
    for node in ast.walk(tree) if tree else ():
        if isinstance(node, ast.Attribute | ast.Subscript) and (
            isinstance(node.ctx, ast.Store) or getattr(node, "attr", None) in _MUTATORS
        ):
            yield from (ast.unparse(node), ast.unparse(node.value))


def _is_container(value: Any) -> bool:
    is_record = (
        dataclasses.is_dataclass(value) and hasattr(value, "__dict__") and not callable(value)
    )
    return is_record or isinstance(value, list | dict | types.SimpleNamespace | argparse.Namespace)


def _is_numeric(array: Any) -> bool:
    return isinstance(array.dtype, np.dtype) and array.dtype.kind != "O"
