"""Finds the lasting part of a checkpoint of format 1 or 2, which had only the steps' own fields."""

from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]

# For each kind of state of today, the kinds of format 1 whose runs it now serves.
SUCCEEDS = {
    "RefinementState": ("ExactState", "NoisyState", "TrainingState"),
    "TrainingState": ("NoisyState", "TrainingState"),
    "SubgradientState": ("SubgradientState",),
}
# For each lasting part, the fields that held it, the likeliest first.
_FIELDS = {
    "x": ("local.x", "x"),
    "multipliers": ("local.multipliers", "multipliers", "average_weights"),
    "penalty": ("local.penalty", "dual.penalty"),
    "tolerance": ("local.tolerance", "local.feasibility_tolerance", "feasibility_tolerance"),
    "gradient_limit": ("limits.tolerance",),
    "suboptimality": ("suboptimality",),
    "stage": ("sampling.stage",),
    "start": ("sampling.start", "x"),
    "average": ("average",),
    "driver": ("step_size",),
    "margins": ("margins.offsets",),
    "rows": ("rows",),
}


def lasting(arrays: Arrays, version: int) -> Arrays:
    if version > 2:
        return {}
    own = "state._inner."
    old = {
        n.removeprefix(own).removeprefix("inner."): a
        for n, a in arrays.items()
        if n.startswith(own)
    }

    def under(field: str) -> Arrays:
        return {n.removeprefix(field): a for n, a in old.items() if f"{n}.".startswith(f"{field}.")}

    parts = {name: next(filter(None, map(under, fields)), {}) for name, fields in _FIELDS.items()}
    if "weights.penalty" in old and not parts["penalty"]:
        parts["penalty"] = {"": _in_user_units(old["weights.penalty"], old.get("weights.scales"))}
    if "gradient_limit" in old:  # One limit served every entry.
        parts["gradient_limit"] = {
            place: (np.ones_like(x).T * old["gradient_limit"].T).T
            for place, x in parts["x"].items()
        }
    if "local.slacks" in old:  # The barrier kept a trace of the multipliers of slack rows.
        price = old["local.first_scale"][..., None] / old["local.point"].shape[-1]
        values, slacks = old["local.multipliers"], old["local.slacks"]
        active = (slacks == 0) | (values * old["local.scales"] ** 2 > slacks * price)
        parts["multipliers"] = {"": np.where(active, values, 0)}
    return {
        f"lasting.{name}{place}": a for name, part in parts.items() for place, a in part.items()
    }


def fitted(name: str, array: np.ndarray | None, like: Any) -> np.ndarray | None:
    """Without the rows of a domain, which format 2 kept after the problem's own."""
    has_rows = array is not None and name in ("multipliers", "tolerance")
    return np.asarray(array)[..., : like.shape[-1]] if has_rows else array


def _in_user_units(penalty: np.ndarray, scales: np.ndarray | None) -> np.ndarray:
    scales = np.zeros((*penalty.shape, 0), penalty.dtype) if scales is None else scales
    return np.asarray(penalty * (1 / np.where(scales > 0, scales, np.inf)).max(-1, initial=0))
