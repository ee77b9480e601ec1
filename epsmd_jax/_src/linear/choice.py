"""Picks the linear algebra for a problem, from its size and its sparsity."""

import functools
import warnings

import jax
from jax import Array

from epsmd_jax._src.linear import sparsity
from epsmd_jax._src.linear.by_products import ByProducts
from epsmd_jax._src.linear.dense import Dense, FewRows
from epsmd_jax._src.linear.kkt_solver import Functions, KKTSolver
from epsmd_jax._src.linear.sparse import Sparse

_LARGEST_ALWAYS_DENSE = 60
_LARGEST_DENSE = 2500
_MOST_DENSE_ENTRIES = 2**26
_MOST_FEW_ROWS = 128
# Below this size a dense factorisation is quick enough that the extra is not worth a warning.
_LARGEST_WITHOUT_WARNING = 1000


@functools.lru_cache(maxsize=1)
def _detected(program: sparsity.Program) -> KKTSolver | None:
    """Kept, since a run in chunks traces the same problem three times."""
    patterns = program.take_patterns()
    return patterns and Sparse.of(patterns)


def sparse_kkt_solver(functions: Functions, like: Array) -> KKTSolver | None:
    """A banded or general sparse factorisation, if the problem is large and has the pattern."""
    if like.size <= _LARGEST_ALWAYS_DENSE:
        return None
    program = sparsity.Program(functions, like)
    if not program.may_be_sparse:
        return None
    if sparsity.has_extra():
        return _detected(program)
    if like.size > _LARGEST_WITHOUT_WARNING:
        warnings.warn(
            f"This problem has {like.size} variables and looks sparse. Install epsmd_jax with the "
            "`sparse` extra, and the version of JAX that it asks for, to solve it far faster.",
            stacklevel=2,
        )
    return None


def choose_kkt_solver(
    functions: Functions, like: Array, has_forward_mode: bool, matrix_free: bool | None = None
) -> KKTSolver | None:
    """Sparse, dense or by products, whichever first fits. `None` if the rows are too many."""
    rows = jax.eval_shape(functions, like)[1].size
    rows_fit = like.size * rows <= _MOST_DENSE_ENTRIES
    sparse = None if matrix_free else sparse_kkt_solver(functions, like)
    if sparse is not None:
        return sparse
    if matrix_free is False or (matrix_free is None and rows_fit and like.size <= _LARGEST_DENSE):
        return Dense(has_forward_mode)
    return ByProducts(FewRows(has_forward_mode)) if rows_fit and rows <= _MOST_FEW_ROWS else None
