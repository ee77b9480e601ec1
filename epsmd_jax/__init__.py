"""Noisy objectives under hard constraints, by exact-penalty stochastic mirror descent."""

from epsmd_jax import diagnostics, plot
from epsmd_jax._src.analysis.errors import standard_errors
from epsmd_jax._src.core.state import History, State
from epsmd_jax._src.core.status import Status
from epsmd_jax._src.domains import (
    Ball,
    Box,
    Domain,
    L1Ball,
    Projection,
    Reals,
    Semidefinite,
    Signs,
    Simplex,
    Spectrahedron,
)
from epsmd_jax._src.interfaces.from_scipy.method import scipy_method
from epsmd_jax._src.interfaces.kernels import (
    clarke_subgrad,
    directional_derivative,
    fenchel_coupling,
    mirror_step,
    penalty_update_test,
    penalty_value,
)
from epsmd_jax._src.interfaces.restore import restore
from epsmd_jax._src.interfaces.solver import init, solve, step
from epsmd_jax._src.methods.epsmd import epsmd
from epsmd_jax._src.methods.prox_linear import ProxLinear
from epsmd_jax._src.methods.subgradient import Subgradient
from epsmd_jax._src.problem.oracles import Expectation, Minibatch, PerRow, unrounded, with_surrogate
from epsmd_jax._src.problem.problem import Problem
from epsmd_jax._src.problem.stream import Stream
from epsmd_jax._src.run.result import Result
from epsmd_jax._src.storage import exporting as _exporting
from epsmd_jax._src.storage import names as _names
from epsmd_jax._src.storage.checkpoint import CheckpointError, load_state, save_state
from epsmd_jax._src.training.transforms.links import add_exact_penalty, apply_mirror_map
from epsmd_jax._src.training.transforms.one_pass import penalty_term
from epsmd_jax._src.training.transforms.report import constraint_report

__version__ = "0.2.0"

__all__ = [
    "Ball",
    "Box",
    "CheckpointError",
    "Domain",
    "Expectation",
    "History",
    "L1Ball",
    "Minibatch",
    "PerRow",
    "Problem",
    "Projection",
    "ProxLinear",
    "Reals",
    "Result",
    "Semidefinite",
    "Signs",
    "Simplex",
    "Spectrahedron",
    "State",
    "Status",
    "Stream",
    "Subgradient",
    "add_exact_penalty",
    "apply_mirror_map",
    "clarke_subgrad",
    "constraint_report",
    "diagnostics",
    "directional_derivative",
    "epsmd",
    "fenchel_coupling",
    "init",
    "load_state",
    "mirror_step",
    "penalty_term",
    "penalty_update_test",
    "penalty_value",
    "plot",
    "restore",
    "save_state",
    "scipy_method",
    "solve",
    "standard_errors",
    "step",
    "unrounded",
    "with_surrogate",
]

_exporting.register()
_names.register_former_modules({name: globals()[name] for name in __all__})
