"""The length of a large move for each entry: first guessed, and checked before any success."""

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.newton.barrier.geometry import Geometry
from epsmd_jax._src.newton.barrier.local_model import LocalModel
from epsmd_jax._src.support import tree

_SUGGESTED_SHARE = 0.1
# Of an entry's own size towards the functions' suggestion, or of that towards a far bound.
_MOST_ENLARGEMENT = 100.0
# An entry is unbalanced if this share of the forces on it is left.
_UNBALANCED = 0.1
_TOO_SMALL, _TOO_LARGE = 10.0, 1000.0


def known(geometry: Geometry, point: Array) -> Array:
    """The lengths that the start or a simplex gives, and zero where neither does."""
    own = jnp.where(jnp.abs(point) > tree.tiny(point) ** 0.3, jnp.abs(point), 0)
    return jnp.minimum(jnp.maximum(own, geometry.chart.typical), _widths(geometry))


def completed(here: LocalModel) -> Array:
    """`here.x_scales`, with each zero replaced by a move that matters as much as the others' do.

    A bound never widens a size far, since people write 1e20 for no bound at all.
    """
    own, slope, curvature = here.x_scales, jnp.abs(here.slopes.gradient), here.curvature
    objective, chart = jnp.abs(here.slopes.objective), here.geometry.chart
    change = tree.max_abs(tree.finite_or_zero(slope * own + curvature * own**2))
    newton_reduction = tree.max_abs(tree.finite_or_zero(slope**2 / curvature))
    # Where the objective is nearly linear, Newton's gain is absurd.
    newton_reduction = _capped(newton_reduction, _MOST_ENLARGEMENT * objective)
    change = jnp.where(
        change > 0, change, jnp.where(newton_reduction > 0, newton_reduction, objective)
    )
    suggested = _suggested(here, change)
    enlarged = jnp.clip(_SUGGESTED_SHARE * suggested, own, _MOST_ENLARGEMENT * own)
    reach = jnp.maximum(*(tree.finite_or_zero(jnp.abs(chart.side(s))) for s in ("lower", "upper")))
    within = _capped(_SUGGESTED_SHARE * reach, _MOST_ENLARGEMENT * suggested)
    unknown = jnp.where(reach > 0, within, tree.nonzero(suggested))
    return jnp.minimum(jnp.where(own > 0, enlarged, unknown), _widths(here.geometry))


def vanishing(point: Array, x_scales: Array) -> Array:
    return jnp.abs(point) < tree.eps(point) ** 0.5 * x_scales


def renewed(x_scales: Array, point: Array) -> Array:
    """The least scales for a new start at `point`, from which `completed` can regain the old ones.

    Scales only grow during a run. Those of entries that have since shrunk, as a truss's
    displacements do, make a large violation look small. An entry that is all but zero keeps its
    scale, since one of its own size would hold it there.
    """
    return jnp.where(vanishing(point, x_scales), x_scales, x_scales / _MOST_ENLARGEMENT)


def revised(here: LocalModel, landing: Array, multipliers: Array, target: Array) -> Array:
    """New scales if the present ones hide a reduction of over `target`, and otherwise zeros.

    Beside a far larger neighbour an entry is lost in round-off, and Newton's step leaves it where
    it is. Its own slope, curvature and bounds then still promise a reduction, whatever the scales
    are. The forces are taken after the `landing` on the active bounds: in a bilinear problem, as in
    pooling, one may come only from a gap that the barrier holds open.
    """
    slopes, chart, point = here.slopes, here.geometry.chart, here.point
    force = slopes.gradient + here.transpose(multipliers)
    force += here.kkt_solver.apply_hessian(here.hessian, landing)
    terms = jnp.abs(slopes.gradient) + here.kkt_solver.transpose(
        jnp.abs(slopes.jacobian), jnp.abs(multipliers)
    )
    room = jnp.where(force > 0, point - chart.side("lower"), chart.side("upper") - point)
    force = jnp.abs(force)
    # Where it curves downwards, as in an indefinite quadratic program, only a bound stops it.
    curvature = jnp.abs(jnp.maximum(here.kkt_solver.diagonal(here.hessian), 0))  # Never −0.
    promise = force * jnp.minimum(force / curvature, room)
    stranded = (force > _UNBALANCED * terms) & (promise > target / _UNBALANCED)

    suggested = _suggested(here, jnp.abs(slopes.objective) + here.value)
    widened = jnp.maximum(here.x_scales, _SUGGESTED_SHARE * suggested)
    x_scales = jnp.where(stranded, widened, _capped(here.x_scales, suggested))
    x_scales = jnp.minimum(
        jnp.maximum(x_scales, known(here.geometry, point)), _widths(here.geometry)
    )
    differs = (x_scales > _TOO_SMALL * here.x_scales) | (_TOO_LARGE * x_scales < here.x_scales)
    return jnp.where(jnp.any(stranded) & jnp.any(differs), x_scales, 0)


def _suggested(here: LocalModel, change: Array) -> Array:
    """For each entry, a move that alters the objective by `change` or a constraint by its unit;
    zero if the entry touches neither."""
    rates = tree.finite_or_zero(here.curvature / change)
    row_weights = tree.finite_or_zero(here.constraint_norms**-2) * here.geometry.is_elastic
    squares = here.slopes.jacobian**2
    touching = here.kkt_solver.transpose(jnp.sign(squares), jnp.sign(row_weights))
    rates += tree.finite_or_zero(here.kkt_solver.transpose(squares, row_weights) / touching)
    # The square of a slope may overflow.
    rates = jnp.hypot(jnp.sqrt(rates), tree.finite_or_zero(jnp.abs(here.slopes.gradient / change)))
    return jnp.where(rates > 0, 1 / rates, 0)


def _capped(value: Array, cap: Array) -> Array:
    """A cap of zero is none."""
    return jnp.where(cap > 0, jnp.minimum(value, cap), value)


def _widths(geometry: Geometry) -> Array:
    chart = geometry.chart
    return jnp.where(geometry.pinned, jnp.inf, chart.side("upper") - chart.side("lower"))
