"""Lets `jax.export` serialise a function that returns a `Result` or a `State`."""

import collections
import json
from typing import Any

import jax

from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.storage.names import IN_RESULTS
from epsmd_jax._src.support.staging import Node

# An export names each tuple's class. These names stay with the fields that they were released
# with, so that such an export still runs.
_EARLIER_FIELDS = {
    "Attempts": "best aim is_near returns waited unit is_only",
    "Barrier": "weight turns",
    "BarrierState": "x started distance iterate previous units barrier trust progress strength "
    "penalty",
    "Facts": "multipliers feasibility_tolerance sizes accuracy gradient_limit",
    "Margins": "offsets aims misses reversals rounds room resigned",
    "Multipliers": "multipliers penalty weights trend spread slopes force move direction "
    "top_stride updates",
    "Multipliers.2": "multipliers penalty weights trend speed last work updates",
    "Progress": "least_gain idle",
    "RefinementState": "local facts attempts sampling sharpening margins suboptimality",
    "Sharpening": "share reach spreads slopes bandwidths strides value last_error caution "
    "travelling",
    "Trust": "elasticity damping last_shift length kicks",
    "Units": "sizes scales first_scale",
}


def _earlier_version(name: str) -> type:
    make: Any = collections.namedtuple
    kind = make(name.partition(".")[0], _EARLIER_FIELDS[name])
    if name == "RefinementState":
        kind.x = property(lambda state: state.local.x)
        kind.penalty = property(lambda state: state.local.penalty * state.attempts.unit)
    return kind


def _as_text(structure: Any) -> bytes:
    def encode(layout: Layout) -> dict[str, Any]:
        return {
            "layout": [layout.structure.serialize_using_proto().hex(), layout.shapes, layout.num_eq]
        }

    names, static = structure
    return json.dumps([names, dict(static)], default=encode).encode()


def _frozen(value: Any) -> Any:
    if isinstance(value, dict) and "layout" in value:
        text, shapes, num_eq = value["layout"]
        structure = jax.tree_util.PyTreeDef.deserialize_using_proto(
            jax.tree_util.default_registry, bytes.fromhex(text)
        )
        return Layout(structure, _frozen(shapes), num_eq)
    return tuple(map(_frozen, value)) if isinstance(value, list) else value


def _from_text(text: bytes) -> Any:
    names, static = json.loads(text)
    return tuple(names), tuple((name, _frozen(value)) for name, value in static.items())


def register() -> None:
    """An optax state is left for the user to register, as optax leaves its own."""
    kinds = {name: _earlier_version(name) for name in _EARLIER_FIELDS}
    for name, kind in IN_RESULTS.items():
        kinds[next(n for n in (name, f"{name}.2", f"{name}.3") if n not in kinds)] = kind
    for name, kind in kinds.items():
        if issubclass(kind, tuple):
            jax.export.register_namedtuple_serialization(kind, serialized_name=f"epsmd_jax.{name}")
        elif issubclass(kind, Node):
            jax.export.register_pytree_node_serialization(
                kind,
                serialized_name=f"epsmd_jax.{name}",
                serialize_auxdata=_as_text,
                deserialize_auxdata=_from_text,
            )
