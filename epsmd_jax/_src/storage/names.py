"""The names under which classes are stored: in checkpoints, exports and pickles.

A class may move or be renamed, but its name here never changes.
"""

import sys
import types

from epsmd_jax._src.core.algorithm import Rule
from epsmd_jax._src.core.penalty_rule import Window
from epsmd_jax._src.core.state import History, State
from epsmd_jax._src.feasibility.back_off import BackOff
from epsmd_jax._src.methods.epsmd import EpsmdState
from epsmd_jax._src.methods.subgradient import SubgradientState
from epsmd_jax._src.newton.barrier.state import BarrierState, Iterate, Progress, Scaling, Trust
from epsmd_jax._src.newton.continuation.kink_continuation import KinkContinuation
from epsmd_jax._src.newton.continuation.restoration_phase import RestorationPhase
from epsmd_jax._src.newton.continuation.stages import Sampling
from epsmd_jax._src.newton.local_step import PointInfo
from epsmd_jax._src.newton.projected.penalty_rule import Weights
from epsmd_jax._src.newton.projected.step import ProjectedState
from epsmd_jax._src.newton.projected.stopping import Counters
from epsmd_jax._src.newton.state import RefinementState
from epsmd_jax._src.newton.working_set import WorkingSetState
from epsmd_jax._src.problem.layout import Layout
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.sampling.holdout import Shortage
from epsmd_jax._src.training.multipliers import Multipliers
from epsmd_jax._src.training.row_multipliers import RowMultipliers
from epsmd_jax._src.training.stepper import Backtracking, TrainingState
from epsmd_jax._src.training.transforms.links import ExactPenaltyState, MirrorMapState
from epsmd_jax._src.training.transforms.one_pass import PenaltyTermState
from epsmd_jax._src.training.transforms.per_row import PerRowState, _UnlistedRowState
from epsmd_jax._src.training.transforms.report import ConstraintReport
from epsmd_jax._src.verdict.causes import Causes
from epsmd_jax._src.verdict.point import Point

IN_RESULTS: dict[str, type] = {
    "BackOff": BackOff,
    "BarrierState": BarrierState,
    "Causes": Causes,
    "Caution": Backtracking,
    "History": History,
    "Iterate": Iterate,
    "KinkContinuation": KinkContinuation,
    "Layout": Layout,
    "Multipliers": Multipliers,
    "Point": Point,
    "PointInfo": PointInfo,
    "Progress": Progress,
    "ProjectedState": ProjectedState,
    "RefinementState": RefinementState,
    "RestorationPhase": RestorationPhase,
    "Result": Result,
    "RowMultipliers": RowMultipliers,
    "Rule": Rule,
    "Sampling": Sampling,
    "Scaling": Scaling,
    "Shortage": Shortage,
    "State": State,
    "SubgradientState": SubgradientState,
    "TrainingState": TrainingState,
    "Trust": Trust,
    "Watch": Counters,
    "Weights": Weights,
    "Window": Window,
    "WorkingSetState": WorkingSetState,
}
CLASSES = IN_RESULTS | {
    "ConstraintReport": ConstraintReport,
    "EpsmdState": EpsmdState,
    "ExactPenaltyState": ExactPenaltyState,
    "MirrorMapState": MirrorMapState,
    "PenaltyTermState": PenaltyTermState,
    "PerRowState": PerRowState,
    "_UnlistedRowState": _UnlistedRowState,
}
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
