"""Let `vmap` run over an array that is sharded on a mesh of devices.

`jax.make_mesh` makes the sharding part of each array's type, and JAX cannot infer that type for
many operations of a batched solver. So the compiler is left to place what lies between a function's
arguments and its results.
"""

from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar

import jax
from jax.sharding import PartitionSpec

Tree = TypeVar("Tree")


def mesh_aware(function: Callable[..., Tree], static: tuple[int, ...] = ()) -> Callable[..., Tree]:
    """Call a function on the mesh that any of its arrays is on. Those in `static` are no arrays."""

    @wraps(function)
    def call(*arguments: Any) -> Tree:
        arrays = [value for k, value in enumerate(arguments) if k not in static]
        traced = [x for x in jax.tree.leaves(arrays) if isinstance(x, jax.core.Tracer)]
        meshes = [mesh for x in traced if (mesh := jax.typeof(x).sharding.mesh).explicit_axes]
        if not meshes:
            return function(*arguments)

        def on_arrays(*arrays: Any) -> Tree:
            supply = iter(arrays)
            return function(*(x if k in static else next(supply) for k, x in enumerate(arguments)))

        with jax.sharding.use_abstract_mesh(meshes[0]):
            return jax.sharding.auto_axes(on_arrays, out_sharding=PartitionSpec())(*arrays)

    return call
