"""Runs on a mesh with explicit axes, which `jax.make_mesh` gives by default.

There every operation would have to name its output's sharding. Inside a solve the compiler chooses
instead, and each output takes the sharding of an input of its shape.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import AxisType, NamedSharding, PartitionSpec

Output = TypeVar("Output")


def explicit_mesh(inputs: Any) -> Any:
    """The mesh with explicit axes that is set, or on which some input lies; otherwise `None`."""
    arrays = (leaf for leaf in jax.tree.leaves(inputs) if isinstance(leaf, jax.Array))
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(a).sharding.mesh for a in arrays)]
    return next((mesh for mesh in meshes if mesh.explicit_axes), None)


def with_automatic_sharding(function: Callable[[list[Any]], Output], inputs: list[Any]) -> Output:
    """`function(inputs)`, for a list of arrays and `None`s."""
    types, mesh = [jax.typeof(leaf) for leaf in jax.tree.leaves(inputs)], explicit_mesh(inputs)
    if mesh is None:
        return function(inputs)
    specs = {kind.shape: kind.sharding.spec for kind in types if any(kind.sharding.spec)}
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))

    with jax.sharding.use_abstract_mesh(automatic):
        outputs = function(jax.sharding.reshard(inputs, NamedSharding(automatic, PartitionSpec())))

    def restore(leaf: jax.Array) -> jax.Array:
        return jax.sharding.reshard(
            leaf, NamedSharding(mesh, specs.get(jnp.shape(leaf), PartitionSpec()))
        )

    with jax.sharding.use_abstract_mesh(mesh):
        return jax.tree.map(restore, outputs)
