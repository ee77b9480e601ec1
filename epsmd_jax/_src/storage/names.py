"""The names under which classes are stored: in checkpoints, exports and pickles.

A class may move or be renamed, but its name here never changes.
"""

import pkgutil
import sys
import types


def _classes(table: dict[str, str]) -> dict[str, type]:
    """From each module's entries: a stable name, and after "=" today's name if that differs."""
    places = ((module, e.split("=")) for module, entries in table.items() for e in entries.split())
    return {e[0]: pkgutil.resolve_name(f"epsmd_jax._src.{module}:{e[-1]}") for module, e in places}


_IN_RESULTS = {
    "core.algorithm": "Rule",
    "core.penalty_rule": "Window",
    "core.state": "History State",
    "feasibility.back_off": "BackOff",
    "methods.subgradient": "SubgradientState",
    "newton.barrier.state": "BarrierState Iterate Progress Scaling Trust",
    "newton.continuation.kink_continuation": "KinkContinuation",
    "newton.continuation.restoration_phase": "RestorationPhase",
    "newton.continuation.stages": "Sampling",
    "newton.local_step": "PointInfo",
    "newton.projected.penalty_rule": "Weights",
    "newton.projected.step": "ProjectedState",
    "newton.projected.stopping": "Watch=Counters",
    "newton.state": "RefinementState",
    "newton.working_set": "WorkingSetState",
    "problem.layout": "Layout",
    "run.result": "Result",
    "sampling.holdout": "Shortage",
    "training.multipliers": "Multipliers",
    "training.row_multipliers": "RowMultipliers",
    "training.stepper": "Caution=Backtracking TrainingState",
    "verdict.causes": "Causes",
    "verdict.point": "Point",
}
_IN_CHAINS = {
    "methods.epsmd": "EpsmdState",
    "training.transforms.links": "ExactPenaltyState MirrorMapState",
    "training.transforms.one_pass": "PenaltyTermState",
    "training.transforms.per_row": "PerRowState _UnlistedRowState",
    "training.transforms.report": "ConstraintReport",
}
IN_RESULTS, CLASSES = _classes(_IN_RESULTS), _classes(_IN_RESULTS | _IN_CHAINS)
NAMES = {kind: name for name, kind in CLASSES.items()}

# A pickle names each class's module too. These are the ones that a release had, and we lack.
_FORMER_MODULES = """
    interfaces.transforms interfaces.transforms.epsmd interfaces.transforms.links
    interfaces.transforms.one_pass interfaces.transforms.per_row interfaces.transforms.report
    methods.barrier methods.barrier.state methods.default methods.default.kink_continuation
    methods.default.method methods.default.restoration_phase methods.default.stages
    methods.default.state methods.default.working_set methods.local_step methods.projected
    methods.projected.penalty_rule methods.projected.step methods.projected.stopping
    methods.subgradient.method methods.subgradient.penalty_rule methods.training
    methods.training.multipliers methods.training.row_multipliers methods.training.stepper run.state
    sampling.back_off verdict.status
"""


def register_former_modules(public: dict[str, object]) -> None:
    """Lets `pickle` find a class of the table, or a `public` one, where it used to be."""
    for name in _FORMER_MODULES.split():
        module = sys.modules[f"epsmd_jax._src.{name}"] = types.ModuleType(name)
        vars(module).update(public | CLASSES, __path__=[])
