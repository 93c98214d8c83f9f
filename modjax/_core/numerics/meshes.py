"""Hiding a mesh of devices from the formulas."""

from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any, TypeVar

import jax
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec

_Tree = TypeVar("_Tree")
_Split = tuple[int, Any]
"""The length of an axis, and the mesh axes that it is split over, or None."""


def varying_like(tree: _Tree, others: Any) -> _Tree:
    """Under `shard_map`, let `tree` differ between devices as `others` do.

    A loop's first state needs this if it is made of constants. Elsewhere it does nothing.
    """
    axes = frozenset().union(*map(_varying, jax.tree.leaves(others)))
    if not axes:
        return tree
    return jax.tree.map(lambda x: lax.pcast(x, tuple(axes - _varying(x)), to="varying"), tree)


def _varying(array: Any) -> frozenset[str]:
    return jax.typeof(array).manual_axis_type.varying


def _explicit_mesh(arrays: Any) -> AbstractMesh | None:
    """The mesh with explicit axes that is set, or that any of these arrays lives on."""
    meshes = [jax.typeof(array).sharding.mesh for array in jax.tree.leaves(arrays)]
    return next((m for m in (jax.sharding.get_abstract_mesh(), *meshes) if m.explicit_axes), None)


def with_automatic_axes(
    function: Callable[..., _Tree],
    *arguments: Any,
    batch_last: bool = False,
    own_axes: Sequence[int] = (),
) -> _Tree:
    """Call a function that knows no explicit mesh, and split its results as the batch is split.

    `own_axes` says how many of the last axes of each argument are not part of the batch.
    """
    mesh = _explicit_mesh(arguments)
    if mesh is None:
        return function(*arguments)
    automatic = jax.sharding.auto_axes(jax.jit(function), axes=mesh.explicit_axes)
    batch = _broadcast_batch(arguments, own_axes)

    def sharding(result: Any, rank: int) -> NamedSharding:
        spare: list[_Split] = [(1, None)] * (rank - len(batch))
        splits = zip(result.shape[:rank], spare + batch if batch_last else batch, strict=False)
        spec = (over if size == length else None for size, (length, over) in splits)
        return NamedSharding(mesh, PartitionSpec(*spec))

    with jax.sharding.use_abstract_mesh(mesh):
        results = jax.eval_shape(lambda: automatic(*arguments, out_sharding=PartitionSpec()))
        shardings = jax.tree.map(lambda result: sharding(result, _batch_rank(results)), results)
        return automatic(*arguments, out_sharding=shardings)


def _batch_rank(tree: Any) -> int:
    """A pytree's batch is the shape of its smallest leaf."""
    return min((leaf.ndim for leaf in jax.tree.leaves(tree)), default=0)


def _broadcast_batch(arguments: Sequence[Any], own_axes: Sequence[int]) -> list[_Split]:
    """How the arguments' batch is split. Where they disagree, the first one's split is used."""
    batch: dict[int, _Split] = {}
    taken: set[str] = set()
    ranks = [max(0, _batch_rank(x) - n) for x, n in zip_longest(arguments, own_axes, fillvalue=0)]
    for argument, own_rank in zip(arguments, ranks, strict=True):
        for leaf in jax.tree.leaves(argument):
            for axis, over in enumerate(tuple(jax.typeof(leaf).sharding.spec)[:own_rank]):
                names = set(over if isinstance(over, tuple) else [over])
                if over and axis - own_rank not in batch and not names & taken:
                    batch[axis - own_rank] = (leaf.shape[axis], over)
                    taken |= names
    return [batch.get(axis, (1, None)) for axis in range(-max(ranks), 0)]
