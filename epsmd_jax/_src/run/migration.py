"""Opens checkpoints of format 1, whose default method had other states.

The step, point, penalty, multipliers, key and history carry over. The rest described the old steps,
and the new ones measure their own at the first step after a resume.
"""

import numpy as np

Arrays = dict[str, np.ndarray]

_INNER = "state._inner."
# For each kind of state of today, the kinds of format 1 whose runs it now serves.
SUCCEEDS = {
    "RefinementState": ("ExactState", "NoisyState", "TrainingState"),
    "TrainingState": ("NoisyState", "TrainingState"),
    "SubgradientState": ("SubgradientState",),
}


def from_format_1(arrays: Arrays, old_kind: str, new_kind: str, blanks: Arrays) -> Arrays:
    """`blanks` holds zeros under the name of each of today's arrays."""
    if old_kind == new_kind:
        return arrays
    old = {name.removeprefix(_INNER): a for name, a in arrays.items() if name.startswith(_INNER)}
    new = {name.removeprefix(_INNER): a for name, a in blanks.items() if name.startswith(_INNER)}
    multipliers = old.get("multipliers", old.get("average_weights"))

    def copy_point(source: str, *targets: str) -> None:
        for target in targets:
            for name in [name for name in new if name == target or name.startswith(f"{target}.")]:
                del new[name]
                if source + name.removeprefix(target) in old:
                    new[name] = old[source + name.removeprefix(target)]

    def copy_rows(rows: np.ndarray | None, *targets: str) -> None:
        for target in targets:
            if rows is not None and target in new:
                new[target][..., : rows.shape[-1]] = rows

    if new_kind == "RefinementState":
        copy_point("x", "local.x", "sampling.start")
        copy_rows(multipliers, "local.multipliers")
        copy_rows(
            old.get("feasibility_tolerance"), "local.tolerance", "local.feasibility_tolerance"
        )
        new["local.penalty"] = _penalty(old)
        for name in (name for name in old if name.startswith("limits.tolerance")):
            entries = old[name].reshape(*new["gradient_limit"].shape, -1)
            new["gradient_limit"] = np.maximum(new["gradient_limit"], entries.max(-1))
    else:
        for name in ("x", "previous", "average"):
            copy_point(name, name)
        copy_rows(multipliers, "dual.multipliers", "dual.weights", "average_weights")
        new["dual.penalty"] = _penalty(old)
        if "driver.caution" in new:
            new["driver.caution"] = old["step_size.caution"]
    kept = {name: array for name, array in arrays.items() if not name.startswith(_INNER)}
    return kept | {_INNER + name: np.asarray(array) for name, array in new.items()}


def _penalty(old: Arrays) -> np.ndarray:
    """In the user's units."""
    if "dual.penalty" in old:
        return old["dual.penalty"]
    penalty = old["weights.penalty"]
    scales = old.get("weights.scales", np.zeros((*penalty.shape, 0), penalty.dtype))
    return penalty * (1 / np.where(scales > 0, scales, np.inf)).max(-1, initial=0)
