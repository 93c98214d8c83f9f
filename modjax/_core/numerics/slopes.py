"""Giving a function first derivatives that are written out. JAX finds the higher ones from them."""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from modjax._core.numerics.checks import is_traced
from modjax._core.numerics.dispatch import entry_point, is_on_one_device
from modjax._core.numerics.libraries import total

_Mask = tuple[bool, ...]
_Fields = list[Array | None]
"""A pytree's leaves, with None for those that do not move."""


def with_slopes(
    formula: Callable[[Any, Any], Array],
    and_slopes: Callable[[Any, Any], tuple[Array, Any]],
    small: Callable[..., bool] | None = None,
) -> Callable[[Any, Any], Array]:
    """An entry point for `formula(batch, option)`, a number for each member of a pytree's batch.

    `and_slopes` returns that number and its gradient, in a pytree like the batch. NumPy runs it too
    if the call is `small`, as a gradient's point is concrete outside `jit`.
    """

    @entry_point(1, 2, small=small)
    def wanted_slopes(batch: Any, option: Any, moving: _Mask) -> tuple[Array, _Fields]:
        value, slopes = and_slopes(batch, option)
        return value, _only(moving, slopes)

    def first(option: Any, primals: Any, tangents: Any) -> tuple[Array, Array]:
        moving = _moving(tangents)
        value, slopes = both(primals[0], option, moving)
        return value, _change((value, slopes, _only(moving, tangents[0])))

    def near(batch: Any, option: Any, wanted: _Mask) -> Callable[[_Fields], tuple[Array, _Fields]]:
        """`wanted_slopes` as a function of the fields that move."""
        fields, structure = jax.tree.flatten(batch)

        def at(moved: _Fields) -> tuple[Array, _Fields]:
            merged = [still if x is None else x for still, x in zip(fields, moved, strict=True)]
            return wanted_slopes(jax.tree.unflatten(structure, merged), option, wanted)

        return at

    @entry_point(1, 2, 3, brief=lambda *_: True)
    def with_hessian(batch: Any, option: Any, wanted: _Mask, moving: _Mask) -> Any:
        """For one member. Each number that moves does so in a copy, which is quicker than vmap."""
        flat, unflatten = ravel_pytree(_only(moving, batch))
        copies = jax.tree.map(lambda x: lax.broadcast(x, flat.shape), batch)
        directions = jax.vmap(unflatten)(jnp.eye(flat.size, dtype=flat.dtype))
        at = near(copies, option, wanted)
        found, (_, hessian) = jax.jvp(at, [_only(moving, copies)], [directions])
        value, slopes = jax.tree.map(lambda x: x[0], found)
        return value, slopes, [ravel_pytree(_only(moving, slopes))[0], *hessian]

    def second(option: Any, wanted: _Mask, primals: Any, tangents: Any) -> Any:
        [batch], moving = primals, _moving(tangents)
        needed, moves = tuple(map(operator.or_, wanted, moving)), _only(moving, tangents[0])
        sizes = [x.shape for x in jax.tree.leaves(batch)]
        if min(sizes) == () and max(sizes) <= (16,) and is_on_one_device(batch):
            # At a concrete point, it can be compiled without optimisation, in a third of the time.
            value, slopes, rows = with_hessian(batch, option, needed, moving)
            change, *bends = _products(rows, moves)
        else:
            at = near(batch, option, needed)
            (value, slopes), (_, bends) = jax.jvp(at, [_only(moving, batch)], [moves])
            change = _change((value, _only(moving, slopes), moves))
        return (value, _only(wanted, slopes)), (change, _only(wanted, bends))

    value_alone = entry_point(1, small=small)(formula)
    alone = jax.custom_jvp(value_alone, nondiff_argnums=(1,))
    both = jax.custom_jvp(wanted_slopes, nondiff_argnums=(1, 2))
    alone.defjvp(first, symbolic_zeros=True)
    both.defjvp(second, symbolic_zeros=True)

    def run(batch: Any, option: Any) -> Array:
        return (alone if any(map(is_traced, jax.tree.leaves(batch))) else value_alone)(
            batch, option
        )

    return run


def _moving(tangents: Any) -> _Mask:
    return tuple(not isinstance(x, SymbolicZero) for x in jax.tree.leaves(tangents))


def _only(moving: _Mask, tree: Any) -> _Fields:
    fields = jax.tree.leaves(tree, is_leaf=lambda x: x is None)
    return [x if moves else None for x, moves in zip(fields, moving, strict=True)]


@entry_point()
def _change(arrays: tuple[Array, _Fields, _Fields]) -> Array:
    value, slopes, moves = arrays
    terms = [x * y for x, y in zip(*map(jax.tree.leaves, (slopes, moves)), strict=True)]
    return total(term.sum(range(value.ndim, term.ndim)) for term in terms)


@jax.jit
def _products(rows: _Fields, moves: _Fields) -> _Fields:
    flat, _ = ravel_pytree(moves)
    return jax.tree.map(lambda row: jnp.tensordot(flat, row, 1, precision="highest"), rows)
