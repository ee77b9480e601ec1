"""The progress bar."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from epsmd_jax._src.core.state import History
from epsmd_jax._src.support.extras import import_extra
from epsmd_jax._src.support.staging import batch_max


def summarize(entry: History) -> tuple[Array, ...]:
    """The step, objective, violation and penalty; of a batch, the largest of each."""
    figures = (entry.objective, entry.violation, entry.penalty)
    return batch_max(entry.step), *(
        batch_max(jnp.where(jnp.isnan(f), -jnp.inf, f)) for f in figures
    )


class Bar:
    """A tqdm bar that opens at its first update, so that a compiled run can show it again."""

    def __init__(self) -> None:
        self._tqdm = import_extra("tqdm.auto", "progress").tqdm
        self._bar: Any = None

    def update(self, total: Any, steps: Any, objective: Any, violation: Any, penalty: Any) -> None:
        figures = {"objective": objective, "violation": violation, "penalty": penalty}
        postfix = ", ".join(f"{name}={float(value):.4g}" for name, value in figures.items())
        if self._bar is None:
            self._bar = self._tqdm(
                total=int(total), initial=int(steps), unit="step", postfix=postfix
            )
        self._bar.set_postfix_str(postfix, refresh=False)
        self._bar.update(int(steps) - self._bar.n)

    def close(self, *_: Any) -> None:
        if self._bar is not None:
            self._bar.close()
        self._bar = None
