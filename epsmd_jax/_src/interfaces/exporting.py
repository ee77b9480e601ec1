"""Lets `jax.export` serialise a function that returns a `Result` or a `State`."""

import json
from typing import Any

import jax

from epsmd_jax._src.methods.barrier.state import (
    BarrierState,
    Iterate,
    Progress,
    Trust,
    Units,
)
from epsmd_jax._src.methods.default.attempts import Attempts
from epsmd_jax._src.methods.default.sharpening import Sharpening
from epsmd_jax._src.methods.default.stages import Sampling
from epsmd_jax._src.methods.default.state import RefinementState
from epsmd_jax._src.methods.default.working_set import WorkingSetState
from epsmd_jax._src.methods.local_step import Facts
from epsmd_jax._src.methods.projected.penalty_rule import Weights
from epsmd_jax._src.methods.projected.step import ProjectedState
from epsmd_jax._src.methods.projected.stopping import Watch
from epsmd_jax._src.methods.subgradient.method import Rule, SubgradientState
from epsmd_jax._src.methods.subgradient.penalty_rule import Window
from epsmd_jax._src.methods.training.multipliers import Multipliers
from epsmd_jax._src.methods.training.row_multipliers import RowMultipliers
from epsmd_jax._src.methods.training.stepper import Caution, TrainingState
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.run.state import History, State
from epsmd_jax._src.sampling.margins import Margins
from epsmd_jax._src.verdict.causes import Causes
from epsmd_jax._src.verdict.point import Point

_TUPLES = (
    Attempts,
    BarrierState,
    Causes,
    Caution,
    Facts,
    History,
    Iterate,
    Margins,
    Multipliers,
    Point,
    Progress,
    ProjectedState,
    RefinementState,
    RowMultipliers,
    Rule,
    Sampling,
    Sharpening,
    SubgradientState,
    TrainingState,
    Trust,
    Units,
    Watch,
    Weights,
    Window,
    WorkingSetState,
)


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
    for kind in _TUPLES:
        jax.export.register_namedtuple_serialization(
            kind, serialized_name=f"epsmd_jax.{kind.__name__}"
        )
    for node in (Result, State):
        jax.export.register_pytree_node_serialization(
            node,
            serialized_name=f"epsmd_jax.{node.__name__}",
            serialize_auxdata=_as_text,
            deserialize_auxdata=_from_text,
        )
