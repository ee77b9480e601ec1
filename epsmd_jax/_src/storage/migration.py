"""All that is known about earlier formats of checkpoints."""

import re
from typing import Any

import numpy as np

Arrays = dict[str, np.ndarray]

# For each kind of state of today, the kinds of format 1 whose runs it now serves.
_SUCCEEDS = {
    "RefinementState": ("ExactState", "NoisyState", "TrainingState"),
    "TrainingState": ("NoisyState", "TrainingState"),
    "SubgradientState": ("SubgradientState",),
}
# For each portable part, the fields that held it, the likeliest first.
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
# The default method's fields of format 3, and their names since.
_RENAMED = {
    "attempts": "restoration",
    "aim": "phase",
    "facts": "point_info",
    "sharpening": "kink_continuation",
    "margins": "back_off",
    "units": "scaling",
    "sizes": "x_scales",
    "strength": "penalty_parameter",
    "barrier.weight": "barrier",
    "last_shift": "last_regularization",
    "kicks": "perturbations",
    "least_gain": "least_reduction",
}
# Only a field's own place is renamed, and never a key of the user's x below it.
_OWN_PLACE = re.compile(
    r"state\._inner\.(inner\.)?(attempts(\.aim)?|facts(\.sizes)?|sharpening|margins|local\."
    r"(units(\.sizes)?|strength|barrier\.weight|trust\.(last_shift|kicks)|progress\.least_gain))\b"
)
_SINCE_FORMAT_5 = {
    r"lasting\.": "portable.",
    r"(state\._inner|portable)\.driver\.caution$": r"\1.driver.factor",
    r"(state\._inner|portable)\.driver\b": r"\1.optimizer_state",
    r"(state\._inner(\.inner)?\.kink_continuation)\.caution$": r"\1.dual_width",
    r"(state\._inner(\.inner)?\.local)\.watch\b": r"\1.counters",
}


def serves(kind: str, header: dict[str, Any]) -> bool:
    """Whether a state of this kind can go on from a checkpoint with this header."""
    return header.get("method") in (_SUCCEEDS.get(kind, ()) if header["format"] == 1 else (kind,))


def migrated(arrays: Arrays, version: int) -> Arrays:
    """With today's names, and with the portable part."""

    def renamed(place: re.Match[str]) -> str:
        return re.sub(r"barrier\.weight|\w+", lambda word: _RENAMED.get(word[0], word[0]), place[0])

    arrays = _with_todays_dual(arrays) | (_portable(arrays) if version < 3 else {})
    if version == 3:
        kept = (n for n in arrays if not n.endswith(("local.barrier.turns", "attempts.is_near")))
        arrays = {_OWN_PLACE.sub(renamed, name): arrays[name] for name in kept}
    for old, new in _SINCE_FORMAT_5.items() if version < 6 else ():
        arrays = {re.sub(f"^{old}", new, name): array for name, array in arrays.items()}
    return arrays


def _with_todays_dual(arrays: Arrays) -> Arrays:
    """An optimiser's multipliers stay. Their rule's own measurements are converted."""
    place = "state._inner.dual."
    old = {name.removeprefix(place): a for name, a in arrays.items() if name.startswith(place)}
    if "weights" not in old:
        return arrays
    if "force" in old:  # Up to format 3 it measured gradients, and the length of a step.
        stride = old.get("top_stride", old["move"])
        speed = np.maximum(old["spread"], stride[..., None] * old["slopes"])
        work = np.maximum(stride * old["force"], (np.abs(old["multipliers"]) * speed).sum(-1))
        old |= {"speed": speed, "last": old["trend"], "work": np.asarray(work)}
    kept = ("multipliers", "penalty", "trend", "speed", "last", "work", "updates")
    new = {name: old[name] for name in kept} | {"noise": old.get("spread", old["speed"])}
    others = {name: array for name, array in arrays.items() if not name.startswith(place)}
    return others | {place + name: array for name, array in new.items()}


def _portable(arrays: Arrays) -> Arrays:
    """Formats 1 and 2 had only the steps' own fields."""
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
